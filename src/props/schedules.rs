//! Finds an engine's systems, in whatever schedule the game has put them.

use bevy::ecs::schedule::SystemKey;
use bevy::prelude::*;

use super::bakery::Bakery;

/// Where a system is in a schedule that has not run yet. Call it at start-up, so that plugins can come in any order.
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

/// How many systems and sets a schedule has directly in a set.
pub(crate) fn members_of(schedule: &Schedule, set: impl SystemSet) -> usize {
    let graph = schedule.graph();
    graph.system_sets.get_key(set.intern()).map_or(0, |key| graph.hierarchy().neighbors(key.into()).count())
}

/// A run condition for a frame in which the game's clock stands still, so that no fixed schedule runs, and props wait
/// to be baked.
pub(crate) fn must_bake_without_ticks(time: Option<Res<Time<Virtual>>>, bakery: Res<Bakery>) -> bool {
    time.is_some_and(|time| time.is_paused() || time.relative_speed() == 0.0) && bakery.misses_ticks()
}
