//! Parks a prop, and wakes it.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::leaving::{edit_sets, finish_leaving};
use super::posing::{local_pose, show_sleep};
use super::state::{Extras, ParkingRecord, ParkingState, Placed, Shown};
use super::touch::{Clearance, ClearanceQuery, colliders_of, travel_of};
use crate::props::parked::{Parked, ParkedId, ParkedProp, Part, WhileSwapped};
use crate::props::plane::{BodyState, Force, Pose, Turn};
use crate::props::survey::Members;
use crate::props::swap;
use crate::rapier::convert::{
    Sets, entity_of, force_on, pose_of, raw_pose, set_force, solver_settings, state_of, substeps_of,
};
use crate::rapier::survey::reach;
use crate::surrogate::{Announcements, Reason};

/// A prop that is ready to be parked.
struct Arrival {
    record: ParkingRecord,
    states: Vec<BodyState>,
    forces: Vec<Force>,
    radii: Vec<f32>,
    clearance: Clearance,
    range: f32,
}

/// From now on the prop's edits are watched and its states are ours. Rapier lets go of it at its next
/// step, and its entities are unlinked once Rapier has written to them.
pub(in crate::rapier) fn park(
    world: &mut World,
    members: &Members,
    mut prop: ParkedProp,
) -> Result<ParkedId, Reason> {
    let arrival = Arrival::of(world, members, &mut prop).ok_or(Reason::Disturbed)?;
    let margin = prop.margin();
    if arrival.clearance.slack < 2.0 * margin {
        return Err(Reason::Contact);
    }
    let Arrival { record, states, forces, radii, clearance, range } = arrival;
    let id = world.resource_mut::<Parked>().insert(prop, &states, &forces);
    let first = world.resource::<Parked>().props[id].bodies.start;
    let mut shown = Vec::new();
    for (index, &(entity, transform)) in record.parts.iter().enumerate() {
        let (mut entity, body) = (world.entity_mut(entity), (index < states.len()).then_some(first + index));
        shown.extend(body.map(|_| {
            (Shown::of(&transform, entity.get().copied().unwrap_or_default()), entity.contains::<ChildOf>())
        }));
        entity.insert(Part::new(id, body));
    }
    let sets = Sets::of(world, record.context).ok_or(Reason::Disturbed)?;
    let context = (
        record.context,
        sets.configuration.gravity,
        solver_settings(substeps_of(*world.resource()), &sets.simulation.integration_parameters),
    );

    let parking = &mut *world.resource_mut::<ParkingState>();
    parking.shown.resize(parking.shown.len().max(first + states.len()), default());
    parking.placed.resize(parking.shown.len(), default());
    parking.extras.resize(parking.shown.len(), default());
    parking.behind.resize(parking.shown.len(), false);
    for (index, (state, radius)) in states.iter().zip(radii).enumerate() {
        let ((shown, is_child), pose) = (shown[index], state.pose);
        // Only interpolation needs it, and a step back is near enough.
        let earlier = Pose {
            position: pose.position - state.linear * parking.pace.step,
            turn: pose.turn.then(Turn::by(-state.angular * parking.pace.step)),
        };
        parking.shown[first + index] = shown;
        parking.placed[first + index] = Placed { pose, radius, room: 0.0 };
        parking.extras[first + index] = Extras { earlier, latest: pose, is_child };
        parking.behind[first + index] = false;
    }
    if !parking.contexts.iter().any(|known| known.0 == context.0) {
        parking.contexts.push(context);
    }
    if clearance.bounds.is_some() && parking.roaming.range.replace(range).is_some_and(|known| known != range)
    {
        parking.records.iter_mut().flatten().for_each(|record| record.slack = record.slack.min(0.5 * range));
    }
    parking.held_props += usize::from(record.is_held());
    parking.owners.extend(record.parts.iter().map(|&(entity, _)| (entity, id)));
    parking.records.resize_with(parking.records.len().max(id + 1), || None);
    parking.records[id] = Some(record);
    parking.note_clearance(id, &clearance, margin);
    parking.arrivals.push(id);
    parking.leaving.push(id);
    Ok(id)
}

