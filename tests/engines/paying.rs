//! A prop that a model cannot help costs next to nothing, and says why.

use bevy::prelude::*;
use bevy_koopman::prelude::*;

use crate::game::parts::*;
use crate::game::{Game, HZ, Role, Scene, level, scenes};
use crate::warnings::warnings_of;

#[test]
fn contact_is_reported_with_its_collider_and_gets_one_warning_and_no_bake() {
    let mut game = Game::new(Scene { count: 10, ..level::MEADOW }, Role::Ours);
    let warnings = warnings_of(|| game.run(20 * HZ));
    let world = game.app.world();
    let status = world.get::<SurrogateStatus>(game.props[0].bodies[0]).unwrap();
    let contact = status.contact().expect("a contact");
    assert_eq!(*status.reason(), Reason::Contact);
    assert_eq!(
        [contact.name.as_deref(), world.get::<Name>(contact.entity).map(Name::as_str)],
        [Some("Floor"); 2]
    );
    let [warning] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(
        ["in contact with Floor", "collision groups", "decorative()"]
            .iter()
            .all(|part| warning.contains(part)),
        "{warning}"
    );
    let [build] = &world.resource::<PropReport>().builds[..] else { panic!() };
    assert_eq!([build.props, build.bodies], [10, 3]);
    assert!(
        build.share_swapped == 0.0 && build.commonest_reason.contains("Floor") && build.seconds_saved <= 0.0,
        "{build:?}"
    );
}

#[test]
fn a_prop_in_lasting_contact_is_looked_at_ever_more_seldom_and_swaps_once_it_is_clear() {
    let ticks_to_swap = |seconds_in_contact: u32| {
        let mut game = Game::new(Scene { count: 1, ..level::CEILING_HOOKS }, Role::Ours);
        let world = game.world();
        let ceiling = world
            .query::<(Entity, &Name)>()
            .iter(world)
            .find(|(_, name)| name.as_str() == "Ceiling")
            .unwrap()
            .0;
        let prop = game.props[0].clone();
        // A second one of its build has the model baked.
        let other = Chain { mass: 1.5, ..Chain::of(5, 20.0) }.spawn(game.world(), Vec2::NEG_Y * 900.0);
        let other = expose(game.world(), other, 0);
        game.add(other);
        game.run(seconds_in_contact * HZ);
        game.world().despawn(ceiling);
        (0..20 * HZ).find(|_| {
            game.run(1);
            game.app.world().get::<OnSurrogate>(prop.bodies[0]).is_some()
        })
    };
    // One look may happen to come just after the ceiling has gone.
    let [soon, late] =
        [1, 61].map(|seconds| ticks_to_swap(seconds).max(ticks_to_swap(seconds + 2)).expect("it swaps"));
    assert!(soon < HZ && late > HZ, "{soon} and {late}");
}

#[test]
fn the_report_counts_each_builds_props_and_what_they_save() {
    let build = |world: &mut World, index| {
        Chain { links: 2 + index % 2, ..Chain::lamp(index) }.spawn(world, place(index))
    };
    let mut game = Game::new(Scene { count: 9, build, ..scenes::LAMPS.decorative() }, Role::Ours);
    let body = game.props[0].bodies[0];
    game.world().entity_mut(body).insert(Name::new("Lamp"));
    game.run(HZ);
    game.world().entity_mut(body).insert(Backend::Physics);
    game.run(HZ);
    let mut builds = game.app.world().resource::<PropReport>().builds.clone();
    builds.sort_by_key(|build| build.bodies);
    let facts: Vec<_> = builds
        .iter()
        .map(|build| (build.bodies, build.props, build.share_swapped, build.commonest_reason.as_str()))
        .collect();
    assert_eq!(facts, [(2, 5, 0.8, "as requested"), (3, 4, 1.0, "")]);
    assert!(builds.iter().all(|build| build.is_decorative && build.seconds_saved.is_finite()));
}
