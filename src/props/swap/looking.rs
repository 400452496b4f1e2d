//! One look at a prop that is on physics: finds out what it is and does, and leaves the rest to its promise.

use std::sync::Arc;

use bevy::prelude::*;

use crate::bake::Obstacle;
use crate::props::candidate::{LastSurvey, SwapCandidate};
use crate::props::engine::Engine;
use crate::props::look::{Look, Verdict};
use crate::props::within::look::Within;
use crate::props::{decorative, within};
use crate::surrogate::Reason;

/// A survey costs as much as many looks, so one serves for this many of a prop's waits.
const WAITS_IN_A_SURVEY: u32 = 16;
/// Observing so many bodies costs about as much as surveying one.
const OBSERVED_PER_EFFORT: usize = 4;

pub(super) fn attempt<E: Engine>(
    look: &mut Look,
    within: &mut Within,
    world: &mut World,
    entity: Entity,
    candidate: &mut SwapCandidate,
) -> Result<(), Verdict> {
    look.effort += 1;
    let memory = &mut candidate.last_survey;
    // The commonest answer of all needs no survey.
    if let Some(survey) = memory.as_deref().filter(|survey| !survey.is_stale) {
        within::look::check_clear::<E>(world, survey)?;
    }
    let is_fresh = |survey: &LastSurvey| {
        let age = look.now.wrapping_sub(survey.surveyed_at);
        !survey.is_stale && survey.variant.is_some() && age < WAITS_IN_A_SURVEY * candidate.backoff.ticks()
    };
    let survey = match memory {
        Some(survey) if is_fresh(survey) => survey,
        _ => {
            let survey = look.survey::<E>(world, entity, memory)?;
            within::look::check_clear::<E>(world, survey)?;
            survey
        }
    };
    if survey.requests.physics {
        return Err(Reason::Requested.into());
    }
    let variant = Arc::clone(survey.variant.as_ref().ok_or(Reason::Disturbed)?);
    observe::<E>(look, world, survey)?;
    match variant.is_decorative {
        true => decorative::look::attempt::<E>(look, world, survey, &variant),
        false => within.attempt::<E>(look, world, survey, &variant),
    }
}

fn observe<E: Engine>(look: &mut Look, world: &World, survey: &mut LastSurvey) -> Result<(), Verdict> {
    look.effort += 1 + survey.members.bodies.len() / OBSERVED_PER_EFFORT;
    if E::observe(world, &survey.members, &mut look.observation).is_none() {
        survey.is_stale = true;
        return Err(Verdict::Again);
    }
    let is_finite = look.observation.states.iter().zip(&look.observation.forces).all(|(state, force)| {
        (state.pose.position + force.linear).is_finite() && (state.speed(1.0) + force.torque).is_finite()
    });
    if is_finite { Ok(()) } else { Err(Obstacle::NotFinite.into()) }
}
