//! Parks a prop.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::edits::has_unread_motion;
use super::joints::ParkedJoint;
use super::links;
use super::shadow::{Shadow, Shown};
use super::state::{
    BodyExtras, ColliderPose, ParkedCollider, ParkedContext, ParkingRecord, ParkingState, WrittenValues,
    speeds_of,
};
use super::touch::{Clearance, ClearanceQuery, OWN_SHARE, colliders_of, travel_of};
use crate::mechanism::plane::{BodyState, Force, Pose, Turn};
use crate::props::parked::{
    Hindrance, MARGINS_IN_RANGE, MARGINS_TO_SWAP, Parked, ParkedId, ParkedProp, Part, Speeds, WhileSwapped,
};
use crate::props::survey::Members;
use crate::props::within::audit::MOVING_SAVING;
use crate::rapier::convert::{ContextSets, entity_of, force_on, pose_of, state_of, substeps_of};
use crate::rapier::survey::reach;
use crate::surrogate::Reason;

/// A prop counts as this many tolerances long at least, so that one with tiny colliders still looks around.
const MIN_SIZE: f32 = 16.0;
/// The range that all props share is shortened for one that is this many times smaller, which would see too much.
const MAX_SIZES_IN_RANGE: f32 = 4.0;

/// A prop that is ready to be parked.
struct ReadyToPark {
    record: ParkingRecord,
    states: Vec<BodyState>,
    forces: Vec<Force>,
    radii: Vec<f32>,
    shadows: Vec<(Shadow, Shown)>,
    clearance: Clearance,
    range: f32,
}

/// From now on the prop's edits are watched and its states are ours. Rapier lets go of it at its next
/// step, and its entities are unlinked once Rapier has written to them.
///
/// If `is_replaced`, its owner is about to set all its states, so what the game last wrote to them is not missed.
pub(in crate::rapier) fn park(
    world: &mut World,
    members: &Members,
    mut prop: ParkedProp,
    is_replaced: bool,
) -> Result<ParkedId, Hindrance> {
    if !is_replaced && has_unread_motion(world, members, prop.tolerance) {
        return Err(Reason::Disturbed.into());
    }
    let arrival = ReadyToPark::of(world, members, &mut prop).ok_or(Reason::Disturbed)?;
    let margin = prop.margin();
    if arrival.clearance.slack < MARGINS_TO_SWAP * margin {
        return Err(Hindrance { reason: Reason::Contact, collider: arrival.clearance.nearest });
    }
    let ReadyToPark { record, states, forces, radii, shadows, clearance, range } = arrival;
    let is_watched = record.is_solid && !prop.marks.is_empty();
    if is_watched && !can_pay_among(&prop, states.len(), clearance.loose, clearance.slack) {
        return Err(Reason::TooCostly.into());
    }
    let id = world.resource_mut::<Parked>().insert(prop, &states, &forces);
    let first = world.resource::<Parked>().props[id].bodies.start;
    for (index, &(entity, _)) in record.parts.iter().enumerate() {
        world.entity_mut(entity).insert(Part::new(id, (index < states.len()).then_some(first + index)));
    }
    for (index, (state, radius)) in states.iter().zip(radii).enumerate() {
        let (entity, transform) = &record.parts[index];
        let entity = world.entity(*entity);
        let written = WrittenValues::of(transform, entity.get().map_or(Speeds::UNKNOWN, speeds_of));
        let is_child = entity.contains::<ChildOf>();
        let mut parking = world.resource_mut::<ParkingState>();
        parking.note_body(first + index, state, radius, written, is_child);
        parking.shadows[first + index] = shadows[index].0;
        parking.shown[first + index] = shadows[index].1;
    }
    let sets = ContextSets::of(world, record.context).ok_or(Reason::Disturbed)?;
    let context = ParkedContext::of(sets, substeps_of(*world.resource()));

    let parking = &mut *world.resource_mut::<ParkingState>();
    if !parking.contexts.iter().any(|known| known.entity == context.entity) {
        parking.contexts.push(context);
    }
    if clearance.bounds.is_some() && parking.roaming.range.replace(range).is_some_and(|known| known != range)
    {
        parking
            .records
            .iter_mut()
            .flatten()
            .for_each(|record| record.slack = record.slack.min(OWN_SHARE * range));
    }
    parking.props_hanging_from_linked += usize::from(record.hangs_from_linked());
    parking.owners.extend(record.parts.iter().map(|&(entity, _)| (entity, id)));
    parking.records.resize_with(parking.records.len().max(id + 1), || None);
    parking.records[id] = Some(record);
    parking.note_clearance(id, &clearance, margin);
    parking.arrivals.push(id);
    parking.leaving.push(id);
    Ok(id)
}

