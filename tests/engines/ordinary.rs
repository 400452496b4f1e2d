//! What ordinary games do around their props: pools, fast frames, moving parents, turning gravity and tweens.

use std::time::Duration;

use bevy::ecs::entity_disabling::Disabled;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;

use crate::engine::{self, MOVED_BY_POSITION};
use crate::game::looks::Looks;
use crate::game::parts::*;
use crate::game::{Comparison, Game, HZ, Role, STEP, Scene, Stepping};
use crate::twin_engine::prelude::RigidBodyDisabled;
use crate::warnings::warnings_of;

fn vine(world: &mut World, index: usize) -> Prop {
    let prop = Chain { mass: 1.5, ..Chain::of(3, 30.0) }.spawn(world, 300.0 * index as f32 * Vec2::X);
    expose(world, prop, index)
}

const VINE: Scene = Scene { setup: add_wind, ..Scene::of(1, vine, |_| {}) };

fn assert_swaps_after_a_pool<Off: Component + Default>() {
    for scene in [VINE, VINE.decorative()] {
        let mut game = Game::new(scene, Role::Ours);
        game.run(3 * HZ);
        let Prop { bodies, anchor, .. } = game.props[0].clone();
        let parts = || bodies.iter().copied().chain([anchor]);
        parts().for_each(|part| _ = game.world().entity_mut(part).insert(Off::default()));
        game.run(20 * HZ);
        parts().for_each(|part| _ = game.world().entity_mut(part).remove::<Off>());
        game.run(HZ / 4);
        let looks = Looks::over(4 * HZ, &mut game);
        assert!(looks.share > 0.99 && looks.swing > 3.0, "{looks:?}: {}", game.reason(0));
    }
}

#[test]
fn a_pooled_prop_swaps_again_at_once() {
    assert_swaps_after_a_pool::<RigidBodyDisabled>();
    assert_swaps_after_a_pool::<Disabled>();
}

#[test]
fn every_prop_swaps_where_most_frames_have_no_step() {
    let build = |world: &mut World, index| {
        let prop = vine(world, index);
        if index % 2 == 1 {
            world.entity_mut(prop.anchor).insert(MOVED_BY_POSITION);
        }
        prop
    };
    for frames in [144, 200, 240] {
        let scene = Scene { count: 100, build, stepping: Stepping::Interpolated, ..VINE.decorative() };
        let mut game = Game::new(scene, Role::Ours);
        game.app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_secs(1) / frames));
        game.run(frames);
        assert_eq!(game.share(), 1.0, "at {frames} frames a second");
    }
}

fn vine_under_a_parent(world: &mut World, index: usize) -> Prop {
    let prop = vine(world, index);
    world.spawn(Transform::default()).add_children(&prop.bodies).add_child(prop.anchor);
    prop
}

fn edit_parent(game: &mut Game, edit: impl Fn(&mut Transform, f32)) {
    let (anchor, seconds) = (game.props[0].anchor, game.tick as f32 * STEP);
    let parent = game.world().get::<ChildOf>(anchor).unwrap().parent();
    edit(&mut game.world().get_mut(parent).unwrap(), seconds);
}

const SHIP: Scene = Scene {
    build: vine_under_a_parent,
    script: |game| edit_parent(game, |ship, time| ship.translation.x = 150.0 * (1.0 - (1.1 * time).cos())),
    ..VINE
};
const PULSE: Scene = Scene {
    script: |game| edit_parent(game, |root, time| root.scale = Vec3::splat(1.0 + 0.05 * (3.0 * time).sin())),
    ..SHIP
};
const LINKS_PULSE: Scene = Scene {
    script: |game| {
        let scale = Vec3::splat(1.0 + 0.05 * (3.0 * game.tick as f32 * STEP).sin());
        for body in game.props[0].bodies.clone() {
            game.world().get_mut::<Transform>(body).unwrap().scale = scale;
        }
    },
    ..VINE
};
const TILT: Scene = Scene {
    script: |game| {
        let down = Vec2::from_angle(0.4 * (game.tick as f32 * STEP).sin()).rotate(Vec2::NEG_Y);
        engine::set_gravity(game.world(), 981.0 * down);
    },
    ..VINE
};

#[test]
fn a_decorative_prop_swaps_under_a_moving_parent_a_tween_and_turning_gravity() {
    for (name, scene) in [("ship", SHIP), ("pulse", PULSE), ("links", LINKS_PULSE), ("tilt", TILT)] {
        let [mut ours, mut awake] = [Role::Ours, Role::Awake].map(|role| Game::new(scene.decorative(), role));
        let comparison = Comparison::over(10 * HZ, &mut ours, &mut awake);
        let follows = comparison.error() < 0.4 * comparison.motion();
        assert!(follows && comparison.share() > 0.97, "{name}: {comparison:?}: {}", ours.reason(0));
    }
}

#[test]
fn any_other_is_told_the_true_cause() {
    for (scene, cause) in [(SHIP, "parent keeps moving"), (PULSE, "scale keeps"), (TILT, "Gravity keeps")] {
        let warnings = warnings_of(|| Game::new(scene, Role::Ours).run(10 * HZ));
        assert!(matches!(&warnings[..], [warning] if warning.contains(cause)), "{cause}: {warnings:?}");
    }
}

#[test]
fn a_decorative_prop_is_never_advised_to_be_one() {
    let script = |game: &mut Game| {
        let (body, scale) = (game.props[0].bodies[1], 1.0 + (game.tick % 3) as f32);
        game.world().entity_mut(body).insert(crate::twin_engine::prelude::GravityScale(scale));
    };
    let warnings = warnings_of(|| Game::new(Scene { script, ..VINE.decorative() }, Role::Ours).run(10 * HZ));
    let [warning] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(warning.contains("edited too often") && !warning.contains("decorative"), "{warning}");
}

#[test]
fn hair_that_is_a_child_of_a_hero_who_flips_stays_swapped_and_on_his_head() {
    let build = |world: &mut World, _| {
        let hero = world.spawn((MOVED_BY_POSITION, at(Vec2::ZERO, 0.0))).id();
        let hair = Chain { damping: 4.0, ..Chain::of(4, 8.0) }.hang(world, (hero, Vec2::ZERO), Vec2::ZERO);
        world.entity_mut(hero).add_children(&hair.bodies);
        hair
    };
    let script = |game: &mut Game| {
        let (hero, facing) =
            (game.props[0].anchor, if (game.tick / HZ).is_multiple_of(2) { 1.0 } else { -1.0 });
        let mut pose = game.world().get_mut::<Transform>(hero).unwrap();
        pose.translation.x += facing;
        pose.scale.x = facing;
    };
    let mut game = Game::new(Scene::of(1, build, script).decorative(), Role::Ours);
    game.run(HZ / 2);
    let mut share = 0.0;
    for _ in 0..6 * HZ {
        game.run(1);
        share += game.share() / (6 * HZ) as f32;
        let [head, first] =
            [game.props[0].anchor, game.props[0].bodies[0]].map(|own| game.point(own, Vec2::ZERO));
        assert!((head.unwrap().distance(first.unwrap()) - 4.0).abs() < 2.5, "{head:?} and {first:?}");
    }
    assert!(share > 0.9, "{share}: {}", game.reason(0));
}
