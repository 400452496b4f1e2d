//! Why an entity is on its backend: one state machine, with all its transitions.
//!
//! ```text
//! Waiting ─ note_entry → Swapped ─ fall_back, note_exit → Waiting
//! Waiting ─ disturb → Disturbed ─ sit_out → Waiting
//! Swapped ─ disturb → Leaving ─ fall_back → Waiting
//! any ─ refuse → Refused ─ reconsider → Waiting
//! any ─ block → Blocked ─ unblock → Waiting
//! ```

use bevy::prelude::*;

#[cfg(any(feature = "rapier", feature = "avian2d"))]
use super::backend::Announcements;
use super::backend::{Backend, BackendChanged, OnSurrogate, Reason};
#[cfg(feature = "rapier")]
use super::slot::Slot;
use crate::koopman::step::lifted_kernel::LiftedState;

const LONGEST_BACKOFF: u32 = 1_024;

/// How long an entity waits on physics after falling back, in calm ticks.
#[derive(Clone, Copy)]
struct Backoff {
    pub least: u32,
    /// A shorter stay on the surrogate than this doubles the next wait.
    pub worthwhile: u32,
}

impl Backoff {
    /// A push is the game's affair, but drifting out of the region again is the model's.
    pub fn after(reason: &Reason) -> Self {
        Self { least: 16, worthwhile: if *reason == Reason::OutsideRegion { LONGEST_BACKOFF / 2 } else { 0 } }
    }
}

#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// On physics, for at least so many more calm ticks.
    Waiting(u32),
    /// On physics, and acted on in this tick, which therefore does not count as calm.
    Disturbed,
    Swapped(SurrogateStay),
    /// On the surrogate, and acted on: it goes back before the next step.
    Leaving(SurrogateStay),
    /// Its model does not fit it. That holds until a model or the clock changes.
    Refused,
    /// It cannot be swapped, whatever the model.
    Blocked,
}

impl Default for Phase {
    fn default() -> Self {
        Self::Waiting(0)
    }
}

/// A stay on the surrogate.
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
struct SurrogateStay {
    since: u32,
    follows_fallback: bool,
}

/// Says why an entity is on its backend. Every [`Dynamics`](super::Dynamics) entity has one, and so has
/// every body with `Approximate`.
#[derive(Component, Reflect, Clone, Debug, Default)]
#[reflect(Component, Default)]
pub struct SurrogateStatus {
    reason: Reason,
    #[reflect(default)]
    contact: Option<Contact>,
    phase: Phase,
    /// The length of a whole wait. It doubles on each early relapse; 0 until the first fallback.
    backoff: u32,
    /// Something other than the input acts on it this tick, so the step teaches nothing.
    pub(crate) disturbed: bool,
    /// It was in contact in the last tick, and most likely still is.
    pub(crate) was_touched: bool,
    /// The engine has one of its bodies asleep, and that standing still teaches nothing.
    #[reflect(ignore)]
    pub(crate) is_asleep: bool,
    #[reflect(ignore)]
    has_been_swapped: bool,
    #[reflect(ignore)]
    pub(crate) consent: AdapterConsent,
    #[reflect(ignore)]
    pub(super) lifted: Option<Box<LiftedMemory>>,
}

/// A collider that keeps a prop on its engine.
#[derive(Reflect, Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Contact {
    /// The collider's entity.
    pub entity: Entity,
    /// Its `Name`, or else that of its nearest ancestor with one.
    pub name: Option<String>,
}

/// The reason, with what the entity touches.
impl std::fmt::Display for SurrogateStatus {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.contact() {
            Some(Contact { entity, name: Some(name) }) => {
                write!(formatter, "{} with {name} ({entity})", self.reason)
            }
            Some(Contact { entity, .. }) => write!(formatter, "{} with {entity}", self.reason),
            None => self.reason.fmt(formatter),
        }
    }
}

