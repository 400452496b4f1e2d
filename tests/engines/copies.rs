//! Clones, saves, mirrors and writes that are easy to miss, each beside the same game without the plugin.

use bevy::prelude::*;
use bevy_koopman::prelude::*;

use crate::engine::{self, FIXED, cuboid, moving, pushing};
use crate::game::parts::*;
use crate::game::{Comparison, Game, HZ, Role, Scene, TOLERANCE};
use crate::twin_engine::{self, prelude::Collider};

const ROD: Chain = Chain { angle: 0.4, damping: 0.2, ..Chain::of(1, 100.0) };
pub const SWINGING: Scene = Scene::of(1, |world, _| ROD.spawn(world, Vec2::ZERO), |_| {});

/// Does something to a swapped prop and to its plain twin, and returns ours once it has kept with that for three seconds.
#[track_caller]
pub fn assert_survives(scene: Scene, act: impl Fn(&mut Game)) -> Game {
    let [mut ours, mut awake] = [Role::Ours, Role::Awake].map(|role| Game::new(scene, role));
    Comparison::over(40, &mut ours, &mut awake);
    assert!(ours.is_swapped(0), "{}", ours.reason(0));
    act(&mut ours);
    act(&mut awake);
    if scene.mode == WhileSwapped::Untouched {
        Comparison::over(1, &mut ours, &mut awake);
        let body = ours.props[0].bodies[0];
        ours.world().entity_mut(body).insert(WhileSwapped::Posed);
    }
    let comparison = Comparison::over(3 * HZ, &mut ours, &mut awake);
    assert!(comparison.worst < 1.5 * TOLERANCE, "{comparison:?}: {}", ours.reason(0));
    ours
}

/// What a scene file keeps: the components that are registered for reflection.
pub fn save_and_load(world: &mut World, original: Entity) -> Entity {
    let registry = world.resource::<AppTypeRegistry>().clone();
    twin_engine::register_for_saving(&mut registry.write());
    let registry = registry.read();
    let saved = registry.iter_with_data::<ReflectComponent>().filter_map(|(_, component)| {
        Some((component, component.reflect(world.entity(original))?.to_dynamic()))
    });
    let saved: Vec<_> = saved.collect();
    let collider = world.get::<Collider>(original).cloned();
    let mut copy = world.spawn_empty();
    saved.into_iter().for_each(|(component, value)| component.insert(&mut copy, &*value, &registry));
    collider.into_iter().for_each(|collider| _ = copy.insert(engine::weighing(collider, 1.0)));
    copy.id()
}

#[test]
fn a_copy_of_a_swapped_prop_is_a_prop_of_its_own() {
    for copy in [twin_engine::clone_body, save_and_load] {
        for mode in [WhileSwapped::Collidable, WhileSwapped::Posed] {
            let ours = assert_survives(Scene { mode, ..SWINGING }, |game| {
                let Prop { bodies, tip: (_, half), .. } = game.props[0].clone();
                let hook = Vec2::X * 400.0;
                let body = copy(game.world(), bodies[0]);
                let pose = at(hook + half, 0.0);
                twin_engine::place(game.world().entity_mut(body).insert(pose), pose);
                game.world().entity_mut(body).insert((moving(Vec2::ZERO, 0.0), pushing(Vec2::X * 400.0)));
                let anchor = post(game.world(), hook);
                join(game.world(), (anchor, Vec2::ZERO), (body, -half), HINGE);
                // The wind blows the copy against this, and no further.
                game.world().spawn((FIXED, cuboid(10.0, 60.0), at(hook + Vec2::new(14.0, -120.0), 0.0)));
                game.props.push(Prop { anchor, bodies: vec![body], tip: (body, half) });
            });
            assert!(ours.is_swapped(0) && !ours.is_swapped(1), "{} and {}", ours.reason(0), ours.reason(1));
        }
    }
}

#[test]
fn a_write_to_an_untouched_props_velocity_adds_to_it_and_a_stop_or_a_new_one_replaces_it() {
    let writes: [fn(&mut World, Entity); 2] = [
        |world, body| engine::velocity(world, body).unwrap().x += 5.0,
        |world, body| _ = world.entity_mut(body).insert(moving(Vec2::X * 20.0, 0.4)),
    ];
    for write in writes {
        assert_survives(Scene { mode: WhileSwapped::Untouched, ..SWINGING }, |game| {
            let body = game.props[0].bodies[0];
            write(game.world(), body);
        });
    }
}

#[test]
fn a_prop_whose_links_a_hook_may_part_is_refused_unless_it_is_decorative() {
    let build = |world: &mut World, _| {
        let prop = Chain::of(3, 20.0).spawn(world, Vec2::ZERO);
        world.entity_mut(prop.bodies[2]).insert(twin_engine::HOOKED);
        prop
    };
    let [mut within, mut decorative] =
        [SWINGING, SWINGING.decorative()].map(|scene| Game::new(Scene { build, ..scene }, Role::Ours));
    within.run(20);
    decorative.run(20);
    assert!(within.reason(0).contains("collision hook") && decorative.is_swapped(0), "{}", within.reason(0));
}
