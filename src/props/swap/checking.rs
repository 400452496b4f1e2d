//! One check at a prop that is on physics: finds out what it is and does, and leaves the rest to its promise.

use std::sync::Arc;

use bevy::prelude::*;

use crate::bake::Obstacle;
use crate::props::candidate::{LastSurvey, SwapCandidate};
use crate::props::engine::Engine;
use crate::props::swap_check::{SwapCheck, Verdict};
use crate::props::within::swap_check::Within;
use crate::props::{decorative, within};
use crate::surrogate::Reason;

/// A survey costs as much as many checks, so one serves for this many of a prop's waits.
const WAITS_IN_A_SURVEY: u32 = 16;
/// Observing so many bodies costs about as much as surveying one.
const OBSERVED_PER_EFFORT: usize = 4;

pub(super) fn attempt<E: Engine>(
    check: &mut SwapCheck,
    within: &mut Within,
    world: &mut World,
    entity: Entity,
    candidate: &mut SwapCandidate,
) -> Result<(), Verdict> {
    check.effort += 1;
    let memory = &mut candidate.last_survey;
    // The commonest answer of all needs no survey.
    if let Some(survey) = memory.as_deref().filter(|survey| !survey.is_stale) {
        within::swap_check::check_clear::<E>(world, survey)?;
    }
    let is_fresh = |survey: &LastSurvey| {
        let age = check.now.wrapping_sub(survey.surveyed_at);
        !survey.is_stale && survey.variant.is_some() && age < WAITS_IN_A_SURVEY * candidate.backoff.ticks()
    };
    let survey = match memory {
        Some(survey) if is_fresh(survey) => survey,
        _ => {
            let survey = check.survey::<E>(world, entity, memory)?;
            within::swap_check::check_clear::<E>(world, survey)?;
            survey
        }
    };
    if survey.requests.physics {
        return Err(Reason::Requested.into());
    }
    let variant = Arc::clone(survey.variant.as_ref().ok_or(Reason::Disturbed)?);
    observe::<E>(check, world, survey)?;
    match variant.is_decorative {
        true => decorative::swap_check::attempt::<E>(check, world, survey, &variant),
        false => within.attempt::<E>(check, world, survey, &variant),
    }
}

fn observe<E: Engine>(check: &mut SwapCheck, world: &World, survey: &mut LastSurvey) -> Result<(), Verdict> {
    check.effort += 1 + survey.members.bodies.len() / OBSERVED_PER_EFFORT;
    if E::observe(world, &survey.members, &mut check.observation).is_none() {
        survey.is_stale = true;
        return Err(Verdict::Again);
    }
    let is_finite = check.observation.states.iter().zip(&check.observation.forces).all(|(state, force)| {
        (state.pose.position + force.linear).is_finite() && (state.speed(1.0) + force.torque).is_finite()
    });
    if is_finite { Ok(()) } else { Err(Obstacle::NotFinite.into()) }
}
