//! Finds an engine's systems, in whatever schedule the game has put them.

use bevy::ecs::schedule::SystemKey;
use bevy::prelude::*;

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