/// An entity with bodies swaps only if its engine's adapter agrees, in that same tick.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "only Rapier's adapter is asked"))]
pub(crate) enum AdapterConsent {
    #[default]
    NotNeeded,
    Needed,
    /// It will not come in this tick, and the adapter has said why.
    Withheld,
    Given,
}

#[derive(Clone, Debug, Default)]
pub(super) struct LiftedMemory {
    pub lifted: LiftedState,
    /// If the entity's state differs from this, someone else has set it.
    pub written: Vec<f32>,
}

impl SurrogateStatus {
    /// Why the entity is on its backend.
    pub fn reason(&self) -> &Reason {
        &self.reason
    }

    /// What a prop touches, while its reason is [`Reason::Contact`].
    pub fn contact(&self) -> Option<&Contact> {
        self.contact.as_ref().filter(|_| self.reason == Reason::Contact)
    }

    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub(crate) fn note_contact(world: &mut World, entity: Entity, collider: Option<Entity>) {
        if world
            .get::<Self>(entity)
            .is_none_or(|status| status.contact.as_ref().map(|known| known.entity) == collider)
        {
            return;
        }
        let mut lineage =
            std::iter::successors(collider, |&child| world.get::<ChildOf>(child).map(ChildOf::parent));
        let name = lineage.find_map(|entity| world.get::<Name>(entity)).map(ToString::to_string);
        let contact = collider.map(|entity| Contact { entity, name });
        if let Some(mut status) = world.get_mut::<Self>(entity) {
            status.contact.clone_from(&contact);
        }
    }

    pub(crate) fn is_blocked(&self) -> bool {
        self.phase == Phase::Blocked
    }

    /// Whether no model is worth looking for.
    pub(crate) fn is_ruled_out(&self) -> bool {
        matches!(self.phase, Phase::Refused | Phase::Blocked)
    }

    pub(super) fn is_interrupted(&self) -> bool {
        matches!(self.phase, Phase::Disturbed | Phase::Leaving(_))
    }

    /// Whether it has waited long enough to swap.
    pub(crate) fn is_calm(&self) -> bool {
        self.phase == Phase::Waiting(0)
    }

    pub(super) fn has_fallen_back(&self) -> bool {
        self.backoff > 0
    }

    pub(super) fn has_consent(&self) -> bool {
        matches!(self.consent, AdapterConsent::NotNeeded | AdapterConsent::Given)
    }

    fn stay(&self) -> Option<SurrogateStay> {
        match self.phase {
            Phase::Swapped(stay) | Phase::Leaving(stay) => Some(stay),
            _ => None,
        }
    }

    /// Sets the reason, and counts as a change only if it is one.
    pub(crate) fn note(mut status: Mut<Self>, reason: &Reason) {
        if status.reason != *reason {
            status.reason = reason.clone();
        }
    }

    pub(super) fn refuse(&mut self, message: String) {
        (self.phase, self.reason) = (Phase::Refused, Reason::Refused(message));
    }

    /// Its model or the clock has changed.
    pub(super) fn reconsider(&mut self) {
        if self.phase == Phase::Refused {
            self.phase = Phase::Waiting(0);
        }
    }

    /// Lets the tick of a disturbance pass.
    pub(super) fn sit_out(&mut self) {
        self.phase = Phase::Waiting(self.backoff);
    }

    pub(super) fn count_calm_tick(&mut self) {
        self.phase = Phase::Waiting(if let Phase::Waiting(ticks @ 1..) = self.phase { ticks - 1 } else { 0 });
    }

    pub(super) fn restart_wait(&mut self) {
        // A wait spares an adapter the work of examining it.
        self.phase = Phase::Waiting(self.backoff.max(u32::from(self.consent != AdapterConsent::NotNeeded)));
    }

    /// On physics by request, it has nothing to make up for.
    pub(super) fn forget_fallbacks(&mut self) {
        if std::mem::take(&mut self.backoff) > 0 {
            self.phase = Phase::Waiting(0);
        }
    }

