//! The one step of Rapier's in which a prop's bodies are disabled, and the one in which they come back.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::state::{ParkingRecord, ParkingState};

pub(super) fn edit_sets(
    world: &mut World,
    context: Entity,
    edit: impl FnOnce(&mut raw::RigidBodySet, &mut raw::ColliderSet),
) {
    if let Ok(mut context) = world.get_entity_mut(context)
        && let Ok((mut bodies, mut colliders)) =
            context.get_components_mut::<(&mut RapierRigidBodySet, &mut RapierContextColliders)>()
    {
        edit(&mut bodies.bodies, &mut colliders.colliders);
    }
}

fn for_each_leaving(
    world: &mut World,
    edit: impl Fn(&ParkingRecord, &mut raw::RigidBodySet, &mut raw::ColliderSet),
) {
    let parking = std::mem::take(&mut *world.resource_mut::<ParkingState>());
    for record in parking.leaving.iter().filter_map(|&id| parking.record(id)) {
        edit_sets(world, record.context, |bodies, colliders| edit(record, bodies, colliders));
    }
    *world.resource_mut() = parking;
}

/// Just before Rapier's step: disables the bodies of newly parked props.
///
/// In that step Rapier disables the colliders that each body lists. Those that are to stay solid are
/// off the list for just that long, while they go on naming the body as their parent. So queries and
/// sensors see a dynamic body's colliders throughout, and Rapier solves nothing for them.
pub(super) fn begin_leaving(world: &mut World) {
    let mut parking = world.resource_mut::<ParkingState>();
    parking.is_leaving_now = !parking.leaving.is_empty();
    if !parking.is_leaving_now {
        return;
    }
    for_each_leaving(world, |record, bodies, colliders| {
        for own in record.colliders.iter().filter(|_| record.is_solid) {
            let (_, body) = record.bodies[own.body];
            colliders.set_parent(own.handle, None, bodies);
            colliders.set_parent(own.handle, Some(body), &mut raw::RigidBodySet::new());
            let Some(collider) = colliders.get_mut(own.handle) else { continue };
            collider.set_position_wrt_parent(own.offset);
            collider.set_solver_groups(raw::InteractionGroups::none());
        }
        for &(_, body) in &record.bodies {
            if let Some(body) = bodies.get_mut(body) {
                body.set_enabled(false);
            }
        }
    });
}

/// Puts the colliders back on their bodies' lists. If Rapier did not step, leaving starts over.
pub(super) fn finish_leaving(world: &mut World, stepped: bool) {
    if !std::mem::take(&mut world.resource_mut::<ParkingState>().is_leaving_now) {
        return;
    }
    for_each_leaving(world, |record, bodies, colliders| {
        for own in record.colliders.iter().filter(|_| record.is_solid) {
            let (_, body) = record.bodies[own.body];
            colliders.set_parent(own.handle, None, &mut raw::RigidBodySet::new());
            colliders.set_parent(own.handle, Some(body).filter(|&body| bodies.contains(body)), bodies);
            if let Some(collider) = colliders.get_mut(own.handle) {
                collider.set_position_wrt_parent(own.offset);
            }
        }
        for &(_, body) in record.bodies.iter().filter(|_| record.is_solid || !stepped) {
            let Some(body) = bodies.get_mut(body) else { continue };
            body.recompute_mass_properties_from_colliders(colliders);
            body.set_enabled(!stepped);
        }
    });
    let mut parking = world.resource_mut::<ParkingState>();
    if stepped {
        parking.just_left = std::mem::take(&mut parking.leaving);
    }
}

/// Just before Rapier's step: readies the joints of woken bodies.
///
/// Rapier switches a joint on, and joins its bodies' islands, if it finds it switched off by a body
/// that it is enabling. An edit to the joint hides that. And it does so even if the game has just
/// disabled the body at the other end.
pub(super) fn begin_returning(world: &mut World) {
    let mut parking = world.resource_mut::<ParkingState>();
    if parking.returning.is_empty() {
        return;
    }
    let returning = parking.returning.clone();
    let mut suspended_joints = std::mem::take(&mut parking.suspended_joints);
    for (context, body) in returning {
        let Ok(mut entity) = world.get_entity_mut(context) else { continue };
        let Ok((bodies, mut joints)) =
            entity.get_components_mut::<(&RapierRigidBodySet, &mut RapierContextJoints)>()
        else {
            continue;
        };
        let is_enabled = |body| bodies.bodies.get(body).is_some_and(raw::RigidBody::is_enabled);
        joints.impulse_joints.map_attached_joints_mut(body, |first, second, handle, joint| {
            if joint.data.enabled == raw::JointEnabled::Disabled {
                return;
            }
            joint.data.enabled = raw::JointEnabled::DisabledByAttachedBody;
            if !(is_enabled(first) && is_enabled(second)) {
                joint.data.enabled = raw::JointEnabled::Disabled;
                suspended_joints.push((context, handle));
            }
        });
    }
    world.resource_mut::<ParkingState>().suspended_joints = suspended_joints;
}

pub(super) fn finish_returning(world: &mut World, stepped: bool) {
    let mut parking = world.resource_mut::<ParkingState>();
    if stepped {
        parking.returning.clear();
    }
    for (context, handle) in std::mem::take(&mut parking.suspended_joints) {
        let Some(mut joints) = world.get_mut::<RapierContextJoints>(context) else { continue };
        if let Some(joint) = joints.impulse_joints.get_mut(handle, false) {
            joint.data.enabled = raw::JointEnabled::DisabledByAttachedBody;
        }
    }
}
