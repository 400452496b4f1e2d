//! A cache folder: the first launch bakes behind a loading screen, and the second has nothing to bake.
//!
//! `cargo run --release --example cache`

#[path = "shared/chain.rs"]
mod chain;

use std::path::Path;

use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

fn main() -> Result {
    // A real game names a folder that it ships, or one that it may write to.
    let folder = tempfile::tempdir()?;
    for launch in ["first", "second"] {
        println!("Bakes in the {launch} launch: {}", play(folder.path()));
    }
    Ok(())
}

fn play(cache: &Path) -> usize {
    let mut app = chain::game();
    app.add_plugins(SurrogatePlugin::default().with_cache(cache)).add_systems(Startup, hang).finish();
    app.update();
    // A loading screen would draw `Bakery::progress` here.
    while app.world().resource::<Bakery>().is_busy() {
        app.update();
    }
    app.world().resource::<Bakery>().bakes()
}

fn hang(mut commands: Commands) {
    let chain = chain::spawn_chain(&mut commands, RigidBody::Fixed, Vec2::ZERO, 3);
    commands.entity(chain[1]).insert(Approximate::within(2.0));
}
