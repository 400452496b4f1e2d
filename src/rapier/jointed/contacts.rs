//! Notices what touches a rig that is awake. Such a step must not be learned as its motion.

use bevy::prelude::*;

use super::components::Jointed;
use super::rig::Rig;
use crate::rapier::convert::{ContextSets, substeps_of};
use crate::rapier::parking::is_clear;
use crate::surrogate::slot::Slot;
use crate::surrogate::{OnPhysics, Reason, SurrogateStatus};

pub(super) fn notice_contacts<D: Jointed>(
    mut access: ParamSet<(
        (&World, Query<(Entity, &Rig, &SurrogateStatus), (With<D>, OnPhysics)>),
        Query<(&mut SurrogateStatus, &mut Slot)>,
    )>,
    mut disturbed: Local<Vec<(Entity, Reason)>>,
) {
    let (world, rigs) = access.p0();
    let has_substeps = world.get_resource().copied().is_some_and(|mode| substeps_of(mode) > 1);
    let mut last = None::<ContextSets>;
    for (entity, rig, status) in &rigs {
        if rig.colliders.is_empty() || rig.is_unwatched {
            continue;
        }
        let context = rig.members.world;
        if status.is_asleep {
            // Rapier wakes a body whose contacts change.
            disturbed.extend(status.was_touched.then_some((entity, Reason::Contact)));
            continue;
        }
        last = last.filter(|sets| sets.context == context).or_else(|| ContextSets::of(world, context));
        let Some(sets) = last else { continue };
        // Rapier keeps only the last substep's contacts, and a bounce may have come before it.
        let may_have_bounced = || has_substeps && !is_clear(world, context, &rig.members.bodies, 1.0);
        if is_touched(sets, rig) || may_have_bounced() {
            disturbed.push((entity, Reason::Contact));
        }
    }
    let mut rigs = access.p1();
    for (entity, reason) in disturbed.drain(..) {
        if let Ok((mut status, mut slot)) = rigs.get_mut(entity) {
            status.disturb(&mut slot, reason);
        }
    }
}

fn is_touched(sets: ContextSets, rig: &Rig) -> bool {
    let is_foreign = |handle| !rig.colliders.contains(&handle);
    // From the tips, which are the likeliest to touch.
    let mut pairs =
        rig.colliders.iter().rev().flat_map(|&own| sets.simulation.narrow_phase.contact_pairs_with(own));
    pairs.any(|pair| {
        pair.has_any_active_contact() && (is_foreign(pair.collider1) || is_foreign(pair.collider2))
    })
}
