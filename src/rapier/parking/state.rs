//! What is kept of each parked prop, on Rapier's side.

use bevy::ecs::change_detection::Tick;
use bevy::ecs::entity::EntityHashMap;
use bevy::prelude::*;
use bevy_rapier2d::parry::bounding_volume::Aabb;
use bevy_rapier2d::parry::partitioning::{Bvh, BvhBuildStrategy};
use bevy_rapier2d::prelude::{RapierContextEntityLink, RapierRigidBodyHandle, Velocity};
use bevy_rapier2d::rapier::prelude as raw;

use super::joints::ParkedJoint;
use super::shadow::{Shadow, Shown};
use crate::mechanism::plane::Pose;
use crate::props::parked::{AnchorStep, Pace, ParkedId, Speeds};
use crate::rapier::convert::{ContextSets, SolverSettings, pose_of, solver_settings, state_of};

/// A tree is built anew after this many edits, and so many more for each box, which spreads the cost thinly.
const MIN_EDITS: usize = 64;
const EDITS_PER_BOX: usize = 2;

#[derive(Resource, Default)]
pub(crate) struct ParkingState {
    /// By parked prop.
    pub(super) records: Vec<Option<ParkingRecord>>,
    /// Beside `Parked::states`.
    pub(super) written: Vec<WrittenValues>,
    pub(super) collider_poses: Vec<ColliderPose>,
    pub(super) extras: Vec<BodyExtras>,
    pub(super) shadows: Vec<Shadow>,
    pub(super) shown: Vec<Shown>,
    /// Whether a body's components are yet to be set to its state.
    pub(super) is_behind: Vec<bool>,
    /// The prop that each parked entity is part of.
    pub(super) owners: EntityHashMap<ParkedId>,
    /// The props that are still linked, and those that Rapier still holds as enabled.
    pub(super) arrivals: Vec<ParkedId>,
    pub(super) leaving: Vec<ParkedId>,
    pub(super) is_leaving_now: bool,
    /// The woken bodies that Rapier has yet to take back, by context.
    pub(super) returning: Vec<(Entity, raw::RigidBodyHandle)>,
    /// The joints that are switched off while it does.
    pub(super) suspended_joints: Vec<(Entity, raw::ImpulseJointHandle)>,
    pub(super) just_left: Vec<ParkedId>,
    pub(super) unlinked_bodies: usize,
    pub(super) props_hanging_from_linked: usize,
    pub(super) roaming: RoamingBoxes,
    pub(super) contexts: Vec<ParkedContext>,
    /// The contexts that go at `pace` in this tick.
    pub(super) in_step: Vec<Entity>,
    /// Colliders and bodies that may have become solid without moving.
    pub(super) appeared: Vec<Entity>,
    /// The colliders at rest that the game has made, moved or changed since Rapier last stepped. Its tree does not
    /// have them yet, or has them elsewhere.
    pub(super) unlisted: Vec<(Entity, raw::ColliderHandle)>,
    /// Woken bodies, with the poses between which they were being shown.
    pub(super) interpolated: Vec<(Entity, Pose, Pose)>,
    /// Woken bodies whose `GlobalTransform` Rapier would read as another pose.
    pub(super) mirrored: Vec<MirroredBody>,
    /// When edits were last looked for, and when poses were last written.
    pub(super) last_scan: Tick,
    pub(super) last_write: Tick,
    /// When Rapier's sets were last followed, in which step, and whether its debug view was on.
    pub(super) sets_seen: Tick,
    pub(super) steps: usize,
    pub(super) is_debugged: bool,
    /// Whether a system of the game's has access to those sets.
    pub(super) has_readers: bool,
    /// Where between its last two poses an interpolated body is shown.
    pub(super) blend: Option<f32>,
    pub pace: Pace,
    /// Whether `PhysicsSet::StepSimulation` ran in this tick.
    pub(super) stepped: bool,
    /// Parks the props that have `Approximate`, if the game uses that.
    pub swap_in: Option<fn(&mut World, Pace)>,
    /// Brings the states of rigs that are to wake up to date, if it uses those.
    pub catch_up: Option<fn(&mut World)>,
}

/// A context that holds parked props, with its gravity and solver as they were.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ParkedContext {
    pub entity: Entity,
    pub gravity: Vec2,
    pub solver: SolverSettings,
}

