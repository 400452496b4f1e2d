//! Trains a pilot for a game's own hovercraft, whose thrust and drag are the game's own systems.
//!
//! `cargo run --release --example hovercraft`

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::envs::GameTask;
use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::rapier::Body;
use bevy_koopman::rl::{Outcome, Spaces};
use bevy_rapier2d::prelude::*;

// The game, which knows nothing of this crate.

#[derive(Component, Default)]
struct Fans {
    left: f32,
    right: f32,
}

fn hovercraft_plugin(app: &mut App) {
    app.add_plugins(RapierPhysicsPlugin::<NoUserData>::pixels_per_meter(100.0).in_fixed_schedule())
        .add_systems(FixedUpdate, blow.before(PhysicsSet::SyncBackend));
}

fn blow(mut crafts: Query<(&Fans, &Transform, &Velocity, &mut ExternalForce)>) {
    for (fans, pose, velocity, mut push) in &mut crafts {
        let [ahead, left] = [pose.local_x().xy(), pose.local_y().xy()];
        let drag = ahead * ahead.dot(velocity.linear) + 3.0 * left * left.dot(velocity.linear);
        push.force = 300.0 * (fans.left + fans.right) * ahead - drag;
        push.torque = 3_000.0 * (fans.right - fans.left) - 600.0 * velocity.angular;
    }
}

fn spawn_hovercraft(commands: &mut Commands) -> [Entity; 1] {
    let hull = (RigidBody::Dynamic, Collider::cuboid(25.0, 15.0), ColliderMassProperties::Mass(1.0));
    [commands
        .spawn((hull, GravityScale(0.0), Velocity::zero(), ExternalForce::default(), Fans::default()))
        .id()]
}

// The task.

struct ReachTheBuoy;

impl GameTask for ReachTheBuoy {
    type Data = Vec2;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["buoy ahead", "buoy to the left", "speed", "slip", "spin"])
            .with_range("left fan", -1.0, 1.0)
            .with_range("right fan", -1.0, 1.0)
    }

    fn time_limit(&self) -> u32 {
        256
    }

    fn reset(&self, bodies: &mut [Body], random: &mut Random) -> Vec2 {
        bodies[0].rotation = Rot2::degrees(random.between(-180.0, 180.0));
        Vec2::new(random.between(-300.0, 300.0), random.between(-300.0, 300.0))
    }

    fn act(&self, world: &mut World, bodies: &[Entity], actions: &[f32]) {
        world.entity_mut(bodies[0]).insert(Fans { left: actions[0], right: actions[1] });
    }

    fn observe(&self, bodies: &[Body], buoy: &Vec2) -> impl IntoIterator<Item = f32> {
        let Body { position, rotation, velocity, spin, .. } = bodies[0];
        let [way, speed] = [buoy - position, velocity].map(|vector| rotation.inverse() * vector);
        [way.x, way.y, speed.x, speed.y, spin]
    }

    fn judge(&self, bodies: &[Body], _: &[f32], buoy: &mut Vec2) -> Outcome {
        Outcome::new(1.0 / (1.0 + bodies[0].position.distance(*buoy) / 50.0), false)
    }
}

fn main() -> Result {
    let experiment = Experiment::new(Scene::of_game(hovercraft_plugin, spawn_hovercraft, ReachTheBuoy)?);
    let trained = experiment.train_for_engine(None)?;
    trained.notes.iter().for_each(|note| println!("Note: {note}"));
    println!(
        "Mean return in the game: {:.0} of at most 256",
        experiment.evaluate(&trained.policy, 100)?.mean_return
    );

    // The game loads this for a `Pilot`, and shows it `ReachTheBuoy.observe(&[Body::of(pose, velocity)], &buoy)`.
    let file = std::env::temp_dir().join("hovercraft.policy.ron");
    trained.policy.save(&file)?;
    println!("Wrote {}", file.display());

    let bench = experiment.bench(&experiment.model()?, 1_024)?;
    println!("A tick of 1,024 is {:.0} times as fast as on Rapier", bench.physics_ns / bench.surrogate_ns);
    Ok(())
}
