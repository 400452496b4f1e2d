//! Parks a prop, and wakes it.

use avian2d::dynamics::solver::islands::BodyIslandNode;
use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::prelude::*;
use bevy::ecs::entity_disabling::Disabled;
use bevy::prelude::*;

use super::forces::observe;
use super::markers::{LentColliderDisabled, LentSleepingDisabled, enable_collider};
use super::state::{ParkedBody, ParkedCollider, ParkingRecord, ParkingState};
use super::surroundings::look_around;
use crate::avian2d::convert::{Attached, is_same_rotation, rotation_of, solver_settings, state_of};
use crate::avian2d::joints::{AnyJoint, SolverData};
use crate::avian2d::survey::{contact, joints_of};
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::{BodyState, Pose};
use crate::props::engine::Observation;
use crate::props::parked::{
    COLLIDER_LAG, Hindrance, MARGINS_TO_SWAP, Parked, ParkedId, ParkedProp, Part, ROUNDING, Speeds,
    WhileSwapped,
};
use crate::props::survey::Members;
use crate::props::swap;
use crate::surrogate::{Announcements, Reason};

/// A box may lag by this share of its body's radius, since Avian takes a shape's pose from `Position`.
const BOX_LAG: f32 = 0.3;
/// A new box counts as this many lags off, so that it is set again as soon as its body moves.
const STALE_BOX: f32 = 4.0;
/// A collider goes back into Avian's tree with room for so many margins, which covers its first step.
const MARGINS_IN_BOX: f32 = 2.0;

pub(in crate::avian2d) fn park(
    world: &mut World,
    members: &Members,
    mut prop: ParkedProp,
) -> Result<ParkedId, Hindrance> {
    let mut observation = Observation::default();
    observe(world, members, &mut observation).ok_or(Reason::Disturbed)?;
    let mut record = ParkingRecord::of(world, members, &prop, observation.anchor).ok_or(Reason::Disturbed)?;
    let body =
        |(&entity, &state): (&Entity, &BodyState)| ParkedBody::of(world, entity, state, prop.tolerance);
    let bodies: Vec<ParkedBody> = members.bodies.iter().zip(&observation.states).map(body).collect();
    let fastest = bodies.iter().map(|body| body.written.speed(body.radius)).fold(0.0, f32::max);
    prop.anchor = observation.anchor;
    prop.travel = fastest * world.resource::<ParkingState>().pace.elapsed;
    if !prop.is_decorative() {
        if !record.is_solid {
            look_around(world, &mut record, &prop, &observation.states);
        }
        let nearest = record.nearest.filter(|_| record.slack < MARGINS_TO_SWAP * prop.margin());
        if let Some(collider) = nearest.or_else(|| contact(world, &members.bodies)) {
            return Err(Hindrance { reason: Reason::Contact, collider: Some(collider) });
        }
    }
    let id = world.resource_mut::<Parked>().insert(prop, &observation.states, &observation.forces);
    let places = world.resource::<Parked>().props[id].bodies.clone();
    ParkingState::quietly(world, |world| record.leave(world, id, places.start));
    let settings = (world.resource::<Gravity>().0, solver_settings(world));
    let parking = &mut *world.resource_mut::<ParkingState>();
    parking.bodies.resize(parking.bodies.len().max(places.end), default());
    parking.bodies[places].copy_from_slice(&bodies);
    parking.owners.extend(record.parts().map(|part| (part, id)));
    parking.records.resize_with(parking.records.len().max(id + 1), || None);
    parking.records[id] = Some(record);
    parking.settings = Some(settings);
    show_rest(world, id);
    Ok(id)
}

impl ParkedBody {
    fn of(world: &World, entity: Entity, written: BodyState, tolerance: f32) -> Self {
        let radius = Attached::all_on(world, entity).map(|own| own.reach()).fold(0.0, f32::max);
        let lag = (COLLIDER_LAG * tolerance).max(BOX_LAG * radius);
        Self {
            written,
            rounding: ROUNDING * tolerance,
            is_behind: false,
            box_pose: Pose { position: written.pose.position + STALE_BOX * lag, ..written.pose },
            radius,
            lag,
            scale: world.get::<GlobalTransform>(entity).map_or(Vec3::ONE, GlobalTransform::scale),
            linear_damping: world.get::<LinearDamping>(entity).map_or(0.0, |damping| damping.0),
            angular_damping: world.get::<AngularDamping>(entity).map_or(0.0, |damping| damping.0),
            gravity_scale: world.get::<GravityScale>(entity).map_or(1.0, |scale| scale.0),
        }
    }
}

