//! Notices what is about to act on parked props from outside: settings, anchors and contacts.

use avian2d::collider_tree::{ColliderTreeType, ColliderTrees, MovedProxies};
use avian2d::collision::collider::{EnlargedAabb, contact_query};
use avian2d::prelude::*;
use bevy::prelude::*;

use super::state::{ParkingRecord, ParkingState};
use crate::avian2d::convert::{rotation_of, solver_settings, state_of};
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::BodyState;
use crate::props::parked::{AnchorStep, MARGINS_IN_RANGE, Parked, ParkedProp};
use crate::surrogate::Reason;

/// Avian says nothing of a fixed collider that moves only a little, so one that is near is looked at this
/// often.
const LOOK_PERIOD: u32 = 8;

pub(super) fn notice_settings(world: &mut World) {
    let (gravity, solver) = (world.resource::<Gravity>().0, solver_settings(world));
    let known = world.resource_mut::<ParkingState>().settings.replace((gravity, solver));
    if known == Some((gravity, solver)) {
        return;
    }
    let mut parked = world.resource_mut::<Parked>();
    for id in parked.props.iter().map(|(id, _)| id).collect::<Vec<_>>() {
        match known.is_some_and(|(_, known)| known == solver) {
            true => parked.set_gravity(id, gravity),
            false => parked.to_wake.push((id, Reason::Disturbed)),
        }
    }
}

/// They are out of the world for the moment, so that they can be written while the world is read.
fn with_records(world: &mut World, work: impl FnOnce(&World, &mut [Option<ParkingRecord>], &mut Parked)) {
    let mut records = std::mem::take(&mut world.resource_mut::<ParkingState>().records);
    let mut parked = std::mem::take(&mut *world.resource_mut::<Parked>());
    work(world, &mut records, &mut parked);
    *world.resource_mut() = parked;
    world.resource_mut::<ParkingState>().records = records;
}

pub(super) fn follow_anchors(world: &mut World) {
    let follows_all = std::mem::take(&mut world.resource_mut::<ParkingState>().must_check_fixed_anchors);
    world.resource_mut::<ParkingState>().must_check_decor_anchors |= follows_all;
    with_records(world, |world, records, parked| {
        let elapsed = world.resource::<ParkingState>().pace.elapsed;
        for (id, prop) in parked
            .props
            .iter_mut()
            .filter(|(_, prop)| (follows_all || prop.follows_anchor) && !prop.is_decorative())
        {
            let Some(record) = &mut records[id] else { continue };
            if !follow(world, record, prop, elapsed) {
                parked.to_wake.push((id, Reason::Disturbed));
            }
        }
    });
}

/// Returns false if a prop's anchors do what its model cannot follow.
pub(super) fn follow(world: &World, record: &ParkingRecord, prop: &mut ParkedProp, elapsed: f32) -> bool {
    let (is_decorative, last) = (prop.is_decorative(), prop.anchor);
    prop.follow_anchors(record.anchors.iter().enumerate().map(|(index, &(entity, mobility, known))| {
        let body = world.get_entity(entity).ok().filter(|body| !body.contains::<RigidBodyDisabled>())?;
        let kind =
            body.get::<RigidBody>().filter(|kind| kind.is_static() == (mobility == Mobility::Fixed))?;
        let state @ BodyState { pose: now, linear, angular } = state_of(body)?;
        let next = match mobility {
            _ if is_decorative => now,
            _ if kind.is_dynamic() => return None,
            Mobility::ByVelocity => state
                .pose_after(elapsed, now.position + now.turn.apply(body.get::<ComputedCenterOfMass>()?.0)),
            // One that the game moves itself has a velocity only to show.
            Mobility::ByPosition
                if (linear != Vec2::ZERO || angular != 0.0)
                    && !body.contains::<CustomPositionIntegration>() =>
            {
                return None;
            }
            _ => now,
        };
        let expected = if mobility == Mobility::ByPosition { now } else { last };
        Some(AnchorStep { now, next, known: if index == 0 { expected } else { known } })
    }))
}

/// After the narrow phase, which has seen the solid props where they are and as they move.
pub(super) fn notice_touches(world: &mut World) {
    with_records(world, |world, records, parked| {
        let owners = &world.resource::<ParkingState>().owners;
        for pair in world
            .resource::<ContactGraph>()
            .iter_active_touching()
            .filter(|pair| pair.generates_constraints())
        {
            let props = [pair.collider1, pair.collider2].map(|collider| owners.get(&collider).copied());
            for (prop, other) in
                props.into_iter().zip([pair.collider2, pair.collider1]).filter(|_| props[0] != props[1])
            {
                if let Some(id) = prop {
                    parked.threaten(id, Some(other));
                }
            }
        }
        let moved = moved_fixed_boxes(world);
        // Avian has taken in the boxes that the game moved only now.
        for record in
            records.iter_mut().take_while(|_| !moved.is_empty()).flatten().filter(|record| !record.is_solid)
        {
            if moved.iter().any(|moved| moved.intersects(&record.bounds)) {
                record.ticks_to_look = 0;
            }
        }
    });
}

