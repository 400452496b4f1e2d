//! From a scene to a policy that passes on the engine.

use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::koopman::{Form, Model, Search};
use bevy_koopman::trajectory::{Signature, Trajectories};
use serde_json::{Value, json};

use crate::support::*;

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

pub fn scene_text(name: &str) -> String {
    std::fs::read_to_string(project_file(&format!("scenes/{name}.ron"))).unwrap()
}

pub fn mentions(report: &Value, words: &str) -> bool {
    report["warnings"].as_array().unwrap().iter().any(|warning| warning.as_str().unwrap().contains(words))
}

#[track_caller]
fn assert_returns_agree(report: &Value) {
    let share = number(&report["surrogate_return"]) / number(&report["mean_return"]);
    assert!((share - 1.0).abs() < 0.05, "{report}");
}

#[test]
fn every_task_is_passed_on_rapier_after_training_on_its_surrogate() {
    let folder = Folder::new();
    let marks = [-175.0, -100.0, -15.5, 475.0, -17.0, 65.0, 0.95];
    for (name, mark) in TASKS.into_iter().zip(marks) {
        folder.write("scene.ron", scene_text(name));
        let report = folder.json("train scene.ron --backend surrogate --out policy.ron");
        let score = if name == "drone" { "success_rate" } else { "mean_return" };
        assert!(number(&report[score]) >= mark && report["warnings"] == json!([]), "{name}: {report}");
        // The acrobot is chaotic, and its gap takes more episodes to see than its training is worth.
        let score = |backend| {
            folder
                .json(&format!("evaluate scene.ron --policy policy.ron --episodes 2000 --backend {backend}"))
        };
        assert_returns_agree(&match name {
            "acrobot" => {
                json!({"mean_return": score("physics")["mean_return"], "surrogate_return": score("surrogate")["mean_return"]})
            }
            _ => report.clone(),
        });
        assert_eq!(
            folder.json(&format!("evaluate scene.ron --policy policy.ron --episodes {}", report["episodes"]))
                ["mean_return"],
            report["mean_return"]
        );
    }
}

#[test]
fn one_model_serves_a_range_of_masses_and_lengths() {
    let folder = Folder::new();
    let varied = scene_text("crane").replace("mass: 1)", "mass: (0.8, 1.2))").replace(
        "length: 1, centre: 1, mass: 0.5",
        "length: (0.8, 1.2), centre: \"load.length\", mass: (0.4, 0.6)",
    );
    let experiment = Experiment::new(Scene::from_ron(&varied).unwrap());
    let model = experiment.model().unwrap();
    assert_eq!(model.signature().controls(), ["force", "trolley.mass", "load.length", "load.mass"]);
    let score = model.score(&experiment.seed(5).record(None, 20).unwrap(), 1).unwrap();
    assert!(
        score.rmse.iter().zip(&score.rmse_unchanged).all(|(error, change)| *error < 0.03 * change),
        "{score:?}"
    );
    folder.write("scene.ron", varied);
    assert_returns_agree(&folder.json("train scene.ron --steps 200000 --out policy.ron"));
}

#[test]
fn what_the_engine_loses_in_fast_motion_does_not_damp_a_models_gentle_swing() {
    let experiment = |text: &str| Experiment::new(Scene::from_ron(text).unwrap());
    let unpowered = scene_text("acrobot").replace("values: [-1, 0, 1]", "values: [-1e-6, 1e-6]");
    let swings = experiment(&unpowered).record(None, 8).unwrap();
    // The acrobot has no damping, so after 100 s it swings as it did at the start.
    let late_squares = |states: &[f64]| states.chunks(4).skip(400).map(|state| state[0].powi(2)).sum::<f64>();
    let truths =
        swings.episodes().iter().map(|episode| episode.states().flatten().copied().collect::<Vec<_>>());
    let truth: f64 = truths.map(|states| late_squares(&states)).sum();
    let violent = scene_text("acrobot").replace("(-0.1, 0.1)", "(-2.5, 2.5)");
    let size = |seed| {
        let model = experiment(&violent).seed(seed).model().unwrap();
        let ours: f64 = model.predict(&swings, None).unwrap().iter().map(|states| late_squares(states)).sum();
        (ours / truth).sqrt()
    };
    let sizes: Vec<f64> = (0..12).map(size).collect();
    assert!(sizes.iter().all(|size| (size - 1.0).abs() < 0.2), "{sizes:?}");
}

#[test]
fn a_mechanical_model_is_stored_inspected_and_stepped_like_any_other() {
    let (folder, experiment) = (Folder::new(), Experiment::new(shipped_scene("swimmer")));
    let model = experiment.model().unwrap();
    model.save(folder.path("model.ron")).unwrap();
    assert_eq!((model.form(), &Model::load(folder.path("model.ron")).unwrap()), (Form::Mechanical, &model));
    assert_eq!(folder.json("inspect model.ron")["form"], "mechanical");
    folder.write("scene.ron", scene_text("swimmer"));
    folder.json("record scene.ron --episodes 4 --seed 9 --out fresh.csv");
    assert!(number(&folder.json("predict model.ron fresh.csv --horizon 10")["relative"]) < 0.1);
    let bench = folder.json("bench scene.ron --model model.ron --envs 128");
    assert!(number(&bench["on_physics"]) < 0.01, "{bench}");
}

