//! What a game puts on a prop.

use bevy::prelude::*;

use super::candidate::SwapCandidate;
use super::parked::WhileSwapped;
use crate::surrogate::{Backend, SurrogateStatus};

/// Lets a model step a prop: [`within`](Self::within) a distance of the physics engine, or for its
/// [looks](Self::decorative) alone.
///
/// Put it on any dynamic body. The *prop* is that body and all the dynamic bodies that joints connect
/// to it. A copy of the prop is shaken in a private world, in the background, and a model is fitted
/// to that and checked. Until then, and whenever the model cannot be trusted, the engine steps the
/// prop as before. [`SurrogateStatus`] says which does, and why.
///
/// If several bodies of one prop are marked, the strictest settings hold.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component)]
#[require(Backend, SwapCandidate, SurrogateStatus, WhileSwapped = WhileSwapped::Collidable)]
pub struct Approximate {
    distance: f32,
    #[reflect(default)]
    is_decorative: bool,
}

/// Put it on a sensor, and that pushes [decorative](Approximate::decorative) props as a solid collider does.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
pub struct PushesProps;

impl Approximate {
    /// Over a second on the surrogate, no body's RMS distance from where the engine would have it
    /// is more than `distance`, in the game's own units. A pixel or two is hard to see.
    ///
    /// It may change in every frame: a model that met a tighter distance serves any looser one.
    pub const fn within(distance: f32) -> Self {
        Self { distance, is_decorative: false }
    }

    /// The prop looks as the engine's would, and stays swapped however it is thrown about: for grass, vines and capes.
    ///
    /// It passes through other props and fixed scenery. Solid colliders that move push it, as far as its collision
    /// groups allow, and feel nothing themselves. It may hang from a dynamic body, such as a hero.
    pub const fn decorative() -> Self {
        Self { distance: f32::INFINITY, is_decorative: true }
    }

    pub(super) fn distance(self) -> f32 {
        self.distance
    }

    pub(super) fn is_decorative(self) -> bool {
        self.is_decorative
    }
}
