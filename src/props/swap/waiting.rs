//! Decides when a prop that is on physics is looked at again, and keeps its status.

use bevy::prelude::*;

use crate::bake::{Obstacle, STEPS_AFTER_KICK};
use crate::props::bakery::Bakery;
use crate::props::candidate::{AT_ONCE, FAILURES_FORGIVEN, SwapCandidate};
use crate::props::decorative::decor::Decor;
use crate::props::parked::{Hindrance, ParkedId, ParkedProp};
use crate::props::variant::Claim;
use crate::props::within::audit::has_paid;
use crate::props::within::crowd::Crowds;
use crate::surrogate::{Backoff, Reason, SurrogateStatus};

/// A swap and its return cost about as much as a few ticks in the engine, and must not come oftener.
const BACKOFF: Backoff = Backoff { least: STEPS_AFTER_KICK as u32, worthwhile: 24 };
/// The most ticks between looks, by how soon the answer may change.
const LONGEST_WAIT_FOR_A_MODEL: u32 = 4;
const LONGEST_WAIT_FOR_NOW: u32 = 12;
const LONGEST_WAIT_OF_FOLLOWER: u32 = 64;
const LONGEST_WAIT_IF_REFUSED: u32 = 1_024;
/// The wait grows with the square of the failures, and by this many has passed all of those.
const MOST_FAILURES_COUNTED: u32 = 64;
/// That square is divided by this, so that the first few looks come on the next ticks.
const WAIT_DIVISOR: u32 = 4;
/// A wait is lengthened by up to one part in this many, lest props that were spawned together stay in step.
const SPREAD_DIVISOR: u32 = 3;
/// A prop also waits for one part in so many of the time for which trying has not paid: after a look, and after a swap.
const LOOK_DIVISOR: u32 = 8;
const SWAP_DIVISOR: u32 = 2;
const LONGEST_FRUITLESS_WAIT: u32 = 1_024;
/// One that is too crowded to try waits for all of that time.
const SHORTEST_CROWDED_WAIT: u32 = 32;
const LONGEST_CROWDED_WAIT: u32 = 2_048;
/// Once this share of a variant is swapped, that pays for looking often at those that are still too lively.
pub(super) const PAYING_SHARE: f32 = 0.15;
/// A kick's swing only dies down. So a prop that leaves its region after so many ticks has been driven out.
const DRIVEN_AFTER: u32 = 32;
/// After a stay that cost more than it saved, it waits this many times that time.
const COSTLY_FACTOR: u32 = 4;
const SHORTEST_COSTLY_WAIT: u32 = 256;
const LONGEST_COSTLY_WAIT: u32 = 32_768;

pub(super) enum LookResult {
    Parked,
    /// It must be seen again on the next tick.
    Again,
    /// Another of its marked bodies speaks for it.
    Follows,
    NotNow(Hindrance),
    /// The engine does not step.
    Paused,
    /// It could swap, but that is not worth trying for so many ticks.
    Closed(Reason, u32),
    Never(Obstacle),
}

impl From<Obstacle> for LookResult {
    fn from(obstacle: Obstacle) -> Self {
        Self::Never(obstacle)
    }
}

impl From<Reason> for LookResult {
    fn from(reason: Reason) -> Self {
        Self::NotNow(reason.into())
    }
}

impl SwapCandidate {
    fn claim(&mut self) -> Option<&mut Claim> {
        self.last_survey.as_mut()?.variant.as_mut()
    }

    fn fruitless_ticks(&mut self, now: u32) -> u32 {
        now.wrapping_sub(*self.fruitless_since.get_or_insert(now))
    }
}