impl ParkedContext {
    pub fn of(sets: ContextSets, substeps: usize) -> Self {
        Self {
            entity: sets.context,
            gravity: sets.configuration.gravity,
            solver: solver_settings(substeps, &sets.simulation.integration_parameters),
        }
    }
}

pub(super) struct ParkingRecord {
    pub context: Entity,
    pub bodies: Vec<(Entity, raw::RigidBodyHandle)>,
    /// Of all of them, and the same as gravity has it.
    pub mass: f32,
    pub weight: f32,
    /// None for a rig, which is not followed in Rapier's sets.
    pub joints: Vec<ParkedJoint>,
    /// Whether Rapier is not told of writes to its bodies, and whether those or its joints are out of date.
    pub is_quiet: bool,
    pub is_behind: bool,
    /// The greatest force on its anchors that its joints have shown.
    pub peak_load: f32,
    /// Those that were enabled.
    pub colliders: Vec<ParkedCollider>,
    /// Every entity that loses its link, with its `Transform` as it was parked.
    pub parts: Vec<(Entity, Transform)>,
    /// The anchors that stay linked, and where each is: the first in the world, and the rest from it.
    pub anchors: Vec<(raw::RigidBodyHandle, raw::RigidBodyType, Pose)>,
    /// How many anchors are among the parts instead.
    pub own_anchors: usize,
    /// As its bodies were last posed under them, and the first one's scale when it was parked.
    pub parent_transforms: Vec<(Entity, GlobalTransform)>,
    pub parent_scale: f32,
    /// Whether others still meet its colliders.
    pub is_solid: bool,
    /// Anything that only reports contacts counts as a sensor.
    pub near_sensor: bool,
    /// Whether one has come in this tick.
    pub newly_near_sensor: bool,
    /// Whether its `Sleeping` components say that it sleeps.
    pub shows_sleep: bool,
    /// How far it may move before its surroundings are looked at again.
    pub slack: f32,
    /// Rapier's tree may not have this tick's moving colliders yet, so a look could overlook them.
    pub room_from_movers: f32,
    /// The collider that last narrowed that.
    pub nearest_mover: Option<Entity>,
    /// How far it has moved since its colliders were last compared with its bodies.
    pub lag: f32,
}

impl ParkingRecord {
    pub fn anchor_steps(
        &self,
        bodies: &raw::RigidBodySet,
        elapsed: f32,
    ) -> impl Iterator<Item = Option<AnchorStep>> {
        self.anchors.iter().map(move |&(handle, kind, known)| {
            let body = bodies.get(handle).filter(|body| body.body_type() == kind && body.is_enabled())?;
            let now = pose_of(body.position());
            let next = match kind {
                _ if elapsed == 0.0 => now,
                raw::RigidBodyType::KinematicPositionBased => pose_of(body.next_position()),
                raw::RigidBodyType::KinematicVelocityBased if body.is_moving() => {
                    state_of(body).pose_after(elapsed, body.center_of_mass())
                }
                _ => now,
            };
            Some(AnchorStep { now, next, known })
        })
    }

    pub fn hangs_from_linked(&self) -> bool {
        !(self.anchors.is_empty() && self.parent_transforms.is_empty())
    }
}

#[derive(Clone, Copy)]
pub(super) struct MirroredBody {
    pub entity: Entity,
    pub global: GlobalTransform,
    pub pose: Pose,
}

pub(super) struct ParkedCollider {
    pub handle: raw::ColliderHandle,
    /// Which of the prop's bodies it is on, and where.
    pub body: usize,
    pub offset: raw::Pose,
    pub solver_groups: raw::InteractionGroups,
    /// Whether it has been moved without Rapier being told.
    pub is_quiet: bool,
}

/// What a body's components were last set to. If they differ from this, the game has edited them.
#[derive(Clone, Copy, Default)]
pub(super) struct WrittenValues {
    pub translation: Vec2,
    /// The z and w of its rotation.
    pub rotation: Vec2,
    pub speeds: Speeds,
}

pub(super) fn speeds_of(velocity: &Velocity) -> Speeds {
    Speeds { linear: velocity.linear, angular: velocity.angular }
}

