//! Takes an assembly out of Rapier, and puts it back.
//!
//! `RigidBodyDisabled` would leave Rapier looking at every body on every tick, and copying each
//! `Transform` that the surrogate writes.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::assembly::{Bodies, Jointed, WhileSwapped};
use super::rig::{PartOf, Rig, Unsuitable};
use crate::surrogate::binding::Slot;
use crate::surrogate::{Reason, SurrogateStatus};

/// What an entity had of a component before it was parked.
#[derive(Component)]
struct Kept<T>(Option<T>);

/// Replaces a component with `substitute`, keeping what was there.
fn set_aside<T: Component>(commands: &mut Commands, entity: Entity, substitute: Option<T>) {
    commands.entity(entity).queue_silenced(|mut entity: EntityWorldMut| {
        let kept = Kept(entity.take::<T>());
        match substitute {
            Some(substitute) => entity.insert((kept, substitute)),
            None => entity.insert(kept),
        };
    });
}

fn restore<T: Component>(commands: &mut Commands, entity: Entity) {
    commands.entity(entity).queue_silenced(|mut entity: EntityWorldMut| match entity.take::<Kept<T>>() {
        Some(Kept(Some(original))) => drop(entity.insert(original)),
        Some(Kept(None)) => drop(entity.remove::<T>()),
        None => {}
    });
}

/// Rapier only hears of a change of collision types, not of their removal.
fn restore_collision_types(commands: &mut Commands, entity: Entity) {
    commands.entity(entity).queue_silenced(|mut entity: EntityWorldMut| {
        if let Some(Kept(original)) = entity.take::<Kept<ActiveCollisionTypes>>() {
            entity.insert(original.unwrap_or_default());
        }
    });
}

impl Rig {
    pub fn park(&mut self, commands: &mut Commands, mode: WhileSwapped) {
        let collidable = mode == WhileSwapped::Collidable;
        for link in &self.links {
            set_aside(commands, link.body, collidable.then_some(RigidBody::KinematicPositionBased));
        }
        for &joint in &self.joints {
            set_aside::<ImpulseJoint>(commands, joint, None);
        }
        for &collider in &self.colliders {
            if collidable {
                // Kinematic bodies do not otherwise notice walls, or each other.
                set_aside(commands, collider, Some(ActiveCollisionTypes::all()));
            } else {
                set_aside::<Collider>(commands, collider, None);
            }
        }
        self.parked = Some(mode);
    }

    pub fn wake(&self, commands: &mut Commands) {
        self.links.iter().for_each(|link| restore::<RigidBody>(commands, link.body));
        self.joints.iter().for_each(|&joint| restore::<ImpulseJoint>(commands, joint));
        for &collider in &self.colliders {
            restore::<Collider>(commands, collider);
            restore_collision_types(commands, collider);
        }
    }
}

/// Bodies outlive their assembly: when it goes, or gets other bodies, they return to Rapier.
pub(super) fn release<D: Jointed>(
    event: On<Discard, Bodies>,
    mut commands: Commands,
    mut assemblies: Query<(Option<&Rig>, &mut SurrogateStatus, &mut Slot), With<D>>,
) {
    let Ok((rig, mut status, mut slot)) = assemblies.get_mut(event.entity) else { return };
    slot.release();
    status.disturb(&mut slot, Reason::Disturbed);
    if let Some(rig) = rig {
        rig.wake(&mut commands);
        for link in &rig.links {
            commands.entity(link.body).try_remove::<PartOf<D>>();
        }
    }
    commands.entity(event.entity).try_remove::<(Rig, Unsuitable)>();
}

/// Rapier works out a new body's mass during its first step, which is too late for the impulse
/// that woke it.
pub(super) fn weigh_woken_bodies<D: Jointed>(
    woken: Query<
        (&RapierRigidBodyHandle, &RapierContextEntityLink),
        (Added<RapierRigidBodyHandle>, With<PartOf<D>>, With<ExternalImpulse>),
    >,
    mut contexts: Query<(&mut RapierRigidBodySet, &RapierContextColliders)>,
) {
    for (handle, link) in &woken {
        if let Ok((mut set, colliders)) = contexts.get_mut(link.0)
            && let Some(body) = set.bodies.get_mut(handle.0)
        {
            body.recompute_mass_properties_from_colliders(&colliders.colliders);
        }
    }
}
