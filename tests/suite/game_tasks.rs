//! A game's own mechanism, with its own systems, as an environment.

use std::f32::consts::FRAC_PI_2;

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::envs::GameTask;
use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::rapier::Body;
use bevy_koopman::rl::{Outcome, Spaces};
use bevy_rapier2d::prelude::*;

use crate::support::*;

const TICK: f32 = 1.0 / 64.0;

/// The game's own input, from −1 to 1.
#[derive(Component, Default)]
struct Stick(f32);

/// Observes the last body, which it wants at a height of zero and at an x that is drawn.
struct Bring {
    start: fn(&mut [Body], &mut Random),
}

impl GameTask for Bring {
    type Data = f32;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["x", "y", "vx", "vy", "way"]).with_range("stick", -1.0, 1.0)
    }

    fn time_limit(&self) -> u32 {
        128
    }

    fn reset(&self, bodies: &mut [Body], random: &mut Random) -> f32 {
        (self.start)(bodies, random);
        random.between(-100.0, 100.0)
    }

    fn act(&self, world: &mut World, bodies: &[Entity], actions: &[f32]) {
        world.entity_mut(bodies[0]).insert(Stick(actions[0]));
    }

    fn observe(&self, bodies: &[Body], goal: &f32) -> impl IntoIterator<Item = f32> {
        let Body { position, velocity, .. } = bodies[bodies.len() - 1];
        [position.x, position.y, velocity.x, velocity.y, goal - position.x]
    }

    fn judge(&self, bodies: &[Body], _: &[f32], goal: &mut f32) -> Outcome {
        Outcome::new(1.0 / (1.0 + (bodies[bodies.len() - 1].position.x - *goal).abs() / 20.0), false)
    }

    fn hint(&self, bodies: &[Body], goal: &f32) -> f32 {
        -1e-4 * (goal - bodies[bodies.len() - 1].position.x).abs()
    }
}

const AS_SPAWNED: Bring = Bring { start: |_, _| {} };

fn with_rapier(app: &mut App) -> &mut App {
    app.add_plugins(RapierPhysicsPlugin::<NoUserData>::pixels_per_meter(100.0))
}

fn push(mut bodies: Query<(&Stick, &Velocity, &mut ExternalForce)>) {
    bodies
        .iter_mut()
        .for_each(|(stick, velocity, mut push)| push.force.x = 800.0 * stick.0 - 2.0 * velocity.linear.x);
}

fn pushed(app: &mut App) {
    with_rapier(app).add_systems(Update, push);
}

fn puck(commands: &mut Commands) -> [Entity; 1] {
    let body =
        (RigidBody::Dynamic, Collider::ball(10.0), ColliderMassProperties::Mass(2.0), GravityScale(0.0));
    [commands.spawn((body, Stick::default(), ExternalForce::default())).id()]
}

/// A trolley on a rail, and a load 80 px under it. The load is returned last, and its mass is off its origin.
fn crane(commands: &mut Commands) -> [Entity; 2] {
    let mass = |mass: f32, centre: Vec2| {
        let properties = MassProperties { local_center_of_mass: centre, mass, principal_inertia: 100.0 };
        (RigidBody::Dynamic, AdditionalMassProperties::MassProperties(properties))
    };
    let rail = LockedAxes::TRANSLATION_LOCKED_Y | LockedAxes::ROTATION_LOCKED;
    let trolley = (mass(2.0, Vec2::ZERO), rail, Transform::from_xyz(30.0, 80.0, 0.0));
    let trolley = commands.spawn((trolley, Stick::default(), ExternalForce::default())).id();
    let hinge = ImpulseJoint::new(trolley, RevoluteJointBuilder::new().local_anchor2(Vec2::Y * 80.0));
    [trolley, commands.spawn((mass(0.5, Vec2::Y * 10.0), hinge, Transform::from_xyz(30.0, 0.0, 0.0))).id()]
}

/// The observations of three environments after some steps with the stick at −1, 0.5 and 1.
fn after(experiment: &Experiment, steps: usize) -> Vec<[f32; 5]> {
    let mut batch = experiment.batch(3).unwrap();
    let mut seen = [[0.0; 5]; 3];
    batch.reset(Some(0), seen.as_flattened_mut()).unwrap();
    for _ in 0..steps {
        let seen = seen.as_flattened_mut();
        batch.step(&[-1.0, 0.5, 1.0], seen, &mut [0.0; 3], &mut [false; 3], &mut [false; 3]).unwrap();
        let ways: Vec<f32> = seen.chunks(5).map(|own| -1e-4 * own[4].abs()).collect();
        assert_close(batch.hints().unwrap(), &ways, 1e-6);
    }
    seen.into()
}

