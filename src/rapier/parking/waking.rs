//! Gives a parked prop back to Rapier.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::arrival::is_in_rapier;
use super::leaving::{edit_sets, finish_leaving};
use super::links;
use super::posing::{local_pose, show_sleep};
use super::sets;
use super::shadow::Shown;
use super::state::{MirroredBody, ParkingRecord, ParkingState, speeds_of};
use crate::mechanism::plane::{BodyState, Pose};
use crate::props::parked::{Parked, ParkedId, Part};
use crate::props::swap;
use crate::rapier::convert::{raw_pose, set_force};
use crate::surrogate::{Announcements, Reason};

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
    parking.props_hanging_from_linked -= usize::from(record.hangs_from_linked());
    parking.arrivals.retain(|&other| other != id);
    parking.leaving.retain(|&other| other != id);
    if !record.colliders.is_empty() {
        parking.roaming.set(id, None);
    }

    if !record.joints.is_empty() {
        take_writes(world, &record, prop.bodies.clone());
    }
    let forces = world.resource::<Parked>().forces[prop.bodies.clone()].to_vec();
    let states: Vec<_> = (record.bodies.iter().zip(prop.bodies.clone()))
        .map(|(&(entity, _), body)| hand_over(world, &record, entity, body))
        .collect();
    edit_sets(world, record.context, |bodies, colliders| {
        for ((&(_, handle), state), force) in record.bodies.iter().zip(&states).zip(forces) {
            if record.is_quiet {
                sets::report(bodies, handle);
            }
            let Some(body) = bodies.get_mut(handle) else { continue };
            body.set_enabled(true);
            body.set_position(raw_pose(state.pose), false);
            body.set_linvel(state.linear, false);
            body.set_angvel(state.angular, false);
            set_force(body, force);
            body.wake_up(true);
        }
        restore_masses(&record, bodies, colliders);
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
        if let Some(mut part) = part.get_mut::<Part>() {
            *part = Part::AWAKE;
        }
        if is_in_rapier(&part) {
            links::link(&mut part, record.context);
        }
    }
    (prop.on_wake)(world, id, &prop, reason);
}

/// What the game has written to the bodies in Rapier's own set is kept.
fn take_writes(world: &mut World, record: &ParkingRecord, places: std::ops::Range<usize>) {
    for (&(_, handle), place) in record.bodies.iter().zip(places) {
        let Some(body) =
            world.get::<RapierRigidBodySet>(record.context).and_then(|set| set.bodies.get(handle))
        else {
            continue;
        };
        let shown = world.resource::<ParkingState>().shown[place];
        let now = Shown::of(body);
        let Parked { states, forces, .. } = &mut *world.resource_mut();
        shown.merge(now, &mut states[place], &mut forces[place]);
    }
}

/// If Rapier weighed the bodies while their colliders were disabled, it would do so again only after an impulse
/// of this tick had been lost on them.
fn restore_masses(record: &ParkingRecord, bodies: &mut raw::RigidBodySet, colliders: &mut raw::ColliderSet) {
    let mass: f32 = record.bodies.iter().filter_map(|&(_, body)| Some(bodies.get(body)?.mass())).sum();
    if record.is_solid || mass == record.mass {
        return;
    }
    for own in &record.colliders {
        let Some(collider) = colliders.get_mut(own.handle) else { continue };
        // One that is disabled by its parent can be enabled only by way of this.
        collider.set_enabled(false);
        collider.set_enabled(true);
    }
    for &(_, body) in &record.bodies {
        if let Some(body) = bodies.get_mut(body) {
            body.recompute_mass_properties_from_colliders(colliders);
        }
    }
}

/// Brings a body's components up to date, except those that the game has edited. Returns the state
/// that Rapier is to have.
fn hand_over(world: &mut World, record: &ParkingRecord, entity: Entity, body: usize) -> BodyState {
    let parking = world.resource::<ParkingState>();
    let mut state = world.resource::<Parked>().states[body];
    let Some(mut transform) = world.get::<Transform>(entity).copied() else { return state };
    let shown = parking.written[body];
    let extras = parking.extras[body];
    let is_interpolated = parking.blend.is_some();
    let parent = world.get::<ChildOf>(entity).map(ChildOf::parent);
    let carrier =
        record.parent_transforms.iter().find(|(known, _)| Some(*known) == parent).map(|(_, then)| *then);
    let now = parent.and_then(|parent| world.get::<GlobalTransform>(parent)).copied();

    let mut entity = world.entity_mut(entity);
    if let Some(mut velocity) = entity.get_mut::<Velocity>() {
        state = shown.speeds.overwritten(speeds_of(&velocity), state);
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
    let entity = entity.id();
    let mut parking = world.resource_mut::<ParkingState>();
    if is_interpolated && carrier == now {
        parking.interpolated.push((entity, extras.earlier, state.pose));
    }
    if carrier == now && scale.min(now.map_or(Vec3::ONE, |parent| parent.scale())).min_element() < 0.0 {
        parking.mirrored.push(MirroredBody { entity, global, pose: state.pose });
    }
    state
}

/// bevy_rapier takes a woken body for teleported. It then forgets how that was being shown, and takes the angle of a
/// mirrored one from a matrix that has another.
pub(super) fn undo_teleports(world: &mut World) {
    for MirroredBody { entity, global, pose } in world.resource::<ParkingState>().mirrored.clone() {
        let parts = world.get_entity(entity).ok().and_then(|body| {
            body.get_components::<(&GlobalTransform, &RapierRigidBodyHandle, &RapierContextEntityLink)>().ok()
        });
        let Some((_, &handle, &link)) = parts.filter(|(now, ..)| **now == global) else { continue };
        edit_sets(world, link.0, |bodies, _| {
            if let Some(body) = bodies.get_mut(handle.0) {
                body.set_position(raw_pose(pose), false);
            }
        });
    }
    while let Some((entity, start, end)) = world.resource_mut::<ParkingState>().interpolated.pop() {
        if let Some(mut shown) = world.get_mut::<TransformInterpolation>(entity) {
            *shown = TransformInterpolation { start: Some(raw_pose(start)), end: Some(raw_pose(end)) };
        }
    }
}
