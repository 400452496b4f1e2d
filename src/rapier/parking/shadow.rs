//! What Rapier's sets hold of a parked body, as it was last written.

use bevy_rapier2d::rapier::prelude as raw;

use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::props::parked::Speeds;
use crate::rapier::convert::{force_on, pose_of};

/// What each tick compares a parked body with.
#[derive(Clone, Copy, Default)]
pub(super) struct Shadow {
    /// As Rapier has it.
    pub pose: Pose,
    /// Those of the last tick.
    pub speeds: Speeds,
    pub mass: f32,
}

/// What Rapier's body was left with. If it differs from this, the game has written to it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Shown {
    pub pose: raw::Pose,
    pub speeds: Speeds,
    pub force: Force,
    pub settings: ([f32; 3], bool),
}

impl Shown {
    pub fn of(body: &raw::RigidBody) -> Self {
        Self {
            pose: *body.position(),
            speeds: Speeds { linear: body.linvel(), angular: body.angvel() },
            force: force_on(body),
            settings: (
                [body.linear_damping(), body.angular_damping(), body.gravity_scale()],
                body.is_dynamic(),
            ),
        }
    }

    /// Takes what the game has written to Rapier's body into the model's state and force.
    pub fn merge(self, now: Self, state: &mut BodyState, force: &mut Force) {
        *state = self.speeds.overwritten(now.speeds, *state);
        state.pose = if now.pose == self.pose { state.pose } else { pose_of(&now.pose) };
        *force = if now.force == self.force { *force } else { now.force };
    }
}
