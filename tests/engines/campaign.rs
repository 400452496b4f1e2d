//! The bakery over a whole game: it forgets what has gone, and one odd moment spoils nothing.

use bevy::app::MainScheduleOrder;
use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy_koopman::prelude::*;

use crate::engine::{self, MOVED_BY_POSITION, SurrogatePlugin, pushing};
use crate::game::parts::*;
use crate::game::{Game, HZ, Role, STEP, Scene, scenes};
use crate::twin_engine::LEVELS_FOR_EACH_BAKE;

const ROD: Chain = Chain { angle: 0.3, damping: 0.3, ..Chain::of(1, 40.0) };
const ONE_ROD: Scene = Scene::of(1, |world, index| ROD.spawn(world, place(index)), |_| {});

fn end_level(game: &mut Game) {
    for prop in std::mem::take(&mut game.props) {
        prop.bodies.into_iter().chain([prop.anchor]).for_each(|entity| engine::despawn(game.world(), entity));
    }
}

/// Returns the bytes that the game holds at the end. No two levels have props alike.
fn play_levels(levels: usize) -> i64 {
    let mut game = Game::new(Scene { count: 0, ..ONE_ROD }, Role::Ours);
    for level in 0..levels {
        let is_baked = level % LEVELS_FOR_EACH_BAKE == 0;
        game.scene = if is_baked { ONE_ROD } else { ONE_ROD.decorative() };
        for index in 0..5 {
            let chain = Chain {
                length: 30.0 * 1.4_f32.powi(level as i32 % 7) + 0.1 * level as f32,
                damping: noise(level, 1, 0.2, 2.0),
                ..ROD
            };
            let prop = chain.spawn(game.world(), place(index));
            game.add(prop);
        }
        game.run(24);
        assert_eq!(game.share(), 1.0, "level {level}: {}", game.reason(0));
        end_level(&mut game);
        game.run(HZ);
    }
    -allocation_counter::measure(|| drop(game)).bytes_current
}

/// Bevy's parallel systems keep scratch for each thread that has ever run them, and other tests' threads take their
/// tasks from the shared pool. So this runs in a process of its own.
#[test]
fn the_hundredth_level_swaps_as_the_first_did_and_the_heap_has_stopped_growing() {
    if std::env::var_os("ALONE").is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        let output = alone.env("ALONE", "1").arg("the_hundredth_level").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let [earlier, later] = [50, 100].map(play_levels);
    assert!(later < earlier + earlier / 20, "{earlier} bytes, and then {later}");
}

#[test]
fn props_that_are_gone_get_no_bake_and_leave_room_for_other_builds() {
    let build =
        |world: &mut World, index| Chain { links: 1 + index, length: 5.0, ..ROD }.spawn(world, place(index));
    let mut game = Game::new(Scene { count: 64, build, ..ONE_ROD }, Role::Ours);
    (0..4).for_each(|_| game.app.update());
    end_level(&mut game);
    let prop = Chain { joint: Joint::Hinge { limits: Some([-1.0, 1.0]), motor: None }, ..ROD }
        .spawn(game.world(), Vec2::ZERO);
    game.add(prop);
    game.run(24);
    assert!(game.is_swapped(0) && game.bakes() <= 2, "{} after {} bakes", game.reason(0), game.bakes());
}

#[test]
fn a_world_that_streams_many_sizes_does_not_have_them_checked_again() {
    let build = |world: &mut World, index| {
        Chain { length: 40.0 + 0.2 * index as f32, ..ROD }.spawn(world, place(index))
    };
    let mut game = Game::new(Scene { count: 40, build, ..ONE_ROD }, Role::Ours);
    game.run(HZ);
    let staying = game.props.drain(..15).collect();
    end_level(&mut game);
    game.props = staying;
    game.run(3 * HZ);
    // The bakery starts its work there.
    game.world().resource_mut::<MainScheduleOrder>().labels.retain(|label| *label != Last.intern());
    for index in 15..40 {
        let prop = build(game.world(), index);
        game.add(prop);
    }
    (0..HZ).for_each(|_| game.app.update());
    assert_eq!(game.share(), 1.0);
}

#[test]
fn a_teleport_is_no_motion_to_learn() {
    let build = |world: &mut World, index| {
        let wearer = world.spawn((MOVED_BY_POSITION, at(place(index), 0.0))).id();
        Chain { angle: 0.0, damping: 1.0, ..ROD }.hang(world, (wearer, Vec2::ZERO), place(index))
    };
    let script = |game: &mut Game| {
        for (index, prop) in game.props.clone().into_iter().enumerate() {
            // Each of the first few is sent to its spawn point in another of the first frames.
            let jump = if index < 4 && game.tick as usize > index { 300.0 } else { 0.0 };
            let way = Vec2::new(20.0 * (1.0 - (2.0 * game.tick as f32 * STEP).cos()), jump);
            game.world().get_mut::<Transform>(prop.anchor).unwrap().translation =
                (place(index) + way).extend(0.0);
        }
    };
    let mut game = Game::new(Scene::of(8, build, script), Role::Ours);
    game.run(3 * HZ);
    assert!(
        (4..8).all(|index| game.is_swapped(index)) && game.bakes() == 1,
        "{} after {}",
        game.reason(7),
        game.bakes()
    );
}

