//! A game that reads or writes a swapped prop in Rapier's own sets.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use crate::copies::{SWINGING, assert_survives};
use crate::engine::{add_reader, pushing};
use crate::game::parts::*;
use crate::game::{Game, HZ, Role, STEP, Scene, scenes};
use crate::twin_engine;

const VINE: Scene = Scene { count: 1, ..scenes::VINES };

fn joint_on(game: &mut Game, entity: Entity) -> raw::ImpulseJoint {
    let world = game.world();
    let handle = world.get::<RapierImpulseJointHandle>(entity).unwrap().0;
    world.query::<&RapierContextJoints>().single(world).unwrap().impulse_joints.get(handle).unwrap().clone()
}

fn with_body(game: &mut Game, entity: Entity, edit: impl FnOnce(&mut raw::RigidBody)) {
    let world = game.world();
    let handle = world.get::<RapierRigidBodyHandle>(entity).unwrap().0;
    edit(&mut world.query::<&mut RapierRigidBodySet>().single_mut(world).unwrap().bodies[handle]);
}

/// Each link holds up the weight and the pull of those below it, in each of the solver's four steps.
#[test]
fn a_joints_impulse_is_the_load_that_it_holds() {
    let chain = Scene::of(1, |world, _| Chain::of(3, 20.0).spawn(world, Vec2::ZERO), |_| {});
    for scene in [chain, chain.decorative()] {
        let mut game = Game::new(scene, Role::Ours);
        let bodies = game.props[0].bodies.clone();
        for pull in [300.0, 100.0, 0.0] {
            game.world().entity_mut(bodies[2]).insert(pushing(Vec2::NEG_Y * pull));
            game.run(2 * HZ);
            for (link, &body) in bodies.iter().enumerate() {
                let load = (3 - link) as f32 * 981.0 + pull;
                let read = joint_on(&mut game, body).impulses.y * 4.0 / STEP;
                assert!(game.is_swapped(0) && (read / -load - 1.0).abs() < 0.02, "{read} for {load}");
            }
        }
    }
}

#[test]
fn the_impulses_of_loops_ropes_springs_and_motors_are_rapiers() {
    for name in ["bridge", "hanging_sign", "mobile", "rope_joint", "spring", "grass", "lift"] {
        let scene = Scene { count: 1, script: |_| {}, setup: add_wind, ..scenes::named(name).unwrap() };
        let mut games = [Role::Ours, Role::Awake].map(|role| Game::new(scene.decorative(), role));
        for game in &mut games {
            let prop = game.props[0].clone();
            expose(game.world(), prop, 0);
            game.run(4 * HZ);
        }
        let [mut missed, mut whole] = [0.0; 2];
        for _ in 0..4 * HZ {
            let [ours, plain] = games.each_mut().map(|game| {
                game.run(1);
                let world = game.world();
                let (set, joints) =
                    world.query::<(&RapierRigidBodySet, &RapierContextJoints)>().single(world).unwrap();
                let mut joints: Vec<_> = joints.impulse_joints.iter().map(|(_, joint)| joint).collect();
                let index = |body: raw::RigidBodyHandle| {
                    Entity::from_bits(set.bodies[body].user_data as u64).index_u32()
                };
                joints.sort_by_key(|joint| [index(joint.body1()), index(joint.body2())]);
                let all = joints.into_iter().map(|joint| {
                    let [along, _, about] = joint.data.motors.map(|motor| motor.impulse);
                    [
                        joint.impulses.x,
                        joint.impulses.y,
                        along + joint.data.limits[0].impulse,
                        (joint.impulses.z + about) / 20.0,
                    ]
                });
                all.flatten().collect::<Vec<f32>>()
            });
            missed += ours.iter().zip(&plain).map(|(ours, plain)| (ours - plain).powi(2)).sum::<f32>();
            whole += plain.iter().map(|plain| plain * plain).sum::<f32>();
        }
        assert!(
            games[0].is_swapped(0) && (missed / whole).sqrt() < 0.15,
            "{name}: {}",
            (missed / whole).sqrt()
        );
    }
}

#[test]
fn a_joint_breaks_when_rapiers_would_however_many_props_there_are() {
    let breaks_at = |scene: Scene, role: Role| {
        let mut game = Game::new(Scene { setup: add_reader, ..scene }, role);
        let bodies = game.props[0].bodies.clone();
        (0..10 * HZ).find(|&tick| {
            let gale = pushing(Vec2::X * 400.0 * tick as f32 * STEP);
            game.world().insert_batch(bodies.iter().map(|&body| (body, gale)));
            game.run(1);
            let was_swapped = game.is_swapped(0) || role != Role::Ours;
            let breaks =
                joint_on(&mut game, bodies[0]).impulses.xy().length() > 1.6 * 8.0 * 1.5 * 981.0 * STEP / 4.0;
            assert!(was_swapped || !breaks);
            breaks
        })
    };
    let plain = breaks_at(VINE, Role::Awake).unwrap();
    for count in [1, 100] {
        let ours = breaks_at(Scene { count, ..VINE.decorative() }, Role::Ours).unwrap();
        assert!(ours.abs_diff(plain) < HZ / 4, "{ours} and {plain}");
    }
}

