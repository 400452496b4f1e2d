//! The bakery: what it refuses, what it reports, and its cache.

use std::path::{Path, PathBuf};

use bevy::prelude::*;
use bevy_koopman::koopman::Model;
use bevy_koopman::limits;
use bevy_koopman::prelude::*;
use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

use crate::game::parts::*;
use crate::game::{Comparison, Game, Role, Scene};
use crate::props::CALM_LAMP;

/// No model is this close.
const TOO_FINE: Scene = Scene {
    mark: Approximate::within(1.2e-4),
    ..Scene::of(1, |world, _| Chain { angle: 0.2, ..Chain::of(2, 50.0) }.spawn(world, Vec2::ZERO), |_| {})
};

/// Returns the bakes that it took.
#[track_caller]
fn swap_with_cache(scene: Scene, folder: &Path) -> usize {
    let mut ours = Game::with(scene, Role::Ours, SurrogatePlugin::default().with_cache(folder));
    let comparison = Comparison::over(100, &mut ours, &mut Game::new(scene, Role::Awake));
    assert!(comparison.follows() && comparison.share() > 0.85 && comparison.worst < 0.5, "{comparison:?}");
    ours.bakes()
}

fn files(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().map(|path| (path.file_name().unwrap().into(), std::fs::read(path).unwrap())).collect()
}

#[test]
fn a_cache_spares_the_bake_and_a_bad_one_only_costs_it() {
    let folder = tempfile::tempdir().unwrap();
    let cache = folder.path().join("made/when/needed");
    assert_eq!([(); 2].map(|()| swap_with_cache(CALM_LAMP, &cache)), [1, 0]);
    let whole = files(&cache);
    let model = Model::load(cache.join(&whole[1].0)).unwrap();
    assert_eq!(model.signature().state(), ["mode_0", "mode_1", "mode_0_dot", "mode_1_dot"]);

    for (name, bytes) in &whole {
        let digit = bytes.iter().rposition(|byte| byte.is_ascii_digit() && *byte != b'7').unwrap();
        for damaged in
            [bytes[..bytes.len() / 2].to_vec(), [&bytes[..digit], b"7", &bytes[digit + 1..]].concat()]
        {
            std::fs::write(cache.join(name), damaged).unwrap();
            assert_eq!(swap_with_cache(CALM_LAMP, &cache), 1);
            assert_eq!(files(&cache), whole, "the same seed gives the same model");
        }
    }
    let longer = Scene {
        build: |world, index| Chain { angle: 0.2, ..Chain::of(2, 120.0) }.spawn(world, place(index)),
        ..CALM_LAMP
    };
    assert_eq!([longer, longer, CALM_LAMP].map(|scene| swap_with_cache(scene, &cache)), [1, 0, 0]);
    assert_eq!(swap_with_cache(CALM_LAMP, &cache.join(&whole[0].0).join("under a file")), 1);
}

