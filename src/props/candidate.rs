//! What is remembered of a prop that has `Approximate`, between checks at it.

use bevy::prelude::*;

use super::backoff::Backoff;
use super::parked::WhileSwapped;
use super::survey::{Members, Mount};
use super::variant::{Claim, Promise};
use crate::bake::solver_jitter::JitterHistory;
use crate::mechanism::blueprint::Description;
use crate::mechanism::plane::{BodyState, Force};

/// A prop may take a few frames to be put together, and one blast is not worth a new model. So what is amiss with it
/// counts only once so many checks in a row have found that.
pub(super) const CHECKS_TO_SETTLE: u8 = 8;
/// Ahead of all that wait, or with many of those it would never get two checks in a row.
pub(super) const AT_ONCE: i32 = i32::MIN;

/// A prop on physics is left alone until it is due, so that it costs next to nothing.
#[derive(Component, Default)]
pub(crate) struct SwapCandidate {
    pub(super) ticks_to_check: i32,
    /// It is due sooner if the engine steps.
    pub(super) awaits_step: bool,
    pub(super) backoff: Backoff,
    pub(super) checks: u8,
    /// Those in a row that have found it refused.
    pub(super) refusals: u8,
    pub(super) swapped_at: Option<u32>,
    pub(super) last_survey: Option<Box<LastSurvey>>,
}

impl SwapCandidate {
    /// Whether the bakery has yet to hear what it needs. An anchor's speed takes two checks.
    pub(super) fn is_new(&self) -> bool {
        let is_unsettled = |survey: &LastSurvey| survey.variant.is_none() && !survey.requests.physics;
        let is_halfway = self.ticks_to_check == AT_ONCE && self.swapped_at.is_none();
        self.checks < 2
            || (self.checks < CHECKS_TO_SETTLE
                && (is_halfway || self.last_survey.as_deref().is_some_and(is_unsettled)))
    }

    pub(super) fn claim(&self) -> Option<&Claim> {
        self.last_survey.as_ref()?.variant.as_ref()
    }

    /// For when the game has changed something that may have kept it on physics.
    pub(super) fn start_over(&mut self) {
        if let Some(survey) = &mut self.last_survey {
            survey.is_stale = true;
        }
        self.ticks_to_check = 0;
        self.backoff = default();
    }
}

/// The last survey of a prop. Of several marked bodies, only the first has one.
pub(super) struct LastSurvey {
    pub members: Members,
    pub mount: Mount,
    pub description: Description,
    /// `None` until the description has stayed the same for a while.
    pub variant: Option<Claim>,
    /// The bodies that have `Approximate`.
    pub marks: Vec<Entity>,
    pub requests: Requests,
    pub gravity: Vec2,
    pub surveyed_at: u32,
    pub is_stale: bool,
    /// The forces that count as part of the prop.
    pub loads: Vec<Force>,
    pub checks: Checks,
    pub past: Past,
}

impl LastSurvey {
    /// Whether the prop can go on as it is under these requests.
    pub fn meets(&self, requests: Requests) -> bool {
        let is_kept = match requests.promise {
            Promise::Within(distance) if distance.is_nan() => false,
            promise => {
                self.variant.as_ref().is_some_and(|variant| variant.keeps(promise)) || requests.physics
            }
        };
        requests == self.requests
            || (is_kept && Requests { promise: self.requests.promise, ..requests } == self.requests)
    }
}

/// What the checks at a prop have found while it was of one variant.
#[derive(Default)]
pub(super) struct Checks {
    pub last_frame: Option<SeenFrame>,
    pub jitter_history: JitterHistory,
    /// Those in a row that have found it meeting what none of its models knows, and outside its model's region.
    pub without_model: u32,
    pub outside_region: u32,
    /// Whether it has been seen to swing while it waited for a model.
    pub has_swung: bool,
}

#[derive(Clone, Copy)]
pub(super) struct SeenFrame {
    pub frame: BodyState,
    pub step: u32,
    pub has_velocities: bool,
}

/// What outlasts an edit.
#[derive(Default)]
pub(super) struct Past {
    /// The build of its last variant, and since which tick it has been that.
    pub build: Option<std::sync::Arc<str>>,
    pub variant_since: u32,
    /// Each edit makes it wait longer before it has another model baked.
    pub bakes: Option<Backoff>,
    /// A variant with a tolerance of this or less has proved too strict for it.
    pub finest: f32,
    /// The forces on it, since which tick they have been so, and how often they were other before.
    pub forces: Vec<Force>,
    pub forces_since: u32,
    pub force_changes: u32,
}

impl Past {
    pub fn note_forces(&mut self, forces: &[Force], now: u32) {
        if self.forces != forces {
            self.force_changes += u32::from(self.forces.iter().any(|force| *force != Force::default()));
            self.forces_since = now;
            forces.clone_into(&mut self.forces);
        }
    }
}

/// What a prop's marks ask for, together.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Requests {
    pub promise: Promise,
    pub mode: WhileSwapped,
    pub physics: bool,
}