#[test]
fn the_whole_job_takes_a_described_scene() {
    let folder = Folder::new();
    folder.write("scene.ron", scene_text("pendulum"));
    let report = folder.json("run scene.ron --out out");
    let returns: Vec<f64> =
        report["comparison"].as_array().unwrap().iter().map(|row| number(&row["mean_return"])).collect();
    assert!(returns[0] > -175.0 && (returns[3] / returns[0] - 1.0).abs() < 0.05, "{returns:?}");
    assert_eq!(folder.json("inspect out/policy.ron")["actuators"][0]["range"], json!([-2.0, 2.0]));
    assert!(number(&folder.json("evaluate scene.ron --planner --episodes 12")["mean_return"]) > -300.0);
}

#[test]
fn the_equations_take_the_steps_that_strike_a_limit() {
    // It is driven at the wall, which stops it at 1.
    let text = r#"(version: 3, time_step: 0.05, mechanism: (
            bodies: [(name: "cart", joint: Slider("x"), mass: 1, linear_damping: 2, limits: (-1, 1))],
            actuators: [(name: "u", drives: "x", range: (-1, 1))]),
        task: (reward: "x", time_limit: 100))"#;
    let physics = Experiment::new(Scene::from_ron(text).unwrap()).steps(200_000);
    let surrogate = physics.clone().on_surrogate(physics.model().unwrap());
    let trained = surrogate.train(None).unwrap();
    let on_model = surrogate.evaluate(&trained.policy, 1).unwrap();
    let on_engine = physics.evaluate(&trained.policy, 1).unwrap();
    assert!(on_engine.mean_return > 60.0 && (on_model.mean_return - on_engine.mean_return).abs() < 0.5);
    let (mut batch, mut untrusted) = (surrogate.batch(1).unwrap(), 0);
    batch.reset(None, &mut [0.0; 2]).unwrap();
    for _ in 0..100 {
        batch.step(&[1.0], &mut [0.0; 2], &mut [0.0], &mut [false], &mut [false]).unwrap();
        untrusted += usize::from(batch.untrusted()[0]);
    }
    // At its top speed of 0.5 it takes 2.5 s to get there.
    assert!((45..55).contains(&untrusted) && on_model.engine_steps == 0, "{untrusted}");
}

#[test]
fn where_no_model_can_be_trusted_training_is_on_the_equations() {
    let folder = Folder::new();
    folder.write(
        "scene.ron",
        scene_text("pendulum")
            .replace("rate_limit: 8", "limits: (-0.3, 0.3)")
            .replace("(\"-pi\", \"pi\")", "0"),
    );
    let report = folder.json("train scene.ron --backend surrogate --out policy.ron");
    assert!(report["surrogate"] == "equations" && number(&report["mean_return"]) > -175.0, "{report}");
    assert_returns_agree(&report);
    assert!(
        folder.json("inspect scene.ron")["why_no_model"].as_str().unwrap().contains("`theta` is at a limit")
    );
}

#[test]
fn a_model_that_misleads_gives_way_to_the_equations() {
    let stronger = Scene::from_ron(&scene_text("pendulum").replace("mass: 1,", "mass: 0.5,")).unwrap();
    let physics = Experiment::new(shipped_scene("pendulum"));
    let trained = physics
        .clone()
        .on_surrogate(Experiment::new(stronger).model().unwrap())
        .train_for_engine(None)
        .unwrap();
    assert!(
        trained.notes[0].contains("on the scene's equations") && trained.on_equations,
        "{:?}",
        trained.notes
    );
    assert!(physics.evaluate(&trained.policy, 100).unwrap().mean_return > -175.0);
    assert!(
        trained.curve.is_sorted_by_key(|point| point.0) && trained.curve.last().unwrap().0 == trained.steps
    );
}

#[test]
fn a_model_of_other_physics_is_refused() {
    let folder = Folder::new();
    folder.write("weak.ron", "(version: 1, cart_pole: (force: 0.5), agent: ())");
    folder.write("heavy.ron", "(version: 1, cart_pole: (cart_mass: 1.2), agent: ())");
    let [policy, model] =
        ["policy", "model"].map(|kind| project_file(&format!("assets/cart_pole.{kind}.ron")));
    let given = format!("--policy {} --model {} --episodes 3", policy.display(), model.display());
    folder.fails(&format!("evaluate weak.ron {given}"), 1, "does not match this scene's physics");
    assert!(mentions(&folder.json(&format!("evaluate heavy.ron {given}")), "does not match"));
    assert!(!mentions(&folder.json(&format!("evaluate {given}")), "does not match"));
}

