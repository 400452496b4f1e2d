//! Vines in the wind on Avian, with the plugin and without it. It prints the speed-up and the error.
//!
//! `cargo run --release --no-default-features --features avian2d --example avian_props`

use std::time::{Duration, Instant};

use avian2d::prelude::*;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::avian2d::SurrogatePlugin;
use bevy_koopman::prelude::*;

const VINES: usize = 400;
const LINK: f32 = 20.0;

#[derive(Component)]
struct Tip(usize);

fn spawn_vines(mut commands: Commands) {
    for vine in 0..VINES {
        let hook = Vec3::new(300.0 * (vine % 20) as f32, 300.0 * (vine / 20) as f32, 0.0);
        let mut above =
            (commands.spawn((RigidBody::Static, Transform::from_translation(hook))).id(), Vec2::ZERO);
        for link in 0..8 {
            let place = Transform::from_translation(hook - Vec3::Y * LINK * (link as f32 + 0.5));
            let body =
                (RigidBody::Dynamic, Collider::rectangle(4.0, LINK), LinearDamping(1.0), AngularDamping(1.0));
            let link = commands.spawn((body, place, ConstantForce::default())).id();
            let hinge = RevoluteJoint::new(above.0, link)
                .with_local_anchor1(above.1)
                .with_local_anchor2(Vec2::Y * LINK / 2.0);
            commands.spawn((JointCollisionDisabled, hinge));
            above = (link, Vec2::NEG_Y * LINK / 2.0);
        }
        commands.entity(above.0).insert((Tip(vine), Approximate::within(2.0))); // one of the two lines
    }
}

fn blow(time: Res<Time>, mut links: Query<&mut ConstantForce>) {
    let now = time.elapsed_secs();
    let wind = 8_000.0 + 10_000.0 * (0.9 * now).sin() + 6_000.0 * (2.3 * now).sin();
    links.iter_mut().for_each(|mut force| force.x = wind);
}

fn game(with_plugin: bool) -> App {
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, TransformPlugin, PhysicsPlugins::default().with_length_unit(100.0)))
        .insert_resource(Gravity(Vec2::NEG_Y * 981.0))
        .insert_resource(StaticTransformOptimizations::Disabled) // faster where most things move
        .insert_resource(TimeUpdateStrategy::FixedTimesteps(1))
        .add_systems(Startup, spawn_vines)
        .add_systems(FixedUpdate, blow);
    if with_plugin {
        app.add_plugins(SurrogatePlugin::default()); // the other
    }
    app.finish();
    app
}

fn tips(app: &mut App) -> Vec<Vec2> {
    let mut places = vec![Vec2::ZERO; VINES];
    let mut tips = app.world_mut().query::<(&Tip, &Position)>();
    tips.iter(app.world()).for_each(|(tip, position)| places[tip.0] = position.0);
    places
}

fn main() {
    let mut games = [game(true), game(false)];
    // The games play on while the model is baked, as a real one would.
    let mut calm_frames = 0;
    while calm_frames < 200 {
        games.iter_mut().for_each(App::update);
        calm_frames = if games[0].world().resource::<Bakery>().is_busy() { 0 } else { calm_frames + 1 };
    }
    let (mut times, mut squares, frames) = ([Duration::ZERO; 2], 0.0, 640);
    for _ in 0..frames {
        for (game, time) in games.iter_mut().zip(&mut times) {
            let start = Instant::now();
            game.update();
            *time += start.elapsed();
        }
        let [ours, plain] = games.each_mut().map(tips);
        squares += ours.iter().zip(plain).map(|(ours, plain)| ours.distance_squared(plain)).sum::<f32>();
    }
    let swapped = games[0].world_mut().query::<&OnSurrogate>().iter(games[0].world()).count();
    println!(
        "{swapped} of {VINES} vines on the surrogate: a frame is {:.1} times as fast, and a tip is {:.2} px off (RMS)",
        times[1].div_duration_f64(times[0]),
        (squares / (frames * VINES) as f32).sqrt()
    );
}