impl Arrival {
    fn of(world: &World, members: &Members, prop: &mut ParkedProp) -> Option<Self> {
        let (parking, parked, sets) =
            (world.resource::<ParkingState>(), world.resource::<Parked>(), Sets::of(world, members.world)?);
        parking.in_step.contains(&members.world).then_some(())?;
        let bodies: Vec<_> =
            members.bodies.iter().map(|&body| sets.body(world, body)).collect::<Option<_>>()?;
        let is_returning =
            |&(handle, _): &(raw::RigidBodyHandle, _)| parking.returning.contains(&(members.world, handle));
        (!bodies.first().is_some_and(is_returning)).then_some(())?;
        let states: Vec<_> = bodies.iter().map(|(_, body)| state_of(body)).collect();
        let colliders = colliders_of(sets, bodies.iter().map(|(_, body)| *body));
        let mut radii = vec![0.0_f32; bodies.len()];
        colliders
            .iter()
            .for_each(|own| radii[own.body] = radii[own.body].max(reach(&sets.colliders[own.handle])));
        prop.travel =
            if prop.resting { 0.0 } else { travel_of(sets, &colliders, &states, parking.pace.elapsed) };

        // About the size of the smallest prop.
        let size = (2.0 * radii.iter().sum::<f32>()).max(16.0 * prop.tolerance);
        let range = parking.roaming.range.filter(|&known| known < 4.0 * size).unwrap_or(size);
        let clearance = ClearanceQuery { parking, parked, context: members.world, sets }.around(
            &colliders,
            &states,
            range.max(8.0 * prop.margin()),
            false,
        );
        let parent_of = |&body: &Entity| Some(world.get::<ChildOf>(body)?.parent());
        let mut carriers: Vec<_> = members
            .bodies
            .iter()
            .filter_map(parent_of)
            .filter_map(|parent| Some((parent, *world.get(parent)?)))
            .collect();
        carriers.dedup();
        let mut record = ParkingRecord {
            context: members.world,
            bodies: members.bodies.iter().copied().zip(bodies.iter().map(|(handle, _)| *handle)).collect(),
            colliders,
            parts: parts_of(world, sets, members)?,
            anchors: Vec::new(),
            own_anchors: 0,
            carriers,
            is_solid: prop.mode == WhileSwapped::Collidable,
            shows_sleep: prop.resting,
            is_heard: true,
            is_newly_heard: false,
            slack: 0.0,
            newcomer: f32::INFINITY,
            lag: 0.0,
        };
        prop.anchor = record.take_anchors(world, sets, members)?;
        let forces = bodies.iter().map(|(_, body)| force_on(body)).collect();
        record.parts.iter().all(|(part, _)| !parking.owners.contains_key(part)).then_some(Self {
            record,
            states,
            forces,
            radii,
            clearance,
            range,
        })
    }
}

