//! Trains on a scene, and lets the policy swing up a pendulum that is the game's own.
//!
//! A game would ship the policy that `koopman train` wrote, and load it with
//! `asset_server.load("pendulum.policy.ron")`.
//!
//! `cargo run --release --example pilot`

use bevy::prelude::*;
use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::prelude::*;

const STEP: f32 = 0.05;

/// Its angle is from upright.
#[derive(Component)]
struct Pendulum {
    angle: f32,
    rate: f32,
}

fn observe(mut pendulums: Query<(&Pendulum, &mut Pilot)>) {
    for (pendulum, mut pilot) in &mut pendulums {
        pilot.observe([pendulum.angle.cos(), pendulum.angle.sin(), pendulum.rate]);
    }
}

fn swing(mut pendulums: Query<(&mut Pendulum, &Pilot)>) {
    for (mut pendulum, pilot) in &mut pendulums {
        let torque = pilot.actions().first().copied().unwrap_or(0.0);
        pendulum.rate += STEP * (15.0 * pendulum.angle.sin() + 3.0 * torque);
        pendulum.angle += STEP * pendulum.rate;
    }
}

fn main() -> Result {
    let scene = Scene::from_ron(include_str!("../scenes/pendulum.ron"))?;
    let policy = Experiment::new(scene).train_for_engine(None)?.policy;

    let mut app = App::new();
    app.add_plugins((KoopmanPlugin::new(Update), PilotPlugin::default()))
        .add_systems(Update, (observe.in_set(KoopmanSystems::Observe), swing.in_set(KoopmanSystems::Apply)));
    let policy = app.world_mut().resource_mut::<Assets<Policy>>().add(policy);
    let hanging = app.world_mut().spawn((Pendulum { angle: 3.0, rate: 0.0 }, Pilot::new(policy))).id();
    for second in 1..=6 {
        (0..20).for_each(|_| app.update());
        let height = app.world().get::<Pendulum>(hanging).map_or(f32::NAN, |pendulum| pendulum.angle.cos());
        println!("After {second} s its tip is at a height of {height:.2} m");
    }
    Ok(())
}
