//! Notices what the game does to a rig that is awake, which must not be learned as its motion.
//! One that is parked is watched by `parking`.

use std::marker::PhantomData;

use bevy::ecs::change_detection::Tick;
use bevy::ecs::system::SystemChangeTick;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::{Jointed, Unsurveyed};
use super::posing::ParkedRig;
use super::rig::{InRig, PartOf, Rig};
use crate::props::changes::UnseenTicks;
use crate::props::parked::Parked;
use crate::surrogate::binding::EngineClock;
use crate::surrogate::slot::Slot;
use crate::surrogate::{AdapterConsent, Reason, SurrogateStatus};

/// Up to when all changes to a kind's bodies are accounted for.
#[derive(Resource)]
pub(super) struct CheckedUntil<D>(pub Tick, PhantomData<D>);

impl<D> Default for CheckedUntil<D> {
    fn default() -> Self {
        Self(Tick::new(0), PhantomData)
    }
}

/// Once Rapier has written to the bodies: whatever changes them from now on is the game.
pub(super) fn settle<D: Jointed>(mut checked_until: ResMut<CheckedUntil<D>>, ticks: SystemChangeTick) {
    checked_until.0 = ticks.this_run();
}

/// Runs before the surrogate steps, and before and after Rapier does, since the game may act at any time.
pub(super) fn notice_edits<D: Jointed>(
    mut checked_until: ResMut<CheckedUntil<D>>,
    clock: Res<EngineClock<D>>,
    ticks: SystemChangeTick,
    bodies: Query<
        (&PartOf<D>, Ref<Transform>, Ref<Velocity>, Option<Ref<ExternalImpulse>>, Option<Ref<Sleeping>>),
        With<RapierContextEntityLink>,
    >,
    mut rigs: Query<(&mut SurrogateStatus, &mut Slot), With<Rig>>,
) {
    if matches!(clock.step, Some(Err(_))) {
        // Rapier's own writes would look like the game's, and hide the real reason.
        return;
    }
    let last = std::mem::replace(&mut checked_until.0, ticks.this_run());
    let since = UnseenTicks::new(last, last, ticks.this_run());
    for (owners, transforms, velocities, impulses, sleeps) in bodies.contiguous_iter().into_iter().flatten() {
        let mut disturb_if = |row: usize, is_edit: bool| {
            if is_edit && let Ok((mut status, mut slot)) = rigs.get_mut(owners[row].0) {
                status.disturb(&mut slot, Reason::Disturbed);
            }
        };
        since.find(transforms.changed_ticks_slice(), |row| disturb_if(row, true));
        since.find(velocities.changed_ticks_slice(), |row| disturb_if(row, true));
        if let Some(impulses) = impulses {
            since.find(impulses.changed_ticks_slice(), |row| disturb_if(row, impulses[row] != default()));
        }
        if let Some(sleeps) = sleeps {
            since.find(sleeps.changed_ticks_slice(), |row| disturb_if(row, sleeps[row].sleeping));
        }
    }
}

/// What Rapier is told not to move must stand still, and its standing still must not be learned.
pub(super) fn notice_pauses<D: Jointed>(
    configurations: Query<(Entity, &RapierConfiguration)>,
    disabled: Query<&PartOf<D>, With<RigidBodyDisabled>>,
    awake: Query<(&PartOf<D>, &RigidBody), With<RapierContextEntityLink>>,
    mut rigs: Query<(&Rig, &mut SurrogateStatus, &mut Slot), With<D>>,
) {
    let held = awake.iter().filter(|(_, body)| **body != RigidBody::Dynamic).map(|(owner, _)| owner);
    for owner in disabled.iter().chain(held) {
        if let Ok((_, mut status, mut slot)) = rigs.get_mut(owner.0) {
            status.disturb(&mut slot, Reason::Disturbed);
        }
    }
    for (context, _) in
        configurations.iter().filter(|(_, configuration)| !configuration.physics_pipeline_active)
    {
        for (_, mut status, mut slot) in rigs.iter_mut().filter(|(rig, ..)| rig.members.world == context) {
            status.disturb(&mut slot, Reason::Disturbed);
        }
    }
}

/// The game has put a body, collider or joint on, or taken one off, a body or something below it.
pub(super) fn notice_restructuring<D: Jointed, E: EntityEvent, B: Bundle>(
    event: On<E, B>,
    mut commands: Commands,
    parents: Query<&ChildOf>,
    joints: Query<&ImpulseJoint>,
    parts: Query<&PartOf<D>>,
    physical: Query<(), Or<(With<RigidBody>, With<Collider>, With<ImpulseJoint>)>>,
    mut rigs: Query<(&mut SurrogateStatus, &mut Slot), With<Rig>>,
) {
    let entity = event.event_target();
    if !physical.contains(entity) {
        return;
    }
    let touched = std::iter::once(entity)
        .chain(parents.iter_ancestors(entity))
        .chain(joints.get(entity).map(|joint| joint.parent));
    for owner in parts.iter_many(touched) {
        if let Ok((mut status, mut slot)) = rigs.get_mut(owner.0) {
            status.disturb(&mut slot, Reason::Disturbed);
            commands.entity(owner.0).try_insert(Unsurveyed);
        }
    }
}

/// Bodies outlive their rig: when it goes, or gets other bodies, they return to Rapier.
pub(super) fn release<D: Jointed, E: EntityEvent, B: Bundle>(
    event: On<E, B>,
    mut commands: Commands,
    mut parked: ResMut<Parked>,
    mut rigs: Query<(Option<&Rig>, &mut SurrogateStatus, &mut Slot), With<D>>,
) {
    let Ok((rig, mut status, mut slot)) = rigs.get_mut(event.event_target()) else { return };
    status.unblock(&mut slot);
    status.consent = AdapterConsent::NotNeeded;
    status.is_asleep = false;
    if let Some(rig) = rig {
        parked.to_wake.extend(rig.parked.map(|id| (id, Reason::Disturbed)));
        for &body in &rig.members.bodies {
            commands.entity(body).try_remove::<(PartOf<D>, InRig)>();
        }
    }
    commands.entity(event.event_target()).try_remove::<(Rig, ParkedRig)>();
}
