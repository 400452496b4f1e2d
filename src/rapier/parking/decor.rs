//! Tells the decorative props where Rapier has put their anchors, and what touches them.

use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::state::{ParkingRecord, ParkingState};
use crate::mechanism::plane::Pose;
use crate::props::decorative::pushers::{Pusher, Scenery, Touch};
use crate::props::parked::{Parked, ParkedId, PropBody};
use crate::props::{PushesProps, swap};
use crate::rapier::convert::{ContextSets, entity_of, pose_of, raw_pose};
use crate::surrogate::Reason;

#[derive(SystemParam)]
pub(super) struct Moved<'w, 's>(
    Query<
        'w,
        's,
        Entity,
        (
            With<RapierColliderHandle>,
            With<RapierContextEntityLink>,
            Changed<GlobalTransform>,
            Without<PropBody>,
        ),
    >,
);

pub(super) fn step(world: &mut World, moved: &mut SystemState<Moved>, elapsed: f32) {
    swap::with_decor(world, |world, decor, parked| {
        let parking = world.resource::<ParkingState>();
        let contexts =
            parking.contexts.iter().filter_map(|known| ContextSets::of(world, known.entity)).collect();
        let colliders = Colliders { world, parking, contexts };
        colliders.follow_anchors(parked);
        if let Ok(moved) = moved.get(world) {
            decor.step(elapsed, parked, &colliders, moved.0.iter());
        }
    });
}

struct Colliders<'w> {
    world: &'w World,
    parking: &'w ParkingState,
    contexts: Vec<ContextSets<'w>>,
}

impl<'w> Colliders<'w> {
    fn sets(&self, context: Entity) -> Option<ContextSets<'w>> {
        self.contexts.iter().find(|sets| sets.context == context).copied()
    }

    fn follow_anchors(&self, parked: &mut Parked) {
        if self.parking.props_hanging_from_linked == 0 {
            return;
        }
        for (id, prop) in parked.props.iter_mut().filter(|(_, prop)| prop.is_decorative()) {
            let Some(record) = self.parking.record(id).filter(|record| !record.anchors.is_empty()) else {
                continue;
            };
            if !self
                .sets(record.context)
                .is_some_and(|sets| prop.follow_anchors(record.anchor_steps(sets.bodies, 0.0)))
            {
                parked.to_wake.push((id, Reason::Disturbed));
            }
        }
    }
}

impl<'w> Scenery for Colliders<'w> {
    type Shape = (ContextSets<'w>, &'w raw::Collider);

    fn pusher(&self, entity: Entity) -> Option<Pusher<Self::Shape>> {
        let entity = self.world.get_entity(entity).ok()?;
        let sets = self.sets(entity.get::<RapierContextEntityLink>()?.0)?;
        let collider = sets.colliders.get(entity.get::<RapierColliderHandle>()?.0).filter(|collider| {
            collider.is_enabled() && (!collider.is_sensor() || entity.contains::<PushesProps>())
        })?;
        let body = collider.parent().and_then(|body| sets.bodies.get(body));
        if body.is_some_and(|body| self.world.get::<PropBody>(entity_of(body.user_data)).is_some()) {
            return None;
        }
        let bounds = collider.compute_aabb();
        Some(Pusher {
            pose: pose_of(collider.position()),
            bounds: Rect { min: bounds.mins, max: bounds.maxs },
            shape: (sets, collider),
        })
    }

    fn touches(
        &self,
        &(sets, pusher): &Self::Shape,
        prop: ParkedId,
        body: usize,
        pose: Pose,
        margin: f32,
        mut found: impl FnMut(Touch),
    ) {
        let minds = |record: &&ParkingRecord| {
            record.context == sets.context
                && record.anchors.iter().all(|&(anchor, ..)| pusher.parent() != Some(anchor))
        };
        let colliders =
            self.parking.record(prop).filter(minds).into_iter().flat_map(|record| &record.colliders);
        for own in colliders.filter(|own| own.body == body) {
            let may_push = |collider: &&raw::Collider| {
                collider.collision_groups().test(pusher.collision_groups())
                    && own.solver_groups.test(pusher.solver_groups())
            };
            let Some(collider) = sets.colliders.get(own.handle).filter(may_push) else { continue };
            let place = raw_pose(pose) * own.offset;
            if let Ok(Some(contact)) = bevy_rapier2d::parry::query::contact(
                pusher.position(),
                pusher.shape(),
                &place,
                collider.shape(),
                margin,
            ) {
                found(Touch { point: contact.point2, normal: contact.normal1, depth: -contact.dist });
            }
        }
    }
}
