//! An assembly as a tree of joints, and the map between its coordinates and its bodies' motion.

use std::marker::PhantomData;

use bevy::prelude::*;

use super::components::WhileSwapped;
use super::pose::{Motion, Pose, Turn};
use crate::trajectory::Signature;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Parent {
    /// An earlier link of the same rig.
    Link(u32),
    /// Something outside the assembly, and where it last stood.
    Anchor(Entity, Pose),
    World,
}

/// A body, and the joint that places it.
#[derive(Clone, Debug)]
pub(super) struct Link {
    pub body: Entity,
    pub parent: Parent,
    /// The joint's frame, in the parent and in the body.
    pub in_parent: Pose,
    pub in_body: Pose,
    /// Whether the joint lets x, y and the angle change.
    pub free: [bool; 3],
    /// Rapier's velocities are those of this point.
    pub center_of_mass: Vec2,
}

#[derive(Component, Debug)]
pub(super) struct Rig {
    /// Parents come before their children.
    pub links: Vec<Link>,
    /// The number of coordinates with their rates.
    pub width: usize,
    pub joints: Vec<Entity>,
    pub colliders: Vec<Entity>,
    pub context: Option<Entity>,
    pub gravity: Vec2,
    pub units_per_meter: f32,
    /// The coordinates that the awake bodies have. A state that differs was set by the game.
    pub synced: Vec<f32>,
    pub parked: Option<WhileSwapped>,
    /// The game has changed a parked body, so the bodies are now right and the state is not.
    pub edited: bool,
    /// Whether the centres of mass have been read from Rapier.
    pub weighed: bool,
}

/// Marks an assembly that cannot be swapped, so that it is not surveyed again.
#[derive(Component)]
pub(super) struct Unsuitable;

/// Marks an assembly whose joints, colliders, bodies or gravity the game has changed.
#[derive(Component)]
pub(super) struct Restructured;

/// On each body: the entity of kind `D` that it belongs to.
#[derive(Component)]
pub(super) struct PartOf<D>(pub Entity, pub PhantomData<D>);

impl Rig {
    /// Names such as `angle_0` and `angle_0_dot`, numbered by place in `bodies`.
    pub fn names(&self, bodies: &[Entity]) -> Signature {
        let mut positions = Vec::new();
        for link in &self.links {
            let number = bodies.iter().position(|&body| body == link.body).unwrap_or_default();
            positions.extend(
                ["x", "y", "angle"]
                    .iter()
                    .zip(link.free)
                    .filter(|(_, free)| *free)
                    .map(|(axis, _)| format!("{axis}_{number}")),
            );
        }
        let rates = positions.iter().map(|name| format!("{name}_dot"));
        let angles = positions.iter().filter(|name| name.starts_with("angle"));
        Signature::new(positions.iter().cloned().chain(rates)).with_angles(angles)
    }

    /// Fills in the coordinates of bodies that move as `motions` says, one for each link.
    pub fn read(&self, motions: &[Motion], coordinates: &mut Vec<f32>) {
        let half = self.width / 2;
        coordinates.resize(2 * half, 0.0);
        let mut next = 0;
        for (link, motion) in self.links.iter().zip(motions) {
            let parent = link.parent_motion(motions);
            let (joint, point) = (parent.pose.then(link.in_parent), motion.pose.then(link.in_body).position);
            let in_joint = |vector: Vec2| joint.turn.inverse().apply(vector) / self.units_per_meter;
            let (offset, speed) = (
                in_joint(point - joint.position),
                in_joint(motion.velocity_at(point) - parent.velocity_at(point)),
            );
            for axis in (0..3).filter(|&axis| link.free[axis]) {
                (coordinates[next], coordinates[half + next]) = if axis < 2 {
                    (offset[axis], speed[axis])
                } else {
                    (motion.pose.turn.angle(), motion.angular)
                };
                next += 1;
            }
        }
    }

    /// Works out each link's motion from coordinates that are `width` long, and hands it to `set`.
    /// Stops at the first `None`.
    #[inline]
    pub fn place(
        &self,
        coordinates: &[f32],
        motions: &mut Vec<Motion>,
        mut set: impl FnMut(&Link, Motion) -> Option<()>,
    ) -> Option<()> {
        let (positions, rates) = coordinates.split_at(coordinates.len() / 2);
        let mut pairs = positions.iter().zip(rates).map(|(&position, &rate)| (position, rate));
        motions.clear();
        for link in &self.links {
            let mut take = |axis: usize| if link.free[axis] { pairs.next() } else { None };
            let (x, y, angle) = (take(0), take(1), take(2));
            let parent = link.parent_motion(motions);
            let joint_turn = || parent.pose.turn.then(link.in_parent.turn);
            let (mut point, mut slide) =
                (parent.pose.position + parent.pose.turn.apply(link.in_parent.position), Vec2::ZERO);
            if x.or(y).is_some() {
                let (axis, x, y) = (
                    joint_turn().heading() * self.units_per_meter,
                    x.unwrap_or_default(),
                    y.unwrap_or_default(),
                );
                point += axis.rotate(Vec2::new(x.0, y.0));
                slide = axis.rotate(Vec2::new(x.1, y.1));
            }
            let (turn, angular) = match angle {
                Some((angle, rate)) => (Turn::by(angle), rate),
                None => (joint_turn().then(link.in_body.turn.inverse()), parent.angular),
            };
            let arm = turn.apply(link.in_body.position);
            let linear = parent.velocity_at(point) + slide - angular * arm.perp();
            let motion = Motion { pose: Pose { position: point - arm, turn }, linear, angular };
            motions.push(motion);
            set(link, motion)?;
        }
        Some(())
    }

    /// Notes where the anchors stand now. Returns whether one has moved; `None` if one is gone.
    #[inline]
    pub fn follow_anchors(&mut self, pose_of: impl Fn(Entity) -> Option<Pose>) -> Option<bool> {
        let mut moved = false;
        for link in &mut self.links {
            if let Parent::Anchor(anchor, known) = &mut link.parent {
                let pose = pose_of(*anchor)?;
                moved |= std::mem::replace(known, pose) != pose;
            }
        }
        Some(moved)
    }
}

impl Link {
    #[inline]
    fn parent_motion(&self, motions: &[Motion]) -> Motion {
        match self.parent {
            Parent::Link(index) => motions[index as usize],
            Parent::Anchor(_, pose) => Motion::at_rest(pose),
            Parent::World => Motion::at_rest(Pose::ORIGIN),
        }
    }

    /// From the body's origin to its centre of mass, in the world.
    #[inline]
    pub fn arm_of_mass(&self, turn: Turn) -> Vec2 {
        turn.apply(self.center_of_mass)
    }
}
