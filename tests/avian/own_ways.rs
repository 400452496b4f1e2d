//! Avian's spatial queries, sensors, sleeping and interpolation, on props that are swapped.

use std::time::Duration;

use avian2d::collider_tree::ColliderTrees;
use avian2d::prelude::*;
use bevy::ecs::system::RunSystemOnce;
use std::any::TypeId;

use avian2d::dynamics::joints::EntityConstraint;
use avian2d::dynamics::solver::joint_graph::JointGraphPlugin;
use avian2d::dynamics::solver::xpbd::XpbdSolverSystems;
use bevy::ecs::entity::MapEntities;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::prelude::*;

use crate::engine::{ball, body, cuboid, despawn, joints_of, kick, moving};
use crate::game::parts::{Chain, HINGE, Prop, at, join, place, post};
use crate::game::scenes::LAMPS;
use crate::game::{Comparison, Game, HZ, Role, Scene, Stepping, TOLERANCE, Tick};

const LAMP: Scene =
    Scene::of(1, |world, index| Chain { angle: 0.3, ..Chain::lamp(0) }.spawn(world, place(index)), |_| {});

fn swapped(scene: Scene) -> (Game, Game) {
    let (mut ours, mut awake) = (Game::new(scene, Role::Ours), Game::new(scene, Role::Awake));
    Comparison::over(40, &mut ours, &mut awake);
    assert!(ours.is_swapped(0), "{}", ours.reason(0));
    (ours, awake)
}

#[test]
fn rays_and_sensors_meet_a_prop_that_stays_swapped() {
    let (ours, awake) = swapped(LAMP);
    let [ours, awake] = [ours, awake].map(|mut game| {
        let sensor =
            (ball(6.0), Sensor, CollidingEntities::default(), at(place(0) + Vec2::new(25.0, -150.0), 0.0));
        let (sensor, mut distances, mut overlaps) = (game.world().spawn(sensor).id(), Vec::new(), 0);
        for _ in 0..3 * HZ {
            game.run(1);
            let cast = |space: SpatialQuery| {
                space.cast_ray(place(0) + Vec2::new(-200.0, -120.0), Dir2::X, 400.0, true, &default())
            };
            distances.push(game.world().run_system_once(cast).unwrap().unwrap().distance);
            overlaps += game.world().get::<CollidingEntities>(sensor).unwrap().len();
        }
        (distances, overlaps, game.is_swapped(0))
    });
    assert!(ours.0.iter().zip(&awake.0).all(|(ours, theirs)| (ours - theirs).abs() < 1.0));
    assert!(ours.2 && awake.1 > 5 && ours.1.abs_diff(awake.1) <= 2, "{} and {}", ours.1, awake.1);
}

#[test]
fn a_ball_hits_a_collidable_prop_and_passes_a_posed_one_and_a_wall_stops_both() {
    for mode in [WhileSwapped::Collidable, WhileSwapped::Posed] {
        let (mut ours, mut awake) = swapped(Scene { mode, ..LAMP });
        let balls = [&mut ours, &mut awake].map(|game| {
            let thrown = body(ball(6.0), 0.5, 0.0, at(place(0) + Vec2::new(-150.0, -120.0), 0.0));
            game.world().spawn((thrown, GravityScale(0.0), moving(Vec2::X * 500.0, 0.0))).id()
        });
        Comparison::over(35, &mut ours, &mut awake);
        let apart =
            ours.point(balls[0], Vec2::ZERO).unwrap().distance(awake.point(balls[1], Vec2::ZERO).unwrap());
        assert!(if mode == WhileSwapped::Posed { apart > 50.0 } else { apart < 3.0 }, "{mode:?}: {apart}");

        let (mut ours, mut awake) = swapped(Scene { mode, ..LAMP });
        for game in [&mut ours, &mut awake] {
            game.world().spawn((
                RigidBody::Static,
                cuboid(5.0, 40.0),
                at(place(0) + Vec2::new(30.0, -150.0), 0.0),
            ));
        }
        assert!(Comparison::over(2 * HZ, &mut ours, &mut awake).worst < 4.0, "{mode:?}");
    }
}

