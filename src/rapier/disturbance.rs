//! Notices what a model cannot know of: contacts, and the game's own pushes.

use std::marker::PhantomData;

use bevy::ecs::change_detection::Tick;
use bevy::ecs::system::SystemChangeTick;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::assembly::{Jointed, WhileSwapped};
use super::rig::{PartOf, Rig};
use crate::surrogate::binding::{EngineClock, Slot};
use crate::surrogate::{Reason, SurrogateStatus};

/// When Rapier and the adapter last finished writing to a kind's bodies.
#[derive(Resource)]
pub(super) struct Settled<D>(Tick, PhantomData<D>);

impl<D> Default for Settled<D> {
    fn default() -> Self {
        Self(Tick::new(0), PhantomData)
    }
}

pub(super) fn notice_edits<D: Jointed>(
    settled: Res<Settled<D>>,
    clock: Res<EngineClock<D>>,
    ticks: SystemChangeTick,
    bodies: Query<(&PartOf<D>, Ref<Transform>, Ref<Velocity>, Option<&ExternalImpulse>)>,
    mut assemblies: Query<(&mut Rig, &mut SurrogateStatus, &mut Slot)>,
) {
    if matches!(clock.step, Some(Err(_))) {
        // Rapier's own writes would look like the game's, and hide the real reason.
        return;
    }
    let edited = |changed: Tick| changed.is_newer_than(settled.0, ticks.this_run());
    for (owner, transform, velocity, impulse) in &bodies {
        let pushed = impulse.is_some_and(|impulse| *impulse != ExternalImpulse::default());
        if (pushed || edited(transform.last_changed()) || edited(velocity.last_changed()))
            && let Ok((mut rig, mut status, mut slot)) = assemblies.get_mut(owner.0)
        {
            rig.edited = true;
            status.disturb(&mut slot, Reason::Disturbed);
        }
    }
}

/// Runs last after physics, so it also marks the bodies as settled.
pub(super) fn notice_contacts<D: Jointed>(
    mut settled: ResMut<Settled<D>>,
    ticks: SystemChangeTick,
    mut assemblies: Query<(&Rig, &mut SurrogateStatus, &mut Slot), With<D>>,
    links: Query<&RapierContextEntityLink, With<RapierColliderHandle>>,
    contexts: Query<(&RapierContextSimulation, &RapierContextColliders, &RapierRigidBodySet)>,
) {
    settled.0 = ticks.this_run();
    if links.is_empty() {
        return;
    }
    for (rig, mut status, mut slot) in &mut assemblies {
        let touches = |&collider: &Entity| {
            let Some((simulation, colliders, bodies)) =
                links.get(collider).ok().and_then(|link| contexts.get(link.0).ok())
            else {
                return false;
            };
            simulation.contact_pairs_with(colliders, bodies, collider).any(|pair| {
                let foreign = [pair.collider1(), pair.collider2()]
                    .iter()
                    .flatten()
                    .any(|other| !rig.colliders.contains(other));
                foreign && pair.has_any_active_contact()
            })
        };
        if matches!(rig.parked, None | Some(WhileSwapped::Collidable)) && rig.colliders.iter().any(touches) {
            status.disturb(&mut slot, Reason::Contact);
        }
    }
}
