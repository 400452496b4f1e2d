//! An assembly as a tree of joints, and the map between its coordinates and its bodies' motion.

use std::marker::PhantomData;

use bevy::prelude::*;

use super::approval::ModelCheck;
use crate::mechanism::blueprint::Description;
use crate::mechanism::layout::{ANGLE, X, Y};
use crate::mechanism::plane::{BodyState, Pose, Turn};
use crate::props::parked::ParkedId;
use crate::props::survey::Members;
use crate::trajectory::Signature;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Parent {
    /// An earlier link of the same rig.
    Link(u32),
    /// Something outside the assembly, and where it last stood.
    Anchor(Entity, Pose),
    World,
}

/// What a joint lets change, in its own frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FreeAxes {
    pub x: bool,
    pub y: bool,
    pub angle: bool,
}

impl FreeAxes {
    /// Of three things that go with x, y and the angle, those that are free.
    pub fn pick<T>(self, things: [T; 3]) -> impl Iterator<Item = T> {
        things.into_iter().zip([self.x, self.y, self.angle]).filter_map(|(thing, free)| free.then_some(thing))
    }

    pub fn count(self) -> usize {
        self.pick([(); 3]).count()
    }
}

/// A body, and the joint that places it.
#[derive(Clone, Debug)]
pub(super) struct RigLink {
    pub body: Entity,
    pub parent: Parent,
    /// The joint's frame, in the parent and in the body.
    pub in_parent: Pose,
    pub in_body: Pose,
    pub free: FreeAxes,
    /// Whether a joint places it. If not, it moves along the world's axes from where it first stood.
    pub is_jointed: bool,
    /// Rapier's velocities are those of this point.
    pub center_of_mass: Vec2,
}

#[derive(Component, Clone, Debug, Default)]
pub(super) struct Rig {
    /// Parents come before their children.
    pub links: Vec<RigLink>,
    /// The number of coordinates with their rates.
    pub width: usize,
    pub joints: Vec<Entity>,
    pub colliders: Vec<Entity>,
    pub context: Option<Entity>,
    pub gravity: Vec2,
    pub units_per_meter: f32,
    /// The coordinates that the bodies have. A state that differs was set by the game.
    pub synced: Vec<f32>,
    /// The game has set the state to `synced`, and the bodies have yet to be moved there.
    pub misplaced: bool,
    pub parked: Option<ParkedId>,
    pub checks: SwapChecks,
    pub has_centers_of_mass: bool,
}

/// What decides whether an assembly may swap.
#[derive(Clone, Debug, Default)]
pub(super) struct SwapChecks {
    /// Its entities, as they were when it was last cleared.
    pub members: Option<Members>,
    pub description: Option<Description>,
    pub model_check: Option<Box<ModelCheck>>,
    /// The ticks until one that was turned down is looked at again.
    pub wait: u32,
    /// The length of its last such wait since it swapped.
    pub last_wait: u32,
    pub forces: Forces,
    /// Its input in the last tick, folded into one number.
    pub input: u64,
    /// Whether it has no model and nothing records it, so that its contacts are of no interest.
    pub is_unwatched: bool,
    /// Whether Rapier may put it to sleep.
    pub may_sleep: bool,
    /// Whether its sleep is the game's doing. It may be far from its rest then, and must not be set moving.
    pub is_put_to_sleep: bool,
}

/// What is known of the forces on an assembly that has inputs. They are meant to be how its inputs act,
/// and to be left alone while it is swapped.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Forces {
    #[default]
    Declared,
    /// They changed while it was swapped, so it must show that its model still holds.
    Suspect,
    /// It has shown that.
    Cleared,
    /// They changed again, with its input: the game applies its inputs on both backends.
    FollowInput,
}

/// On each body of any assembly.
#[derive(Component, Default)]
pub(in crate::rapier) struct InAssembly;

/// Marks an assembly that cannot be swapped, so that it is not surveyed again.
#[derive(Component)]
pub(super) struct Unsuitable;

/// Marks an assembly whose joints, colliders, bodies or gravity the game has changed.
#[derive(Component)]
pub(super) struct Restructured;

/// On each body: the entity of kind `D` that it belongs to.
#[derive(Component)]
#[require(InAssembly)]
pub(super) struct PartOf<D>(pub Entity, pub PhantomData<D>);

