//! What a game puts on an entity whose state is that of some bodies.

use bevy::prelude::*;

use crate::props::WhileSwapped;
use crate::surrogate::Dynamics;

/// The dynamic bodies whose state a [`Jointed`] component holds. Goes on the entity that has that component.
///
/// Their impulse joints are found by themselves, and may hold on to fixed bodies that are not listed.
#[derive(Component, Reflect, Clone, Debug)]
#[component(immutable)]
#[reflect(Component)]
#[require(WhileSwapped, Unsurveyed)]
pub struct Bodies(#[entities] Vec<Entity>);

/// Its bodies are new, or their joints, colliders or anchors have changed.
#[derive(Component, Default)]
pub(super) struct Unsurveyed;

impl Bodies {
    /// These bodies, in the order of their coordinates.
    pub fn new(bodies: impl IntoIterator<Item = Entity>) -> Self {
        Self(bodies.into_iter().collect())
    }
}

impl std::ops::Deref for Bodies {
    type Target = [Entity];

    fn deref(&self) -> &[Entity] {
        &self.0
    }
}

/// A [`Dynamics`] component whose state is that of its [`Bodies`].
///
/// The bodies are told in *coordinates*: those of each body in turn, and then the rates of all these.
///
/// | A body | Has |
/// |---|---|
/// | on a revolute joint | its own rotation in the world, anticlockwise |
/// | on a prismatic joint, or locked to one axis | the metres along that; without a joint, from where it was spawned |
/// | otherwise | the x and y of its centre of mass in metres, and its rotation |
///
/// By default the state is just that. The bodies are moved to the state at first, and whenever you set it. To leave
/// them where they were spawned, start with a state of NaN.
pub trait Jointed: Dynamics {
    /// The state as coordinates.
    fn coordinates(&self) -> impl AsRef<[f32]> {
        self.state()
    }

    /// Takes the state from the bodies.
    fn set_coordinates(&mut self, coordinates: &[f32]) {
        self.set_state(coordinates);
    }
}