#[test]
fn q_learning_heeds_the_scenes_reward() {
    let scene = |degrees: f32| {
        Scene::from_ron(&format!("(version: 2, cart_pole: (reward_degrees: {degrees}), agent: ())")).unwrap()
    };
    let model = Scene::cart_pole().built_in_model().unwrap().unwrap();
    let narrow = Experiment::new(scene(1.0)).on_surrogate(model.clone());
    let earned = |degrees: f32| {
        let trained =
            Experiment::new(scene(degrees)).on_surrogate(model.clone()).steps(3_000_000).train(None);
        narrow.evaluate(&trained.unwrap().policy, 100).unwrap().mean_return
    };
    assert!(earned(1.0) > 1.1 * earned(12.0), "{} {}", earned(1.0), earned(12.0));
}

#[test]
fn the_swing_up_is_learned() {
    let folder = Folder::new();
    folder.write("scene.ron", scene_text("swing_up").replace("recording:", "agent: (), recording:"));
    let report = folder.json("train scene.ron --backend surrogate --out policy.ron");
    assert!(number(&report["mean_return"]) >= 350.0, "{report}");
}

#[test]
fn resuming_counts_its_steps_and_never_gives_back_a_worse_policy() {
    let folder = Folder::new();
    folder.write("scene.ron", scene_text("pendulum"));
    let first = folder.json("train scene.ron --steps 192000 --plot curve.svg --out first.ron");
    assert_eq!((&first["steps"], &first["new_steps"]), (&192_000.into(), &192_000.into()));
    assert!(folder.read("curve.svg").contains("mean return"));
    // Steps this large wreck what has been learned.
    folder.write("rash.ron", scene_text("pendulum").replace("task:", "ppo: (learning_rate: 1), task:"));
    let second = folder.json("train rash.ron --resume first.ron --steps 64000 --out second.ron");
    assert_eq!(number(&second["steps"]), number(&first["policy_steps"]) + 64_000.0);
    assert!(mentions(&second, "no better policy") && folder.read("second.ron") == folder.read("first.ron"));
    folder.write("other.ron", scene_text("crane"));
    folder.fails("train other.ron --resume first.ron --out second.ron", 1, "the policy observes cos(theta)");
}

/// A damped mass, pushed at random. With `is_whole` the log has its speed too.
fn rig_model(is_whole: bool) -> Model {
    let state = &["place (m)", "speed"][..1 + usize::from(is_whole)];
    let mut data =
        Trajectories::new(Signature::new(state.iter().copied()).with_controls(["push"]).with_time_step(0.1))
            .unwrap();
    let mut random = bevy_koopman::Random::new(0);
    for _ in 0..200 {
        let (mut now, pushes) =
            ([random.between(-2.0, 2.0).into(), 0.0], (0..30).map(|_| random.between(-1.0, 1.0).into()));
        let (pushes, mut states): (Vec<f64>, _) = (pushes.collect(), now[..state.len()].to_vec());
        for push in &pushes {
            now[1] += 0.1 * (push - now[1]);
            now[0] += 0.1 * now[1];
            states.extend(&now[..state.len()]);
        }
        data.push(states, pushes).unwrap();
    }
    Search::new().fit(&data).unwrap().model
}

#[test]
fn a_fitted_model_is_an_environment_with_or_without_delays() {
    for is_whole in [true, false] {
        let (folder, model) = (Folder::new(), rig_model(is_whole));
        assert_eq!(model.delays() == 0, is_whole);
        std::fs::create_dir(folder.path("rig")).unwrap();
        model.save(folder.path("rig/rig.model.ron")).unwrap();
        let scene = |fitted: &str, reward: &str| {
            let task = format!(r#"start: {{"place_m": (-1, 1)}}, reward: "{reward}", time_limit: 60"#);
            folder.write(
                "rig/scene.ron",
                format!(r#"(version: 3, fitted: (model: "rig.model.ron", {fitted}), task: ({task}))"#),
            );
        };
        scene("margin: 3", "-abs(place_m)");
        let report = folder.json("train rig/scene.ron --steps 200000 --out policy.ron");
        // Standing still would come to −30.
        assert!(number(&report["mean_return"]) > -8.0 && report["untrusted_episodes"] == 0, "{report}");

        // Under a steady push of 1 the speed is 1 − 0.9ⁿ.
        scene(r#"margin: 20, actuators: [(name: "push", values: [1])]"#, "next(place_m) - place_m");
        let travelled: f64 = (1..=60).map(|step| 0.1 * (1.0 - 0.9f64.powi(step))).sum();
        let report = folder.json("train rig/scene.ron --steps 64 --out policy.ron");
        assert!((number(&report["mean_return"]) - travelled).abs() < 0.02, "{report}");

        scene(r#"margin: 2, actuators: [(name: "push", values: [1])]"#, "1");
        let report = folder.json("evaluate rig/scene.ron --policy policy.ron");
        assert!(report["untrusted_episodes"] == 100 && mentions(&report, "cut short"), "{report}");
    }
}
