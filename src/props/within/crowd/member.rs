//! One prop of a crowd, and the frame that it hangs in.

use std::sync::Arc;

use bevy::math::FloatExt;

use super::calm::Calm;
use crate::bake::CheckedModel;
use crate::bake::solver_jitter::BodyJitter;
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
    pub(super) model_frame: BodyState,
    pub(super) earlier_model_frame: BodyState,
    pub(super) calm: Calm,
    /// Empty if it does not jitter.
    pub(super) jitters: Vec<BodyJitter>,
}

impl Member {
    pub fn new(id: ParkedId, checked: Arc<CheckedModel>, mount: Mount, frame: BodyState) -> Self {
        Self {
            id,
            checked,
            mount,
            frame,
            next_frame: frame,
            model_frame: frame,
            earlier_model_frame: frame,
            calm: Calm::default(),
            jitters: Vec::new(),
        }
    }

    /// Its frame, with the velocities that go with the state `share` of the way through the model's step.
    pub(super) fn frame_at(&self, share: f32) -> BodyState {
        let from = &self.earlier_model_frame;
        let to = &self.model_frame;
        BodyState {
            pose: self.frame.pose,
            linear: from.linear.lerp(to.linear, share),
            angular: from.angular.lerp(to.angular, share),
        }
    }

    /// Whether the coming tick changes its frame's speed so much that the very moment matters.
    pub(super) fn is_jolted(&self, step: f32) -> bool {
        let specimen = &self.checked.specimen;
        let from = &self.model_frame;
        let to = &self.next_frame;
        let change =
            from.linear.distance(to.linear) + (from.angular - to.angular).abs() * specimen.skeleton.size;
        change * step > JOLT * specimen.tolerance
    }
}