#[test]
fn copies_feel_the_games_systems_and_not_each_other() {
    // With one of these the game would do nothing for several copies in a world.
    fn push_the_one(one: Single<(&Stick, &Velocity, &mut ExternalForce)>) {
        let (stick, velocity, mut push) = one.into_inner();
        push.force.x = 800.0 * stick.0 - 2.0 * velocity.linear.x;
    }
    let plugins: [fn(&mut App); 2] =
        [pushed, |app| _ = with_rapier(app).add_systems(FixedUpdate, push_the_one)];
    for plugin in plugins {
        let physics = Experiment::new(Scene::of_game(plugin, puck, AS_SPAWNED).unwrap());
        for experiment in [physics.clone().on_surrogate(physics.model().unwrap()), physics] {
            // v' = 400 stick − v, held over each tick.
            let speed = 400.0 * (1.0 - (1.0 - TICK).powi(20));
            let speeds: Vec<f32> = after(&experiment, 20).iter().map(|seen| seen[2]).collect();
            assert_close(&speeds, &[-speed, 0.5 * speed, speed], 0.3);
        }
    }
}

#[test]
fn bodies_follow_their_joints_at_a_start() {
    let start =
        |start| after(&Experiment::new(Scene::of_game(pushed, crane, Bring { start }).unwrap()), 0)[0];
    assert_close(&start(|_, _| {})[..2], &[30.0, 0.0], 1e-3);
    assert_close(&start(|bodies, _| bodies[0].position.x = -50.0)[..2], &[-50.0, 0.0], 1e-3);
    assert_close(
        &start(|bodies, _| bodies[1].rotation = Rot2::radians(FRAC_PI_2))[..2],
        &[110.0, 80.0],
        1e-3,
    );
}

#[test]
fn a_jointed_mechanism_moves_as_in_the_game_and_its_pilot_is_trained_on_a_model() {
    let physics = Experiment::new(Scene::of_game(pushed, crane, AS_SPAWNED).unwrap());
    let mut game = plain_app();
    let tick = std::time::Duration::from_secs_f32(TICK);
    pushed(game.insert_resource(bevy::time::TimeUpdateStrategy::ManualDuration(tick)));
    game.start();
    let [trolley, load] = crane(&mut game.world_mut().commands());
    game.world_mut().flush();
    game.world_mut().entity_mut(trolley).insert((Stick(0.5), Velocity::zero()));
    game.tick(40);
    let expected = game.of::<Transform>(load).translation.xy();
    assert!(expected.x > 38.0, "the load starts at 30, and must have moved: {expected}");
    assert_close(&after(&physics, 40)[1][..2], &expected.to_array(), 0.05);

    let trained = physics.clone().steps(300_000).train_for_engine(None).unwrap();
    let model = trained.model.expect("a model is trusted");
    assert_close(&after(&physics.clone().on_surrogate(model), 40)[1][..2], &expected.to_array(), 1.0);
    // Standing still earns about 45.
    let score = physics.evaluate(&trained.policy, 100).unwrap().mean_return;
    assert!(score > 75.0 && trained.engine_steps < 150_000, "{score} after {} steps", trained.engine_steps);
}

#[test]
fn a_force_that_depends_on_the_place_is_learned() {
    let tether = |mut bodies: Query<(&Transform, &mut ExternalForce)>| {
        bodies.iter_mut().for_each(|(pose, mut push)| push.force.x -= 30.0 * pose.translation.x)
    };
    let plugin = move |app: &mut App| _ = with_rapier(app).add_systems(Update, (push, tether).chain());
    let physics = Experiment::new(Scene::of_game(plugin, puck, AS_SPAWNED).unwrap());
    let surrogate = physics.clone().on_surrogate(physics.model().unwrap());
    assert_close(&after(&surrogate, 60)[1], &after(&physics, 60)[1], 1.0);
}

#[test]
fn a_wall_stops_every_copy_and_no_model_is_trusted_beside_it() {
    let wall = |mut commands: Commands| {
        _ = commands.spawn((Collider::cuboid(5.0, 99.0), Transform::from_xyz(17.0, 0.0, 0.0)))
    };
    let plugin = move |app: &mut App| pushed(app.add_systems(Startup, wall));
    let physics = Experiment::new(Scene::of_game(plugin, puck, AS_SPAWNED).unwrap());
    let places: Vec<f32> = after(&physics, 60).iter().map(|seen| seen[0].max(-50.0)).collect();
    assert_close(&places, &[-50.0, 2.0, 2.0], 0.6);
    assert!(physics.model().unwrap_err().to_string().contains("contacts"));
}

#[test]
fn what_cannot_run_headless_is_named() {
    let why = |scene: bevy_koopman::Result<Scene>| scene.unwrap_err().to_string();
    #[derive(Resource)]
    struct Keys;
    let needs_keys = |app: &mut App| _ = app.add_systems(Update, |_: Res<Keys>| {});
    assert!(why(Scene::of_game(needs_keys, puck, AS_SPAWNED)).contains("Resource does not exist"));
    assert!(
        why(Scene::of_game(pushed, |commands| [commands.spawn_empty().id()], AS_SPAWNED)).contains("dynamic")
    );
    assert!(
        why(Scene::of_game(pushed, |commands| [crane(commands)[0]], AS_SPAWNED)).contains("does not return")
    );
    let scene = Scene::of_game(pushed, puck, AS_SPAWNED).unwrap();
    assert!(scene.save(Folder::new().path("scene.ron")).unwrap_err().to_string().contains("is code"));
}
