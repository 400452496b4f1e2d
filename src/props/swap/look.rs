//! One look at a prop that is on physics: what is it, is there a model for it, and may it swap?

use std::sync::Arc;

use bevy::prelude::*;

use super::surveying::Surveyor;
use super::waiting::{LookResult, PAYING_SHARE, on_wake};
use crate::bake::influences::Influences;
use crate::bake::shiver::ShiverHistory;
use crate::bake::{CheckedModel, Encoded, Obstacle, Specimen};
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::BodyState;
use crate::props::bakery::Bakery;
use crate::props::candidate::{LastSurvey, Looks, SeenFrame, SwapCandidate};
use crate::props::decorative::decor::Decor;
use crate::props::engine::{Engine, Observation};
use crate::props::parked::{Hindrance, Pace, ParkedProp, WhileSwapped};
use crate::props::variant::Variant;
use crate::props::within::crowd::{Arrival, Crowds, Member};
use crate::surrogate::Reason;

/// A prop that does not swap is surveyed again after this many ticks, in case it has been edited.
const SURVEY_PERIOD: u32 = 64;
/// Or after one part in so many of the time for which trying has not paid, since a survey costs as much as many looks.
const SURVEY_DIVISOR: u32 = 2;
const LONGEST_SURVEY_PERIOD: u32 = 2_048;
/// The engine's steps that are worth a model, in seconds.
const STEPS: std::ops::RangeInclusive<f32> = 0.0009..=0.11;
/// A sleeping prop that is more than this many tolerances from its rest was put there on purpose.
const ASLEEP_NEAR_REST: f32 = 3.0;
/// A prop that waits for its model is kept awake for so many looks, or about four seconds, if it moves by so many
/// tolerances a second.
const LOOKS_KEPT_AWAKE: u32 = 24;
const SWINGING: f32 = 3.0;
/// Speeds that are off what the model expected may add this share of the tolerance to a swing.
const UNEXPECTED: f32 = 0.5;
/// One that is still being edited is surveyed sooner, to notice when that stops.
const UNSETTLED_SURVEY_PERIOD: u32 = 8;
/// Observing so many bodies costs about as much as surveying one.
const OBSERVED_PER_EFFORT: usize = 4;
/// A kinematic body is there to be moved, so it counts as going at least this many sizes a second.
const LEAST_ANCHOR_SPEED: f32 = 1e-3;
/// One blast is not worth a new model, so that takes this many looks without one.
const LOOKS_BEFORE_REBAKE: u32 = 4;
/// Two looks give a shivering prop's speeds, and a third checks them.
const LOOKS_TO_CONFIRM: u32 = 3;
/// A prop that has been more variants than this waits so many ticks before it has another baked, and twice as long
/// for each one more.
const FREE_VARIANTS: u32 = 4;
const EDITED_WAIT: u32 = 32;
const MOST_DOUBLINGS: u32 = 9;
/// A prop gets a model for its own distance after so many looks outside the region of one this many times stricter.
const LOOKS_BEFORE_LOOSENING: u32 = 16;
const FAR_STRICTER: f32 = 4.0;

#[derive(Default)]
pub(super) struct Look {
    pace: Pace,
    pace_is_steady: bool,
    now: u32,
    /// The ticks until any prop may swap.
    closed_for: u32,
    /// Of the prop in hand: whether it has never swapped, and for how many ticks trying has not paid.
    is_untried: bool,
    fruitless_ticks: u32,
    /// The work done, in bodies.
    effort: usize,
    observation: Observation,
    coordinates: Vec<f32>,
    deviation: Vec<f32>,
    drives: Vec<f32>,
    forces: Vec<f32>,
    encoded: Encoded,
}

/// The models that are made for what a prop is meeting.
struct Serving {
    usual: Arc<CheckedModel>,
    /// It knows nothing of kicks.
    for_gusts: Option<Arc<CheckedModel>>,
}

impl Look {
    pub fn begin(&mut self, pace: Pace, pace_is_steady: bool, now: u32, closed_for: u32) {
        self.closed_for = closed_for;
        self.pace = pace;
        self.pace_is_steady = pace_is_steady;
        self.now = now;
    }

    pub fn take_effort(&mut self) -> usize {
        std::mem::take(&mut self.effort)
    }

