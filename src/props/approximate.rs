//! What a game puts on a prop.

use bevy::prelude::*;

use super::candidate::SwapCandidate;
use super::parked::WhileSwapped;
use crate::surrogate::{Backend, SurrogateStatus};

/// Lets a model step a prop wherever that cannot be told from the physics engine.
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
}

impl Approximate {
    /// Over a second on the surrogate, no body's RMS distance from where the engine would have it
    /// is more than `distance`, in the game's own units. A pixel or two is hard to see.
    pub fn within(distance: f32) -> Self {
        Self { distance }
    }

    pub(super) fn distance(self) -> f32 {
        self.distance
    }
}
