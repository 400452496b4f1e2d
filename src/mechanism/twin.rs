//! A private copy of a mechanism on a real engine, which a bake can shake as it likes.

use super::blueprint::Blueprint;
use super::plane::{BodyState, Force, Pose};

/// Builds a twin from a blueprint, the seconds in a step, its frame and its bodies' states.
pub(crate) type TwinMaker = fn(&Blueprint, f32, Pose, &[BodyState]) -> Box<dyn Twin>;

pub(crate) trait Twin {
    fn read(&self, states: &mut Vec<BodyState>);

    fn set_velocities(&mut self, states: &[BodyState]);

    /// One step, over which the prop's frame moves to `frame`.
    fn step(&mut self, frame: Pose, forces: &[Force]);

    /// How many substeps a step has, if its velocities are the last one's change of pose.
    fn position_substeps(&self) -> Option<u32> {
        None
    }
}
