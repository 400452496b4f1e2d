//! The components that say which backend should step an entity, which one does, and why.

use bevy::ecs::lifecycle::HookContext;
use bevy::ecs::world::DeferredWorld;
use bevy::prelude::*;

use super::asset::KoopmanModel;
use super::binding::Slot;
use crate::koopman::step::lifted_kernel::LiftedState;

const MOST_PATIENCE: u32 = 1_024;

/// How long an entity waits on physics after falling back, in calm ticks.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    pub least: u32,
    /// A shorter spell on the surrogate than this doubles the next wait.
    pub worthwhile: u32,
}

impl Patience {
    /// A push is the game's affair, but drifting out of the region again is the model's.
    pub fn after(reason: &Reason) -> Self {
        Self { least: 16, worthwhile: if *reason == Reason::OutsideRegion { MOST_PATIENCE / 2 } else { 0 } }
    }
}

/// Which backend should step this entity. It can change at any tick; the state carries over.
///
/// Every [`Dynamics`](super::Dynamics) entity has one. [`OnSurrogate`] says which backend does.
#[derive(Component, Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[reflect(Component, Default)]
#[non_exhaustive]
pub enum Backend {
    /// Physics, always.
    Physics,
    /// The surrogate whenever there is a model that can be trusted here, and physics otherwise.
    #[default]
    Surrogate,
}

/// The model that may step this entity. Physics runs until it has loaded.
///
/// Insert another to change it.
#[derive(Component, Reflect, Clone, Debug)]
#[component(immutable, on_discard = unbind)]
#[reflect(Component)]
pub struct Surrogate(pub Handle<KoopmanModel>);

fn unbind(mut world: DeferredWorld, context: HookContext) {
    if let Some(mut slot) = world.get_mut::<Slot>(context.entity) {
        slot.unbind();
    }
}

/// Present while the surrogate steps this entity. The plugin adds and removes it.
#[derive(Component, Reflect, Clone, Copy, Debug)]
#[reflect(Component)]
#[non_exhaustive]
pub struct OnSurrogate;

/// The query filter for your own physics systems: skips what the surrogate has stepped.
pub type OnPhysics = Without<OnSurrogate>;

/// Keeps an entity on the surrogate outside the model's training region, as when training without
/// physics. A step that is not finite is still never written: the entity stands still instead.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
pub struct NoFallback;

/// Why an entity is on the backend that it is on.
#[derive(Reflect, Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Reason {
    /// It has no model yet, or the model has not loaded.
    #[default]
    NoModel,
    /// Its [`Backend`] asks for this.
    Requested,
    /// Its model is there, and knows this state.
    Ready,
    /// [`Learn`](super::Learn) has no model that is good enough yet, and will try again.
    NotLearned(String),
    /// The model or the system cannot be used; the message says why.
    Refused(String),
    /// Its state or controls are unlike the model's training data.
    OutsideRegion,
    /// The model's next state was not finite.
    NotFinite,
    /// It touches something.
    Contact,
    /// The game moved, pushed, changed or paused one of its bodies.
    Disturbed,
    /// It fell back to physics, and has been safe for long enough since.
    SafeAgain,
    /// The engine has it asleep away from its rest, where a model would set it moving.
    Asleep,
}

impl std::fmt::Display for Reason {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::NoModel => "no model yet",
            Self::Requested => "as requested",
            Self::Ready => "the model is ready",
            Self::NotLearned(message) | Self::Refused(message) => message,
            Self::OutsideRegion => "outside the model's training region",
            Self::NotFinite => "the model's step was not finite",
            Self::Contact => "in contact",
            Self::Disturbed => "pushed, moved or paused by the game",
            Self::SafeAgain => "safe again",
            Self::Asleep => "asleep on physics",
        })
    }
}

/// Triggered for observers each time that an entity changes backend.
#[derive(EntityEvent, Clone, Debug)]
#[non_exhaustive]
pub struct BackendChanged {
    /// The entity.
    pub entity: Entity,
    /// The backend that steps it from this tick on.
    pub backend: Backend,
    /// Why.
    pub reason: Reason,
}

/// Changes that wait to be triggered until the game's observers may safely edit the world.
#[derive(Resource, Default)]
pub(crate) struct Announcements(Vec<BackendChanged>);

impl Announcements {
    pub fn trigger(world: &mut World) {
        let Some(mut pending) = world.get_resource_mut::<Self>().filter(|pending| !pending.0.is_empty())
        else {
            return;
        };
        for change in std::mem::take(&mut pending.0) {
            world.trigger(change);
        }
        world.flush();
    }
}

