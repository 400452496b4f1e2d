//! Lends a resource together with the world.

use bevy::prelude::*;

/// Bevy's `resource_scope` moves a resource between tables twice, which shows in a small game's frame.
#[derive(Resource)]
pub(super) struct Lendable<T>(Option<Box<T>>);

impl<T: Send + Sync + 'static> Lendable<T> {
    pub fn new(value: T) -> Self {
        Self(Some(Box::new(value)))
    }

    /// Does nothing in a world that has none.
    pub fn lend(world: &mut World, work: impl FnOnce(&mut World, &mut T)) {
        let Some(mut value) = world.get_resource_mut::<Self>().and_then(|mut place| place.0.take()) else {
            return;
        };
        work(world, &mut value);
        world.resource_mut::<Self>().0 = Some(value);
    }
}