#[test]
fn a_prop_at_rest_falls_asleep_and_a_kick_wakes_it() {
    let (mut ours, _) = swapped(LAMP);
    let lower = ours.props[0].bodies[1];
    let state = |game: &Game| (game.is_swapped(0), game.app.world().get::<Sleeping>(lower).is_some());
    assert_eq!(state(&ours), (true, false));
    ours.run(30 * HZ);
    assert_eq!(state(&ours), (true, true));
    kick(ours.world(), lower, Vec2::X * 100.0);
    ours.run(HZ / 4);
    assert!(state(&ours) == (true, false) && (ours.tip(0) - place(0)).x > 5.0);
    ours.run(30 * HZ);
    let rest = ours.tip(0);
    ours.world().entity_mut(lower).insert(ConstantForce(Vec2::X * 100.0));
    ours.run(HZ);
    assert!(!state(&ours).1 && (ours.tip(0) - rest).x > 5.0);
}

#[test]
fn a_prop_that_the_game_puts_to_sleep_stands_still_until_it_is_woken() {
    let modes = [WhileSwapped::Collidable, WhileSwapped::Posed];
    for (mode, ticks) in modes.into_iter().flat_map(|mode| [3, 40, 55, 70].map(|ticks| (mode, ticks))) {
        let mut games = [Role::Ours, Role::Plain].map(|role| Game::new(Scene { mode, ..LAMP }, role));
        games.iter_mut().for_each(|game| game.run(ticks));
        assert!(ticks < 40 || games[0].is_swapped(0));
        for is_asleep in [true, false] {
            let before = games[1].tip(0);
            for game in &mut games {
                let lower = game.props[0].bodies[1];
                let mut commands = game.world().commands();
                if is_asleep {
                    commands.queue(SleepBody(lower))
                } else {
                    commands.queue(WakeBody(lower))
                }
                game.world().flush();
            }
            let [ours, plain] = &mut games;
            let worst = Comparison::over(100, ours, plain).worst;
            assert_eq!(plain.tip(0).distance(before) < 1e-3, is_asleep);
            assert!(worst < 2.0, "{mode:?} after {ticks} ticks, asleep {is_asleep}: {worst}");
        }
        assert!(games[0].is_swapped(0), "{}", games[0].reason(0));
    }
}

#[test]
fn a_jittering_prop_swings_on_as_avians_does_whenever_it_is_handed_back() {
    for ticks in (15..150).step_by(15) {
        let (mut ours, mut awake) = (Game::new(LAMP, Role::Ours), Game::new(LAMP, Role::Awake));
        Comparison::over(ticks, &mut ours, &mut awake);
        assert!(ours.is_swapped(0), "{}", ours.reason(0));
        let first = ours.props[0].bodies[0];
        ours.world().entity_mut(first).insert(Backend::Physics);
        let worst = Comparison::over(100, &mut ours, &mut awake).worst;
        assert!(worst < TOLERANCE, "after {ticks} ticks: {worst}");
    }
}

#[test]
fn a_bob_on_a_long_arm_keeps_its_velocity_while_its_jitter_turns_with_it() {
    let build = |world: &mut World, _| {
        let anchor = post(world, Vec2::ZERO);
        let start = at(Vec2::from_angle(0.3).rotate(Vec2::NEG_Y * 100.0), 0.3);
        let bob = world.spawn(body(ball(10.0), 1.0, 0.2, start)).id();
        join(world, (anchor, Vec2::ZERO), (bob, Vec2::Y * 100.0), HINGE);
        Prop { anchor, bodies: vec![bob], tip: (bob, Vec2::ZERO) }
    };
    let velocity = |game: &Game| game.app.world().get::<LinearVelocity>(game.props[0].bodies[0]).unwrap().0;
    for ticks in (120..250).step_by(26) {
        let [mut ours, mut awake] =
            [Role::Ours, Role::Awake].map(|role| Game::new(Scene { build, ..LAMP }, role));
        Comparison::over(ticks, &mut ours, &mut awake);
        assert!(ours.is_swapped(0), "{}", ours.reason(0));
        let miss = velocity(&ours).distance(velocity(&awake));
        assert!(miss < 15.0, "after {ticks} ticks: {miss} px/s");
        let bob = ours.props[0].bodies[0];
        ours.world().entity_mut(bob).insert(Backend::Physics);
        let worst = Comparison::over(100, &mut ours, &mut awake).worst;
        assert!(worst < TOLERANCE, "after {ticks} ticks: {worst}");
    }
}

