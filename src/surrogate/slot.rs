//! The number by which an entity finds its model.

use std::num::NonZeroU32;

use bevy::prelude::*;

/// The number of one of the kind's [`Models`](super::binding::Models), if the entity has one that may step it.
/// Numbers are never used twice, so an entity that slept through a reload cannot pick up another model.
#[derive(Component, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Slot(Option<NonZeroU32>);

impl Slot {
    pub(super) const EMPTY: Self = Self(None);

    pub(super) fn numbered(number: u32) -> Self {
        Self(NonZeroU32::new(number))
    }

    #[inline]
    pub(super) fn number(self) -> u32 {
        self.0.map_or(0, NonZeroU32::get)
    }
}