/// Whether a prop could pay while it looks at so many loose colliders each time that it has used up its slack.
fn can_pay_among(prop: &ParkedProp, bodies: usize, neighbours: usize, slack: f32) -> bool {
    /// For each neighbour and look. It allows for their looks at this one, and for the wakes of those that come too near.
    const NEIGHBOUR_COST: f32 = 3.0;
    /// In tolerances a tick. A prop that is awake may be at a turning point.
    const MIN_TRAVEL: f32 = 0.25;
    let travel = prop.travel.max(MIN_TRAVEL * prop.tolerance);
    prop.resting || NEIGHBOUR_COST * neighbours as f32 * travel <= MOVING_SAVING * bodies as f32 * slack
}

impl ParkingState {
    fn note_body(
        &mut self,
        body: usize,
        state: &BodyState,
        radius: f32,
        written: WrittenValues,
        is_child: bool,
    ) {
        self.written.resize(self.written.len().max(body + 1), default());
        self.collider_poses.resize(self.written.len(), default());
        self.extras.resize(self.written.len(), default());
        self.shadows.resize(self.written.len(), default());
        self.shown.resize(self.written.len(), default());
        self.is_behind.resize(self.written.len(), false);
        // Only interpolation needs it, and a step back is near enough.
        let pose = state.pose;
        let step = self.pace.step;
        let earlier = Pose {
            position: pose.position - state.linear * step,
            turn: pose.turn.then(Turn::by(-state.angular * step)),
        };
        self.written[body] = written;
        self.collider_poses[body] = ColliderPose { pose, radius, room: 0.0 };
        self.extras[body] = BodyExtras { earlier, latest: pose, is_child };
        self.is_behind[body] = false;
    }
}

impl ReadyToPark {
    fn of(world: &World, members: &Members, prop: &mut ParkedProp) -> Option<Self> {
        let parking = world.resource::<ParkingState>();
        let parked = world.resource::<Parked>();
        let sets = ContextSets::of(world, members.world)?;
        if !parking.in_step.contains(&members.world) {
            return None;
        }
        let bodies: Vec<_> =
            members.bodies.iter().map(|&body| sets.body(world, body)).collect::<Option<_>>()?;
        if parking.is_returning(world, *members.bodies.first()?) {
            return None;
        }
        let states: Vec<_> = bodies.iter().map(|(_, body)| state_of(body)).collect();
        let colliders = colliders_of(sets, bodies.iter().map(|(_, body)| *body));
        prop.is_bare &= colliders.is_empty();
        let mut radii = vec![0.0_f32; bodies.len()];
        colliders
            .iter()
            .for_each(|own| radii[own.body] = radii[own.body].max(reach(&sets.colliders[own.handle])));
        prop.travel =
            if prop.resting { 0.0 } else { travel_of(sets, &colliders, &states, parking.pace.elapsed) };

        // About the size of the smallest prop.
        let size = (2.0 * radii.iter().sum::<f32>()).max(MIN_SIZE * prop.tolerance);
        let range = parking.roaming.range.filter(|&known| known < MAX_SIZES_IN_RANGE * size).unwrap_or(size);
        let clearance = ClearanceQuery { parking, parked, sets }.around(
            if prop.is_decorative() { &[] } else { &colliders },
            &states,
            range.max(MARGINS_IN_RANGE * prop.margin()),
            false,
        );
        let mut record = ParkingRecord::of(world, sets, members, prop, colliders)?;
        prop.anchor = record.take_anchors(world, sets, members)?;
        let forces = bodies.iter().map(|(_, body)| force_on(body)).collect();
        let shadow = |((_, body), state): (&(_, &raw::RigidBody), &BodyState)| {
            (Shadow { pose: state.pose, speeds: Speeds::of(state), mass: body.mass() }, Shown::of(body))
        };
        let shadows = bodies.iter().zip(&states).map(shadow).collect();
        record.weight = bodies.iter().map(|(_, body)| body.mass() * body.gravity_scale()).sum();
        record.parts.iter().all(|(part, _)| !parking.owners.contains_key(part)).then_some(Self {
            record,
            states,
            forces,
            radii,
            shadows,
            clearance,
            range,
        })
    }
}

/// The bodies, and then their colliders and joints, and whatever lies between those and the bodies.
fn parts_of(world: &World, sets: ContextSets, members: &Members) -> Option<Vec<(Entity, Transform)>> {
    fn descend(world: &World, entity: Entity, parts: &mut Vec<Entity>) -> bool {
        let mut holds_a_part = false;
        for &child in world.get::<Children>(entity).map_or(&[][..], |children| children) {
            let Some(child) = world.get_entity(child).ok().filter(|child| !child.contains::<RigidBody>())
            else {
                continue;
            };
            if descend(world, child.id(), parts)
                || child.contains::<Collider>()
                || child.contains::<ImpulseJoint>()
            {
                parts.push(child.id());
                holds_a_part = true;
            }
        }
        holds_a_part
    }
    let mut parts = members.bodies.clone();
    for &body in &members.bodies {
        descend(world, body, &mut parts);
        // One that has been given another parent since is still this body's.
        for &collider in sets.body(world, body)?.1.colliders() {
            let entity = entity_of(sets.colliders.get(collider)?.user_data);
            parts.extend((entity != body && !parts.contains(&entity)).then_some(entity));
        }
    }
    let with_transform = |part: Entity| {
        let entity = world.get_entity(part).ok()?;
        // Rapier has yet to see it, or has yet to see it go.
        let is_settled = entity.contains::<Collider>() == entity.contains::<RapierColliderHandle>()
            && entity.contains::<ImpulseJoint>() == entity.contains::<RapierImpulseJointHandle>()
            && entity.contains::<RigidBody>() == entity.contains::<RapierRigidBodyHandle>();
        is_settled.then(|| (part, entity.get().copied().unwrap_or_default()))
    };
    parts.into_iter().map(with_transform).collect()
}