/// The bodies, and then their colliders and joints, and whatever lies between those and the bodies.
fn parts_of(world: &World, sets: Sets, members: &Members) -> Option<Vec<(Entity, Transform)>> {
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
    /// Even a fixed body costs bevy_rapier time, so anchors that serve nothing else are parked too.
    /// Returns the pose of the first.
    fn take_anchors(&mut self, world: &World, sets: Sets, members: &Members) -> Option<Pose> {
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

    fn unlinked_bodies(&self) -> usize {
        self.bodies.len() + self.own_anchors
    }
}

fn is_in_rapier(part: &EntityWorldMut) -> bool {
    part.contains::<RapierRigidBodyHandle>()
        || part.contains::<RapierColliderHandle>()
        || part.contains::<RapierImpulseJointHandle>()
}

pub(super) fn unlink_arrivals(world: &mut World) {
    for id in std::mem::take(&mut world.resource_mut::<ParkingState>().arrivals) {
        let Some(record) = world.resource_mut::<ParkingState>().records[id].take() else { continue };
        for &(part, _) in &record.parts {
            world
                .get_entity_mut(part)
                .into_iter()
                .filter(is_in_rapier)
                .for_each(|mut part| _ = part.remove::<RapierContextEntityLink>());
        }
        let mut parking = world.resource_mut::<ParkingState>();
        parking.unlinked_bodies += record.unlinked_bodies();
        parking.records[id] = Some(record);
    }
}

pub(super) fn wake_queued(world: &mut World) {
    if world.resource::<Parked>().to_wake.is_empty() {
        return;
    }
    finish_leaving(world, false);
    swap::catch_up(world);
    world.resource::<ParkingState>().catch_up.inspect(|catch_up| catch_up(world));
    // Nothing is parked meanwhile, so an id that comes twice cannot be another prop's.
    for (id, reason) in std::mem::take(&mut world.resource_mut::<Parked>().to_wake) {
        wake(world, id, reason);
    }
    Announcements::trigger(world);
}

fn wake(world: &mut World, id: ParkedId, reason: Reason) {
    let Some(prop) = world.resource_mut::<Parked>().remove(id) else { return };
    let parking = &mut *world.resource_mut::<ParkingState>();
    let Some(mut record) = parking.records[id].take() else { return };
    if !parking.leaving.contains(&id) {
        parking.returning.extend(record.bodies.iter().map(|&(_, body)| (record.context, body)));
    }
    record.parts.iter().for_each(|(part, _)| _ = parking.owners.remove(part));
    parking.unlinked_bodies -= if parking.arrivals.contains(&id) { 0 } else { record.unlinked_bodies() };
    parking.held_props -= usize::from(record.is_held());
    parking.arrivals.retain(|&other| other != id);
    parking.leaving.retain(|&other| other != id);
    if !record.colliders.is_empty() {
        parking.roaming.set(id, None);
    }

    let forces = world.resource::<Parked>().forces[prop.bodies.clone()].to_vec();
    let states: Vec<_> = (record.bodies.iter().zip(prop.bodies.clone()))
        .map(|(&(entity, _), body)| hand_over(world, &record, entity, body))
        .collect();
    edit_sets(world, record.context, |bodies, colliders| {
        for ((&(_, handle), state), force) in record.bodies.iter().zip(&states).zip(forces) {
            let Some(body) = bodies.get_mut(handle) else { continue };
            body.set_enabled(true);
            body.set_position(raw_pose(state.pose), false);
            body.set_linvel(state.linear, false);
            body.set_angvel(state.angular, false);
            set_force(body, force);
            body.wake_up(true);
        }
        for own in record.colliders.iter_mut().filter(|_| record.is_solid) {
            let Some(collider) = own.reported(colliders) else { continue };
            collider.set_solver_groups(own.solver_groups);
            // A character controller looks at it before Rapier would move it.
            collider.set_position(raw_pose(states[own.body].pose) * own.offset);
        }
    });
    if record.shows_sleep {
        show_sleep(world, &record, false);
    }
    for &(part, _) in &record.parts {
        let Ok(mut part) = world.get_entity_mut(part) else { continue };
        part.get_mut::<Part>().into_iter().for_each(|mut part| *part = Part::AWAKE);
        if is_in_rapier(&part) {
            part.insert_if_new(RapierContextEntityLink(record.context));
        }
        // A motor's target that was taken for an input has not reached Rapier.
        part.get_mut::<ImpulseJoint>()
            .filter(|_| prop.has_inputs)
            .into_iter()
            .for_each(|mut joint| joint.set_changed());
    }
    (prop.on_wake)(world, id, &prop, reason);
}

/// Brings a body's components up to date, except those that the game has edited. Returns the state
/// that Rapier is to have.
fn hand_over(world: &mut World, record: &ParkingRecord, entity: Entity, body: usize) -> BodyState {
    let (parking, mut state) = (world.resource::<ParkingState>(), world.resource::<Parked>().states[body]);
    let Some(mut transform) = world.get::<Transform>(entity).copied() else { return state };
    let (shown, extras, is_interpolated) =
        (parking.shown[body], parking.extras[body], parking.blend.is_some());
    let parent = world.get::<ChildOf>(entity).map(ChildOf::parent);
    let carrier = record.carriers.iter().find(|(known, _)| Some(*known) == parent).map(|(_, then)| *then);
    let now = parent.and_then(|parent| world.get::<GlobalTransform>(parent)).copied();

    let mut entity = world.entity_mut(entity);
    if let Some(mut velocity) = entity.get_mut::<Velocity>().filter(|velocity| **velocity == shown.velocity) {
        *velocity = Velocity { linear: state.linear, angular: state.angular };
    }
    if !shown.has_pose_of(&transform) {
        // Rapier would overlook a return to the pose in which the body was parked.
        return BodyState { pose: if parent.is_none() { Pose::of(&transform) } else { state.pose }, ..state };
    }
    let is_left_as_shown = is_interpolated && !entity.contains::<RigidBody>();
    if carrier.is_some() != now.is_some() || (extras.is_child && parent.is_none()) || is_left_as_shown {
        // It has another parent or no body, and Rapier will take its `Transform` as it stands.
        return state;
    }
    local_pose(state.pose, carrier.as_ref(), &mut transform);
    // A new scale reaches Rapier through propagation, as it would have.
    let scale = record
        .parts
        .iter()
        .find(|(part, _)| *part == entity.id())
        .map_or(transform.scale, |(_, parked)| parked.scale);
    let global = now.unwrap_or_default().mul_transform(transform.with_scale(scale));
    if carrier != now {
        // Rapier takes a body along with its parent.
        state.pose = Pose::of(&global.compute_transform());
    }
    entity.insert((transform, global));
    if is_interpolated && carrier == now {
        let entity = entity.id();
        world.resource_mut::<ParkingState>().interpolated.push((entity, extras.earlier, state.pose));
    }
    state
}

/// bevy_rapier takes a woken body for teleported, and forgets how it was being shown.
pub(super) fn restore_interpolation(world: &mut World) {
    while let Some((entity, start, end)) = world.resource_mut::<ParkingState>().interpolated.pop() {
        if let Some(mut shown) = world.get_mut::<TransformInterpolation>(entity) {
            *shown = TransformInterpolation { start: Some(raw_pose(start)), end: Some(raw_pose(end)) };
        }
    }
}
