//! Swaps a prop that must stay within a distance, if one of its models can be trusted with what it is doing.

use std::sync::Arc;

use bevy::prelude::*;

use super::audit::Audit;
use super::crowd::{Arrival, Crowds, Member};
use super::encoding::Encoder;
use crate::bake::influences::Influences;
use crate::bake::{CheckedModel, Obstacle};
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::BodyState;
use crate::props::candidate::{CHECKS_TO_SETTLE, Checks, LastSurvey};
use crate::props::engine::Engine;
use crate::props::parked::{Hindrance, WhileSwapped};
use crate::props::swap_check::{SwapCheck, Verdict};
use crate::props::variant::Variant;
use crate::surrogate::Reason;

/// A prop that waits for its model is kept awake for so many ticks, if it moves by so many tolerances a second.
const TICKS_KEPT_AWAKE: u32 = 256;
const SWINGING: f32 = 3.0;
/// A kinematic body is there to be moved, so it counts as going at least this many sizes a second.
const MIN_ANCHOR_SPEED: f32 = 1e-3;
/// A prop that stays outside the region of a model this many times stricter gets one for its own distance.
const FAR_STRICTER: f32 = 4.0;

#[derive(Default)]
pub(in crate::props) struct Within {
    pub audit: Audit,
    encoder: Encoder,
}

/// A prop that touches something is not worth a bake until it is clear.
pub(in crate::props) fn check_clear<E: Engine>(world: &World, survey: &LastSurvey) -> Result<(), Verdict> {
    let minds =
        survey.variant.as_ref().is_some_and(|variant| !variant.is_decorative) && !survey.requests.physics;
    minds.then(|| E::contact(world, &survey.members)).flatten().map(Verdict::contact_with).map_or(Ok(()), Err)
}

impl Within {
    pub fn attempt<E: Engine>(
        &mut self,
        check: &mut SwapCheck,
        world: &mut World,
        survey: &mut LastSurvey,
        variant: &Arc<Variant>,
    ) -> Result<(), Verdict> {
        survey.past.note_forces(&check.observation.forces, check.now);
        if survey.checks.without_model > 0 && variant.progress().is_awaited() {
            keep_swinging::<E>(check, world, survey, variant);
            return Err(Verdict::Baking);
        }
        let outcome = self.swap::<E>(check, world, survey, variant);
        loosen_if_too_strict(survey, variant, outcome)
    }

    fn swap<E: Engine>(
        &mut self,
        check: &mut SwapCheck,
        world: &mut World,
        survey: &mut LastSurvey,
        variant: &Arc<Variant>,
    ) -> Result<(), Verdict> {
        let (frame, earlier) = check.frame(survey, variant)?;
        let models = check.models_for(world, survey, variant, &frame, earlier)?;
        check.check_stepped()?;
        if self.audit.is_closed(check.now) {
            return Err(Reason::TooCostly.into());
        }
        let history = &mut survey.checks.jitter_history;
        let checked = self.encoder.choose(check, history, models, &frame, earlier)?;
        check.confirm::<E>(world, survey)?;
        let asleep = check.observation.asleep;
        let id = check.park::<E>(world, survey, variant, |prop| prop.resting = asleep)?;
        let arrival = Arrival {
            encoded: &self.encoder.encoded,
            deviation: &self.encoder.deviation,
            jitter: &survey.checks.jitter_history.jitter_filter.jitter,
            states: &check.observation.states,
            forces: &check.observation.forces,
            asleep,
            is_shown: survey.requests.mode != WhileSwapped::Untouched,
        };
        world.resource_mut::<Crowds>().insert(Member::new(id, checked, survey.mount, frame), &arrival);
        Ok(())
    }
}

/// An engine puts a gentle swing to sleep, which a model would carry on. Without this, how the prop moves from
/// then on would depend on how long its bake took.
fn keep_swinging<E: Engine>(
    check: &SwapCheck,
    world: &mut World,
    survey: &mut LastSurvey,
    variant: &Variant,
) {
    let mut bodies = check.observation.states.iter().zip(&variant.blueprint.bodies);
    // Remembered, since it is slow for several checks around each turning point.
    survey.checks.has_swung |=
        bodies.any(|(state, body)| state.speed(body.radius) > SWINGING * variant.tolerance);
    if survey.checks.has_swung && check.now.wrapping_sub(survey.past.variant_since) < TICKS_KEPT_AWAKE {
        E::keep_awake(world, &survey.members);
    }
}

impl SwapCheck {
    fn influences(&self, variant: &Variant, frame: &BodyState) -> Influences {
        let mut observed = variant.input_scale.influences(self.pace.step, frame, &self.observation.forces);
        if variant.blueprint.anchor != Mobility::Fixed {
            observed.speed = observed.speed.max(MIN_ANCHOR_SPEED);
        }
        observed
    }

    /// The models for what the prop is meeting, in the order to try them in. Those that it lacks are ordered.
    fn models_for(
        &self,
        world: &mut World,
        survey: &mut LastSurvey,
        variant: &Arc<Variant>,
        frame: &BodyState,
        earlier: Option<BodyState>,
    ) -> Result<Vec<Arc<CheckedModel>>, Verdict> {
        let observed = self.influences(variant, frame);
        if !observed.strength().is_finite() {
            return Err(Obstacle::NotFinite.into());
        }
        let without_model = survey.checks.without_model;
        let mut model_for = |mut wanted: Influences| {
            if let Some(checked) = variant.progress().model_for(&wanted)? {
                return Ok(checked);
            }
            // A teleport is no motion to learn, and only a speed that lasts for two ticks counts.
            let earlier = self.influences(variant, &earlier.ok_or(Verdict::Again)?);
            wanted.speed = wanted.speed.min(earlier.speed);
            wanted.spin = wanted.spin.min(earlier.spin);
            survey.checks.without_model += 1;
            let is_lasting = survey.checks.without_model > CHECKS_TO_SETTLE.into()
                || variant.progress().checked_models.is_empty();
            Err(if is_lasting { self.order(world, survey, variant, &wanted) } else { Reason::NoModel.into() })
        };
        let mut wanted = variant.wants(observed);
        let most_needed = wanted.next().map(&mut model_for).transpose()?;
        let models = wanted.filter_map(|wanted| model_for(wanted).ok()).chain(most_needed).collect();
        if survey.checks.without_model == without_model {
            survey.checks.without_model = 0;
        }
        Ok(models)
    }
}

/// A prop that shares the model of a tighter distance gives that up if it does not work.
fn loosen_if_too_strict(
    survey: &mut LastSurvey,
    variant: &Variant,
    verdict: Result<(), Verdict>,
) -> Result<(), Verdict> {
    let promise = survey.requests.promise;
    let checks = &mut survey.checks;
    let is_too_strict = match &verdict {
        Err(Verdict::Never(_)) => variant.is_stricter_than(promise) && variant.progress().refusal.is_some(),
        Err(Verdict::NotNow(Hindrance { reason: Reason::OutsideRegion, .. })) => {
            checks.outside_region += 1;
            checks.outside_region > CHECKS_TO_SETTLE.into()
                && FAR_STRICTER * variant.tolerance <= promise.tolerance(variant.size)
        }
        Ok(()) => {
            checks.outside_region = 0;
            false
        }
        _ => false,
    };
    if !is_too_strict {
        return verdict;
    }
    survey.past.finest = variant.tolerance;
    survey.variant = None;
    survey.checks = Checks::default();
    survey.is_stale = true;
    Err(Verdict::Again)
}
