//! Ties entities to checked, compiled models, so that a tick looks nothing up.

use std::marker::PhantomData;
use std::sync::Arc;

use bevy::ecs::lifecycle::HookContext;
use bevy::ecs::world::DeferredWorld;
use bevy::platform::collections::HashSet;
use bevy::prelude::*;

use super::asset::{Compiled, KoopmanModel};
use super::backend::Reason;
use super::dynamics::{Dynamics, checked_signature};
use super::slot::Slot;
use super::status::SurrogateStatus;

/// The model that may step this entity. Physics runs until it has loaded.
///
/// Insert another to change it.
#[derive(Component, Reflect, Clone, Debug)]
#[component(immutable, on_discard = unbind)]
#[reflect(Component)]
// Saved scenes name it by this path.
#[type_path = "bevy_koopman::surrogate::backend"]
pub struct Surrogate(pub Handle<KoopmanModel>);

fn unbind(mut world: DeferredWorld, context: HookContext) {
    if let Some(mut slot) = world.get_mut::<Slot>(context.entity) {
        *slot = Slot::EMPTY;
    }
    if let Some(mut status) = world.get_mut::<SurrogateStatus>(context.entity) {
        status.bypass_change_detection().reconsider();
    }
}

/// Why an engine's steps cannot be learned. The remedy is in the engine's own terms.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "only `Jointed` kinds have a clock"))]
pub(crate) enum ClockFault {
    #[error("{engine}'s step varies, and a model has one step: {remedy}")]
    VariableStep { engine: &'static str, remedy: &'static str },
    #[error("{engine} does not step in the surrogate's schedule: {remedy}")]
    OtherSchedule { engine: &'static str, remedy: &'static str },
}

/// How far one tick advances a kind, where its physics engine has a clock of its own.
#[derive(Resource)]
pub(crate) struct EngineClock<D> {
    /// `None` follows Bevy's `Time`.
    pub step: Option<Result<f64, ClockFault>>,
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
    pub time_step: Result<f64, ClockFault>,
    pub ticks: u32,
    /// Each message is logged once, not once an entity.
    logged: HashSet<String>,
    kind: PhantomData<D>,
}

impl<D> Default for Models<D> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            first: 1,
            time_step: Ok(0.0),
            ticks: 0,
            logged: HashSet::new(),
            kind: PhantomData,
        }
    }
}

impl<D: Dynamics> Models<D> {
    pub(super) fn get(&self, slot: Slot) -> Option<&Compiled> {
        self.entries
            .get(slot.number().wrapping_sub(self.first) as usize)
            .map(|(_, compiled)| compiled.as_ref())
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (self.first..self.first + self.entries.len() as u32).map(Slot::numbered)
    }

    #[inline]
    pub fn holds(&self, slot: Slot) -> bool {
        slot.number().wrapping_sub(self.first) < self.entries.len() as u32
    }

    /// Starts a tick. Returns true if a model or the clock changed, so that no slot holds.
    pub fn refresh(&mut self, assets: &Assets<KoopmanModel>, time_step: Result<f64, ClockFault>) -> bool {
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

    /// The slot of a model that fits the system, or why there is none.
    pub fn bind(
        &mut self,
        system: &D,
        surrogate: Option<&Surrogate>,
        assets: &Assets<KoopmanModel>,
    ) -> Result<Slot, Reason> {
        let loaded = surrogate.and_then(|surrogate| Some((surrogate.0.id(), assets.get(&surrogate.0)?)));
        let (id, asset) = loaded.filter(|_| !system.state().as_ref().is_empty()).ok_or(Reason::NoModel)?;
        // A refused model is kept too, so that its reload is noticed.
        let index = self.entries.iter().position(|entry| entry.0 == id).unwrap_or_else(|| {
            self.entries.push((id, asset.0.clone()));
            self.entries.len() - 1
        });
        self.check(system, asset).inspect_err(|message| self.warn_once(message)).map_err(Reason::Refused)?;
        Ok(Slot::numbered(self.first + index as u32))
    }

    pub fn check(&self, system: &D, asset: &KoopmanModel) -> Result<(), String> {
        let signature = checked_signature(system, self.time_step.map_err(|fault| fault.to_string())?);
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