    pub fn at<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        candidate: &mut SwapCandidate,
    ) -> LookResult {
        self.is_untried = candidate.swapped_at.is_none();
        self.fruitless_ticks = candidate.fruitless_since.map_or(0, |since| self.now.wrapping_sub(since));
        self.attempt::<E>(world, entity, &mut candidate.last_survey)
            .map_or_else(|verdict| verdict, |()| LookResult::Parked)
    }

    fn surveyor(&mut self) -> Surveyor<'_> {
        Surveyor { now: self.now, observation: &mut self.observation, effort: &mut self.effort }
    }

    fn attempt<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        memory: &mut Option<Box<LastSurvey>>,
    ) -> Result<(), LookResult> {
        // The commonest answer of all needs no survey.
        memory
            .as_deref()
            .filter(|known| !known.is_stale)
            .map_or(Ok(()), |known| self.check_clear::<E>(world, known))?;
        let age = |last_survey: &LastSurvey| self.now.wrapping_sub(last_survey.surveyed_at);
        let period = SURVEY_PERIOD.max(self.fruitless_ticks / SURVEY_DIVISOR).min(LONGEST_SURVEY_PERIOD);
        let is_fresh = |last_survey: &LastSurvey| {
            !last_survey.is_stale
                && age(last_survey)
                    < if last_survey.variant.is_some() { period } else { UNSETTLED_SURVEY_PERIOD }
        };
        let last_survey = match memory {
            Some(last_survey) if is_fresh(last_survey) => last_survey,
            _ => {
                let earlier = memory.take();
                let last_survey = memory.insert(self.surveyor().survey::<E>(world, entity, earlier)?);
                self.check_clear::<E>(world, last_survey)?;
                last_survey
            }
        };
        if last_survey.requests.physics {
            return Err(Reason::Requested.into());
        }
        let variant = Arc::clone(last_survey.variant.as_ref().ok_or(Reason::Disturbed)?);
        if last_survey.looks.without_model > 0 && variant.progress().is_awaited() {
            self.keep_swinging::<E>(world, last_survey, &variant);
            return Err(Reason::NoModel.into());
        }
        self.effort += 1 + last_survey.members.bodies.len() / OBSERVED_PER_EFFORT;
        if E::observe(world, &last_survey.members, &mut self.observation).is_none() {
            last_survey.is_stale = true;
            return Err(LookResult::Again);
        }
        let mut bodies = self.observation.states.iter().zip(&self.observation.forces);
        if !bodies.all(|(state, force)| {
            (state.pose.position + force.linear).is_finite() && (state.speed(1.0) + force.torque).is_finite()
        }) {
            return Err(Obstacle::NotFinite.into());
        }
        if variant.is_decorative {
            return self.attempt_decorative::<E>(world, entity, last_survey, &variant);
        }
        last_survey.past.note_forces(&self.observation.forces, self.now);
        let verdict = self.attempt_within::<E>(world, entity, last_survey, &variant);
        loosen_if_too_strict(last_survey, &variant, verdict)
    }

    /// A prop that touches something is not worth a bake until it is clear.
    fn check_clear<E: Engine>(&mut self, world: &World, last_survey: &LastSurvey) -> Result<(), LookResult> {
        let minds = last_survey.variant.as_ref().is_some_and(|variant| !variant.is_decorative)
            && !last_survey.requests.physics;
        self.effort += 1;
        match minds.then(|| E::contact(world, &last_survey.members)).flatten() {
            Some(collider) => {
                Err(LookResult::NotNow(Hindrance { reason: Reason::Contact, collider: Some(collider) }))
            }
            None => Ok(()),
        }
    }

    fn attempt_decorative<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        last_survey: &mut LastSurvey,
        variant: &Arc<Variant>,
    ) -> Result<(), LookResult> {
        let observed = Influences { step: self.pace.step, ..default() };
        variant.progress().model_for(&observed)?;
        let Some(linkage) = variant.progress().linkage.clone() else {
            last_survey.looks.without_model = last_survey.looks.without_model.saturating_add(1);
            return Err(self.order(world, last_survey, variant, &observed));
        };
        let (frame, _) = self.frame(last_survey, variant)?;
        if self.pace.elapsed == 0.0 {
            return Err(LookResult::Paused);
        }
        self.surveyor().check_unchanged::<E>(world, entity, last_survey)?;
        let prop = ParkedProp {
            decorative: Some(variant.blueprint.clone()),
            ..self.parked_prop(entity, last_survey, variant)
        };
        let id = E::park(world, &last_survey.members, prop).map_err(LookResult::NotNow)?;
        world.resource_scope(|world, mut decor: Mut<Decor>| {
            decor.insert(id, &linkage, last_survey.mount, frame, world.resource())
        });
        Ok(())
    }

    fn attempt_within<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        last_survey: &mut LastSurvey,
        variant: &Arc<Variant>,
    ) -> Result<(), LookResult> {
        let (frame, earlier) = self.frame(last_survey, variant)?;
        let models = self.models_for(world, last_survey, variant, &frame, earlier)?;
        if self.pace.elapsed == 0.0 {
            return Err(LookResult::Paused);
        }
        let history = &mut last_survey.looks.shiver_history;
        self.read_coordinates(history, &models.usual.specimen, &frame)?;
        let checked = self.choose(models, &frame, earlier).inspect_err(|_| history.looks_in_a_row = 0)?;
        if self.closed_for > 0 {
            return Err(LookResult::Closed(Reason::TooCostly, self.closed_for));
        }
        if self.is_untried && variant.share_swapped() < PAYING_SHARE {
            let hold = variant.progress().stays.hold(last_survey.past.variant_since, self.now);
            hold.map_or(Ok(()), |(reason, ticks)| Err(LookResult::Closed(reason, ticks)))?;
        }
        self.confirm_speeds(history, &checked)?;
        self.surveyor().check_unchanged::<E>(world, entity, last_survey)?;

        let prop =
            ParkedProp { resting: self.observation.asleep, ..self.parked_prop(entity, last_survey, variant) };
        let id = E::park(world, &last_survey.members, prop).map_err(LookResult::NotNow)?;
        let arrival = Arrival {
            encoded: &self.encoded,
            deviation: &self.deviation,
            shiver: &last_survey.looks.shiver_history.shiver_filter.shiver,
            states: &self.observation.states,
            forces: &self.observation.forces,
            asleep: self.observation.asleep,
            is_shown: last_survey.requests.mode != WhileSwapped::Untouched,
        };
        world.resource_mut::<Crowds>().insert(Member::new(id, checked, last_survey.mount, frame), &arrival);
        Ok(())
    }

    fn parked_prop(&mut self, entity: Entity, last_survey: &LastSurvey, variant: &Variant) -> ParkedProp {
        self.effort += last_survey.members.bodies.len();
        ParkedProp {
            marks: last_survey.marks.clone(),
            follows_anchor: variant.blueprint.anchor != Mobility::Fixed,
            expects_pushes: true,
            ..ParkedProp::new(entity, on_wake, last_survey.requests.mode, variant.tolerance)
        }
    }

    /// An engine puts a gentle swing to sleep, which a model would carry on. Without this, how the prop moves from
    /// then on would depend on how long its bake took.
    fn keep_swinging<E: Engine>(
        &mut self,
        world: &mut World,
        last_survey: &mut LastSurvey,
        variant: &Variant,
    ) {
        let looks = &mut last_survey.looks;
        looks.without_model = looks.without_model.saturating_add(1);
        if variant.is_decorative
            || looks.without_model > LOOKS_KEPT_AWAKE
            || E::observe(world, &last_survey.members, &mut self.observation).is_none()
        {
            return;
        }
        let mut bodies = self.observation.states.iter().zip(&variant.blueprint.bodies);
        // Remembered, since it is slow for several looks around each turning point.
        looks.has_swung |=
            bodies.any(|(state, body)| state.speed(body.radius) > SWINGING * variant.tolerance);
        if looks.has_swung {
            E::keep_awake(world, &last_survey.members);
        }
    }

    /// The prop's frame, and the same a tick earlier if that is known. The speed of one that can move takes two looks in a row.
    fn frame(
        &self,
        last_survey: &mut LastSurvey,
        variant: &Variant,
    ) -> Result<(BodyState, Option<BodyState>), LookResult> {
        let still = BodyState { pose: last_survey.mount.frame(self.observation.anchor), ..default() };
        if variant.blueprint.anchor == Mobility::Fixed || self.pace.elapsed == 0.0 {
            return Ok((still, Some(still)));
        }
        let last = last_survey.looks.last_frame.filter(|last| last.tick.wrapping_add(1) == self.now);
        let frame =
            last.map_or(still, |last| BodyState::between(last.frame.pose, still.pose, self.pace.elapsed));
        last_survey.looks.last_frame =
            Some(SeenFrame { frame, tick: self.now, has_velocities: last.is_some() });
        last.map(|last| (frame, last.has_velocities.then_some(last.frame))).ok_or(LookResult::Again)
    }

    fn influences(&self, variant: &Variant, frame: &BodyState) -> Influences {
        let mut observed = variant.input_scale.influences(self.pace.step, frame, &self.observation.forces);
        if variant.blueprint.anchor != Mobility::Fixed {
            observed.speed = observed.speed.max(LEAST_ANCHOR_SPEED);
        }
        observed
    }

    /// If there is no model for what the prop is meeting, one is ordered.
    fn models_for(
        &self,
        world: &mut World,
        last_survey: &mut LastSurvey,
        variant: &Arc<Variant>,
        frame: &BodyState,
        earlier: Option<BodyState>,
    ) -> Result<Serving, LookResult> {
        let mut observed = self.influences(variant, frame);
        if !observed.strength().is_finite() {
            return Err(Obstacle::NotFinite.into());
        }
        let serving = variant.progress().model_for(&observed)?;
        if let Some(usual) = serving {
            last_survey.looks.without_model = 0;
            return Ok(Serving {
                usual,
                for_gusts: self.model_for_gusts(world, last_survey, variant, &observed),
            });
        }
        // A teleport is no motion to learn, and only a speed that lasts for two ticks counts.
        let earlier = self.influences(variant, &earlier.ok_or(LookResult::Again)?);
        observed.speed = observed.speed.min(earlier.speed);
        observed.spin = observed.spin.min(earlier.spin);
        let looks = &mut last_survey.looks;
        let is_lasting =
            looks.without_model >= LOOKS_BEFORE_REBAKE || variant.progress().checked_models.is_empty();
        looks.without_model = looks.without_model.saturating_add(1);
        Err(if is_lasting {
            self.order(world, last_survey, variant, &observed)
        } else {
            Reason::NoModel.into()
        })
    }

    /// A variant's second model, which is ordered once it is deserved.
    fn model_for_gusts(
        &self,
        world: &mut World,
        last_survey: &LastSurvey,
        variant: &Arc<Variant>,
        observed: &Influences,
    ) -> Option<Arc<CheckedModel>> {
        let gusty = variant.note_push(observed)?;
        let checked = variant.progress().model_for(&gusty).ok()?;
        if checked.is_none() {
            self.order(world, last_survey, variant, &gusty);
        }
        checked
    }

    /// Encodes the prop for the first model that can be trusted with it.
    fn choose(
        &mut self,
        models: Serving,
        frame: &BodyState,
        earlier: Option<BodyState>,
    ) -> Result<Arc<CheckedModel>, LookResult> {
        if let Some(checked) = models.for_gusts.filter(|checked| self.encode(checked, frame, frame).is_ok()) {
            return Ok(checked);
        }
        // A stiff prop is bent by its anchor's acceleration, and makes no sense to its model without that.
        let is_steady =
            |earlier: &BodyState| earlier.linear == frame.linear && earlier.angular == frame.angular;
        let encoded = self.encode(&models.usual, frame, frame).or_else(|verdict| match &earlier {
            None => Err(LookResult::Again),
            Some(earlier) if is_steady(earlier) => Err(verdict),
            Some(earlier) => self.encode(&models.usual, earlier, frame),
        });
        encoded.map(|()| models.usual)
    }

    fn order(
        &self,
        world: &mut World,
        last_survey: &LastSurvey,
        variant: &Arc<Variant>,
        observed: &Influences,
    ) -> LookResult {
        if observed.step > 0.0 && !STEPS.contains(&observed.step) {
            return Obstacle::OddStep.into();
        }
        let past = &last_survey.past;
        let wait = past
            .variants
            .checked_sub(FREE_VARIANTS + 1)
            .map_or(0, |more| EDITED_WAIT << more.min(MOST_DOUBLINGS));
        let is_due =
            observed.step > 0.0 && self.pace_is_steady && self.now.wrapping_sub(past.variant_since) >= wait;
        match is_due.then(|| world.resource_mut::<Bakery>().order(variant, observed)) {
            Some(Err(obstacle)) => obstacle.into(),
            _ => Reason::NoModel.into(),
        }
    }

    /// The speeds of one that shivers take two looks in a row.
    fn read_coordinates(
        &mut self,
        history: &mut ShiverHistory,
        specimen: &Specimen,
        frame: &BodyState,
    ) -> Result<(), LookResult> {
        let follows = std::mem::replace(&mut history.last_look, self.now).wrapping_add(1) == self.now;
        history.looks_in_a_row = if follows { history.looks_in_a_row.saturating_add(1) } else { 1 };
        history.shiver_filter.shiver.clear();
        specimen.read(
            frame,
            &self.observation.states,
            &mut history.shiver_filter,
            self.pace.elapsed,
            &mut self.coordinates,
        );
        (history.looks_in_a_row > 1 || specimen.shivering.is_none()).then_some(()).ok_or(LookResult::Again)
    }

    /// And a third shows whether they were speeds, or the game had moved or kicked it in between.
    fn confirm_speeds(&self, history: &mut ShiverHistory, checked: &CheckedModel) -> Result<(), LookResult> {
        let CheckedModel { baked, specimen, .. } = checked;
        if specimen.shivering.is_none() {
            return Ok(());
        }
        let expected = std::mem::replace(&mut history.expected, self.encoded.next.clone());
        // A kick that has not moved it yet passes for shiver, but that hardly swings the prop as a whole.
        let shiver_in_mode = baked.first_rate_of(&history.shiver_filter.shiver).abs();
        let kick = shiver_in_mode - std::mem::replace(&mut history.shiver_in_mode, shiver_in_mode);
        if history.looks_in_a_row < LOOKS_TO_CONFIRM {
            return Err(LookResult::Again);
        }
        let rates = expected.iter().zip(&self.encoded.variables).skip(expected.len() / 2);
        let miss: f32 = rates.clone().map(|(expected, found)| (expected - found).powi(2)).sum();
        // One that stands still has no speeds to be wrong about.
        let miss = miss.min(rates.map(|(_, found)| found * found).sum()).sqrt();
        let swing = miss.max(kick) * specimen.skeleton.size / specimen.frequency();
        (swing <= UNEXPECTED * specimen.tolerance).then_some(()).ok_or(Reason::Disturbed.into())
    }

    fn encode(
        &mut self,
        checked: &CheckedModel,
        earlier: &BodyState,
        frame: &BodyState,
    ) -> Result<(), LookResult> {
        let CheckedModel { baked, specimen, parameters, stops } = checked;
        let influences = &baked.conditions.influences;
        let drives = &mut self.drives;
        drives.resize(influences.first_force_input() + influences.patterns.len(), 0.0);
        influences.anchor_inputs(&specimen.input_scale, earlier, frame, |input, value| drives[input] = value);
        specimen.input_scale.list(frame.pose.turn, &self.observation.forces, &mut self.forces);
        influences.force_inputs(&self.forces, 0.0, |input, value| drives[input] = value);

        self.deviation.clone_from(&self.coordinates);
        specimen.subtract_rest(&mut self.deviation);
        baked.encode(&self.deviation, drives, parameters, &mut self.encoded);
        let modes = self.encoded.variables[..baked.first_rate()].iter();
        let from_rest = modes.map(|mode| mode * mode).sum::<f32>().sqrt() * specimen.skeleton.size;
        // On Avian a sleeper keeps its speed, and would swing this far on it.
        let bodies = self.observation.states.iter().zip(&specimen.blueprint.bodies);
        let swing = || {
            bodies.map(|(state, body)| state.speed(body.radius)).fold(0.0, f32::max) / specimen.frequency()
        };
        if self.observation.asleep && from_rest.max(swing()) > ASLEEP_NEAR_REST * specimen.tolerance {
            return Err(Reason::Asleep.into());
        }
        let is_trusted = baked.covers(&mut self.encoded)
            && baked.captures(specimen, &self.deviation, &mut self.encoded)
            && !stops.iter().any(|stop| stop.is_reached(self.encoded.variables.iter().copied()))
            && baked.keeps_inside(stops, &mut self.encoded);
        is_trusted.then_some(()).ok_or(Reason::OutsideRegion.into())
    }
}

/// A prop that shares the model of a tighter distance gives that up if it does not work.
fn loosen_if_too_strict(
    last_survey: &mut LastSurvey,
    variant: &Variant,
    verdict: Result<(), LookResult>,
) -> Result<(), LookResult> {
    let promise = last_survey.requests.promise;
    let looks = &mut last_survey.looks;
    let is_too_strict = match &verdict {
        Err(LookResult::Never(_)) => {
            variant.is_stricter_than(promise) && variant.progress().refusal.is_some()
        }
        Err(LookResult::NotNow(Hindrance { reason: Reason::OutsideRegion, .. })) => {
            looks.outside_region += 1;
            looks.outside_region > LOOKS_BEFORE_LOOSENING
                && FAR_STRICTER * variant.tolerance <= promise.tolerance(variant.size)
        }
        Ok(()) => {
            looks.outside_region = 0;
            false
        }
        _ => false,
    };
    if !is_too_strict {
        return verdict;
    }
    last_survey.past.finest = variant.tolerance;
    last_survey.variant = None;
    last_survey.looks = Looks::default();
    last_survey.is_stale = true;
    Err(LookResult::Again)
}
