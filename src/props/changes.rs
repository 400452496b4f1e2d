//! Finds the components of parked props that the game has changed, a table at a time.

use std::ops::Range;

use bevy::ecs::change_detection::Tick;
use bevy::ecs::system::SystemParam;
use bevy::prelude::*;

use super::parked::{ParkedId, Part};

/// The ticks since edits were last looked for, but for the one at which poses were written.
#[derive(Clone, Copy)]
pub(crate) struct UnseenTicks {
    first: u32,
    count: u32,
    own: u32,
}

impl UnseenTicks {
    pub fn new(last_scan: Tick, last_write: Tick, now: Tick) -> Self {
        let first = last_scan.get().wrapping_add(1);
        Self { first, count: now.get().wrapping_sub(first).wrapping_add(1), own: last_write.get() }
    }

    pub fn last(self) -> Tick {
        Tick::new(self.first.wrapping_add(self.count).wrapping_sub(1))
    }

    #[inline]
    pub fn is_new(self, tick: Tick) -> bool {
        (tick.get().wrapping_sub(self.first) < self.count) & (tick.get() != self.own)
    }

    /// Hands out runs of rows of which some have changed. The others are skipped by SIMD.
    #[inline]
    pub fn runs(self, ticks: &[Tick], mut found: impl FnMut(Range<usize>)) {
        const RUN: usize = 256;
        for (index, run) in ticks.chunks(RUN).enumerate() {
            if run.iter().fold(0, |any, &tick| any | u32::from(self.is_new(tick))) != 0 {
                found(index * RUN..index * RUN + run.len());
            }
        }
    }

    /// Hands out the rows that have changed.
    #[inline]
    pub fn find(self, ticks: &[Tick], mut found: impl FnMut(usize)) {
        self.runs(ticks, |rows| rows.filter(|&row| self.is_new(ticks[row])).for_each(&mut found));
    }
}

/// A change to an entity of a parked prop.
#[derive(Clone, Copy)]
pub(crate) struct Change {
    pub entity: Entity,
    pub prop: ParkedId,
    /// Its place among the parked bodies, if it is one.
    pub body: Option<usize>,
}

#[derive(SystemParam)]
pub(crate) struct PartsWith<'w, 's, T: Component>(
    pub Query<'w, 's, (Entity, &'static Part, Ref<'static, T>)>,
);

/// The edits found so far, each with its component's type.
pub(crate) struct Scan {
    pub since: UnseenTicks,
    pub edits: Vec<(Change, std::any::TypeId)>,
}

impl Scan {
    /// A game may well write a component without changing it, so `is_edit` is asked.
    pub fn of<T: Component>(&mut self, watch: &PartsWith<T>, mut is_edit: impl FnMut(Change, &T) -> bool) {
        for (entities, parts, values) in watch.0.contiguous_iter().into_iter().flatten() {
            self.since.find(values.changed_ticks_slice(), |row| {
                let Some(prop) = parts[row].prop() else { return };
                let change = Change { entity: entities[row], prop, body: parts[row].body() };
                if is_edit(change, &values[row]) {
                    self.edits.push((change, std::any::TypeId::of::<T>()));
                }
            });
        }
    }
}

/// Declares a system parameter for components of which any change is an edit.
macro_rules! any_change_of {
    ($name:ident: $($field:ident: $component:ty),*) => {
        #[derive(bevy::ecs::system::SystemParam)]
        pub(crate) struct $name<'w, 's> {
            $($field: $crate::props::changes::PartsWith<'w, 's, $component>),*
        }

        impl $name<'_, '_> {
            fn scan(&self, scan: &mut $crate::props::changes::Scan) {
                $(scan.of(&self.$field, |_, _| true);)*
            }
        }
    };
}
pub(crate) use any_change_of;
