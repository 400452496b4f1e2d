//! What the plugin does for each build of prop, as data.

use bevy::prelude::*;

/// What swapping does for the game, by build of prop. It is brought up to date about twice a second, and any
/// inspector that reads reflected resources shows it.
#[derive(Resource, Reflect, Clone, Debug, Default)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct PropReport {
    /// The largest first. Props that were refused before their build was known count as one more.
    pub builds: Vec<BuildReport>,
}

/// The props that differ only in their numbers.
#[derive(Reflect, Clone, Debug)]
#[non_exhaustive]
pub struct BuildReport {
    /// The marked body of one of them.
    pub example: Entity,
    /// That body's `Name`, or else its entity.
    pub name: String,
    /// The bodies in each.
    pub bodies: usize,
    /// How many there are.
    pub props: usize,
    /// Whether they are [decorative](super::Approximate::decorative).
    pub is_decorative: bool,
    /// From 0 to 1.
    pub share_swapped: f32,
    /// Why most of the others are on the engine, with an example of what they touch. Empty if none is.
    pub commonest_reason: String,
    /// An estimate for one tick: what the engine took for as many awake bodies, less the plugin's own time.
    pub seconds_saved: f32,
}