pub(super) fn apply(world: &mut World, entity: Entity, candidate: &mut SwapCandidate, verdict: LookResult) {
    let now = world.resource::<Bakery>().ticks();
    let failures = candidate.failures.saturating_add(1);
    let growing = |longest: u32| (1 + failures.min(MOST_FAILURES_COUNTED).pow(2) / WAIT_DIVISOR).min(longest);
    let spread = |wait: u32| wait + entity.index_u32() % (1 + wait / SPREAD_DIVISOR);
    let (hindrance, wait) = match verdict {
        LookResult::Parked => {
            candidate.failures = 0;
            candidate.swapped_at = Some(now);
            candidate.claim().into_iter().for_each(|claim| claim.set_swapped(true));
            return marks_of(&entity, candidate)
                .iter()
                .for_each(|&mark| SurrogateStatus::enter(world, mark, now));
        }
        LookResult::Again => return candidate.ticks_to_look = AT_ONCE,
        LookResult::Follows => (None, spread(growing(LONGEST_WAIT_OF_FOLLOWER))),
        LookResult::Closed(reason, ticks) => (Some(reason.into()), ticks),
        LookResult::NotNow(hindrance) => {
            let is_paid_for = candidate.claim().is_some_and(|claim| claim.share_swapped() >= PAYING_SHARE);
            let wait = match hindrance.reason {
                Reason::NoModel | Reason::Requested => {
                    candidate.fruitless_since = None;
                    let is_soon = candidate.claim().is_some_and(|variant| variant.is_decorative);
                    growing(if is_soon { LONGEST_WAIT_FOR_A_MODEL } else { LONGEST_WAIT_FOR_NOW })
                }
                Reason::OutsideRegion if is_paid_for => growing(LONGEST_WAIT_FOR_NOW),
                // The dearest answer to come by, and the least likely to change.
                Reason::TooCostly => {
                    candidate.fruitless_ticks(now).clamp(SHORTEST_CROWDED_WAIT, LONGEST_CROWDED_WAIT)
                }
                _ => growing(LONGEST_WAIT_FOR_NOW)
                    .max((candidate.fruitless_ticks(now) / LOOK_DIVISOR).min(LONGEST_FRUITLESS_WAIT)),
            };
            (Some(hindrance), spread(wait))
        }
        LookResult::Paused => {
            candidate.fruitless_since = None;
            (Some(Reason::Disturbed.into()), spread(growing(LONGEST_WAIT_FOR_NOW)))
        }
        LookResult::Never(obstacle) => {
            if candidate.failures == FAILURES_FORGIVEN {
                world.resource_mut::<Bakery>().warn_once(entity, obstacle.to_string());
            }
            (Some(Reason::Refused(obstacle.to_string()).into()), spread(growing(LONGEST_WAIT_IF_REFUSED)))
        }
    };
    candidate.failures = failures;
    candidate.ticks_to_look = wait as i32;
    if let Some(Hindrance { reason, collider }) = hindrance {
        for &mark in marks_of(&entity, candidate) {
            world
                .get_mut::<SurrogateStatus>(mark)
                .into_iter()
                .for_each(|status| SurrogateStatus::note(status, &reason));
            SurrogateStatus::note_contact(world, mark, collider);
        }
    }
}

fn marks_of<'a>(entity: &'a Entity, candidate: &'a SwapCandidate) -> &'a [Entity] {
    candidate.last_survey.as_ref().map_or(std::slice::from_ref(entity), |survey| &survey.marks)
}

pub(super) fn on_wake(world: &mut World, id: ParkedId, prop: &ParkedProp, reason: Reason) {
    world.resource_mut::<Crowds>().remove(id);
    world.resource_mut::<Decor>().remove(id);
    let now = world.resource::<Bakery>().ticks();
    let mut wait = 0;
    for &mark in &prop.marks {
        wait = wait.max(SurrogateStatus::leave(world, mark, reason.clone(), now, BACKOFF));
        SurrogateStatus::note_contact(world, mark, prop.threat);
    }
    let Some(mut candidate) = world.get_mut::<SwapCandidate>(prop.owner) else { return };
    let stay = now.wrapping_sub(candidate.swapped_at.unwrap_or(now));
    if let Some(claim) = candidate.claim() {
        claim.set_swapped(false);
        let mut progress = claim.progress();
        progress.stays.note(stay, &reason, now);
        progress.blown_out += usize::from(reason == Reason::OutsideRegion && stay >= DRIVEN_AFTER);
    }
    if reason == Reason::Requested || (reason != Reason::TooCostly && has_paid(prop, stay)) {
        candidate.fruitless_since = None;
    }
    let fruitless = candidate.fruitless_ticks(now);
    let seldom = match reason {
        Reason::TooCostly => (COSTLY_FACTOR * fruitless.min(LONGEST_COSTLY_WAIT))
            .clamp(SHORTEST_COSTLY_WAIT, LONGEST_COSTLY_WAIT),
        _ => (fruitless / SWAP_DIVISOR).min(LONGEST_FRUITLESS_WAIT),
    };
    candidate.ticks_to_look =
        wait.max(seldom + prop.owner.index_u32() % (1 + seldom / SPREAD_DIVISOR)) as i32;
}
