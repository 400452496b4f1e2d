//! The joints of a parked prop, in order from its anchors outwards.

use bevy::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use crate::rapier::convert::ContextSets;

/// Joint `i` of a prop holds body `i` to an anchor or an earlier body. Any more close loops.
#[derive(Clone, Copy)]
pub(super) struct ParkedJoint {
    pub handle: raw::ImpulseJointHandle,
    /// Which of the prop's bodies its ends are.
    pub ends: [Option<usize>; 2],
}

impl ParkedJoint {
    /// `bodies` are in order from the anchors outwards.
    pub fn all_of(sets: ContextSets, bodies: &[(Entity, raw::RigidBodyHandle)]) -> Vec<Self> {
        let place = |handle| bodies.iter().position(|&(_, own)| own == handle);
        let mut joints = Vec::new();
        let mut closing = Vec::new();
        for (index, &(_, body)) in bodies.iter().enumerate() {
            let attached = sets.joints.impulse_joints.attached_enabled_joints(body);
            let attached =
                attached.map(|(first, second, handle, _)| Self { handle, ends: [first, second].map(place) });
            let mut inwards = attached.filter(|joint| joint.ends[0].max(joint.ends[1]) == Some(index));
            joints.extend(inwards.next());
            closing.extend(inwards);
        }
        joints.append(&mut closing);
        joints
    }

    pub fn inner_end(self) -> Option<usize> {
        self.ends[0].min(self.ends[1])
    }
}