/// For the props that are not solid, before the broad phase. A collider that went back into Avian's tree
/// after that would be lost, since Avian is improving a copy of the tree meanwhile.
pub(super) fn notice_fixed_world(world: &mut World) {
    with_records(world, |world, records, parked| {
        let moved = moved_fixed_boxes(world);
        for (id, record) in records.iter_mut().enumerate() {
            let Some(record) =
                record.as_mut().filter(|record| !record.is_solid && !parked.props[id].is_decorative())
            else {
                continue;
            };
            let prop = &parked.props[id];
            record.ticks_to_look = record.ticks_to_look.saturating_sub(1);
            if record.slack < prop.margin()
                || record.ticks_to_look == 0
                || moved.iter().any(|moved| moved.intersects(&record.bounds))
            {
                look_around(world, record, prop, &parked.states[prop.bodies.clone()]);
                if record.slack < prop.margin() {
                    parked.threaten(id, record.nearest);
                }
            }
        }
    });
}

fn moved_fixed_boxes(world: &World) -> Vec<ColliderAabb> {
    let trees = world.resource::<ColliderTrees>();
    let is_fixed = |kind| matches!(kind, ColliderTreeType::Static | ColliderTreeType::Standalone);
    let moved = world.resource::<MovedProxies>().proxies().iter().filter(|key| is_fixed(key.tree_type()));
    moved.filter_map(|&key| Some(world.get::<EnlargedAabb>(trees.get_proxy(key)?.collider)?.get())).collect()
}

/// Measures the room between a prop that is not solid and the fixed world.
pub(super) fn look_around(
    world: &World,
    record: &mut ParkingRecord,
    prop: &ParkedProp,
    states: &[BodyState],
) {
    let solids = record.colliders.iter().filter(|own| own.is_solid).filter_map(|own| {
        let entity = world.get_entity(own.entity).ok()?;
        let pose = states[own.body].pose.then(own.offset);
        Some((
            entity.get::<Collider>()?,
            entity.get::<CollisionLayers>()?,
            pose.position,
            rotation_of(pose.turn),
            margin_of(world, own.entity),
        ))
    });
    let boxes = solids.clone().map(|(collider, _, position, rotation, margin)| {
        collider.aabb(position, rotation).grow(Vec2::splat(margin))
    });
    let Some(bounds) = boxes.reduce(ColliderAabb::merged) else {
        record.slack = f32::INFINITY;
        record.ticks_to_look = u32::MAX;
        return;
    };
    let range = bounds.size().max_element().max(MARGINS_IN_RANGE * prop.margin());
    record.slack = range;
    record.bounds = bounds.grow(Vec2::splat(range));
    record.ticks_to_look = u32::MAX;
    let trees = world.resource::<ColliderTrees>();
    for tree in [&trees.static_tree, &trees.standalone_tree] {
        tree.aabb_traverse(record.bounds.into(), |id| {
            let Some(proxy) = tree.get_proxy(id).filter(|proxy| !proxy.is_sensor()) else { return true };
            let parts = world
                .get_entity(proxy.collider)
                .ok()
                .and_then(|other| other.get_components::<(&Collider, &Position, &Rotation)>().ok());
            for (own, _, position, rotation, margin) in
                solids.clone().filter(|(_, layers, ..)| layers.interacts_with(proxy.layers))
            {
                let gap = parts.and_then(|(other, at, turn)| {
                    contact_query::distance(own, position, rotation, other, *at, *turn).ok()
                });
                let gap = gap.unwrap_or(0.0) - margin - margin_of(world, proxy.collider);
                if gap < record.slack {
                    record.slack = gap;
                    record.nearest = Some(proxy.collider);
                }
                record.ticks_to_look = LOOK_PERIOD;
            }
            true
        });
    }
}

/// A collider without one has its body's.
fn margin_of(world: &World, collider: Entity) -> f32 {
    let of_body = || world.get::<CollisionMargin>(world.get::<ColliderOf>(collider)?.body);
    world.get::<CollisionMargin>(collider).or_else(of_body).map_or(0.0, |margin| margin.0)
}
