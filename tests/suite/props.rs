//! Props with `Approximate`, each beside the same game on plain Rapier.

use std::time::Duration;

use bevy::app::MainScheduleOrder;
use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::game::parts::*;
use crate::game::scenes::{self, LAMPS};
use crate::game::{Comparison, Game, HZ, Role, Scene, Stepping, TOLERANCE};

pub fn pair(scene: Scene) -> (Game, Game) {
    (Game::new(scene, Role::Ours), Game::new(scene, Role::Awake))
}

/// Lamps that have swapped and are still swinging, and their twins.
pub fn swapped(scene: Scene) -> (Game, Game) {
    let (mut ours, mut awake) = pair(scene);
    Comparison::over(40, &mut ours, &mut awake);
    (0..scene.count).for_each(|index| assert!(ours.is_swapped(index), "{}", ours.reason(index)));
    (ours, awake)
}

pub const CALM_LAMP: Scene = Scene {
    count: 1,
    script: |_| {},
    build: |world, index| Chain { angle: 0.3, ..Chain::lamp(0) }.spawn(world, place(index)),
    ..LAMPS
};

#[test]
fn stretched_joints_do_not_jump_at_a_swap_and_come_to_rapiers_rest() {
    let script = |game: &mut Game| {
        let (body, backend) = (
            game.props[0].bodies[0],
            if game.tick / 40 % 2 == 1 && game.tick < 600 { Backend::Physics } else { Backend::Surrogate },
        );
        game.world().get_mut::<Backend>(body).into_iter().for_each(|mut asked| *asked = backend);
    };
    let build = |world: &mut World, _| {
        let chain = Chain { angle: 0.15, ..Chain::of(30, 10.0) }.spawn(world, Vec2::ZERO);
        // On Rapier it would fall asleep short of its rest.
        world.insert_batch(chain.bodies.iter().map(|&body| (body, Sleeping::disabled())));
        chain
    };
    let (mut ours, mut awake) = pair(Scene::of(1, build, script));
    let (mut swaps, mut offset) = (0, Vec2::ZERO);
    for _ in 0..30 * HZ {
        let was_swapped = ours.is_swapped(0);
        Comparison::over(1, &mut ours, &mut awake);
        let jump = std::mem::replace(&mut offset, ours.tip(0) - awake.tip(0)).distance(offset);
        swaps += usize::from(ours.is_swapped(0) != was_swapped);
        assert!(jump < 0.25, "{jump} px at tick {}", ours.tick);
    }
    assert!(swaps >= 10 && ours.is_swapped(0) && offset.length() < 0.05, "{swaps} swaps, {offset}");
    assert!(awake.tip(0).length() > 303.0, "the chain should stretch");
    let (body, tick) = (ours.props[0].bodies[9], ours.world().change_tick());
    ours.run(5);
    let pose = ours.app.world().entity(body).get_ref::<Transform>().unwrap();
    assert!(
        !pose.last_changed().is_newer_than(tick, ours.app.world().read_change_tick()),
        "a resting prop is not written"
    );
}

#[test]
fn an_undamped_swing_keeps_its_size_for_ten_minutes() {
    let build = |world: &mut World, index| {
        Chain { damping: 0.0, angle: 0.2 + 0.35 * index as f32, ..Chain::of(1, 150.0) }
            .spawn(world, place(index))
    };
    let (mut ours, mut awake) = pair(Scene::of(3, build, |_| {}));
    assert!(Comparison::over(600 * HZ, &mut ours, &mut awake).share() > 0.95);
    let [ours, theirs] = [ours, awake].map(|mut game| {
        let mut widest = [0.0_f32; 3];
        for _ in 0..3 * HZ {
            game.run(1);
            (0..3).for_each(|index| {
                widest[index] = widest[index].max((game.tip(index) - place(index)).x.abs())
            });
        }
        widest
    });
    assert!(
        ours.iter().zip(theirs).all(|(ours, theirs)| (ours / theirs - 1.0).abs() < 0.1),
        "{ours:?} and {theirs:?}"
    );
}

#[test]
fn interpolated_props_are_shown_where_rapier_shows_them() {
    let build = |world: &mut World, index| {
        let lamp = Chain::lamp(index).spawn(world, place(index));
        world.insert_batch(lamp.bodies.iter().map(|&body| (body, TransformInterpolation::default())));
        lamp
    };
    let (mut ours, mut awake) = pair(Scene { count: 8, build, stepping: Stepping::Interpolated, ..LAMPS });
    for game in [&mut ours, &mut awake] {
        game.app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(7)));
    }
    let comparison = Comparison::over(2_000, &mut ours, &mut awake);
    // A step's lag would be over a pixel.
    assert!(comparison.follows() && comparison.error() < 0.3 && comparison.share() > 0.9, "{comparison:?}");
}

