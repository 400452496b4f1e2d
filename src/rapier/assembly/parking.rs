//! Takes an assembly out of Rapier, and puts it back.
//!
//! `RigidBodyDisabled` would leave Rapier looking at every body on every tick, and copying each
//! `Transform` that the surrogate writes.

use bevy::ecs::system::RunSystemOnce;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::{Jointed, WhileSwapped};
use super::rig::{PartOf, Restructured, Rig, Unsuitable};
use crate::surrogate::binding::Slot;
use crate::surrogate::{Reason, SurrogateStatus};

/// What an entity had of a component before it was parked.
#[derive(Component)]
pub(super) struct Kept<T>(Option<T>);

/// Set while we take components off or put them back, so that it is not taken for the game's doing.
#[derive(Resource, Default)]
pub(super) struct OwnEdit(pub bool);

fn edit(commands: &mut Commands, entity: Entity, change: impl FnOnce(&mut EntityWorldMut) + Send + 'static) {
    commands.entity(entity).queue_silenced(|mut entity: EntityWorldMut| {
        entity.resource_mut::<OwnEdit>().0 = true;
        change(&mut entity);
        entity.into_world_mut().resource_mut::<OwnEdit>().0 = false;
    });
}

/// Replaces a component with `substitute`, keeping what was there.
fn set_aside<T: Component>(commands: &mut Commands, entity: Entity, substitute: Option<T>) {
    edit(commands, entity, |entity| {
        let kept = Kept(entity.take::<T>());
        match substitute {
            Some(substitute) => entity.insert((kept, substitute)),
            None => entity.insert(kept),
        };
    });
}

/// Puts back what was set aside, or `fallback` if the entity had nothing.
fn restore<T: Component>(commands: &mut Commands, entity: Entity, fallback: Option<T>) {
    edit(commands, entity, |entity| {
        if let Some(original) = entity.take::<Kept<T>>().and_then(|kept| kept.0.or(fallback)) {
            entity.insert(original);
        }
        // Rapier applies only an impulse that is new to it, and it may have passed this one by.
        if let Some(mut impulse) = entity.get_mut::<ExternalImpulse>() {
            impulse.set_changed();
        }
    });
}

impl Rig {
    pub fn park(&mut self, commands: &mut Commands, mode: WhileSwapped) {
        let collidable = mode == WhileSwapped::Collidable;
        for link in &self.links {
            set_aside(commands, link.body, collidable.then_some(RigidBody::KinematicPositionBased));
        }
        // Between kinematic bodies a joint does nothing but say whether they may touch.
        for &joint in self.joints.iter().filter(|_| !collidable) {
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
        self.links.iter().for_each(|link| restore::<RigidBody>(commands, link.body, None));
        self.joints.iter().for_each(|&joint| restore::<ImpulseJoint>(commands, joint, None));
        for &collider in &self.colliders {
            restore::<Collider>(commands, collider, None);
            // Rapier hears of a change of collision types, but not of their removal.
            restore(commands, collider, Some(ActiveCollisionTypes::default()));
        }
    }
}

/// A command that hands an assembly back to Rapier at once, so that the commands after it find its
/// `RigidBody`, `ImpulseJoint` and `Collider` components in place. It swaps again when it is safe.
///
/// ```
/// # use bevy::prelude::*;
/// # use bevy_rapier2d::prelude::*;
/// fn cut_rope(commands: &mut Commands, assembly: Entity, link: Entity) {
///     commands.entity(assembly).queue(bevy_koopman::rapier::wake);
///     commands.entity(link).remove::<ImpulseJoint>();
/// }
/// ```
pub fn wake(assembly: EntityWorldMut) {
    let entity = assembly.id();
    let system = |In(entity): In<Entity>,
                  mut commands: Commands,
                  mut assemblies: Query<(&Rig, &mut SurrogateStatus, &mut Slot)>| {
        if let Ok((rig, mut status, mut slot)) = assemblies.get_mut(entity) {
            rig.wake(&mut commands);
            status.disturb(&mut slot, Reason::Disturbed);
        }
    };
    if let Err(error) = assembly.into_world_mut().run_system_once_with(system, entity) {
        warn!("the assembly {entity} could not be woken: {error}");
    }
}

/// Bodies outlive their assembly: when it goes, or gets other bodies, they return to Rapier.
pub(super) fn release<D: Jointed, E: EntityEvent, B: Bundle>(
    event: On<E, B>,
    mut commands: Commands,
    mut assemblies: Query<(Option<&Rig>, &mut SurrogateStatus, &mut Slot), With<D>>,
) {
    let Ok((rig, mut status, mut slot)) = assemblies.get_mut(event.event_target()) else { return };
    slot.release();
    status.disturb(&mut slot, Reason::Disturbed);
    if let Some(rig) = rig {
        rig.wake(&mut commands);
        for link in &rig.links {
            commands.entity(link.body).try_remove::<PartOf<D>>();
        }
    }
    commands.entity(event.event_target()).try_remove::<(Rig, Unsuitable, Restructured)>();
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