#[test]
fn a_blast_in_the_first_frames_does_not_spoil_a_breeze() {
    let script = |game: &mut Game| {
        for (index, prop) in game.props.clone().into_iter().enumerate() {
            let force = if index == 0 && game.tick < 4 { 1e5 } else { wind(0.0, game.tick) };
            game.world().entity_mut(prop.bodies[0]).insert(pushing(Vec2::X * force));
        }
    };
    let mut game = Game::new(Scene { count: 4, script, ..ONE_ROD }, Role::Ours);
    game.run(4 * HZ);
    assert!((1..4).all(|index| game.is_swapped(index)), "{}", game.reason(1));
}

#[test]
fn a_distance_that_changes_in_every_frame_costs_no_wake() {
    let script = |game: &mut Game| {
        let body = game.props[0].bodies[0];
        let distance =
            3.0 + 0.9 * (0.1 * game.tick as f32).sin() + if game.tick > 2 * HZ { 20.0 } else { 0.0 };
        game.world().entity_mut(body).insert(Approximate::within(distance));
    };
    let mut game = Game::new(Scene { script, ..ONE_ROD }, Role::Ours);
    game.run(HZ);
    let bakes = game.bakes();
    for _ in 0..3 * HZ {
        game.run(1);
        assert!(game.is_swapped(0), "{}", game.reason(0));
    }
    let looser = ROD.spawn(game.world(), place(1));
    game.scene.mark = Approximate::within(9.0);
    game.add(looser);
    (0..3).for_each(|_| game.app.update());
    assert!(game.is_swapped(1) && game.bakes() == bakes && bakes <= 2, "{}", game.reason(1));
}

#[test]
fn gusts_are_an_input_however_strong_and_steady() {
    let script = |game: &mut Game| {
        for (index, prop) in game.props.clone().into_iter().enumerate() {
            let gust = noise(index, game.tick / (2 * HZ), -700.0, 700.0);
            game.world().entity_mut(prop.bodies[0]).insert(pushing(Vec2::X * gust));
        }
    };
    let build =
        |world: &mut World, index| Chain { angle: 0.0, damping: 2.0, ..ROD }.spawn(world, place(index));
    let mut game = Game::new(Scene::of(20, build, script), Role::Ours);
    game.run(12 * HZ + HZ / 2);
    assert!(game.bakes() == 1 && game.share() > 0.6, "{} bakes, and {} swapped", game.bakes(), game.share());
}

#[test]
fn props_are_baked_behind_a_loading_screen_that_pauses_the_games_clock() {
    for stepping in [scenes::LAMPS.stepping, crate::game::Stepping::Variable] {
        let mut game = Game::new(Scene { count: 0, stepping, ..ONE_ROD }, Role::Ours);
        game.world().resource_mut::<Time<Virtual>>().pause();
        game.app.update();
        let prop = ROD.spawn(game.world(), Vec2::ZERO);
        game.add(prop);
        while game.is_baking() {
            game.app.update();
            game.world().resource::<Bakery>().wait_for_bake();
        }
        assert_eq!(game.bakes(), 1, "{stepping:?}: {}", game.reason(0));
        game.world().resource_mut::<Time<Virtual>>().unpause();
        game.run(20);
        assert!(game.is_swapped(0) && game.bakes() == 1, "{stepping:?}: {}", game.reason(0));
    }
}

#[test]
fn shipped_bakes_load_as_an_asset_and_spare_every_bake_and_check() {
    let folder = tempfile::tempdir().unwrap();
    let assets = AssetPlugin { file_path: folder.path().to_str().unwrap().into(), ..default() };
    let launch = |plugin: SurrogatePlugin| {
        let assets = AssetPlugin { file_path: assets.file_path.clone(), ..default() };
        let mut game = Game::with_plugins(Scene { count: 3, ..ONE_ROD }, Role::Ours, plugin, assets);
        let decorative = game.props[2].bodies[0];
        game.world().entity_mut(decorative).insert(Approximate::decorative());
        game.run(20);
        assert_eq!(game.share(), 1.0, "{}", game.reason(0));
        game
    };
    let path = folder.path().join("level.bakes.ron");
    let shipping = || SurrogatePlugin::default().with_bakes("level.bakes.ron");
    let first = launch(shipping());
    first.app.world().resource::<Bakery>().save(&path).unwrap();
    assert_eq!([first.bakes(), launch(shipping()).bakes()], [2, 0]);
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, text.replace('\n', "\r\n")).unwrap();
    assert_eq!(launch(shipping()).bakes(), 0);
    std::fs::write(&path, text.replacen("compliance: ", "compliance: 1", 1)).unwrap();
    assert_eq!(launch(shipping()).bakes(), 2, "a damaged file is not used");
}

#[test]
fn odd_numbers_get_true_reasons() {
    let reason = |mark: Approximate, force: f32| {
        let mut game = Game::new(Scene { mark, ..ONE_ROD }, Role::Ours);
        let body = game.props[0].bodies[0];
        game.world().entity_mut(body).insert(pushing(Vec2::X * force));
        game.run(20);
        if game.is_swapped(0) { "swapped".into() } else { game.reason(0) }
    };
    assert!(reason(Approximate::within(1e-30), 0.0).contains("rounding"));
    assert!(reason(Approximate::within(f32::NAN), 0.0).contains("a number"));
    assert_eq!(reason(Approximate::within(1e6), 0.0), "swapped");
    assert!(reason(Approximate::within(2.0), f32::NAN).contains("not finite"));
}