#[test]
fn uneven_frames_and_slow_motion_are_followed() {
    let script = |game: &mut Game| {
        let frame = Duration::from_secs_f32(noise(0, game.tick, 0.8, 1.2) / 144.0);
        let time_scale = if (600..900).contains(&game.tick) { 0.3 } else { 1.0 };
        let mode = TimestepMode::Variable { max_dt: 1.0 / 60.0, time_scale, substeps: 1 };
        game.app.insert_resource(TimeUpdateStrategy::ManualDuration(frame)).insert_resource(mode);
    };
    let (mut ours, mut awake) = pair(Scene { count: 8, script, stepping: Stepping::Variable, ..LAMPS });
    let comparison = Comparison::over(1_500, &mut ours, &mut awake);
    assert!(
        comparison.follows() && comparison.worst < TOLERANCE && comparison.share() > 0.8,
        "{comparison:?}"
    );
}

#[test]
fn a_cape_follows_a_wearer_who_starts_and_stops_at_once_between_the_models_steps() {
    let script = |game: &mut Game| {
        let frame = Duration::from_secs_f32(noise(0, game.tick, 0.95, 1.05) / 64.0);
        game.app.insert_resource(TimeUpdateStrategy::ManualDuration(frame));
        for (index, prop) in game.props.clone().into_iter().enumerate() {
            let stride = [0.0, 0.3, 0.0, -1.2][(game.tick as usize + 7 * index) / 50 % 4];
            game.world().get_mut::<Transform>(prop.anchor).unwrap().translation.x += stride;
        }
    };
    let (mut ours, mut awake) =
        pair(Scene { count: 8, script, stepping: Stepping::Variable, ..scenes::CAPE });
    let comparison = Comparison::over(10 * HZ, &mut ours, &mut awake);
    assert!(
        comparison.follows() && comparison.worst < TOLERANCE && comparison.share() > 0.35,
        "{comparison:?}"
    );
}

#[test]
fn more_capes_than_are_looked_at_in_a_tick_all_swap() {
    let mut ours = Game::new(Scene { count: 600, ..scenes::CAPE }, Role::Ours);
    ours.run(4 * HZ);
    assert!((0..600).filter(|&index| ours.is_swapped(index)).count() > 570);
}

#[test]
fn a_swapped_sign_never_swings_past_its_limit_on_the_model_of_a_freer_one() {
    let script = |game: &mut Game| kick(game, 2, Vec2::X * 110.0);
    let build = |world: &mut World, index| {
        let joint = Joint::Hinge { limits: Some([-0.9, 0.9]), motor: None };
        Chain { joint, damping: 0.5, ..Chain::of(1, 80.0) }.spawn(world, place(index + 100))
    };
    let mut ours = Game::new(Scene { count: 1, script, build, ..LAMPS }, Role::Ours);
    ours.run(40);
    ours.props.clear();
    for index in 0..60 {
        let sign = scenes::sign(ours.world(), index);
        ours.add(sign);
    }
    let mut widest: f32 = 0.0;
    for _ in 0..20 * HZ {
        ours.run(1);
        let angles = (0..60)
            .filter(|&index| ours.is_swapped(index))
            .map(|index| Vec2::NEG_Y.angle_to(ours.tip(index) - place(index)));
        widest = angles.fold(widest, |widest, angle| widest.max(angle.abs()));
    }
    assert!((0.25..0.36).contains(&widest), "{widest}");
}

#[test]
fn hierarchies_are_propagated_beside_swapped_props_however_many_move() {
    for count in [3, 2_000] {
        let (mut ours, _) = swapped(CALM_LAMP);
        let arm = ours.props[0].bodies[1];
        let roots: Vec<_> =
            (0..count).map(|_| ours.world().spawn(Transform::default()).id()).chain([arm]).collect();
        let family = |root: Entity| {
            let middle = ours.world().spawn((at(Vec2::X, 0.0), ChildOf(root))).id();
            [root, middle, ours.world().spawn((at(Vec2::Y, 0.0), ChildOf(middle))).id()]
        };
        let families: Vec<_> = roots.into_iter().map(family).collect();
        for tick in 0..20 {
            let offset = Vec2::X * tick as f32;
            families
                .iter()
                .for_each(|&[_, middle, _]| _ = ours.world().entity_mut(middle).insert(at(offset, 0.0)));
            ours.run(1);
            for &[root, _, leaf] in &families {
                assert!(
                    ours.point(leaf, Vec2::ZERO)
                        .unwrap()
                        .distance(ours.point(root, offset + Vec2::Y).unwrap())
                        < 0.01
                );
            }
        }
    }
}

