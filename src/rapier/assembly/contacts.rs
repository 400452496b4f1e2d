//! Notices what touches an assembly, or is about to.

use bevy::ecs::system::SystemChangeTick;
use bevy::prelude::*;
use bevy_rapier2d::parry::bounding_volume::BoundingVolume;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::{dynamics, geometry, pipeline};

use super::components::{Jointed, WhileSwapped};
use super::disturbance::Settled;
use super::rig::Rig;
use crate::surrogate::binding::{EngineClock, Slot};
use crate::surrogate::{Reason, SurrogateStatus};

/// How many ticks ahead a hit is looked for.
const TICKS_AHEAD: f32 = 2.0;

type Contexts<'w, 's> = Query<
    'w,
    's,
    (Entity, &'static RapierContextSimulation, &'static RapierContextColliders, &'static RapierRigidBodySet),
>;

/// A kinematic body stops whatever hits it and feels nothing, so it must wake before the hit.
pub(super) fn foresee_hits<D: Jointed>(
    clock: Res<EngineClock<D>>,
    mut assemblies: Query<(&Rig, &WhileSwapped, &mut SurrogateStatus, &mut Slot), With<D>>,
    has_colliders: Query<(), With<RapierColliderHandle>>,
    contexts: Contexts,
) {
    let Some(Ok(step)) = clock.step.filter(|_| !has_colliders.is_empty()) else { return };
    for (context, simulation, colliders, bodies) in &contexts {
        let reach = |collider: &geometry::Collider| {
            collider
                .parent()
                .and_then(|body| bodies.bodies.get(body))
                .map_or(0.0, |body| top_speed(collider, body))
                * step as f32
                * TICKS_AHEAD
        };
        let mut farthest_reach = None;
        let nearby = simulation.broad_phase.as_query_pipeline(
            simulation.narrow_phase.query_dispatcher(),
            &bodies.bodies,
            &colliders.colliders,
            pipeline::QueryFilter::only_dynamic().exclude_sensors(),
        );
        for (rig, _, mut status, mut slot) in assemblies
            .iter_mut()
            .filter(|(rig, mode, ..)| **mode == WhileSwapped::Collidable && rig.context == Some(context))
        {
            let farthest_reach = *farthest_reach.get_or_insert_with(|| {
                colliders.colliders.iter().map(|(_, collider)| reach(collider)).fold(0.0, f32::max)
            });
            let is_threatened = |own: &geometry::Collider| {
                nearby
                    .intersect_aabb_conservative(own.compute_aabb().loosened(reach(own) + farthest_reach))
                    .any(|(handle, other)| {
                        let foreign = colliders
                            .collider_entity(handle)
                            .is_some_and(|entity| !rig.colliders.contains(&entity));
                        let gap = || {
                            bevy_rapier2d::parry::query::distance(
                                own.position(),
                                own.shape(),
                                other.position(),
                                other.shape(),
                            )
                        };
                        foreign
                            && own.collision_groups().test(other.collision_groups())
                            && gap().is_ok_and(|gap| gap <= reach(own) + reach(other))
                    })
            };
            let mut own = rig
                .colliders
                .iter()
                .filter_map(|entity| colliders.colliders.get(*colliders.entity2collider().get(entity)?));
            if own.any(is_threatened) {
                status.disturb(&mut slot, Reason::Contact);
            }
        }
    }
}

/// No point of the collider moves faster than this.
fn top_speed(collider: &geometry::Collider, body: &dynamics::RigidBody) -> f32 {
    let bounds = collider.compute_aabb();
    let speed = body.velocity_at_point(bounds.center()).length()
        + body.angvel().abs() * bounds.half_extents().length();
    if speed.is_finite() { speed } else { 0.0 }
}

/// Runs last after physics, so it also marks the bodies as settled.
pub(super) fn notice_contacts<D: Jointed>(
    mut settled: ResMut<Settled<D>>,
    ticks: SystemChangeTick,
    mut assemblies: Query<(&Rig, &mut SurrogateStatus, &mut Slot), With<D>>,
    links: Query<&RapierContextEntityLink, With<RapierColliderHandle>>,
    contexts: Contexts,
) {
    settled.0 = ticks.this_run();
    if links.is_empty() {
        return;
    }
    for (rig, mut status, mut slot) in &mut assemblies {
        let touches = |&collider: &Entity| {
            let Some((_, simulation, colliders, bodies)) =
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
