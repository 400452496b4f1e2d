//! Bakes a game's prefabs ahead of time, and ships them as an asset.
//!
//! `cargo run --release --example cache`

#[path = "shared/chain.rs"]
mod chain;

use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

fn main() -> Result {
    // A real game does the first half in a tool of its own, into its `assets` folder.
    let assets = tempfile::tempdir()?;
    let tool = load(SurrogatePlugin::default(), AssetPlugin::default());
    tool.world().resource::<Bakery>().save(assets.path().join("props.bakes.ron"))?;

    let folder = AssetPlugin { file_path: assets.path().to_string_lossy().into(), ..default() };
    let game = load(SurrogatePlugin::default().with_bakes("props.bakes.ron"), folder);
    let [ahead, in_game] = [tool, game].map(|app| app.world().resource::<Bakery>().bakes());
    println!("Bakes ahead of time: {ahead}. In the game: {in_game}");
    Ok(())
}

fn load(props: SurrogatePlugin, assets: AssetPlugin) -> App {
    let mut app = chain::game();
    app.add_plugins((assets, props)).add_systems(Startup, hang).finish();
    app.update();
    // A loading screen would draw `Bakery::progress` here.
    while app.world().resource::<Bakery>().is_busy() {
        app.update();
    }
    app
}

fn hang(mut commands: Commands) {
    let chain = chain::spawn_chain(&mut commands, RigidBody::Fixed, Vec2::ZERO, 3);
    commands.entity(chain[1]).insert(Approximate::within(2.0));
}