#[test]
fn a_second_context_in_metres_has_its_own_models_and_its_own_pause() {
    let (mut ours, mut awake) = pair(CALM_LAMP);
    let contexts = [&mut ours, &mut awake].map(|game| {
        let world = game.world();
        let context = world.spawn((RapierContextSimulation::default(), RapierConfiguration::new(1.0))).id();
        let lamp = Chain { angle: 0.3, ..Chain::of(2, 0.8) }.spawn(world, Vec2::ZERO);
        let level = world.spawn((Transform::default(), RapierContextEntityLink(context))).id();
        world.entity_mut(level).add_children(&lamp.bodies).add_child(lamp.anchor);
        game.add(lamp);
        context
    });
    let small = ours.props[1].bodies[0];
    ours.world().entity_mut(small).insert(Approximate::within(0.02));
    for is_active in [true, false, true] {
        for (game, context) in [&mut ours, &mut awake].into_iter().zip(contexts) {
            game.world().get_mut::<RapierConfiguration>(context).unwrap().physics_pipeline_active = is_active;
        }
        Comparison::over(60, &mut ours, &mut awake);
        assert_eq!((ours.is_swapped(0), ours.is_swapped(1)), (true, is_active), "{}", ours.reason(1));
        assert!(ours.tip(0).distance(awake.tip(0)) < 0.5 && ours.tip(1).distance(awake.tip(1)) < 0.005);
    }
}

#[test]
fn a_posed_prop_that_swapped_just_before_a_pause_still_takes_a_kick() {
    #[derive(Resource, Default)]
    struct Paused(bool);
    let setup = |app: &mut App| {
        let stepping = PhysicsSet::StepSimulation.run_if(|paused: Res<Paused>| !paused.0);
        app.init_resource::<Paused>().configure_sets(FixedUpdate, stepping);
    };
    let (mut ours, mut awake) = pair(Scene { setup, mode: WhileSwapped::Posed, ..CALM_LAMP });
    while !ours.is_swapped(0) {
        Comparison::over(1, &mut ours, &mut awake);
    }
    for paused in [true, false] {
        [&mut ours, &mut awake].into_iter().for_each(|game| game.world().insert_resource(Paused(paused)));
        Comparison::over(3, &mut ours, &mut awake);
    }
    for game in [&mut ours, &mut awake] {
        let arm = game.props[0].bodies[1];
        crate::engine::kick(game.world(), arm, Vec2::X * 100.0);
    }
    assert!(Comparison::over(HZ, &mut ours, &mut awake).worst < TOLERANCE);
}

#[test]
fn a_pause_keeps_props_swapped_and_still() {
    let (mut ours, _) = swapped(CALM_LAMP);
    let (before, world) = (ours.tip(0), ours.world());
    world.query::<&mut RapierConfiguration>().single_mut(world).unwrap().physics_pipeline_active = false;
    ours.run(30);
    assert_eq!((ours.tip(0), ours.is_swapped(0)), (before, true));
}

#[test]
fn several_marks_on_one_prop_share_its_status_and_the_strictest_holds() {
    let (mut ours, _) = swapped(CALM_LAMP);
    let [upper, lower] = ours.props[0].bodies[..] else { panic!() };
    let swapped =
        |game: &Game| [upper, lower].map(|body| game.app.world().get::<OnSurrogate>(body).is_some());
    ours.world().entity_mut(lower).insert(Approximate::within(3.0));
    ours.run(20);
    assert_eq!(swapped(&ours), [true, true]);
    ours.world().entity_mut(lower).insert(Backend::Physics);
    ours.run(1);
    assert_eq!(swapped(&ours), [false, false]);
    ours.world().entity_mut(lower).insert(Backend::Surrogate);
    ours.world().entity_mut(upper).remove::<Approximate>();
    ours.run(130);
    assert_eq!(swapped(&ours), [false, true]);
}

#[test]
fn a_lamp_that_the_game_put_to_sleep_stays_where_it_is() {
    let mut ours = Game::new(CALM_LAMP, Role::Ours);
    for _ in 0..3 {
        for body in ours.props[0].bodies.clone() {
            ours.world()
                .entity_mut(body)
                .insert((Sleeping { sleeping: true, ..default() }, Velocity::zero()));
        }
        ours.run(1);
    }
    let before = ours.tip(0);
    ours.run(100);
    assert!(ours.tip(0) == before && (before - place(0)).x > 40.0, "{before} and {}", ours.tip(0));
    assert_eq!(ours.reason(0), "asleep on physics");
}

