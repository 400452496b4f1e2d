//! Decides when a prop that is on physics is looked at again, and keeps its status.

use bevy::prelude::*;

use crate::props::bakery::Bakery;
use crate::props::candidate::{AT_ONCE, CHECKS_TO_SETTLE, SwapCandidate};
use crate::props::decorative::decor::Decor;
use crate::props::parked::{Hindrance, ParkedId, ParkedProp};
use crate::props::swap_check::Verdict;
use crate::props::within::audit::has_paid;
use crate::props::within::crowd::Crowds;
use crate::surrogate::{Reason, SurrogateStatus};

impl SwapCandidate {
    /// Each waits a little longer than the last, lest props that were spawned together stay in step.
    fn wait(&mut self, entity: Entity) {
        let ticks = self.backoff.ticks();
        self.ticks_to_check = (ticks + entity.index_u32() % (1 + ticks / 4)) as i32;
    }

    fn marks<'a>(&'a self, entity: &'a Entity) -> &'a [Entity] {
        self.last_survey.as_ref().map_or(std::slice::from_ref(entity), |survey| &survey.marks)
    }
}

pub(super) fn after_check(
    world: &mut World,
    entity: Entity,
    candidate: &mut SwapCandidate,
    outcome: Result<(), Verdict>,
) {
    let now = world.resource::<Bakery>().ticks();
    let refusals = std::mem::take(&mut candidate.refusals);
    candidate.checks = candidate.checks.saturating_add(1);
    candidate.awaits_step = matches!(outcome, Err(Verdict::Paused));
    let backoff = candidate.backoff;
    let (hindrance, backoff) = match outcome {
        Ok(()) => {
            candidate.swapped_at = Some(now);
            return candidate
                .marks(&entity)
                .iter()
                .for_each(|&mark| SurrogateStatus::enter(world, mark, now));
        }
        Err(Verdict::Again) => return candidate.ticks_to_check = AT_ONCE,
        Err(Verdict::Follows) => (None, backoff.after_check()),
        Err(Verdict::Baking) => (Some(Reason::NoModel.into()), default()),
        Err(Verdict::Paused) => (Some(Reason::Disturbed.into()), backoff),
        // It has been found not to pay, at nearly the cost of a swap.
        Err(Verdict::NotNow(hindrance)) if hindrance.reason == Reason::TooCostly => {
            (Some(hindrance), backoff.after_swap(false))
        }
        Err(Verdict::NotNow(hindrance)) => (Some(hindrance), backoff.after_check()),
        Err(Verdict::Never(obstacle)) => {
            candidate.refusals = refusals.saturating_add(1);
            if refusals == CHECKS_TO_SETTLE {
                world.resource_mut::<Bakery>().warn_once(entity, obstacle.to_string());
            }
            (Some(Reason::Refused(obstacle.to_string()).into()), backoff.after_check())
        }
    };
    candidate.backoff = backoff;
    candidate.wait(entity);
    let Some(Hindrance { reason, collider }) = hindrance else { return };
    for &mark in candidate.marks(&entity) {
        if let Some(status) = world.get_mut(mark) {
            SurrogateStatus::note(status, &reason);
        }
        SurrogateStatus::note_contact(world, mark, collider);
    }
}

pub(super) fn on_wake(world: &mut World, id: ParkedId, prop: &ParkedProp, reason: Reason) {
    world.resource_mut::<Crowds>().remove(id);
    world.resource_mut::<Decor>().remove(id);
    let now = world.resource::<Bakery>().ticks();
    for &mark in &prop.marks {
        SurrogateStatus::leave(world, mark, reason.clone(), now);
        SurrogateStatus::note_contact(world, mark, prop.threat);
        let Some(mut candidate) = world.get_mut::<SwapCandidate>(mark) else { continue };
        let stay = now.wrapping_sub(candidate.swapped_at.unwrap_or(now));
        if let Some(claim) = candidate.claim().filter(|_| reason == Reason::OutsideRegion) {
            claim.note_exit(stay);
        }
        let is_blameless = reason == Reason::Requested || mark != prop.owner;
        let has_paid = reason != Reason::TooCostly && has_paid(prop, stay);
        candidate.backoff = candidate.backoff.after_swap(is_blameless || has_paid);
        candidate.wait(mark);
    }
}
