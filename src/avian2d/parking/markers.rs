//! The two markers of Avian's that a parked prop gets from the plugin, and not from the game.
//!
//! Each has a note beside it. Reflection does not see a marker that has one, so no scene is saved with it. A clone takes
//! both along, and is rid of them again.

use std::any::TypeId;

use avian2d::collider_tree::{ColliderTreeProxyKey, ColliderTrees, MovedProxies};
use avian2d::collision::collider::EnlargedAabb;
use avian2d::prelude::*;
use bevy::ecs::reflect::ReflectComponentFns;
use bevy::prelude::*;
use bevy::reflect::GetTypeRegistration;

use super::state::ParkingState;
use crate::avian2d::convert::{pose_from, rotation_of};
use crate::mechanism::plane::Pose;

/// Saved scenes hold these two names.
#[derive(Component, Reflect, Clone, Copy)]
#[reflect(Component)]
#[type_path = "bevy_koopman::avian2d"]
pub(super) struct LentColliderDisabled;

#[derive(Component, Reflect, Clone, Copy)]
#[reflect(Component)]
#[type_path = "bevy_koopman::avian2d"]
pub(super) struct LentSleepingDisabled;

pub(super) fn observe(app: &mut App) {
    hide::<ColliderDisabled, LentColliderDisabled>(app);
    hide::<SleepingDisabled, LentSleepingDisabled>(app);
    type Notes = (LentColliderDisabled, LentSleepingDisabled);
    app.register_type::<LentColliderDisabled>().register_type::<LentSleepingDisabled>().add_observer(
        |event: On<Insert, Notes>, mut parking: If<ResMut<ParkingState>>| {
            if !parking.is_own_edit {
                parking.copies.push(event.entity);
            }
        },
    );
}

fn hide<Marker: Component + FromReflect + TypePath + GetTypeRegistration, Note: Component>(app: &mut App) {
    let mut functions = ReflectComponentFns::new::<Marker>();
    functions.reflect =
        |entity| entity.get::<Marker>().filter(|_| !entity.contains::<Note>()).map(|marker| marker as _);
    let mut registry = app.register_type::<Marker>().world().resource::<AppTypeRegistry>().write();
    if let Some(known) = registry.get_mut(TypeId::of::<Marker>()) {
        known.insert(ReflectComponent::new(functions.clone()));
    }
}

pub(super) fn take_back_copies(world: &mut World) {
    for copy in std::mem::take(&mut world.resource_mut::<ParkingState>().copies) {
        let is_parked = world.resource::<ParkingState>().owners.contains_key(&copy);
        let Some(mut entity) = world.get_entity_mut(copy).ok().filter(|_| !is_parked) else { continue };
        if entity.take::<LentSleepingDisabled>().is_some() {
            entity.remove::<SleepingDisabled>();
        }
        if entity.take::<LentColliderDisabled>().is_some() {
            enable_in_place(entity, 0.0);
        }
    }
}

pub(super) fn enable_held_back(world: &mut World) {
    for (collider, room) in world.resource_mut::<ParkingState>().held_back.take().into_iter().flatten() {
        if let Ok(entity) = world.get_entity_mut(collider) {
            enable_in_place(entity, room);
        }
    }
}

fn enable_in_place(entity: EntityWorldMut, room: f32) {
    let pose = entity.get().zip(entity.get()).map(|(position, rotation)| pose_from(position, rotation));
    enable_collider(entity, pose, room);
}

/// It goes back into Avian's tree with a box at this pose, and so much room.
pub(super) fn enable_collider(mut entity: EntityWorldMut, pose: Option<Pose>, room: f32) {
    let id = entity.id();
    if let Some(held_back) = &mut entity.resource_mut::<ParkingState>().held_back {
        return held_back.push((id, room));
    }
    let bounds = pose
        .zip(entity.get::<Collider>())
        .map(|(pose, collider)| collider.aabb(pose.position, rotation_of(pose.turn)));
    if let Some(bounds) = bounds {
        entity.insert((bounds, EnlargedAabb::new(bounds.grow(Vec2::splat(room)))));
    }
    if !entity.remove::<(ColliderDisabled, LentColliderDisabled)>().contains::<Collider>() {
        unlist(entity);
    }
}

/// Avian lists an entity in its trees whenever a `ColliderDisabled` is removed or replaced, collider or not.
/// Such an entry would outlive the entity, and block the contacts of the next one with its index.
pub(super) fn unlist(mut entity: EntityWorldMut) {
    let Some(mut key) = entity.get_mut::<ColliderTreeProxyKey>() else { return };
    let key = std::mem::replace(&mut *key, ColliderTreeProxyKey::PLACEHOLDER);
    if key != ColliderTreeProxyKey::PLACEHOLDER {
        entity.resource_mut::<ColliderTrees>().tree_for_type_mut(key.tree_type()).remove_proxy(key.id());
        entity.resource_mut::<MovedProxies>().remove(&key);
    }
}