#[test]
fn a_swapped_lamp_that_the_game_puts_to_sleep_stands_still_until_it_is_woken() {
    let modes = [WhileSwapped::Collidable, WhileSwapped::Posed];
    for (mode, ticks) in modes.into_iter().flat_map(|mode| [40, 55, 70].map(|ticks| (mode, ticks))) {
        let mut games = [Role::Ours, Role::Plain].map(|role| Game::new(Scene { mode, ..CALM_LAMP }, role));
        games.iter_mut().for_each(|game| game.run(ticks));
        assert!(games[0].is_swapped(0));
        for sleeping in [true, false] {
            for game in &mut games {
                for _ in 0..3 {
                    for body in game.props[0].bodies.clone() {
                        let asked =
                            if sleeping { Sleeping { sleeping, ..default() } } else { Sleeping::disabled() };
                        game.world().entity_mut(body).insert((asked, Velocity::zero()));
                    }
                    game.run(1);
                }
            }
            let [ours, plain] = &mut games;
            let (before, worst) = (plain.tip(0), Comparison::over(100, ours, plain).worst);
            assert_eq!(plain.tip(0) == before, sleeping);
            assert!(worst < 2.0, "{mode:?} after {ticks} ticks, asleep {sleeping}: {worst}");
        }
        assert!(games[0].is_swapped(0), "{}", games[0].reason(0));
    }
}

#[test]
fn a_gentle_swing_outlasts_a_slow_bake_and_a_still_prop_sleeps_through_it() {
    let build = |world: &mut World, index| {
        let lamp = Chain { angle: [0.035, 0.0][index], ..Chain::lamp(0) }.spawn(world, place(index));
        world.entity_mut(lamp.bodies[0]).insert(Sleeping::default());
        lamp
    };
    let scene = Scene { count: 2, build, ..CALM_LAMP };
    let mut games = [Role::Ours, Role::Plain].map(|role| Game::new(scene, role));
    // The bakery starts its work there.
    games[0].world().resource_mut::<MainScheduleOrder>().labels.retain(|label| *label != Last.intern());
    let sleepers = |game: &mut Game, seconds: u32| {
        (0..seconds * HZ).for_each(|_| game.app.update());
        [0, 1].map(|index| game.app.world().get::<Sleeping>(game.props[index].bodies[0]).unwrap().sleeping)
    };
    assert_eq!(games.each_mut().map(|game| sleepers(game, 2)), [[false, true], [true, true]]);
    assert_eq!(sleepers(&mut games[0], 5), [true, true]);
}

#[test]
fn no_swing_wider_than_twice_the_distance_falls_asleep_at_a_turning_point_during_a_bake() {
    let build = |world: &mut World, index| {
        let lamp =
            Chain { angle: 0.026 + 0.0005 * index as f32, ..Chain::lamp(0) }.spawn(world, place(index));
        world.entity_mut(lamp.bodies[0]).insert(Sleeping::default());
        lamp
    };
    let mut ours = Game::new(Scene { count: 60, build, ..CALM_LAMP }, Role::Ours);
    ours.world().resource_mut::<MainScheduleOrder>().labels.retain(|label| *label != Last.intern());
    (0..3 * HZ).for_each(|_| ours.app.update());
    let sleeps =
        |&index: &usize| ours.app.world().get::<Sleeping>(ours.props[index].bodies[0]).unwrap().sleeping;
    assert_eq!((0..60).filter(sleeps).collect::<Vec<_>>(), [0; 0]);
}

#[test]
fn a_prop_at_rest_says_that_it_sleeps() {
    let (mut ours, _) = swapped(CALM_LAMP);
    let body = ours.props[0].bodies[1];
    ours.world().entity_mut(body).insert(Sleeping::default());
    let state = |game: &Game| (game.is_swapped(0), game.app.world().get::<Sleeping>(body).unwrap().sleeping);
    ours.run(HZ);
    assert_eq!(state(&ours), (true, false));
    ours.run(30 * HZ);
    assert_eq!(state(&ours), (true, true));
    ours.world().get_mut::<ExternalImpulse>(body).unwrap().impulse.x = 100.0;
    ours.run(HZ);
    assert_eq!(state(&ours), (true, false));
}

#[test]
fn a_steady_tick_allocates_nothing_for_each_prop() {
    let allocations = |count| {
        let (mut ours, _) =
            swapped(Scene { count, mode: WhileSwapped::Posed, ..scenes::named("grass").unwrap() });
        ours.run(200);
        crate::support::fewest_allocations(|| ours.run(50))
    };
    let (few, many) = (allocations(10), allocations(400));
    assert!(many < few + 390, "{few} and {many} in 50 ticks");
}