#[test]
fn a_joints_angle_is_the_drawn_one() {
    let setup = |app: &mut App| {
        add_wind(app);
        add_reader(app);
    };
    for scene in [VINE, VINE.decorative(), Scene { count: 100, setup, ..VINE }] {
        let mut game = Game::new(scene, Role::Ours);
        game.run(3 * HZ);
        let root = game.props[0].bodies[0];
        let mut widest: f32 = 0.0;
        for _ in 0..3 * HZ {
            game.run(1);
            let world = game.world();
            let (set, joints) =
                world.query::<(&RapierRigidBodySet, &RapierContextJoints)>().single(world).unwrap();
            let read = set.impulse_revolute_joint_angle(joints, root).unwrap().to_degrees();
            let drawn = world.get::<Transform>(root).unwrap().rotation.to_euler(EulerRot::ZYX).0.to_degrees();
            assert!(
                game.is_swapped(0) && (read - drawn).abs() < if scene.count > 1 { 1.0 } else { 0.01 },
                "{read} for {drawn}"
            );
            widest = widest.max(drawn.abs());
        }
        assert!(widest > 8.0, "{widest}");
    }
}

#[test]
fn what_the_game_writes_to_rapiers_body_is_kept() {
    let writes: [fn(&mut raw::RigidBody); 4] = [
        |body| body.apply_impulse(Vec2::X * 60.0, true),
        |body| body.add_force(Vec2::X * 300.0, true),
        |body| body.set_gravity_scale(0.3, true),
        |body| body.set_position(raw::Pose::new(Vec2::NEG_Y * 50.0, 0.0), true),
    ];
    // Plain Rapier would write the component over the impulse.
    let build = |world: &mut World, index| {
        let prop = (SWINGING.build)(world, index);
        world.entity_mut(prop.bodies[0]).remove::<Velocity>();
        prop
    };
    for write in writes {
        for scene in [SWINGING, SWINGING.decorative()].map(|scene| Scene { build, ..scene }) {
            assert_survives(scene, |game| {
                let body = game.props[0].bodies[0];
                with_body(game, body, write);
            });
        }
    }
}

/// Props are made quiet by emptying Rapier's list of changed bodies, which must lose no other.
#[test]
fn a_write_to_another_body_in_the_tick_of_a_swap_reaches_its_collider() {
    #[derive(Component)]
    struct Lift;
    let setup = |app: &mut App| {
        let raise = |lift: Single<&RapierRigidBodyHandle, With<Lift>>,
                     mut set: Single<&mut RapierRigidBodySet>| {
            let body = &mut set.bodies[lift.0];
            body.set_translation(body.translation() + Vec2::Y, false);
        };
        app.add_systems(FixedUpdate, raise.after(PhysicsSet::StepSimulation).before(PhysicsSet::Writeback));
    };
    let mut game = Game::new(Scene { setup, ..SWINGING.decorative() }, Role::Ours);
    let lift =
        game.world().spawn((Lift, RigidBody::Fixed, Collider::ball(5.0), at(Vec2::X * 900.0, 0.0))).id();
    game.run(HZ);
    let height = collider_place(&mut game, lift).y;
    assert!(game.is_swapped(0) && height >= HZ as f32 - 1.0, "{height}");
}

fn collider_place(game: &mut Game, entity: Entity) -> Vec2 {
    let world = game.world();
    let handle = world.get::<RapierColliderHandle>(entity).unwrap().0;
    world.query::<&RapierContextColliders>().single(world).unwrap().colliders[handle].translation()
}

#[test]
fn the_debug_view_finds_bodies_and_colliders_where_they_are_drawn() {
    /// Named as bevy_rapier's is, which needs a renderer.
    #[derive(Resource, Reflect)]
    #[type_path = "bevy_rapier2d::render"]
    struct DebugRenderContext {
        enabled: bool,
    }
    let mut game = Game::new(Scene { count: 100, ..VINE.decorative() }, Role::Ours);
    game.app.register_type::<DebugRenderContext>().insert_resource(DebugRenderContext { enabled: true });
    game.run(HZ);
    let tip = game.props[0].tip.0;
    for _ in 0..HZ {
        game.run(1);
        let drawn = game.point(tip, Vec2::ZERO).unwrap();
        with_body(&mut game, tip, |body| assert!(body.translation().distance(drawn) < 0.01));
        assert!(game.is_swapped(0) && collider_place(&mut game, tip).distance(drawn) < 0.01);
    }
}

#[test]
fn a_clone_of_a_swapped_body_goes_into_the_same_context() {
    let mut game = Game::new(Scene { count: 0, ..SWINGING.decorative() }, Role::Ours);
    let world = game.world();
    let context = world.spawn((RapierContextSimulation::default(), RapierConfiguration::new(100.0))).id();
    let prop = (SWINGING.build)(world, 0);
    world.insert_batch([prop.anchor, prop.bodies[0]].map(|part| (part, RapierContextEntityLink(context))));
    game.add(prop.clone());
    game.run(HZ);
    let copy = twin_engine::clone_body(game.world(), prop.bodies[0]);
    game.run(1);
    assert!(game.is_swapped(0), "{}", game.reason(0));
    assert_eq!(game.world().get::<RapierContextEntityLink>(copy).map(|link| link.0), Some(context));
}
