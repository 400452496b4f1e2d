//! Keeps parked colliders where their bodies are, for rays, shapes and sensors to meet.
//!
//! Rapier's own way of moving a collider costs more than all else that a parked body takes: it
//! revisits each of its contact pairs. That is needed only near a sensor. Elsewhere a collider is moved
//! *quietly*: Rapier is not told, and its tree gets a box with room to move in.

use std::sync::LazyLock;

use bevy_rapier2d::parry::bounding_volume::BoundingVolume;
use bevy_rapier2d::prelude::RapierContextSimulation;
use bevy_rapier2d::rapier::prelude as raw;

use super::state::{ColliderPose, ParkedCollider, ParkingRecord};
use crate::mechanism::plane::BodyState;
use crate::props::parked::{COLLIDER_LAG, ParkedProp};
use crate::rapier::convert::raw_pose;

/// A collider's box has room for so many ticks of its prop's motion, so that it is seldom set.
const ROOM_TICKS: f32 = 24.0;
/// That room stays within these multiples of its own size, since a loose box costs every query.
const MIN_ROOM: f32 = 1.0;
const MAX_ROOM: f32 = 4.0;

/// A collider that is not marked as changed. Only a step makes one.
static UNMARKED: LazyLock<raw::Collider> = LazyLock::new(|| {
    let mut world = raw::PhysicsWorld::new();
    let handle = world.colliders.insert(raw::ColliderBuilder::ball(1.0));
    world.step();
    world.colliders[handle].clone()
});

/// Puts a collider that is marked as changed back on Rapier's list of those.
///
/// Rapier lists a collider when it marks it, so one that stays marked off the list is never listed
/// again. That is what keeps later moves quiet.
fn report(colliders: &mut raw::ColliderSet, handle: raw::ColliderHandle) {
    if let Some(collider) = colliders.get_mut(handle).map(|place| std::mem::replace(place, UNMARKED.clone()))
    {
        colliders[handle] = collider;
    }
}

impl ParkedCollider {
    /// The collider, with Rapier told that it changes.
    pub fn reported<'a>(&mut self, colliders: &'a mut raw::ColliderSet) -> Option<&'a mut raw::Collider> {
        if std::mem::take(&mut self.is_quiet) {
            report(colliders, self.handle);
        }
        colliders.get_mut(self.handle)
    }
}

/// Runs `moves`, and keeps from Rapier whatever colliders it changes.
pub(super) fn quietly(colliders: &mut raw::ColliderSet, moves: impl FnOnce(&mut raw::ColliderSet)) {
    let others = colliders.take_modified();
    moves(colliders);
    colliders.take_modified();
    others.iter().for_each(|&handle| report(colliders, handle));
}

/// Moves those of a prop's colliders that are too far off. With a `simulation`, it does so quietly.
#[inline]
pub(super) fn follow(
    record: &mut ParkingRecord,
    prop: &ParkedProp,
    states: &[BodyState],
    placed: &mut [ColliderPose],
    colliders: &mut raw::ColliderSet,
    mut simulation: Option<&mut RapierContextSimulation>,
) {
    let allowed =
        if prop.resting || record.lag == f32::INFINITY { 0.0 } else { COLLIDER_LAG * prop.tolerance };
    if record.lag < allowed {
        return;
    }
    record.lag = 0.0;
    for own in record.colliders.chunk_by_mut(|first, second| first.body == second.body) {
        let pose = states[own[0].body].pose;
        let placed = &mut placed[own[0].body];
        let lag = pose.distance(placed.pose, placed.radius);
        if lag < allowed {
            record.lag = record.lag.max(lag);
            continue;
        }
        placed.pose = pose;
        placed.room -= lag;
        let Some(simulation) = &mut simulation else {
            for own in own {
                if let Some(collider) = own.reported(colliders) {
                    collider.set_position(raw_pose(pose) * own.offset);
                }
            }
            // Rapier gives it a box of its own.
            placed.room = 0.0;
            continue;
        };
        let needs_box = placed.room < 0.0;
        if needs_box {
            placed.room =
                (ROOM_TICKS * prop.travel).clamp(MIN_ROOM * placed.radius, MAX_ROOM * placed.radius);
        }
        for own in own {
            let Some(collider) = colliders.get_mut(own.handle) else { continue };
            collider.set_position(raw_pose(pose) * own.offset);
            own.is_quiet = true;
            if needs_box {
                let bounds =
                    collider.compute_collision_aabb(simulation.integration_parameters.prediction_distance());
                simulation.broad_phase.set_aabb(
                    &simulation.integration_parameters,
                    own.handle,
                    bounds.loosened(placed.room),
                );
            }
        }
    }
}
