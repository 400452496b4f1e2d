//! One prop of a crowd, and the frame that it hangs in.

use std::sync::Arc;

use bevy::math::FloatExt;

use crate::bake::CheckedModel;
use crate::mechanism::plane::BodyState;
use crate::props::parked::ParkedId;
use crate::props::survey::Mount;

/// A model whose steps are not the engine's may feel a jolt a step early or late. One that moves a prop by
/// this share of the tolerance in a step is left to the engine.
const JOLT: f32 = 0.2;

pub(in crate::props) struct Member {
    pub id: ParkedId,
    pub checked: Arc<CheckedModel>,
    pub mount: Mount,
    /// Its frame now, and after the planned tick.
    pub(super) frame: BodyState,
    pub(super) next_frame: BodyState,
    /// The frame's velocities as the model knew them after its last step, and before it.
    pub(super) felt: BodyState,
    pub(super) felt_earlier: BodyState,
    /// The seconds for which it has been calm, and still.
    pub(super) calm: f32,
    pub(super) still: f32,
}

impl Member {
    pub fn new(id: ParkedId, checked: Arc<CheckedModel>, mount: Mount, frame: BodyState) -> Self {
        Self {
            id,
            checked,
            mount,
            frame,
            next_frame: frame,
            felt: frame,
            felt_earlier: frame,
            calm: 0.0,
            still: 0.0,
        }
    }

    /// Its frame, with the velocities that go with the state `share` of the way through the model's step.
    pub(super) fn frame_at(&self, share: f32) -> BodyState {
        let (from, to) = (&self.felt_earlier, &self.felt);
        BodyState {
            pose: self.frame.pose,
            linear: from.linear.lerp(to.linear, share),
            angular: from.angular.lerp(to.angular, share),
        }
    }

    /// Whether the coming tick changes its frame's speed so much that the very moment matters.
    pub(super) fn is_jolted(&self, step: f32) -> bool {
        let (specimen, (from, to)) = (&self.checked.specimen, (&self.felt, &self.next_frame));
        let change =
            from.linear.distance(to.linear) + (from.angular - to.angular).abs() * specimen.skeleton.size;
        change * step > JOLT * specimen.tolerance
    }
}