/// Says why an entity is on its backend. Every [`Dynamics`](super::Dynamics) entity has one.
#[derive(Component, Reflect, Clone, Debug, Default)]
#[reflect(Component, Default)]
pub struct SurrogateStatus {
    pub(super) reason: Reason,
    /// Calm ticks still needed before the surrogate may take over.
    pub(super) wait: u32,
    /// What `wait` restarts from. It doubles on each early relapse; 0 until the first fallback.
    pub(super) patience: u32,
    pub(super) swapped_at: u32,
    /// Whether that swap was a return from a fallback.
    pub(super) reentered: bool,
    /// Something other than the input acts on it this tick, so the step teaches nothing.
    pub(crate) disturbed: bool,
    #[reflect(ignore)]
    pub(crate) clearance: Clearance,
    #[reflect(ignore)]
    pub(super) lifted: Option<Box<LiftedMemory>>,
}

/// An entity with bodies swaps only with its engine's adapter's leave, given in that same tick.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Clearance {
    #[default]
    NotNeeded,
    Needed,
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

    /// Sends the entity to physics, or keeps it there, until it has been left alone for a while.
    #[cfg(feature = "rapier")]
    pub(crate) fn disturb(&mut self, slot: &mut Slot, reason: Reason) {
        self.disturbed = true;
        if !slot.is_blocked() {
            self.reason = reason;
            self.patience = self.patience.max(Patience::after(&self.reason).least);
            self.wait = self.patience;
            slot.interrupt();
        }
    }

    /// Keeps the entity on physics until [`Slot::release`].
    #[cfg(feature = "rapier")]
    pub(crate) fn block(&mut self, slot: &mut Slot, message: String) {
        self.reason = Reason::Refused(message);
        slot.block();
    }

    pub(super) fn fall_back(&mut self, reason: Reason, now: u32) {
        self.fall_back_with(Patience::after(&reason), reason, now);
    }

    fn fall_back_with(&mut self, patience: Patience, reason: Reason, now: u32) {
        let spell = self.spell(now);
        let relapsed =
            self.reentered && spell < patience.worthwhile.max((4 * self.patience).min(MOST_PATIENCE / 4));
        self.patience = if relapsed { (2 * self.patience).min(MOST_PATIENCE) } else { patience.least };
        self.wait = self.patience;
        self.reason = reason;
    }

    /// Whether it has waited long enough to swap.
    pub(crate) fn is_calm(&self) -> bool {
        self.wait == 0
    }

    /// The ticks since it last swapped.
    pub(crate) fn spell(&self, now: u32) -> u32 {
        now.wrapping_sub(self.swapped_at)
    }

    pub(super) fn note_entry(&mut self, now: u32) {
        (self.swapped_at, self.reentered) = (now, self.patience > 0);
        if self.reentered {
            self.reason = Reason::SafeAgain;
        } else if self.reason != Reason::Requested {
            self.reason = Reason::Ready;
        }
    }

    /// Sets the reason, and counts as a change only if it is one.
    pub(crate) fn note(mut status: Mut<Self>, reason: &Reason) {
        if status.reason != *reason {
            status.reason = reason.clone();
        }
    }

    /// Puts an entity on the surrogate at once.
    pub(crate) fn enter(world: &mut World, entity: Entity, now: u32) {
        if let Some(mut status) = world.get_mut::<Self>(entity) {
            status.note_entry(now);
            let reason = status.reason.clone();
            world.entity_mut(entity).insert(OnSurrogate);
            world.get_resource_or_init::<Announcements>().0.push(BackendChanged {
                entity,
                backend: Backend::Surrogate,
                reason,
            });
        }
    }

    /// Puts an entity on physics at once. Returns the ticks that it should stay there.
    pub(crate) fn leave(
        world: &mut World,
        entity: Entity,
        reason: Reason,
        now: u32,
        patience: Patience,
    ) -> u32 {
        let Some(mut status) = world.get_mut::<Self>(entity) else { return 0 };
        status.lifted = None;
        status.fall_back_with(patience, reason.clone(), now);
        let wait = status.wait;
        if world.entity_mut(entity).take::<OnSurrogate>().is_some() {
            world.get_resource_or_init::<Announcements>().0.push(BackendChanged {
                entity,
                backend: Backend::Physics,
                reason,
            });
        }
        wait
    }

    /// Moves the entity to a backend, for the reason already noted, and announces it.
    pub(super) fn switch(&mut self, commands: &mut Commands, entity: Entity, backend: Backend) {
        self.lifted = None;
        match backend {
            Backend::Physics => commands.entity(entity).try_remove::<OnSurrogate>(),
            Backend::Surrogate => commands.entity(entity).try_insert(OnSurrogate),
        };
        commands.trigger(BackendChanged { entity, backend, reason: self.reason.clone() });
    }
}
