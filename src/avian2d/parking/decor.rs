//! Tells the decorative props where Avian has put their anchors, and what touches them.

use avian2d::collision::collider::contact_query;
use avian2d::prelude::*;
use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;

use super::state::{ParkingRecord, ParkingState};
use crate::avian2d::convert::{pose_from, rotation_of};
use crate::mechanism::plane::Pose;
use crate::props::decorative::pushers::{Pusher, Scenery, Touch};
use crate::props::parked::{Parked, ParkedId, PropBody};
use crate::props::{PushesProps, swap};
use crate::surrogate::Reason;

type Placed = (
    &'static Collider,
    &'static Position,
    &'static Rotation,
    &'static CollisionLayers,
    Option<&'static ColliderOf>,
);

type MayPush = (Without<ColliderDisabled>, Without<PropBody>, Or<(Without<Sensor>, With<PushesProps>)>);

#[derive(SystemParam)]
pub(super) struct Moved<'w, 's> {
    world: &'w World,
    colliders: Query<'w, 's, Placed, MayPush>,
    moved: Query<'w, 's, Entity, (With<Collider>, Or<(Changed<Position>, Changed<Rotation>)>, MayPush)>,
}

pub(super) fn step(world: &mut World, moved: &mut SystemState<Moved>, elapsed: f32) {
    let follows_fixed = std::mem::take(&mut world.resource_mut::<ParkingState>().must_check_decor_anchors);
    swap::with_decor(world, |world, decor, parked| {
        follow_anchors(world, parked, follows_fixed);
        if let Ok(colliders) = moved.get(world) {
            decor.step(elapsed, parked, &colliders, colliders.moved.iter());
        }
    });
}

fn follow_anchors(world: &World, parked: &mut Parked, follows_fixed: bool) {
    let parking = world.resource::<ParkingState>();
    for (id, prop) in parked
        .props
        .iter_mut()
        .filter(|(_, prop)| prop.is_decorative() && (follows_fixed || prop.follows_anchor))
    {
        if parking.record(id).is_some_and(|record| !super::surroundings::follow(world, record, prop, 0.0)) {
            parked.to_wake.push((id, Reason::Disturbed));
        }
    }
}

impl Scenery for Moved<'_, '_> {
    type Shape = Entity;

    fn pusher(&self, entity: Entity) -> Option<Pusher<Entity>> {
        let (collider, position, rotation, _, owner) = self.colliders.get(entity).ok()?;
        if owner.is_some_and(|owner| self.world.get::<PropBody>(owner.body).is_some()) {
            return None;
        }
        let ColliderAabb { min, max } = collider.aabb(position.0, *rotation);
        Some(Pusher { pose: pose_from(position, rotation), bounds: Rect { min, max }, shape: entity })
    }

    fn touches(
        &self,
        &pusher: &Entity,
        prop: ParkedId,
        body: usize,
        pose: Pose,
        margin: f32,
        mut found: impl FnMut(Touch),
    ) {
        let Ok((shape, &position, &rotation, layers, owner)) = self.colliders.get(pusher) else { return };
        let minds = |record: &&ParkingRecord| {
            record.anchors.iter().all(|&(anchor, ..)| owner.is_none_or(|owner| owner.body != anchor))
        };
        let record = self.world.resource::<ParkingState>().record(prop).filter(minds);
        for own in record.into_iter().flat_map(|record| &record.colliders).filter(|own| own.body == body) {
            let may_push =
                self.world.get::<CollisionLayers>(own.entity).is_some_and(|own| own.interacts_with(*layers));
            let Some(collider) = self.world.get::<Collider>(own.entity).filter(|_| may_push) else {
                continue;
            };
            let place = pose.then(own.offset);
            // From the link's own origin, since Avian turns a contact into a collider's frame and does not shift it.
            if let Ok(Some(contact)) = contact_query::contact(
                shape,
                position.0 - place.position,
                rotation,
                collider,
                Vec2::ZERO,
                rotation_of(place.turn),
                margin,
            ) {
                let point = place.position + place.turn.apply(contact.local_point2);
                found(Touch { point, normal: rotation * contact.local_normal1, depth: contact.penetration });
            }
        }
    }
}
