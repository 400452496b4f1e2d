//! Ties entities to checked, compiled models, so that a tick looks nothing up.

use std::marker::PhantomData;
use std::sync::Arc;

use bevy::platform::collections::HashSet;
use bevy::prelude::*;

use super::asset::{Compiled, KoopmanModel};
use super::backend::{Reason, Surrogate};
use super::dynamics::{Dynamics, checked_signature};

/// The number of one of the kind's [`Models`], or why there is none. Numbers are never used twice,
/// so an entity that slept through a reload cannot pick up another model.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(u32);

impl Default for Slot {
    fn default() -> Self {
        Self::UNBOUND
    }
}

impl Slot {
    pub(super) const UNBOUND: Self = Self(u32::MAX);
    /// Not tried again until a model or the clock changes.
    const REFUSED: Self = Self(u32::MAX - 1);
    /// Must go back to physics this tick.
    pub(super) const INTERRUPTED: Self = Self(u32::MAX - 2);
    /// The system itself cannot be swapped, whatever the model.
    const BLOCKED: Self = Self(u32::MAX - 3);

    pub(super) fn is_bound(self) -> bool {
        self.0 < Self::BLOCKED.0
    }

    pub fn is_blocked(self) -> bool {
        self == Self::BLOCKED
    }

    pub(super) fn unbind(&mut self) {
        if *self != Self::BLOCKED && *self != Self::INTERRUPTED {
            *self = Self::UNBOUND;
        }
    }
}

#[cfg(feature = "rapier")]
impl Slot {
    pub(super) fn interrupt(&mut self) {
        *self = Self::INTERRUPTED;
    }

    pub(super) fn block(&mut self) {
        *self = Self::BLOCKED;
    }

    /// Whether its model is known not to fit.
    pub fn is_refused(self) -> bool {
        self == Self::REFUSED
    }

    pub fn release(&mut self) {
        *self = Self::UNBOUND;
    }
}

/// How far one tick advances a kind, where its physics engine has a clock of its own.
#[derive(Resource)]
pub(crate) struct EngineClock<D> {
    /// `None` follows Bevy's `Time`. An error says why the engine's steps cannot be learned.
    pub step: Option<Result<f64, &'static str>>,
    kind: PhantomData<D>,
}

impl<D> Default for EngineClock<D> {
    fn default() -> Self {
        Self { step: None, kind: PhantomData }
    }
}

/// The models in use by one kind.
#[derive(Resource)]
pub(crate) struct Models<D> {
    entries: Vec<(AssetId<KoopmanModel>, Arc<Compiled>)>,
    /// The number of the first entry.
    first: u32,
    pub time_step: Result<f64, &'static str>,
    pub ticks: u32,
    /// Each message is logged once, not once an entity.
    logged: HashSet<String>,
    kind: PhantomData<D>,
}

impl<D> Default for Models<D> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            first: 0,
            time_step: Ok(0.0),
            ticks: 0,
            logged: HashSet::new(),
            kind: PhantomData,
        }
    }
}

impl<D: Dynamics> Models<D> {
    pub(super) fn get(&self, slot: Slot) -> Option<&Compiled> {
        self.entries.get(slot.0.wrapping_sub(self.first) as usize).map(|(_, compiled)| compiled.as_ref())
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (self.first..self.first + self.entries.len() as u32).map(Slot)
    }

    #[inline]
    pub fn holds(&self, slot: Slot) -> bool {
        slot.0.wrapping_sub(self.first) < self.entries.len() as u32
    }

    /// Starts a tick. Returns true if a model or the clock changed, so that no slot holds.
    pub fn refresh(&mut self, assets: &Assets<KoopmanModel>, time_step: Result<f64, &'static str>) -> bool {
        self.ticks = self.ticks.wrapping_add(1);
        let current = |(id, compiled): &(AssetId<KoopmanModel>, Arc<Compiled>)| {
            assets.get(*id).is_some_and(|asset| Arc::ptr_eq(&asset.0, compiled))
        };
        let stale = time_step != self.time_step || !self.entries.iter().all(current);
        if stale {
            self.first += self.entries.len() as u32;
            self.entries.clear();
            self.time_step = time_step;
        }
        stale
    }

    /// Fills an unbound slot. Returns the reason if that fails.
    pub fn bind(
        &mut self,
        slot: &mut Slot,
        system: &D,
        surrogate: Option<&Surrogate>,
        assets: &Assets<KoopmanModel>,
    ) -> Option<Reason> {
        let loaded = surrogate.and_then(|surrogate| Some((surrogate.0.id(), assets.get(&surrogate.0)?)));
        let Some((id, asset)) = loaded.filter(|_| !system.state().as_ref().is_empty()) else {
            return Some(Reason::NoModel);
        };
        // A refused model is kept too, so that its reload is noticed.
        let index = self.entries.iter().position(|entry| entry.0 == id).unwrap_or_else(|| {
            self.entries.push((id, asset.0.clone()));
            self.entries.len() - 1
        });
        let Err(message) = self.check(system, asset) else {
            *slot = Slot(self.first + index as u32);
            return None;
        };
        self.warn_once(&message);
        *slot = Slot::REFUSED;
        Some(Reason::Refused(message))
    }

    pub fn check(&self, system: &D, asset: &KoopmanModel) -> Result<(), String> {
        let signature = checked_signature(system, self.time_step?);
        signature
            .and_then(|signature| asset.model().check_can_step(&signature))
            .map_err(|error| error.to_string())
    }

    pub fn warn_once(&mut self, message: &str) {
        if self.logged.len() < 32 && self.logged.insert(message.to_owned()) {
            warn!("{} stays on physics: {message}", ShortName::of::<D>());
        }
    }
}
