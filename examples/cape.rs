//! Capes on characters that the game moves by their `Transform`.
//!
//! `cargo run --release --example cape`

#[path = "shared/chain.rs"]
mod chain;

use bevy::log::LogPlugin;
use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

#[derive(Component)]
struct Wearer;

fn main() -> AppExit {
    chain::game()
        .add_plugins((LogPlugin::default(), SurrogatePlugin::default()))
        .add_systems(Startup, dress)
        .add_systems(Update, (walk, report))
        .run()
}

fn dress(mut commands: Commands) {
    for index in 0..20 {
        // To hang from a dynamic body, a prop must be `Approximate::decorative()`.
        let wearer = RigidBody::KinematicPositionBased;
        let cape = chain::spawn_chain(&mut commands, wearer, Vec2::Y * 300.0 * index as f32, 4);
        commands.entity(cape[0]).insert(Wearer);
        commands.entity(cape[1]).insert(Approximate::within(2.0));
    }
}

fn walk(time: Res<Time>, mut wearers: Query<&mut Transform, With<Wearer>>) {
    for mut place in &mut wearers {
        place.translation.x += 120.0 * (1.5 * time.elapsed_secs()).sin() * time.delta_secs();
    }
}

/// Ends the game once all have swapped.
fn report(capes: Query<Has<OnSurrogate>, With<Approximate>>, mut exit: MessageWriter<AppExit>) {
    if capes.iter().all(|is_swapped| is_swapped) {
        println!("All {} capes trail their wearers on the surrogate", capes.iter().len());
        exit.write(AppExit::Success);
    }
}