    pub(super) fn note_entry(&mut self, now: u32) {
        self.phase = Phase::Swapped(SurrogateStay { since: now, follows_fallback: self.has_fallen_back() });
        self.is_asleep = false;
        if std::mem::replace(&mut self.has_been_swapped, true) && self.has_fallen_back() {
            self.reason = Reason::SafeAgain;
        } else if self.reason != Reason::Requested {
            self.reason = Reason::Ready;
        }
    }

    /// It has left the surrogate through no fault of the model's.
    pub(super) fn note_exit(&mut self) {
        self.lifted = None;
        if let Phase::Swapped(_) = self.phase {
            self.phase = Phase::Waiting(0);
        }
    }

    pub(super) fn fall_back(&mut self, reason: Reason, now: u32) {
        let patience = Backoff::after(&reason);
        let worthwhile = patience.worthwhile.max((4 * self.backoff).min(LONGEST_BACKOFF / 4));
        let relapsed = self
            .stay()
            .is_some_and(|stay| stay.follows_fallback && now.wrapping_sub(stay.since) < worthwhile);
        self.backoff = if relapsed { (2 * self.backoff).min(LONGEST_BACKOFF) } else { patience.least };
        if !self.is_blocked() {
            (self.phase, self.reason) = (Phase::Waiting(self.backoff), reason);
        }
    }

    /// Moves the entity to a backend, for the reason already noted, and announces it.
    pub(super) fn switch(&mut self, commands: &mut Commands, entity: Entity, backend: Backend) {
        if backend == Backend::Physics {
            self.note_exit();
            commands.entity(entity).try_remove::<OnSurrogate>();
        } else {
            self.lifted = None;
            commands.entity(entity).try_insert(OnSurrogate);
        }
        commands.trigger(BackendChanged { entity, backend, reason: self.reason.clone() });
    }

    /// Puts an entity on the surrogate at once.
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub(crate) fn enter(world: &mut World, entity: Entity, now: u32) {
        if let Some(mut status) = world.get_mut::<Self>(entity) {
            status.note_entry(now);
            let change =
                BackendChanged { entity, backend: Backend::Surrogate, reason: status.reason.clone() };
            world.entity_mut(entity).insert(OnSurrogate);
            world.get_resource_or_init::<Announcements>().0.push(change);
        }
    }

    /// Puts an entity on physics at once.
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub(crate) fn leave(world: &mut World, entity: Entity, reason: Reason, now: u32) {
        let Some(mut status) = world.get_mut::<Self>(entity) else { return };
        status.lifted = None;
        status.fall_back(reason.clone(), now);
        if world.entity_mut(entity).take::<OnSurrogate>().is_some() {
            let change = BackendChanged { entity, backend: Backend::Physics, reason };
            world.get_resource_or_init::<Announcements>().0.push(change);
        }
    }
}

/// What an adapter does to an entity that has bodies. Emptying its slot is what gets it looked at.
#[cfg(feature = "rapier")]
impl SurrogateStatus {
    /// Sends the entity to physics, or keeps it there, until it has been left alone for a while.
    pub(crate) fn disturb(&mut self, slot: &mut Slot, reason: Reason) {
        self.disturbed = true;
        if !self.is_blocked() {
            self.backoff = self.backoff.max(Backoff::after(&reason).least);
            self.phase = self.stay().map_or(Phase::Disturbed, Phase::Leaving);
            (self.reason, *slot) = (reason, Slot::EMPTY);
        }
    }

    pub(crate) fn block(&mut self, slot: &mut Slot, message: String) {
        (self.phase, self.reason, *slot) = (Phase::Blocked, Reason::Refused(message), Slot::EMPTY);
    }

    /// Its bodies have been looked at anew. If the surrogate has it, they have not been parked.
    pub(crate) fn unblock(&mut self, slot: &mut Slot) {
        if self.is_blocked() {
            self.phase = Phase::Waiting(0);
        } else if self.stay().is_none() {
            return;
        }
        self.disturb(slot, Reason::Disturbed);
    }
}
