//! What a game can do to a swapped prop that only Rapier makes hard.

use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::copies::{SWINGING, assert_survives};
use crate::engine;
use crate::game::parts::{Motor, *};
use crate::game::{Comparison, Game, HZ, Role, STEP, Scene, level};

/// A chain under a parent with this scale.
fn scaled(world: &mut World, parent: Vec2) -> Prop {
    let prop = Chain { angle: 0.3, ..Chain::of(3, 30.0) }.spawn(world, Vec2::ZERO);
    let root = world.spawn(Transform::from_scale(parent.extend(1.0))).id();
    world.entity_mut(root).add_children(&prop.bodies).add_child(prop.anchor);
    prop
}

#[test]
fn a_mirrored_or_flipped_prop_keeps_its_angles_when_it_wakes() {
    let flipped = |world: &mut World, _| {
        let anchor = post(world, Vec2::ZERO);
        // Rapier reads it as turned half way round.
        let pose =
            at(Vec2::from_angle(0.3).rotate(Vec2::NEG_Y * 50.0), 0.3).with_scale(Vec3::new(1.0, -1.0, 1.0));
        let plank = world.spawn(body(engine::cuboid(2.0, 50.0), 1.0, 0.2, pose)).id();
        join(world, (anchor, Vec2::ZERO), (plank, Vec2::NEG_Y * 50.0), HINGE);
        Prop { anchor, bodies: vec![plank], tip: (plank, Vec2::NEG_Y * 50.0) }
    };
    let builds: [fn(&mut World, usize) -> Prop; 2] =
        [|world, _| scaled(world, Vec2::new(-1.0, 1.0)), flipped];
    for build in builds {
        let ours = assert_survives(Scene { build, ..SWINGING }, |game| {
            let body = game.props[0].bodies[0];
            engine::kick(game.world(), body, Vec2::X * 10.0);
        });
        assert!(ours.is_swapped(0));
    }
}

#[test]
fn an_unevenly_scaled_parent_is_named() {
    let mut game =
        Game::new(Scene { build: |world, _| scaled(world, Vec2::new(2.0, 1.0)), ..SWINGING }, Role::Ours);
    game.run(20);
    assert!(game.reason(0).contains("scaled unevenly"), "{}", game.reason(0));
}

#[test]
fn a_velocity_of_zero_stops_a_body_that_had_no_such_component() {
    let build = |world: &mut World, index| {
        let prop = (SWINGING.build)(world, index);
        world.entity_mut(prop.bodies[0]).remove::<Velocity>();
        prop
    };
    assert_survives(Scene { build, ..SWINGING }, |game| {
        let body = game.props[0].bodies[0];
        game.world().entity_mut(body).insert(Velocity::zero());
    });
}

#[test]
fn rapiers_sets_may_be_in_different_schedules() {
    type Rapier = RapierPhysicsPlugin<NoUserData>;
    let [mut ours, mut plain] = [Role::Ours, Role::Awake].map(|role| {
        let mut app = crate::support::plain_app();
        let first_two = [PhysicsSet::SyncBackend, PhysicsSet::StepSimulation].into_iter().collect();
        app.insert_resource(bevy::time::TimeUpdateStrategy::FixedTimesteps(1))
            .insert_resource(TimestepMode::Fixed { dt: STEP, substeps: 1 })
            .add_plugins(
                Rapier::pixels_per_meter(100.0).in_fixed_schedule().with_physics_sets_systems(first_two),
            )
            .add_systems(FixedPostUpdate, Rapier::get_systems(PhysicsSet::Writeback))
            .init_resource::<crate::game::Tick>();
        if role == Role::Ours {
            app.add_plugins(engine::SurrogatePlugin::default());
        }
        app.finish();
        app.update();
        let mut game = Game { app, role, scene: SWINGING, props: Vec::new(), tick: 0 };
        let prop = (SWINGING.build)(game.world(), 0);
        game.add(prop);
        game
    });
    Comparison::over(40, &mut ours, &mut plain);
    for game in [&mut ours, &mut plain] {
        let body = game.props[0].bodies[0];
        engine::velocity(game.world(), body).unwrap().x += 100.0;
    }
    let comparison = Comparison::over(2 * HZ, &mut ours, &mut plain);
    assert!(comparison.follows() && comparison.share() > 0.9, "{comparison:?}");
}