#[test]
fn a_kick_in_the_tick_of_a_swap_is_not_taken_for_jittering() {
    #[derive(Resource)]
    struct Kick(u32, Entity);
    let setup = |app: &mut App| {
        let kick_if_due = |world: &mut World| {
            let &Kick(tick, body) = world.resource();
            if world.resource::<Tick>().0 == tick {
                kick(world, body, Vec2::X * 25.0);
            }
        };
        let system = kick_if_due.run_if(resource_exists::<Kick>);
        app.add_systems(PhysicsSchedule, system.in_set(PhysicsStepSystems::Finalize).ambiguous_with_all());
    };
    let scene = Scene { setup, ..LAMP };
    let mut game = Game::new(scene, Role::Ours);
    let swaps_at = (0..HZ).find(|_| {
        game.run(1);
        game.is_swapped(0)
    });
    let [mut ours, mut awake] = [Role::Ours, Role::Awake].map(|role| {
        let mut game = Game::new(scene, role);
        let kick = Kick(swaps_at.expect("it swaps"), game.props[0].bodies[1]);
        game.app.insert_resource(kick);
        game
    });
    let comparison = Comparison::over(2 * HZ, &mut ours, &mut awake);
    assert!(comparison.worst < TOLERANCE && comparison.share() > 0.6, "{comparison:?}");
}

#[test]
fn interpolated_props_are_shown_where_avian_shows_them() {
    let scene = Scene { count: 8, stepping: Stepping::Interpolated, ..LAMPS };
    let (mut ours, mut awake) = (Game::new(scene, Role::Ours), Game::new(scene, Role::Awake));
    for game in [&mut ours, &mut awake] {
        game.app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(7)));
    }
    let comparison = Comparison::over(2_000, &mut ours, &mut awake);
    // A step's lag would be over a pixel.
    assert!(comparison.follows() && comparison.error() < 0.4 && comparison.share() > 0.9, "{comparison:?}");
}

#[test]
fn a_joint_whose_forces_the_game_reads_stays_on_avian_and_says_so() {
    let (mut ours, _) = swapped(LAMP);
    let joint = joints_of(ours.app.world(), ours.props[0].bodies[1])[0];
    ours.world().entity_mut(joint).insert(JointForces::new());
    ours.run(100);
    assert!(!ours.is_swapped(0) && ours.reason(0).contains("JointForces"), "{}", ours.reason(0));
    assert!(ours.world().get::<JointForces>(joint).unwrap().force().length() > 500.0);
}

#[test]
fn props_are_baked_behind_a_loading_screen_that_pauses_physics() {
    let mut ours = Game::new(LAMP, Role::Ours);
    ours.world().resource_mut::<Time<Physics>>().pause();
    ours.run(12);
    let bakes = |game: &Game| game.app.world().resource::<Bakery>().bakes();
    assert_eq!(bakes(&ours), 1, "{}", ours.reason(0));
    ours.world().resource_mut::<Time<Physics>>().unpause();
    ours.run(16);
    assert!(ours.is_swapped(0) && bakes(&ours) == 1, "{}", ours.reason(0));
}

#[test]
fn a_despawned_prop_leaves_nothing_in_avians_trees() {
    for mode in [WhileSwapped::Collidable, WhileSwapped::Posed] {
        let (mut ours, _) = swapped(Scene { mode, ..LAMP });
        ours.props[0].bodies.clone().into_iter().for_each(|body| despawn(ours.world(), body));
        ours.app.update();
        let trees = ours.world().resource::<ColliderTrees>();
        assert_eq!(trees.iter_trees().map(|tree| tree.proxies.len()).sum::<usize>(), 0, "{mode:?}");
    }
}

#[test]
fn a_posed_collider_that_the_game_removes_or_disables_leaves_nothing_in_the_trees() {
    let edits: [fn(&mut EntityWorldMut); 2] =
        [|lamp| _ = lamp.remove::<Collider>(), |lamp| _ = lamp.insert(ColliderDisabled)];
    for edit in edits {
        let (ours, awake) = swapped(Scene { mode: WhileSwapped::Posed, ..LAMP });
        let [ours, awake] = [ours, awake].map(|mut game| {
            let world = game.world();
            let lamp = world.query_filtered::<Entity, With<Collider>>().iter(world).last().unwrap();
            edit(&mut world.entity_mut(lamp));
            game.run(2);
            let trees = game.world().resource::<ColliderTrees>();
            trees
                .iter_trees()
                .flat_map(|tree| tree.proxies.iter())
                .filter(|(_, proxy)| proxy.collider == lamp)
                .count()
        });
        assert_eq!((ours, awake), (0, 0));
    }
}