impl ParkingRecord {
    fn of(
        world: &World,
        sets: ContextSets,
        members: &Members,
        prop: &ParkedProp,
        colliders: Vec<ParkedCollider>,
    ) -> Option<Self> {
        let parents = members.bodies.iter().filter_map(|&body| Some(world.get::<ChildOf>(body)?.parent()));
        let mut parent_transforms: Vec<_> =
            parents.filter_map(|parent| Some((parent, *world.get(parent)?))).collect();
        parent_transforms.dedup();
        let with_handle = |&body: &Entity| Some((body, sets.body(world, body)?.0));
        let bodies: Vec<_> = members.bodies.iter().map(with_handle).collect::<Option<_>>()?;
        Some(Self {
            context: members.world,
            joints: if prop.marks.is_empty() { Vec::new() } else { ParkedJoint::all_of(sets, &bodies) },
            bodies,
            weight: 0.0,
            peak_load: 0.0,
            is_quiet: false,
            is_behind: false,
            mass: members.bodies.iter().filter_map(|&body| Some(sets.body(world, body)?.1.mass())).sum(),
            colliders,
            parts: parts_of(world, sets, members)?,
            anchors: Vec::new(),
            own_anchors: 0,
            parent_scale: parent_transforms
                .first()
                .map_or(1.0, |(_, parent): &(_, GlobalTransform)| parent.scale().y),
            parent_transforms,
            is_solid: prop.mode == WhileSwapped::Collidable,
            shows_sleep: prop.resting,
            near_sensor: true,
            newly_near_sensor: false,
            slack: 0.0,
            room_from_movers: f32::INFINITY,
            nearest_mover: None,
            lag: 0.0,
        })
    }

    /// Even a fixed body costs bevy_rapier time, so anchors that serve nothing else are parked too.
    /// Returns the pose of the first.
    fn take_anchors(&mut self, world: &World, sets: ContextSets, members: &Members) -> Option<Pose> {
        let anchors: Vec<_> =
            members.anchors.iter().map(|&anchor| sets.body(world, anchor)).collect::<Option<_>>()?;
        let first = anchors.first().map_or(Pose::ORIGIN, |(_, body)| pose_of(body.position()));
        let is_own = |(&entity, &(handle, body)): (&Entity, &(raw::RigidBodyHandle, &raw::RigidBody))| {
            let is_ours =
                |end: raw::RigidBodyHandle| end == handle || self.bodies.iter().any(|&(_, own)| own == end);
            let entity = world.entity(entity);
            body.is_fixed()
                && body.colliders().is_empty()
                && entity.contains::<RapierContextEntityLink>()
                && !(entity.contains::<ChildOf>() || entity.contains::<Children>())
                && sets
                    .joints
                    .impulse_joints
                    .attached_joints(handle)
                    .all(|(first, second, ..)| is_ours(first) && is_ours(second))
        };
        if members.anchors.iter().zip(&anchors).all(is_own) {
            self.own_anchors = anchors.len();
            self.parts.extend(
                members
                    .anchors
                    .iter()
                    .map(|&anchor| (anchor, world.get(anchor).copied().unwrap_or_default())),
            );
        } else {
            let known = |(index, &(handle, body)): (usize, &(raw::RigidBodyHandle, &raw::RigidBody))| {
                (
                    handle,
                    body.body_type(),
                    if index == 0 { first } else { first.inverse().then(pose_of(body.position())) },
                )
            };
            self.anchors = anchors.iter().enumerate().map(known).collect();
        }
        Some(first)
    }

    pub fn unlinked_bodies(&self) -> usize {
        self.bodies.len() + self.own_anchors
    }
}

pub(super) fn is_in_rapier(part: &EntityWorldMut) -> bool {
    part.contains::<RapierRigidBodyHandle>()
        || part.contains::<RapierColliderHandle>()
        || part.contains::<RapierImpulseJointHandle>()
}

pub(super) fn unlink_arrivals(world: &mut World) {
    for id in std::mem::take(&mut world.resource_mut::<ParkingState>().arrivals) {
        let Some(record) = world.resource_mut::<ParkingState>().records[id].take() else { continue };
        for &(part, _) in &record.parts {
            world.get_entity_mut(part).into_iter().filter(is_in_rapier).for_each(links::unlink);
        }
        let mut parking = world.resource_mut::<ParkingState>();
        parking.unlinked_bodies += record.unlinked_bodies();
        parking.records[id] = Some(record);
    }
}