impl ParkingRecord {
    fn of(world: &World, members: &Members, prop: &ParkedProp, first_anchor: Pose) -> Option<Self> {
        let parking = world.resource::<ParkingState>();
        let joint = |entity: Entity| Some((entity, AnyJoint::on(world.get_entity(entity).ok()?)?));
        let colliders = members.bodies.iter().enumerate().flat_map(|(body, &entity)| {
            let parked = move |own: Attached| ParkedCollider {
                entity: own.entity.id(),
                body,
                offset: own.offset,
                is_solid: own.is_solid(),
            };
            Attached::all_on(world, entity).map(parked)
        });
        let anchor = |&entity: &Entity| {
            let mobility = parking.mobility(world, entity)?;
            Some((entity, mobility, first_anchor.inverse().then(state_of(world.entity(entity))?.pose)))
        };
        let record = Self {
            bodies: members.bodies.clone(),
            joints: joints_of(world, &members.bodies).into_iter().map(joint).collect::<Option<_>>()?,
            colliders: colliders.collect(),
            anchors: members.anchors.iter().map(anchor).collect::<Option<_>>()?,
            is_solid: prop.mode == WhileSwapped::Collidable,
            hidden: Vec::new(),
            kept_awake: Vec::new(),
            is_resting: prop.resting,
            slack: f32::INFINITY,
            bounds: default(),
            nearest: None,
            ticks_to_look: 0,
        };
        let is_free = record.parts().all(|part| !parking.owners.contains_key(&part));
        is_free.then_some(record)
    }

    /// A collider on a body itself comes twice.
    fn parts(&self) -> impl Iterator<Item = Entity> {
        let joints = self.joints.iter().map(|(joint, _)| *joint);
        let colliders = self.colliders.iter().map(|own| own.entity);
        self.bodies.iter().copied().chain(joints).chain(colliders)
    }

    fn leave(&mut self, world: &mut World, id: ParkedId, first: usize) {
        for part in self.parts() {
            let body = self.bodies.iter().position(|&body| body == part).map(|body| first + body);
            world.entity_mut(part).insert(Part::new(id, body));
        }
        let fixed = self.anchors.iter().filter(|(_, mobility, _)| *mobility == Mobility::Fixed);
        fixed.for_each(|&(anchor, ..)| _ = world.entity_mut(anchor).insert_if_new(Part::AWAKE));
        self.bodies.iter().for_each(|&body| _ = world.entity_mut(body).remove::<SolverBody>());
        self.joints.iter().for_each(|&(joint, _)| _ = world.entity_mut(joint).remove::<SolverData>());
        self.hidden.extend(self.colliders.iter().filter(|_| !self.is_solid).map(|own| own.entity));
        self.hidden.iter().for_each(|&collider| {
            _ = world.entity_mut(collider).insert((ColliderDisabled, LentColliderDisabled))
        });
    }
}

/// A resting prop's island may fall asleep, since a game may wait for that. A moving one's may not.
pub(super) fn show_rest(world: &mut World, id: ParkedId) {
    let Some(mut record) = world.resource_mut::<ParkingState>().records[id].take() else { return };
    ParkingState::quietly(world, |world| {
        if record.is_resting {
            return let_sleep(world, &std::mem::take(&mut record.kept_awake));
        }
        // Bodies that have been disabled are each an island, whatever joins them.
        let mut firsts = record.bodies.clone();
        firsts.dedup_by_key(|body| world.get::<BodyIslandNode>(*body).map(|node| node.island_id()));
        let mut has_slept = false;
        for first in firsts {
            let Ok(mut first) = world.get_entity_mut(first) else { continue };
            if !first.contains::<SleepingDisabled>() {
                record.kept_awake.push(first.insert((SleepingDisabled, LentSleepingDisabled)).id());
            }
            has_slept |= first.take::<Sleeping>().is_some();
        }
        if has_slept {
            world.flush();
            record.bodies.iter().for_each(|&body| {
                if let Ok(mut body) = world.get_entity_mut(body) {
                    body.remove::<SolverBody>();
                }
            });
        }
    });
    world.resource_mut::<ParkingState>().records[id] = Some(record);
}

