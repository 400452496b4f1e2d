//! Hands back the props whose surroundings cost more to watch than the engine would take to step them.
//!
//! Costs are counted and not timed, so that a game runs the same on any machine. Their unit is the engine's step of one
//! awake body.

use crate::props::parked::{Parked, ParkedProp};
use crate::surrogate::Reason;

/// The ticks from one audit to the next.
const PERIOD: u32 = 64;
/// What a swapped body saves in a tick: while it moves, and while the engine would have it asleep.
const MOVING_SAVING: f32 = 0.8;
const RESTING_SAVING: f32 = 0.1;
/// What it costs to take a body out of the engine and put it back.
const SWAP_COST: f32 = 24.0;
/// A loss of less than this in a tick shows in no frame.
const UNSEEN_LOSS: f32 = 4.0;
/// When all props together lose, none swaps for so many ticks, and each further time for four times as many.
const SHORTEST_CLOSING: u32 = 512;
const LONGEST_CLOSING: u32 = 32_768;
/// They then get so many ticks to swap again before they are judged together.
const GRACE: u32 = 2 * PERIOD;

/// A stay of fewer ticks than this is short, if the prop's motion or its surroundings end it.
const LASTING_STAY: u32 = 256;
/// Once a variant's short stays outnumber its lasting ones by so many, its untried props wait. The count stops at twice that.
const TELLING_STAYS: u32 = 6;
/// They wait until there has been no short one for so many ticks.
const HOLD: u32 = 1_024;

/// How the stays of a variant's props have gone.
///
/// A prop that has swapped once lies out of order in the engine's memory, and is a little slower there for good. So a few
/// find out for all whether swapping lasts.
#[derive(Default)]
pub(in crate::props) struct Stays {
    short: u32,
    /// Of the last short one.
    ended_at: u32,
    reason: Reason,
}

impl Stays {
    pub fn note(&mut self, ticks: u32, reason: &Reason, now: u32) {
        let reason = match reason {
            _ if ticks >= LASTING_STAY => return self.short = self.short.saturating_sub(1),
            Reason::OutsideRegion => Reason::OutsideRegion,
            Reason::Contact | Reason::TooCostly => Reason::TooCostly,
            _ => return,
        };
        *self = Self { short: (self.short + 1).min(2 * TELLING_STAYS), ended_at: now, reason };
    }

    /// Why an untried prop should wait, and for how many ticks. One that has come since may be in another level.
    pub fn hold(&self, arrived_at: u32, now: u32) -> Option<(Reason, u32)> {
        let age = now.wrapping_sub(self.ended_at);
        (self.short >= TELLING_STAYS && age < HOLD && age < now.wrapping_sub(arrived_at))
            .then(|| (self.reason.clone(), HOLD - age))
    }
}

#[derive(Default)]
pub(in crate::props) struct Audit {
    /// By parked prop, its cost at the last audit.
    earlier_costs: Vec<f32>,
    closed_at: u32,
    closed_for: u32,
}

/// Whether a stay of so many ticks on the surrogate saved more than it cost.
pub(in crate::props) fn has_paid(prop: &ParkedProp, ticks: u32) -> bool {
    prop.bodies.len() as f32 * (MOVING_SAVING * ticks as f32 - SWAP_COST) > prop.cost
}

/// Whether a prop could pay while it looks at so many loose colliders each time that it has used up its slack.
#[cfg(feature = "rapier")]
pub(crate) fn can_pay_among(prop: &ParkedProp, bodies: usize, neighbours: usize, slack: f32) -> bool {
    /// For each neighbour and look. It allows for their looks at this one, and for the wakes of those that come too near.
    const NEIGHBOUR_COST: f32 = 3.0;
    /// In tolerances a tick. A prop that is awake may be at a turning point.
    const LEAST_TRAVEL: f32 = 0.25;
    let travel = prop.travel.max(LEAST_TRAVEL * prop.tolerance);
    prop.resting || NEIGHBOUR_COST * neighbours as f32 * travel <= MOVING_SAVING * bodies as f32 * slack
}

impl Audit {
    /// The ticks until props may swap again.
    pub fn closed_for(&self, now: u32) -> u32 {
        self.closed_for.saturating_sub(now.wrapping_sub(self.closed_at))
    }

    pub fn is_due(now: u32) -> bool {
        now.is_multiple_of(PERIOD)
    }

    /// `is_settled` is false while more props are about to get their models.
    pub fn hold(&mut self, parked: &mut Parked, now: u32, is_settled: bool) {
        let mut earlier = std::mem::replace(&mut self.earlier_costs, vec![0.0; parked.props.capacity()]);
        earlier.resize(earlier.len().max(parked.props.capacity()), 0.0);
        let mut balance = -std::mem::take(&mut parked.shared_cost);
        // An `Assembly` has no marks, and its owner decides for it.
        let audited =
            || parked.props.iter().filter(|(_, prop)| !prop.is_decorative() && !prop.marks.is_empty());
        for (id, prop) in audited() {
            let saving = (PERIOD as usize * prop.bodies.len()) as f32
                * if prop.resting { RESTING_SAVING } else { MOVING_SAVING };
            // A lower cost is that of another prop, in the place of one that has woken.
            let cost = if prop.cost >= earlier[id] { prop.cost - earlier[id] } else { prop.cost };
            self.earlier_costs[id] = prop.cost;
            balance += saving - cost;
            parked.to_wake.extend((cost > saving && !prop.resting).then_some((id, Reason::TooCostly)));
        }
        let is_judged = is_settled
            && now.wrapping_sub(self.closed_at) >= self.closed_for + GRACE
            && audited().next().is_some();
        if is_judged && balance < -UNSEEN_LOSS * PERIOD as f32 {
            self.closed_at = now;
            self.closed_for = (4 * self.closed_for).clamp(SHORTEST_CLOSING, LONGEST_CLOSING);
            parked.to_wake.extend(audited().map(|(id, _)| (id, Reason::TooCostly)));
        } else if is_judged {
            self.closed_for -= self.closed_for.min(PERIOD);
        }
    }
}