/// Counts the props that have ever swapped.
#[derive(Resource, Default)]
struct Tried(bevy::ecs::entity::EntityHashSet);

fn note_swaps(game: &mut Game) {
    game.app.init_resource::<Tried>().add_observer(
        |event: On<Add, OnSurrogate>, mut tried: ResMut<Tried>| {
            tried.0.insert(event.entity);
        },
    );
}

fn vine_at(world: &mut World, hook: Vec2) -> Prop {
    let prop = Chain { mass: 1.5, ..Chain::of(4, 20.0) }.spawn(world, hook);
    world.insert_batch(prop.bodies.iter().map(|&body| (body, (ExternalForce::default(), Exposed(0.0)))));
    prop
}

fn is_too_costly(game: &Game, index: usize) -> bool {
    let status = game.app.world().get::<SurrogateStatus>(game.props[index].bodies[0]);
    status.is_some_and(|status| *status.reason() == Reason::TooCostly)
}

#[test]
fn a_thicket_that_would_cost_more_to_watch_than_to_step_stays_on_rapier() {
    let build = |world: &mut World, index| vine_at(world, Vec2::X * 14.0 * index as f32);
    let mut game = Game::new(Scene { count: 20, build, ..level::THICKET }, Role::Ours);
    note_swaps(&mut game);
    game.run(20 * HZ);
    let tried = game.app.world().resource::<Tried>().0.len();
    assert!(tried <= 2 && is_too_costly(&game, 10), "{tried}: {}", game.reason(10));
}

#[test]
fn a_few_props_go_back_to_rapier_in_a_world_that_costs_more_to_watch_than_they_save() {
    let build = |world: &mut World, index| vine_at(world, Vec2::X * 400.0 * index as f32);
    let mut game = Game::new(Scene { count: 2, build, ..level::THICKET }, Role::Ours);
    game.run(2 * HZ);
    assert_eq!(game.share(), 1.0, "{}", game.reason(0));
    game.world().spawn_batch((0..200).map(|index| {
        let start = at(Vec2::new(30.0 * index as f32, -900.0), 0.0);
        (RigidBody::KinematicVelocityBased, Collider::ball(5.0), Velocity::linear(Vec2::X * 50.0), start)
    }));
    game.run(4 * HZ);
    assert!(game.share() == 0.0 && is_too_costly(&game, 0), "{}", game.reason(0));
}

#[test]
fn props_that_gusts_keep_blowing_out_of_their_region_get_a_model_for_those() {
    let script = |game: &mut Game| {
        for (index, prop) in game.props.clone().into_iter().enumerate() {
            let gust = noise(index, (game.tick + 11 * index as u32) / (2 * HZ), -700.0, 700.0);
            game.world()
                .insert_batch(prop.bodies.iter().map(|&body| (body, engine::pushing(Vec2::X * gust))));
        }
    };
    let scene = Scene::of(40, |world, index| Chain::of(4, 25.0).spawn(world, place(index)), script);
    let [mut ours, mut awake] = [Role::Ours, Role::Awake].map(|role| Game::new(scene, role));
    Comparison::over(20 * HZ, &mut ours, &mut awake);
    let comparison = Comparison::over(10 * HZ, &mut ours, &mut awake);
    assert!(
        ours.bakes() == 2 && comparison.follows() && comparison.share() > 0.9,
        "{}: {comparison:?}",
        ours.bakes()
    );
}

/// Rapier's default motors give an acceleration. These stems are within a few per cent of buckling.
#[test]
fn reeds_on_rapiers_default_motors_swing_as_its_own() {
    for stiffness in [10_000.0, 11_200.0, 12_500.0] {
        let joint = Joint::Hinge { limits: None, motor: Some(Motor::Spring(stiffness, 0.064 * stiffness)) };
        let reed = Chain { joint, length: 29.5, mass: 0.5, damping: 1.8, ..level::grass(4) };
        let ratio = crate::decorative::swing_beside_the_engines(|world, index| {
            let prop = level::trampled(world, index, reed);
            for &body in &prop.bodies {
                let mut hinge = world.get_mut::<ImpulseJoint>(body).unwrap();
                hinge.data.as_mut().set_motor_model(JointAxis::AngX, MotorModel::AccelerationBased);
            }
            prop
        });
        assert!((ratio - 1.0).abs() < 0.3, "{ratio} at {stiffness}");
    }
}
