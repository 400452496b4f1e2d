//! The smallest swap: an existing Rapier scene, and a model from a file.
//!
//! `cargo run --release --example smallest_swap`

#[path = "shared/lamp.rs"]
mod lamp;

use bevy::prelude::*;
use bevy_koopman::prelude::*;
use lamp::Lamp;

fn main() -> AppExit {
    lamp::game().add_rapier_surrogate::<Lamp>().add_systems(Startup, setup).add_observer(report).run()
}

fn setup(mut commands: Commands, assets: Res<AssetServer>) {
    let arms = lamp::spawn_arms(&mut commands, Vec2::new(300.0, 200.0));
    commands.spawn((Lamp([0.2, 0.1, 0.0, 0.0]), arms, Surrogate(assets.load("lamp.model.ron"))));
}

/// Rapier runs until the model has loaded.
fn report(change: On<BackendChanged>, mut exit: MessageWriter<AppExit>) {
    println!("The lamp is now stepped by: {:?} ({})", change.backend, change.reason);
    exit.write(AppExit::Success);
}
