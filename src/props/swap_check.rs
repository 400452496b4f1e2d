//! What a check at a prop on physics needs, whichever its promise.

use std::sync::Arc;

use bevy::prelude::*;

use super::backoff::Backoff;
use super::bakery::Bakery;
use super::candidate::{LastSurvey, SeenFrame};
use super::engine::{Engine, Observation};
use super::parked::{Hindrance, OnWake, Pace, ParkedId, ParkedProp};
use super::variant::Variant;
use crate::bake::Obstacle;
use crate::bake::influences::Influences;
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::BodyState;
use crate::surrogate::Reason;

/// The engine's steps that are worth a model, in seconds.
const STEPS: std::ops::RangeInclusive<f32> = 0.0009..=0.11;

/// Why a check has not parked a prop.
pub(super) enum Verdict {
    /// It must be seen again on the next tick.
    Again,
    /// Another of its marked bodies speaks for it.
    Follows,
    NotNow(Hindrance),
    /// It waits for what is sure to come: a bake, or a step of the engine's.
    Baking,
    Paused,
    Never(Obstacle),
}

impl From<Obstacle> for Verdict {
    fn from(obstacle: Obstacle) -> Self {
        Self::Never(obstacle)
    }
}

impl From<Reason> for Verdict {
    fn from(reason: Reason) -> Self {
        Self::NotNow(reason.into())
    }
}

impl Verdict {
    pub fn contact_with(other: Entity) -> Self {
        Self::NotNow(Hindrance { reason: Reason::Contact, collider: Some(other) })
    }
}

pub(super) struct SwapCheck {
    pub pace: Pace,
    pub pace_is_steady: bool,
    /// The ticks so far, and those of them in which the engine stepped.
    pub now: u32,
    pub steps: u32,
    /// The work done, in bodies.
    pub effort: usize,
    /// Of the prop in hand.
    pub observation: Observation,
    pub on_wake: OnWake,
}

impl SwapCheck {
    pub fn check_stepped(&self) -> Result<(), Verdict> {
        if self.pace.elapsed == 0.0 { Err(Verdict::Paused) } else { Ok(()) }
    }

    /// The prop's frame, and the same a step earlier if that is known. The speed of one that can move takes two checks in a row.
    pub fn frame(
        &self,
        survey: &mut LastSurvey,
        variant: &Variant,
    ) -> Result<(BodyState, Option<BodyState>), Verdict> {
        let still = BodyState { pose: survey.mount.frame(self.observation.anchor), ..default() };
        if variant.blueprint.anchor == Mobility::Fixed || self.pace.elapsed == 0.0 {
            return Ok((still, Some(still)));
        }
        let last = survey.checks.last_frame.filter(|last| last.step.wrapping_add(1) == self.steps);
        let frame =
            last.map_or(still, |last| BodyState::between(last.frame.pose, still.pose, self.pace.elapsed));
        survey.checks.last_frame =
            Some(SeenFrame { frame, step: self.steps, has_velocities: last.is_some() });
        last.map(|last| (frame, last.has_velocities.then_some(last.frame))).ok_or(Verdict::Again)
    }

    /// Asks for a model, unless the prop or the engine's step is still changing.
    pub fn order(
        &self,
        world: &mut World,
        survey: &LastSurvey,
        variant: &Arc<Variant>,
        observed: &Influences,
    ) -> Verdict {
        if observed.step > 0.0 && !STEPS.contains(&observed.step) {
            return Obstacle::OddStep.into();
        }
        let wait = survey.past.bakes.map_or(0, Backoff::ticks);
        let age = self.now.wrapping_sub(survey.past.variant_since);
        if !(observed.step > 0.0 && self.pace_is_steady && age >= wait) {
            return Reason::NoModel.into();
        }
        world
            .resource_mut::<Bakery>()
            .order(variant, observed)
            .map_or_else(Verdict::Never, |()| Verdict::Baking)
    }

    /// Takes the prop out of the engine. `finish` adds what only its promise knows.
    pub fn park<E: Engine>(
        &mut self,
        world: &mut World,
        survey: &LastSurvey,
        variant: &Variant,
        finish: impl FnOnce(&mut ParkedProp),
    ) -> Result<ParkedId, Verdict> {
        self.effort += survey.members.bodies.len();
        let mut prop = ParkedProp {
            marks: survey.marks.clone(),
            follows_anchor: variant.blueprint.anchor != Mobility::Fixed,
            expects_pushes: true,
            ..ParkedProp::new(survey.marks[0], self.on_wake, survey.requests.mode, variant.tolerance)
        };
        finish(&mut prop);
        E::park(world, &survey.members, prop).map_err(Verdict::NotNow)
    }
}
