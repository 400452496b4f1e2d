//! Finds the systems of Bevy and of an engine, and narrows those that would work on parked bodies in vain.
//!
//! All of it waits for start-up, so that plugins can come in any order.

use std::sync::atomic::AtomicU64;

use bevy::ecs::schedule::{SystemKey, SystemWithAccess};
use bevy::ecs::system::SystemChangeTick;
use bevy::prelude::*;
use bevy::transform::systems::mark_dirty_trees;
use bevy::utils::{BufferedChannel, Parallel};

use super::parked::Part;

/// Where a system is in a schedule that has not run yet.
pub(crate) fn places_of<M>(schedule: &Schedule, system: impl IntoSystem<(), (), M>) -> Vec<SystemKey> {
    let wanted = IntoSystem::into_system(system).system_type();
    schedule
        .graph()
        .systems
        .iter()
        .filter(|(_, system, _)| system.system_type() == wanted)
        .map(|(key, ..)| key)
        .collect()
}

/// Puts `new` in each place of `old`, with that one's sets, order and conditions.
pub(crate) fn replace<M, N>(
    schedules: &mut Schedules,
    old: impl IntoSystem<(), (), M> + Copy,
    new: impl IntoSystem<(), (), N> + Copy,
) {
    for (_, schedule) in schedules.iter_mut() {
        for key in places_of(schedule, old) {
            let systems = &mut schedule.graph_mut().systems;
            if let Some(place) = Some(systems)
                .filter(|systems| !systems.is_initialized())
                .and_then(|systems| systems.get_mut(key))
            {
                *place = SystemWithAccess::new(Box::new(IntoSystem::into_system(new)));
            }
        }
    }
}

pub(crate) fn spare_tree_marking(mut commands: Commands, mut schedules: ResMut<Schedules>) {
    // Another engine's adapter may have been first.
    if schedules.iter().all(|(_, schedule)| places_of(schedule, mark_dirty_trees).is_empty()) {
        return;
    }
    replace(&mut schedules, mark_dirty_trees, mark_trees_but_for_lone_parts);
    // Rapier propagates before the next marking, and would pass over a first child.
    commands.add_observer(
        |event: On<Add, Children>, mut trees: Query<&mut TransformTreeChanged, With<Part>>| {
            trees.get_mut(event.entity).iter_mut().for_each(Mut::set_changed)
        },
    );
}

/// Fewer entities than this are marked sooner than a thread wakes.
const WORTH_THREADS: usize = 1_024;

type HasMoved = Or<(Changed<Transform>, Changed<ChildOf>, Added<GlobalTransform>)>;

/// Bevy marks the hierarchy of whatever has moved, at more cost than a model's step. A body with neither parent
/// nor children has no use for the mark.
fn mark_trees_but_for_lone_parts(
    mut moved: Query<Entity, (HasMoved, Or<(Without<Part>, With<ChildOf>, With<Children>)>)>,
    mut orphaned: RemovedComponents<ChildOf>,
    (mut trees, parents): (Query<&mut TransformTreeChanged>, Query<&ChildOf>),
    (settings, ticks): (Res<StaticTransformOptimizations>, SystemChangeTick),
    mut few: Local<Vec<Entity>>,
    (shared, own): (Local<Vec<AtomicU64>>, Local<Parallel<Vec<u64>>>),
    (marked, visited): (Local<BufferedChannel<Entity>>, Local<BufferedChannel<Entity>>),
) {
    few.clear();
    few.extend(moved.iter().take(if settings.is_enabled() { WORTH_THREADS } else { 0 }));
    if few.len() == WORTH_THREADS || !settings.is_enabled() {
        let mut moved = moved.transmute_lens_filtered();
        return mark_dirty_trees(
            moved.query(),
            orphaned,
            trees,
            parents,
            settings,
            shared,
            own,
            marked,
            visited,
        );
    }
    for entity in few.iter().copied().chain(orphaned.read()) {
        for member in std::iter::once(entity).chain(parents.iter_ancestors(entity)) {
            let Some(mut tree) =
                trees.get_mut(member).ok().filter(|tree| tree.last_changed() != ticks.this_run())
            else {
                break;
            };
            tree.set_changed();
        }
    }
}
