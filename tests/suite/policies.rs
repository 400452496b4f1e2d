//! A policy knows what it was trained on, and says so when it is played on something else.

use std::time::Duration;

use bevy::prelude::*;
use bevy_koopman::envs::{CartPole, CartPolePlugin, CartPoleTask};
use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::prelude::*;

use crate::support::*;
use crate::training::{mentions, scene_text};
use crate::warnings::warnings_of;

fn experiment(text: &str) -> Experiment {
    Experiment::new(Scene::from_ron(text).unwrap())
}

#[test]
fn every_job_names_another_time_step_or_meaning() {
    let folder = Folder::new();
    folder.json("train reacher --steps 64 --out policy.ron");
    let reacher = scene_text("reacher");
    for (right, other, difference) in [
        ("time_step: 0.05", "time_step: 0.02", "a time step of 0.05 s, and here it is 0.02 s"),
        ("goal_x - hand.x", "hand.x - goal_x", "`dx` as `goal_x - hand.x`, and here it is `hand.x - goal_x`"),
        ("at: Tip", "at: Centre", "`hand` as `Tip of lower`"),
        ("Hinge(\"shoulder\"),", "Hinge(\"shoulder\"), direction: Up,", "`shoulder` as `angle from 0°`"),
    ] {
        folder.write("other.ron", reacher.replace(right, other));
        for job in [
            "evaluate --policy policy.ron",
            "record --policy policy.ron --episodes 1 --out a.csv",
            "train --resume policy.ron --steps 64 --out a.ron",
        ] {
            assert!(mentions(&folder.json(&format!("{job} other.ron")), difference), "{job}: {difference}");
        }
    }
    folder.write(
        "same.ron",
        reacher.replace("goal_x - hand.x", "goal_x-hand.x").replace("mass: 1", "mass: 1.1"),
    );
    assert_eq!(folder.json("evaluate same.ron --policy policy.ron")["warnings"].to_string(), "[]");
    let report = folder.json("inspect policy.ron");
    assert!(report["time_step"] == 0.05 && report["meanings"]["dx"] == "goal_x - hand.x", "{report}");
}

#[test]
fn agents_in_a_game_object_to_another_tick() {
    for learner in ["agent: ()", "ppo: ()"] {
        for (step, is_other) in [(0.04, true), (0.02, false)] {
            let scene = format!("(version: 4, time_step: {step}, cart_pole: (), {learner})");
            let policy = experiment(&scene).steps(640).train(None).unwrap().policy;
            let policy = Policy::from_ron(&policy.to_ron().unwrap()).unwrap();
            assert_eq!(policy.check(&Scene::cart_pole().spaces()).unwrap().len(), usize::from(is_other));
            let warnings = warnings_of(|| {
                let mut app = rapier_app(1.0);
                app.add_plugins(CartPolePlugin::new(CartPoleTask::default(), 0));
                match policy.bins() {
                    [] => app.add_ppo(Ppo::<CartPoleTask>::playing(policy)),
                    _ => app.add_q_learning(QLearning::<CartPoleTask>::playing(policy)),
                };
                app.start();
                app.world_mut().spawn((CartPole::default(), Agent::default()));
                app.tick(4);
            });
            assert_eq!(
                warnings.iter().filter(|warning| warning.contains("step of 0.04 s")).count(),
                usize::from(is_other)
            );
        }
    }
}

#[test]
fn a_pilot_objects_to_being_shown_its_observations_at_another_pace() {
    let text = scene_text("pendulum").replace("time_step: 0.05", "time_step: 0.06");
    let policy = experiment(&text).steps(64).train(None).unwrap().policy;
    for (ticks, expected) in [(1, 1), (3, 0)] {
        let warnings = warnings_of(|| {
            let mut game = plain_app();
            assert_eq!(game.world().resource::<Time<Fixed>>().timestep(), Duration::from_millis(20));
            game.add_plugins(PilotPlugin::default()).start();
            let handle = game.world_mut().resource_mut::<Assets<Policy>>().add(policy.clone());
            let pilots = [(); 2].map(|()| game.world_mut().spawn(Pilot::new(handle.clone())).id());
            for _ in 0..5 {
                pilots.iter().for_each(|&pilot| game.edit::<Pilot>(pilot).observe([1.0, 0.0, 0.0]));
                game.tick(ticks);
            }
        });
        assert_eq!(warnings.len(), expected, "{warnings:?}");
        assert!(warnings.iter().all(|warning| warning.contains("0.06 s, and here it is 0.02 s")));
    }
}

#[test]
fn an_observation_that_was_constant_in_training_changes_nothing() {
    // The second is constant but for its rounding.
    let text = scene_text("crane").replace(
        r#""swing_dot"]"#,
        r#""swing_dot", "load.mass", "load.mass * hypot(cos(swing), sin(swing))"]"#,
    );
    let policy = experiment(&text).train_for_engine(None).unwrap().policy;
    let heavier = experiment(&text.replace("mass: 0.5", "mass: 0.51")).evaluate(&policy, 100).unwrap();
    assert!(heavier.mean_return > -17.5 && heavier.warnings.is_empty(), "{heavier:?}");

    let stored = std::fs::read_to_string(project_file("tests/fixtures/v3/crane.policy.ron")).unwrap();
    let stored = Policy::from_ron(&stored).unwrap();
    let act = |mass: f32| stored.act(&[0.1, 1.0, 0.0, 0.0, 0.0, mass]).unwrap();
    assert_eq!(act(0.5), act(0.51));
}