impl Rig {
    pub fn bodies(&self) -> impl Iterator<Item = Entity> {
        self.links.iter().map(|link| link.body)
    }

    /// Names such as `angle_0` and `angle_0_dot`, numbered by place in `bodies`.
    pub fn names(&self, bodies: &[Entity]) -> Signature {
        let mut positions = Vec::new();
        for link in &self.links {
            let number = bodies.iter().position(|&body| body == link.body).unwrap_or_default();
            positions.extend(link.free.pick(["x", "y", "angle"]).map(|axis| format!("{axis}_{number}")));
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
            let joint = parent.pose.then(link.in_parent);
            let point = motion.pose.then(link.in_body).position;
            let in_joint = |vector: Vec2| joint.turn.inverse().apply(vector) / self.units_per_meter;
            let offset = in_joint(point - joint.position);
            let speed = in_joint(motion.velocity_at(point) - parent.velocity_at(point));
            for axis in link.free.pick([X, Y, ANGLE]) {
                coordinates[next] = if axis == ANGLE { motion.pose.turn.angle() } else { offset[axis] };
                coordinates[half + next] = if axis == ANGLE { motion.angular } else { speed[axis] };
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
        mut set: impl FnMut(&RigLink, Motion) -> Option<()>,
    ) -> Option<()> {
        let (positions, rates) = coordinates.split_at(coordinates.len() / 2);
        let mut pairs = positions.iter().zip(rates).map(|(&position, &rate)| (position, rate));
        motions.clear();
        for link in &self.links {
            let mut take = |is_free: bool| if is_free { pairs.next() } else { None };
            let x = take(link.free.x);
            let y = take(link.free.y);
            let angle = take(link.free.angle);
            let parent = link.parent_motion(motions);
            let joint_turn = || parent.pose.turn.then(link.in_parent.turn);
            let mut point = parent.pose.position + parent.pose.turn.apply(link.in_parent.position);
            let mut slide = Vec2::ZERO;
            if x.or(y).is_some() {
                let axis = joint_turn().heading() * self.units_per_meter;
                let (x, x_rate) = x.unwrap_or_default();
                let (y, y_rate) = y.unwrap_or_default();
                point += axis.rotate(Vec2::new(x, y));
                slide = axis.rotate(Vec2::new(x_rate, y_rate));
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

impl RigLink {
    #[inline]
    fn parent_motion(&self, motions: &[Motion]) -> Motion {
        match self.parent {
            Parent::Link(index) => motions[index as usize],
            Parent::Anchor(_, pose) => Motion::at_rest(pose),
            Parent::World => Motion::at_rest(Pose::ORIGIN),
        }
    }

    /// Its motion as Rapier has it, with the velocity of its centre of mass.
    #[inline]
    pub fn state(&self, motion: Motion) -> BodyState {
        let Motion { pose, linear, angular } = motion;
        BodyState { pose, linear: linear + angular * pose.turn.apply(self.center_of_mass).perp(), angular }
    }

    #[inline]
    pub fn motion(&self, state: BodyState) -> Motion {
        let BodyState { pose, linear, angular } = state;
        Motion { pose, linear: linear - angular * pose.turn.apply(self.center_of_mass).perp(), angular }
    }
}

/// A body's pose and the velocity of its origin, in the world.
#[derive(Clone, Copy, Debug)]
pub(super) struct Motion {
    pub pose: Pose,
    pub linear: Vec2,
    pub angular: f32,
}

impl Motion {
    #[inline]
    pub fn at_rest(pose: Pose) -> Self {
        Self { pose, linear: Vec2::ZERO, angular: 0.0 }
    }

    #[inline]
    pub fn velocity_at(&self, point: Vec2) -> Vec2 {
        self.linear + self.angular * (point - self.pose.position).perp()
    }
}

/// An entity's transform in the world, from its ancestors' `Transform`s. `GlobalTransform` would
/// be stale for anything that has moved since the last frame.
#[inline]
pub(super) fn world_transform(
    entity: Entity,
    local: &impl Fn(Entity) -> Option<(Transform, Option<Entity>)>,
) -> Option<Transform> {
    let (mut transform, mut parent) = local(entity)?;
    while let Some((outer, next)) = parent.and_then(local) {
        transform = outer * transform;
        parent = next;
    }
    Some(transform)
}
