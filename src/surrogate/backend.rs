//! The components that say which backend should step an entity and which one does, and the reasons.

use bevy::prelude::*;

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

/// Present while the surrogate steps this entity. The plugin adds and removes it.
#[derive(Component, Reflect, Clone, Copy, Debug)]
#[reflect(Component)]
#[non_exhaustive]
pub struct OnSurrogate;

/// The query filter for your own physics systems: skips what the surrogate has stepped.
pub type OnPhysics = Without<OnSurrogate>;

/// Keeps an entity on the surrogate outside the model's training region, as when training without
/// physics. A step in which the model diverges is still never written: the entity stands still instead, and its
/// [`Episode`](crate::rl::Episode) is truncated.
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
    /// It touches something, or is about to. [`SurrogateStatus::contact`](super::SurrogateStatus::contact) says what.
    Contact,
    /// The game moved, pushed, changed or paused one of its bodies.
    Disturbed,
    /// It fell back to physics, and has been safe for long enough since.
    SafeAgain,
    /// The engine has it asleep away from its rest, where a model would set it moving.
    Asleep,
    /// Watching what is near it would cost more than its model saves.
    TooCostly,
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
            Self::TooCostly => "too close to other colliders for a model to pay",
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
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) struct Announcements(pub(super) Vec<BackendChanged>);

#[cfg(any(feature = "rapier", feature = "avian2d"))]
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
