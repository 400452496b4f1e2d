//! What is kept of each parked prop, on Avian's side.

use avian2d::prelude::*;
use bevy::ecs::change_detection::Tick;
use bevy::ecs::entity::{EntityHashMap, EntityHashSet};
use bevy::prelude::*;

use crate::avian2d::convert::{SolverSettings, is_same_rotation};
use crate::avian2d::joints::AnyJoint;
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::props::pacing::UsualStep;
use crate::props::parked::{Pace, ParkedId};

#[derive(Resource, Default)]
pub(in crate::avian2d) struct ParkingState {
    /// By parked prop.
    pub(super) records: Vec<Option<ParkingRecord>>,
    /// Beside `Parked::states`.
    pub(super) bodies: Vec<ParkedBody>,
    /// The prop that each parked body, collider and joint is part of.
    pub(super) owners: EntityHashMap<ParkedId>,
    /// Gravity and the solver's settings, as the parked props know them.
    pub(super) settings: Option<(Vec2, SolverSettings)>,
    /// What `Forces` applied to awake bodies in this step. Avian forgets it when the step ends.
    pub(super) applied: EntityHashMap<Force>,
    /// The kinematic bodies that have been seen with a velocity.
    pub(super) moved_by_velocity: EntityHashSet,
    pub(super) awake_bodies: usize,
    /// Whether the game solves constraints that are not in Avian's graph of joints, and so may act on any body.
    pub has_unknown_constraints: bool,
    /// The entities that have come by a marker of ours without being parked.
    pub(super) copies: Vec<Entity>,
    /// `Some` while Avian improves a copy of its tree, and would lose a collider that went into it. These are the
    /// colliders that must wait, each with its room.
    pub(super) held_back: Option<Vec<(Entity, f32)>>,
    /// Whether any fixed body may have moved, changed or gone since the last step.
    pub(super) must_check_fixed_anchors: bool,
    /// The same for the decorative props, which look after the step.
    pub(super) must_check_decor_anchors: bool,
    /// Set while components are put on or taken off here, so that it is not taken for the game's doing.
    pub(super) is_own_edit: bool,
    /// When edits were last looked for, and when poses were last written.
    pub(super) last_scan: Tick,
    pub(super) last_write: Tick,
    pub(super) usual_step: UsualStep,
    pub(super) pace: Pace,
}

pub(super) struct ParkingRecord {
    pub bodies: Vec<Entity>,
    /// As they were parked, in the order of solving.
    pub joints: Vec<(Entity, AnyJoint)>,
    pub colliders: Vec<ParkedCollider>,
    /// Where each is: the first in the world, and the rest from it.
    pub anchors: Vec<(Entity, Mobility, Pose)>,
    /// Whether others still meet its colliders.
    pub is_solid: bool,
    /// The entities that were given `ColliderDisabled` here, and not by the game.
    pub hidden: Vec<Entity>,
    /// The bodies that were given `SleepingDisabled` here. Their islands would otherwise fall asleep,
    /// and waking from that would put them back into the solver.
    pub kept_awake: Vec<Entity>,
    pub is_resting: bool,
    /// If it is not solid: how far it may move before the fixed world is looked at again.
    pub slack: f32,
    /// The box that it stays in until then.
    pub bounds: ColliderAabb,
    /// The fixed collider that leaves it the least room.
    pub nearest: Option<Entity>,
    /// That look comes on a timer too, where something fixed is near enough to creep up.
    pub ticks_to_look: u32,
}

pub(super) struct ParkedCollider {
    pub entity: Entity,
    /// Which of the prop's bodies it is on, and where.
    pub body: usize,
    pub offset: Pose,
    pub is_solid: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct ParkedBody {
    /// What its components were last set to. If they differ from this, the game has edited them.
    pub written: BodyState,
    /// How far its position may be off that, on its way through the `Transform` of a child.
    pub rounding: f32,
    /// Whether they are yet to be set to its state.
    pub is_behind: bool,
    /// Where its box in Avian's tree has it, how far it reaches, and how far it may be off.
    pub box_pose: Pose,
    pub radius: f32,
    pub lag: f32,
    /// Its size when it was parked.
    pub scale: Vec3,
    /// Games often write these without changing them.
    pub linear_damping: f32,
    pub angular_damping: f32,
    pub gravity_scale: f32,
}

impl ParkedBody {
    pub fn has_other_pose(&self, position: &Position, rotation: &Rotation) -> bool {
        self.written.pose.position.distance(position.0) > self.rounding
            || !is_same_rotation(rotation, self.written.pose.turn)
    }
}

impl ParkingState {
    pub fn mobility(&self, world: &World, anchor: Entity) -> Option<Mobility> {
        Some(match world.get(anchor)? {
            RigidBody::Static => Mobility::Fixed,
            RigidBody::Kinematic if !self.moved_by_velocity.contains(&anchor) => Mobility::ByPosition,
            _ => Mobility::ByVelocity,
        })
    }

    pub(super) fn record(&self, id: ParkedId) -> Option<&ParkingRecord> {
        self.records.get(id)?.as_ref()
    }

    /// Lets `work` change components without it counting as an edit.
    pub(super) fn quietly(world: &mut World, work: impl FnOnce(&mut World)) {
        world.resource_mut::<Self>().is_own_edit = true;
        work(world);
        world.flush();
        world.resource_mut::<Self>().is_own_edit = false;
    }
}