/// The fixture has a version 2 model with a basis, and version 1 notes.
#[test]
fn a_released_cache_is_still_used() {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files(&crate::support::project_file("tests/fixtures/v2/cache")) {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    assert_eq!(swap_with_cache(CALM_LAMP, folder.path()), 0);
}

/// The fixtures have version 2 notes, with checks and a tuning.
#[test]
fn a_cache_with_checks_and_an_asset_of_bakes_are_still_used() {
    let fixtures = crate::support::project_file("tests/fixtures/v3");
    let folder = tempfile::tempdir().unwrap();
    let cached = SurrogatePlugin::default().with_cache(folder.path());
    for (name, bytes) in files(&fixtures.join("cache")) {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    for plugin in [cached, SurrogatePlugin::default().with_bakes("props.bakes.ron")] {
        let assets = AssetPlugin { file_path: fixtures.to_str().unwrap().into(), ..default() };
        let mut game = Game::with_plugins(Scene { count: 2, ..CALM_LAMP }, Role::Ours, plugin, assets);
        let body = game.props[1].bodies[0];
        game.world().entity_mut(body).insert(Approximate::decorative());
        game.run(20);
        assert!(game.share() == 1.0 && game.bakes() == 0, "{} bakes: {}", game.bakes(), game.reason(0));
    }
}

#[test]
fn another_seed_gives_another_model() {
    let baked = |seed| {
        let folder = tempfile::tempdir().unwrap();
        Game::with(
            CALM_LAMP,
            Role::Ours,
            SurrogatePlugin::default().with_cache(folder.path()).with_seed(seed),
        )
        .run(12);
        files(folder.path())
    };
    assert_ne!(baked(1), baked(2));
}

#[test]
fn a_loading_screen_sees_rising_progress_while_physics_is_paused() {
    let build =
        |world: &mut World, index| Chain { links: 1 + index, ..Chain::lamp(0) }.spawn(world, place(index));
    let mut ours = Game::new(Scene { count: 2, build, ..CALM_LAMP }, Role::Ours);
    let world = ours.world();
    world.query::<&mut RapierConfiguration>().single_mut(world).unwrap().physics_pipeline_active = false;
    let mut shown = Vec::new();
    while ours.is_baking() {
        shown.push(ours.world().resource::<Bakery>().progress());
        ours.app.update();
        ours.world().resource::<Bakery>().wait_for_bake();
    }
    assert!(
        shown.is_sorted() && shown[0] == 0.0 && shown.iter().any(|share| (0.5..1.0).contains(share)),
        "{shown:?}"
    );
    assert_eq!((ours.bakes(), ours.world().resource::<Bakery>().progress()), (2, 1.0));
}

#[test]
fn what_cannot_be_baked_stays_on_rapier_and_says_why() {
    let cases: [(&str, fn(&mut World, &Prop)); 8] = [
        ("no joint holds it", |world, lamp| _ = world.entity_mut(lamp.bodies[0]).remove::<ImpulseJoint>()),
        ("not a dynamic rigid body", |world, lamp| {
            _ = world.entity_mut(lamp.bodies[0]).insert(RigidBody::Fixed)
        }),
        ("use an ImpulseJoint", |world, lamp| {
            let hinge =
                RevoluteJointBuilder::new().local_anchor1(Vec2::NEG_Y * 40.0).local_anchor2(Vec2::Y * 40.0);
            let joint = MultibodyJoint::new(lamp.bodies[0], hinge.into());
            world.entity_mut(lamp.bodies[1]).remove::<ImpulseJoint>().insert(joint);
        }),
        ("has no mass", |world, lamp| _ = world.entity_mut(lamp.bodies[1]).remove::<Collider>()),
        ("is a child of another", |world, lamp| {
            _ = world
                .entity_mut(lamp.bodies[1])
                .insert((ChildOf(lamp.bodies[0]), at(Vec2::NEG_Y * 80.0, 0.0)))
        }),
        ("more than 64 bodies", |world, lamp| {
            _ = Chain::of(63, 5.0).hang(
                world,
                lamp.tip,
                place(0) + Vec2::from_angle(0.3).rotate(Vec2::NEG_Y * 160.0),
            )
        }),
        ("must be above zero", |world, lamp| {
            _ = world.entity_mut(lamp.bodies[0]).insert(Approximate::within(f32::NAN))
        }),
        ("nothing free to move", |world, lamp| {
            for &body in &lamp.bodies {
                world.get_mut::<ImpulseJoint>(body).unwrap().data.as_mut().lock_axes(JointAxesMask::ANG_X);
            }
        }),
    ];
    for (why, spoil) in cases {
        let mut ours = Game::new(CALM_LAMP, Role::Ours);
        let lamp = ours.props[0].clone();
        spoil(ours.world(), &lamp);
        ours.run(60);
        assert!(
            !ours.is_swapped(0) && !ours.is_baking() && ours.reason(0).contains(why),
            "{why}: {}",
            ours.reason(0)
        );
    }
}

#[test]
fn a_tolerance_that_no_model_meets_is_refused_once() {
    let mut ours = Game::new(CALM_LAMP, Role::Ours);
    let body = ours.props[0].bodies[0];
    ours.world().entity_mut(body).insert(Approximate::within(1e-5));
    ours.run(1_000);
    assert!(
        matches!(ours.world().get::<SurrogateStatus>(body).unwrap().reason(), Reason::Refused(_))
            && ours.bakes() <= 1
    );
}

#[test]
fn builds_past_the_limit_stay_on_rapier() {
    let build = |world: &mut World, index| {
        let lamp = Chain::lamp(index).spawn(world, place(index));
        world.entity_mut(lamp.bodies[0]).insert(Dominance::group(index as i8));
        lamp
    };
    let mut ours =
        Game::new(Scene { count: limits::PROP_BUILDS as usize + 3, build, ..CALM_LAMP }, Role::Ours);
    (0..10).for_each(|_| ours.app.update());
    assert_eq!(
        (0..ours.props.len()).filter(|&index| ours.reason(index).contains("64 different builds")).count(),
        3
    );
}

#[test]
fn a_prop_that_is_edited_or_kicked_all_the_time_stops_paying_for_swaps() {
    #[derive(Resource, Default)]
    struct Swaps(usize);
    let setup = |app: &mut App| {
        _ = app
            .init_resource::<Swaps>()
            .add_observer(|_: On<Add, OnSurrogate>, mut swaps: ResMut<Swaps>| swaps.0 += 1)
    };
    let script = |game: &mut Game| {
        let (kicked, edited, tick) = (game.props[0].bodies[1], game.props[1].bodies[1], game.tick);
        game.world().get_mut::<ExternalImpulse>(kicked).unwrap().impulse.x =
            if tick % 10 == 0 { 1.0 } else { 0.0 };
        game.world().get_mut::<Damping>(edited).unwrap().linear_damping = 0.5 + 0.01 * (tick / 3) as f32;
    };
    let mut ours = Game::new(Scene { count: 2, setup, script, ..CALM_LAMP }, Role::Ours);
    ours.run(3_000);
    assert!((1..20).contains(&ours.world().resource::<Swaps>().0) && ours.bakes() <= 2);
}

#[test]
fn the_cache_remembers_a_failed_bake_and_every_model_of_a_build() {
    let folder = tempfile::tempdir().unwrap();
    let launch = |scene: Scene| {
        let mut game = Game::with(scene, Role::Ours, SurrogatePlugin::default().with_cache(folder.path()));
        game.run(20);
        (game.bakes(), game.reason(0))
    };
    let (bakes, why) = launch(TOO_FINE);
    assert!(bakes == 1 && why.contains("distance"), "{bakes}: {why}");
    assert_eq!(launch(TOO_FINE), (0, why));

    assert_eq!(launch(crate::copies::SWINGING).0, 1);
    // Each has another gravity, and so a model of its own.
    for stronger in 0..18 {
        let mut game = Game::with(
            crate::copies::SWINGING,
            Role::Ours,
            SurrogatePlugin::default().with_cache(folder.path()),
        );
        crate::engine::set_gravity(game.world(), Vec2::NEG_Y * 100.0 * 1.25_f32.powi(stronger));
        game.run(8);
    }
    assert!(files(folder.path()).len() > 2 * 17);
    assert_eq!(launch(crate::copies::SWINGING).0, 0);
}
