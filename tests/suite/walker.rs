//! A batch and a planner on an environment whose every step can be worked out by hand.

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::koopman::{Edmd, Model};
use bevy_koopman::prelude::*;
use bevy_koopman::rl::Batch;
use bevy_koopman::trajectory::Trajectories;

use crate::support::*;

/// Steps a tenth to the left, stays, or steps to the right.
#[derive(Component, Clone, Default)]
struct Walker {
    place: f32,
    action: usize,
}

impl Dynamics for Walker {
    fn signature(&self) -> Signature {
        Signature::new(["place"]).with_actions(3)
    }

    fn state(&self) -> impl AsRef<[f32]> {
        [self.place]
    }

    fn set_state(&mut self, state: &[f32]) {
        self.place = state[0];
    }

    fn action(&self) -> usize {
        self.action
    }
}

/// The farther right the better, up to a cliff.
#[derive(Resource)]
struct Ledge {
    cliff: f32,
    time_limit: u32,
}

impl Environment for Ledge {
    type Dynamics = Walker;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["place"]).with_numbered_actions(3)
    }

    fn time_limit(&self) -> u32 {
        self.time_limit
    }

    fn act(&self, walker: &mut Walker, actions: &[f32]) {
        walker.action = actions[0] as usize;
    }

    fn judge(&self, walker: &Walker) -> Outcome {
        Outcome::new(1.0 + walker.place, walker.place > self.cliff)
    }

    fn reset(&self, walker: &mut Walker, random: &mut Random) {
        walker.place = random.between(0.0, 0.01);
    }
}

fn app_with(ledge: Ledge) -> App {
    let walk = |mut walkers: Query<&mut Walker, OnPhysics>| {
        walkers.iter_mut().for_each(|mut walker| walker.place += 0.1 * (walker.action as f32 - 1.0))
    };
    let mut app = plain_app();
    app.add_environment(ledge, 0).add_systems(FixedUpdate, walk.in_set(KoopmanSystems::Physics));
    app
}

/// Knows the places within ±1.
fn model() -> Model {
    let mut data = Trajectories::new(Walker::default().signature().with_time_step(0.02)).unwrap();
    for step in 0..600 {
        let (place, action) = (f64::from(step) / 333.0 - 0.9, f64::from(step % 3));
        data.push(vec![place, place + 0.1 * (action - 1.0)], vec![action]).unwrap();
    }
    Edmd::new(1).fit(&data).unwrap()
}

fn batch(cliff: f32, time_limit: u32) -> Batch {
    Batch::new::<Ledge, _>(app_with(Ledge { cliff, time_limit }), 0.02, 2, Walker::default).unwrap()
}

#[test]
fn a_batch_terminates_truncates_and_resets_alike_on_both_backends() {
    for (mut batch, on_physics) in [(batch(0.15, 3), 2), (batch(0.15, 3).on_surrogate(model()).unwrap(), 0)] {
        let (mut places, mut rewards, mut terminated, mut truncated) =
            ([0.0; 2], [0.0; 2], [false; 2], [false; 2]);
        batch.reset(Some(1), &mut places).unwrap();
        for (expected, earned, ended) in [
            ([0.1, -0.1], [1.1, 0.9], ([false, false], [false, false])),
            ([0.2, -0.2], [1.2, 0.8], ([true, false], [false, false])),
            ([0.0, -0.3], [0.0, 0.7], ([false, false], [false, true])),
            ([0.1, 0.0], [1.1, 0.0], ([false, false], [false, false])),
        ] {
            batch.step(&[2.0, 0.0], &mut places, &mut rewards, &mut terminated, &mut truncated).unwrap();
            assert_close(&[places, rewards].concat(), &[expected, earned].concat(), 0.011);
            assert_eq!(((terminated, truncated), batch.on_physics()), (ended, on_physics));
        }
    }
}

#[test]
fn a_batch_falls_back_only_if_asked_to() {
    for falls_back in [false, true] {
        let mut batch = batch(9.0, 99).on_surrogate(model()).unwrap().falling_back(falls_back);
        let mut places = [0.0; 2];
        batch.reset(None, &mut places).unwrap();
        for _ in 0..30 {
            batch.step(&[2.0, 1.0], &mut places, &mut [0.0; 2], &mut [false; 2], &mut [false; 2]).unwrap();
        }
        assert_close(&places, &[3.0, 0.0], 0.011);
        assert_eq!(batch.on_physics(), usize::from(falls_back));
    }
}

#[test]
fn a_batch_names_what_is_wrong() {
    let mut batch = batch(1.0, 9);
    let step = |batch: &mut Batch, actions: &[f32]| {
        let outcome = batch.step(actions, &mut [0.0; 2], &mut [0.0; 2], &mut [false; 2], &mut [false; 2]);
        outcome.unwrap_err().to_string()
    };
    assert!(step(&mut batch, &[0.0, 0.0]).contains("not been reset"));
    batch.reset(None, &mut [0.0; 2]).unwrap();
    assert!(step(&mut batch, &[0.0, f32::NAN]).contains("is NaN"));
    assert!(step(&mut batch, &[0.0]).contains("2 numbers for actions"));
    assert!(batch.observing(&["speed"]).err().unwrap().to_string().contains("they are place"));
}

#[test]
fn a_batch_takes_the_nearest_of_an_actuators_values() {
    let mut batch = batch(1.0, 9);
    let mut places = [0.0; 2];
    batch.reset(None, &mut places).unwrap();
    batch.step(&[7.0, 0.4], &mut places, &mut [0.0; 2], &mut [false; 2], &mut [false; 2]).unwrap();
    assert_close(&places, &[0.1, -0.1], 0.011);
}

#[test]
fn a_planner_stops_at_the_cliff_or_where_its_model_ends() {
    for (cliff, farthest) in [(0.55, 0.5..0.55), (9.0, 0.85..1.35)] {
        let mut app = app_with(Ledge { cliff, time_limit: 999 });
        let model = app.model(&model()).0;
        app.add_planning(Planning::<Ledge>::on(model).horizon(12)).start();
        let walker = app.world_mut().spawn((Walker::default(), Planner::default())).id();
        let places = (0..60).map(|_| {
            app.update();
            app.of::<Walker>(walker).place
        });
        let reached = places.fold(0.0, f32::max);
        assert!(farthest.contains(&reached) && app.of::<Episode>(walker).steps() >= 59, "{reached}");
    }
}