fn let_sleep(world: &mut World, kept_awake: &[Entity]) {
    for &body in kept_awake {
        _ = world
            .get_entity_mut(body)
            .map(|mut body| _ = body.remove::<(SleepingDisabled, LentSleepingDisabled)>());
    }
}

pub(super) fn wake_queued(world: &mut World) {
    if world.resource::<Parked>().to_wake.is_empty() {
        return;
    }
    swap::catch_up(world);
    for (id, reason) in std::mem::take(&mut world.resource_mut::<Parked>().to_wake) {
        let Some(prop) = world.resource_mut::<Parked>().remove(id) else { continue };
        let parking = &mut *world.resource_mut::<ParkingState>();
        let Some(record) = parking.records[id].take() else { continue };
        record.parts().for_each(|part| _ = parking.owners.remove(&part));
        ParkingState::quietly(world, |world| come_back(world, &record, &prop));
        (prop.on_wake)(world, id, &prop, reason);
    }
    Announcements::trigger(world);
}

fn come_back(world: &mut World, record: &ParkingRecord, prop: &ParkedProp) {
    let mut edit = |entity: Entity, edit: &dyn Fn(&mut EntityWorldMut)| {
        world.get_entity_mut(entity).iter_mut().for_each(edit)
    };
    record.parts().for_each(|part| {
        edit(part, &|part| part.get_mut::<Part>().into_iter().for_each(|mut part| *part = Part::AWAKE))
    });
    record.joints.iter().for_each(|&(joint, _)| edit(joint, &AnyJoint::restore_solver_data));
    let_sleep(world, &record.kept_awake);
    for (&entity, place) in record.bodies.iter().zip(prop.bodies.clone()) {
        if !record.is_resting && world.get::<Sleeping>(entity).is_some() {
            // The game has put it to sleep as it shows, and any write would wake it.
            continue;
        }
        let parked = world.resource::<ParkingState>().bodies[place];
        let state = world.resource::<Parked>().states[place];
        world.get_entity_mut(entity).iter_mut().for_each(|body| hand_over(body, &parked, state));
    }
    if record.bodies.iter().any(|&body| world.get::<RigidBodyDisabled>(body).is_some()) {
        record.joints.iter().for_each(|&(joint, _)| AnyJoint::prepare_solver_data(world, joint));
    }
    for own in record.colliders.iter().filter(|own| record.hidden.contains(&own.entity)) {
        let pose = world
            .get_entity(record.bodies[own.body])
            .ok()
            .and_then(state_of)
            .map(|state| state.pose.then(own.offset));
        if let Ok(entity) = world.get_entity_mut(own.entity) {
            enable_collider(entity, pose, MARGINS_IN_BOX * prop.margin());
        }
    }
}

/// Gives a body the state that it has come to, but for what the game has set.
fn hand_over(body: &mut EntityWorldMut, parked: &ParkedBody, state: BodyState) {
    let written = parked.written;
    let motion = body
        .get_components_mut::<(&mut Position, &mut Rotation, &mut LinearVelocity, &mut AngularVelocity)>();
    if let Ok((mut position, mut rotation, mut linear, mut angular)) = motion {
        if position.0.distance(written.pose.position) <= parked.rounding {
            position.0 = state.pose.position;
        }
        if is_same_rotation(&rotation, written.pose.turn) {
            *rotation = rotation_of(state.pose.turn);
        }
        let state = Speeds::of(&written).overwritten(Speeds { linear: linear.0, angular: angular.0 }, state);
        linear.0 = state.linear;
        angular.0 = state.angular;
    }
    body.remove::<Sleeping>();
    let is_moving = body.get::<RigidBody>().is_some_and(|kind| !kind.is_static());
    if is_moving && !body.contains::<RigidBodyDisabled>() && !body.contains::<Disabled>() {
        body.insert_if_new((
            SolverBody::default(),
            avian2d::dynamics::solver::solver_body::SolverBodyInertia::default(),
        ));
    }
    if let Some(mut timer) = body.get_mut::<SleepTimer>() {
        timer.0 = 0.0;
    }
}