impl WrittenValues {
    #[inline]
    pub fn of(transform: &Transform, speeds: Speeds) -> Self {
        let rotation = Vec2::new(transform.rotation.z, transform.rotation.w);
        Self { translation: transform.translation.xy(), rotation, speeds }
    }

    pub fn has_pose_of(&self, transform: &Transform) -> bool {
        let other = Self::of(transform, self.speeds);
        (self.translation, self.rotation) == (other.translation, other.rotation)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct ColliderPose {
    /// Where a body's colliders have it, and how far they reach.
    pub pose: Pose,
    pub radius: f32,
    /// How much farther they may move within their boxes in Rapier's tree.
    pub room: f32,
}

/// What only some bodies need.
#[derive(Clone, Copy, Default)]
pub(super) struct BodyExtras {
    /// Its poses before and after the last step, for interpolation.
    pub earlier: Pose,
    pub latest: Pose,
    pub is_child: bool,
}

impl ParkingState {
    pub(super) fn record(&self, id: ParkedId) -> Option<&ParkingRecord> {
        self.records.get(id)?.as_ref()
    }

    pub(super) fn record_mut(&mut self, id: ParkedId) -> Option<&mut ParkingRecord> {
        self.records.get_mut(id)?.as_mut()
    }

    /// Whether nothing is parked, and nothing is left over from a prop that was.
    pub(super) fn is_unused(&self) -> bool {
        self.contexts.is_empty()
            && self.owners.is_empty()
            && self.returning.is_empty()
            && self.suspended_joints.is_empty()
            && self.mirrored.is_empty()
            && self.interpolated.is_empty()
            && self.unlisted.is_empty()
    }

    /// Whether this body has woken, and Rapier has yet to take it back with its colliders and joints.
    pub fn is_returning(&self, world: &World, body: Entity) -> bool {
        let place = world.get::<RapierContextEntityLink>(body).zip(world.get::<RapierRigidBodyHandle>(body));
        place.is_some_and(|(context, handle)| self.returning.contains(&(context.0, handle.0)))
    }

    pub fn has_stepped(&self) -> bool {
        self.stepped && self.pace.elapsed > 0.0
    }

    /// Says that a prop's states have been set, and did not get there by moving.
    pub fn teleported(&mut self, id: ParkedId) {
        if let Some(record) = self.record_mut(id) {
            record.slack = 0.0;
            record.lag = f32::INFINITY;
        }
    }

    /// How far the colliders of one of a prop's bodies reach.
    pub fn radius(&self, body: usize) -> f32 {
        self.collider_poses[body].radius
    }
}

/// For each parked prop, a box that it stays in until its surroundings are looked at again.
#[derive(Default)]
pub(super) struct RoamingBoxes {
    boxes: Vec<Option<Aabb>>,
    count: usize,
    tree: Bvh,
    /// The edits since the tree was built. They only ever widen its nodes.
    edits: usize,
    /// How far around itself a prop looks. It is the same for all, so that two which could meet have
    /// each seen the other.
    pub range: Option<f32>,
}

impl RoamingBoxes {
    pub fn set(&mut self, id: ParkedId, bounds: Option<Aabb>) {
        self.boxes.resize(self.boxes.len().max(id + 1), None);
        self.count -= usize::from(self.boxes[id].is_some());
        self.boxes[id] = bounds.filter(|bounds| bounds.mins.is_finite() && bounds.maxs.is_finite());
        self.count += usize::from(self.boxes[id].is_some());
        self.edits += 1;
        let boxes = || self.boxes.iter().enumerate().filter_map(|(id, bounds)| Some((id, (*bounds)?)));
        // parry builds a tree of fewer than three leaves only if they are numbered from zero.
        if self.edits > MIN_EDITS + EDITS_PER_BOX * self.boxes.len() && self.count > 2 {
            self.tree = Bvh::from_iter(BvhBuildStrategy::Binned, boxes());
            self.edits = 0;
        } else if let Some(bounds) = self.boxes[id] {
            self.tree.insert(bounds, id as u32);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn meeting<'a>(&'a self, bounds: &'a Aabb) -> impl Iterator<Item = ParkedId> {
        self.tree.intersect_aabb(bounds).map(|id| id as usize).filter(|&id| self.boxes[id].is_some())
    }
}
