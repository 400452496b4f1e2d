//! Hands back the props whose surroundings cost more to watch than the engine would take to step them.
//!
//! Costs are counted and not timed, so that a game runs the same on any machine. Their unit is the engine's step of one
//! awake body.

use bevy::prelude::World;

use crate::props::backoff::Backoff;
use crate::props::bakery::Bakery;
use crate::props::parked::{Parked, ParkedProp};
use crate::surrogate::Reason;

/// The ticks from one audit to the next.
const PERIOD: u32 = 64;
/// What a swapped body saves in a tick: while it moves, and while the engine would have it asleep.
pub(crate) const MOVING_SAVING: f32 = 0.8;
const RESTING_SAVING: f32 = 0.1;
/// What it costs to take a body out of the engine and put it back.
const SWAP_COST: f32 = 24.0;
/// A loss of less than this in a tick shows in no frame.
const UNSEEN_LOSS: f32 = 4.0;
/// Props that have all been sent back get so many ticks to swap again before they are judged together.
const GRACE: u32 = 2 * PERIOD;

#[derive(Default)]
pub(in crate::props) struct Audit {
    /// When all props together lose, none swaps for a while. That wait counts in audits.
    closed_until: u32,
    backoff: Backoff,
}

/// Whether a stay of so many ticks on the surrogate saved more than it cost.
pub(in crate::props) fn has_paid(prop: &ParkedProp, ticks: u32) -> bool {
    prop.bodies.len() as f32 * (MOVING_SAVING * ticks as f32 - SWAP_COST) > prop.cost
}

impl Audit {
    pub fn is_closed(&self, now: u32) -> bool {
        now < self.closed_until
    }

    pub fn hold_if_due(&mut self, world: &mut World, now: u32) {
        if !now.is_multiple_of(PERIOD) {
            return;
        }
        // More props may be about to get their models.
        let is_settled = !world.resource::<Bakery>().is_busy();
        let parked = world.resource_mut::<Parked>().into_inner();
        let mut balance = -std::mem::take(&mut parked.shared_cost);
        // A `Jointed` entity has no marks, and its owner decides for it.
        let is_audited = |prop: &ParkedProp| !prop.is_decorative() && !prop.marks.is_empty();
        for (id, prop) in parked.props.iter_mut().filter(|(_, prop)| is_audited(prop)) {
            let saving = (PERIOD as usize * prop.bodies.len()) as f32
                * if prop.resting { RESTING_SAVING } else { MOVING_SAVING };
            let cost = prop.cost - std::mem::replace(&mut prop.audited_cost, prop.cost);
            balance += saving - cost;
            parked.to_wake.extend((cost > saving && !prop.resting).then_some((id, Reason::TooCostly)));
        }
        let audited = || parked.props.iter().filter(|(_, prop)| is_audited(prop));
        if is_settled && !self.is_closed(now.saturating_sub(GRACE)) && audited().next().is_some() {
            let has_paid = balance >= -UNSEEN_LOSS * PERIOD as f32;
            self.backoff = self.backoff.after_swap(has_paid);
            if !has_paid {
                self.closed_until = now.saturating_add(self.backoff.ticks() * PERIOD);
                parked.to_wake.extend(audited().map(|(id, _)| (id, Reason::TooCostly)));
            }
        }
    }
}
