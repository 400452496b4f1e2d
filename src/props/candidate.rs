//! What is remembered of a prop that has `Approximate`, between looks at it.

use std::sync::Arc;

use bevy::prelude::*;

use super::order::Variant;
use super::parked::WhileSwapped;
use super::survey::{Members, Mount};
use crate::bake::shiver::ShiverHistory;
use crate::mechanism::blueprint::Description;
use crate::mechanism::plane::{Force, Pose};

/// A prop may take a few frames to be put together, so it is given up on only after so many failed looks.
pub(super) const FAILURES_FORGIVEN: u32 = 8;
/// An anchor's speed takes two looks, so no prop has said what it needs before then.
const LEAST_LOOKS: u8 = 2;
/// One that is still being edited after this many must not hold up a loading screen.
const MOST_LOOKS: u8 = 16;

/// A prop on physics is left alone until it is due, so that it costs next to nothing.
#[derive(Component, Default)]
pub(crate) struct SwapCandidate {
    pub(super) ticks_to_look: i32,
    /// How many looks in a row have come to nothing.
    pub(super) failures: u32,
    pub(super) looks: u8,
    pub(super) last_survey: Option<Box<LastSurvey>>,
}

impl SwapCandidate {
    /// Whether the bakery has yet to hear what it needs.
    pub(super) fn is_new(&self) -> bool {
        let is_unsettled = |survey: &LastSurvey| {
            survey.variant.is_none() && !survey.requests.physics && self.failures < FAILURES_FORGIVEN
        };
        self.looks < LEAST_LOOKS
            || (self.looks < MOST_LOOKS && self.last_survey.as_deref().is_some_and(is_unsettled))
    }
}

/// The last survey of a prop. Of several marked bodies, only the first has one.
pub(super) struct LastSurvey {
    pub members: Members,
    pub mount: Mount,
    pub description: Description,
    /// `None` until the description has stayed the same for a while.
    pub variant: Option<Arc<Variant>>,
    /// The bodies that have `Approximate`.
    pub marks: Vec<Entity>,
    pub requests: Requests,
    pub surveyed_at: u32,
    pub is_stale: bool,
    /// The forces at that time, and those that count as part of the prop.
    pub forces: Vec<Force>,
    pub loads: Vec<Force>,
    /// Where its frame was, and at which tick.
    pub last_frame: Option<(Pose, u32)>,
    pub shiver_history: ShiverHistory,
    /// The looks in a row that have found it meeting what none of its models knows.
    pub looks_without_model: u32,
    /// Whether it has been seen to swing while it waited for a model.
    pub has_swung: bool,
}

/// What a prop's marks ask for, together.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Requests {
    pub tolerance: f32,
    pub mode: WhileSwapped,
    pub physics: bool,
}