#[test]
fn a_cape_swaps_on_a_character_that_the_game_moves_itself() {
    let build = |world: &mut World, _| {
        let wearer = world.spawn((RigidBody::Kinematic, CustomPositionIntegration, at(Vec2::ZERO, 0.0))).id();
        Chain { damping: 2.0, ..Chain::of(4, 15.0) }.hang(world, (wearer, Vec2::ZERO), Vec2::ZERO)
    };
    let script = |game: &mut Game| {
        let speed = (2.0 * game.tick as f32).min(200.0);
        let wearer = game.props[0].anchor;
        game.world().entity_mut(wearer).insert(LinearVelocity(Vec2::X * speed));
        game.world().get_mut::<Transform>(wearer).unwrap().translation.x += speed * crate::game::STEP;
    };
    let [mut ours, mut awake] =
        [Role::Ours, Role::Awake].map(|role| Game::new(Scene::of(1, build, script), role));
    let comparison = Comparison::over(4 * HZ, &mut ours, &mut awake);
    assert!(comparison.follows() && comparison.share() > 0.8, "{comparison:?}: {}", ours.reason(0));
}

#[test]
fn a_posed_prop_stops_at_the_margin_of_a_wall() {
    crate::copies::assert_survives(Scene { mode: WhileSwapped::Posed, ..crate::copies::SWINGING }, |game| {
        game.world().spawn((
            RigidBody::Static,
            Collider::rectangle(20.0, 60.0),
            CollisionMargin(15.0),
            at(Vec2::new(45.0, -100.0), 0.0),
        ));
    });
}

#[test]
fn joint_damping_that_avian_mixes_with_that_of_other_props_is_named() {
    let mut game = Game::new(
        Scene {
            count: 2,
            build: |world, index| Chain::of(1, 80.0).spawn(world, place(index)),
            ..crate::copies::SWINGING
        },
        Role::Ours,
    );
    for prop in game.props.clone() {
        let joint = joints_of(game.world(), prop.bodies[0])[0];
        game.world().entity_mut(joint).insert(JointDamping { linear: 0.0, angular: 20.0 });
    }
    game.run(20);
    assert!(game.reason(0).contains("JointDamping"), "{}", game.reason(0));
}

/// It holds nothing, which the plugin cannot know.
#[derive(Component)]
struct Tether([Entity; 2]);

impl MapEntities for Tether {
    fn map_entities<M: EntityMapper>(&mut self, _: &mut M) {}
}

impl EntityConstraint<2> for Tether {
    fn entities(&self) -> [Entity; 2] {
        self.0
    }
}

fn solve_tethers(app: &mut App) {
    app.add_systems(SubstepSchedule, (|| {}).in_set(XpbdSolverSystems::SolveUserConstraints));
}

#[test]
fn a_prop_that_a_constraint_of_the_games_own_may_hold_stays_on_avian() {
    let mut unlisted = Game::new(Scene { setup: solve_tethers, ..LAMP.decorative() }, Role::Ours);
    unlisted.run(HZ);
    assert!(unlisted.reason(0).contains("JointGraphPlugin"), "{}", unlisted.reason(0));

    let setup = |app: &mut App| solve_tethers(app.add_plugins(JointGraphPlugin::<Tether>::default()));
    let mut game = Game::new(Scene { setup, ..LAMP.decorative() }, Role::Ours);
    game.run(HZ);
    assert!(game.is_swapped(0), "{}", game.reason(0));
    let ends = [game.props[0].anchor, game.props[0].bodies[1]];
    game.world().spawn(Tether(ends));
    game.run(HZ);
    assert!(!game.is_swapped(0) && game.reason(0).contains("not one of Avian's own"), "{}", game.reason(0));
}

#[test]
fn a_scene_is_saved_with_the_games_markers_and_none_of_the_plugins() {
    let mut game = Game::new(LAMP.decorative(), Role::Ours);
    game.run(HZ);
    let own = game.world().spawn((ColliderDisabled, SleepingDisabled)).id();
    let world = game.app.world();
    let registry = world.resource::<AppTypeRegistry>().read();
    for marker in [TypeId::of::<ColliderDisabled>(), TypeId::of::<SleepingDisabled>()] {
        let saver = registry.get_type_data::<ReflectComponent>(marker).unwrap();
        let [lent, own] = [game.props[0].bodies[0], own].map(|entity| world.entity(entity));
        assert!(
            lent.contains_type_id(marker) && saver.reflect(lent).is_none() && saver.reflect(own).is_some()
        );
    }
}
