//! Vines in the wind. The wind is an ordinary `ExternalForce`, and nothing is declared.
//!
//! `cargo run --release --example wind`

#[path = "shared/chain.rs"]
mod chain;

use bevy::log::LogPlugin;
use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

fn main() -> AppExit {
    chain::game()
        .add_plugins((LogPlugin::default(), SurrogatePlugin::default()))
        .add_systems(Startup, plant)
        .add_systems(Update, (blow, report))
        .run()
}

fn plant(mut commands: Commands) {
    for index in 0..100 {
        let vine = chain::spawn_chain(&mut commands, RigidBody::Fixed, Vec2::X * 300.0 * index as f32, 6);
        for &link in &vine[1..] {
            commands.entity(link).insert(ExternalForce::default());
        }
        commands.entity(vine[1]).insert(Approximate::within(2.0));
    }
}

fn blow(time: Res<Time>, mut links: Query<(&Transform, &mut ExternalForce)>) {
    for (place, mut push) in &mut links {
        push.force.x = 80.0 + 120.0 * (time.elapsed_secs() - 0.001 * place.translation.x).sin();
    }
}

/// Ends the game once all have swapped.
fn report(vines: Query<Has<OnSurrogate>, With<Approximate>>, mut exit: MessageWriter<AppExit>) {
    if vines.iter().all(|is_swapped| is_swapped) {
        println!("All {} vines sway on the surrogate", vines.iter().len());
        exit.write(AppExit::Success);
    }
}
