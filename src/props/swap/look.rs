//! One look at a prop that is on physics: what is it, is there a model for it, and may it swap?

use std::sync::Arc;

use bevy::prelude::*;

use super::{on_wake, requests};
use crate::bake::shiver::ShiverHistory;
use crate::bake::{CheckedModel, Encoded, Obstacle, Specimen};
use crate::mechanism::blueprint::{Blueprint, Mobility};
use crate::mechanism::plane::{BodyState, Force};
use crate::props::approximate::Approximate;
use crate::props::bakery::Bakery;
use crate::props::candidate::{LastSurvey, SwapCandidate};
use crate::props::crowd::{Arrival, Crowds, Member};
use crate::props::engine::{Engine, Observation};
use crate::props::order::Variant;
use crate::props::parked::{Pace, ParkedProp, WhileSwapped};
use crate::props::survey::{Members, Mount};
use crate::surrogate::Reason;

/// A prop that does not swap is surveyed again after this many ticks, in case it has been edited.
const SURVEY_PERIOD: u32 = 64;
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
/// A force above this share of a body's weight decides where the prop rests, if it stays.
const HEAVY_LOAD: f32 = 0.5;

pub(super) enum LookResult {
    Parked,
    /// It must be seen again on the next tick.
    Again,
    /// Another of its marked bodies speaks for it.
    Follows,
    NotNow(Reason),
    Never(Obstacle),
}

impl From<Obstacle> for LookResult {
    fn from(obstacle: Obstacle) -> Self {
        Self::Never(obstacle)
    }
}

#[derive(Default)]
pub(super) struct Look {
    pace: Pace,
    pace_is_steady: bool,
    now: u32,
    /// The work done, in bodies.
    effort: usize,
    observation: Observation,
    deviation: Vec<f32>,
    drives: Vec<f32>,
    forces: Vec<f32>,
    encoded: Encoded,
}

impl Look {
    pub fn begin(&mut self, pace: Pace, pace_is_steady: bool, now: u32) {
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
        self.attempt::<E>(world, entity, &mut candidate.last_survey)
            .map_or_else(|verdict| verdict, |()| LookResult::Parked)
    }

    fn attempt<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        memory: &mut Option<Box<LastSurvey>>,
    ) -> Result<(), LookResult> {
        let age = |last_survey: &LastSurvey| self.now.wrapping_sub(last_survey.surveyed_at);
        let is_fresh = |last_survey: &LastSurvey| {
            !last_survey.is_stale
                && age(last_survey)
                    < if last_survey.variant.is_some() { SURVEY_PERIOD } else { UNSETTLED_SURVEY_PERIOD }
        };
        let last_survey = match memory {
            Some(last_survey) if is_fresh(last_survey) => last_survey,
            _ => {
                let earlier = memory.take();
                memory.insert(self.survey::<E>(world, entity, earlier)?)
            }
        };
        if last_survey.requests.physics {
            return Err(LookResult::NotNow(Reason::Requested));
        }
        let variant = last_survey.variant.clone().ok_or(LookResult::NotNow(Reason::Disturbed))?;
        if last_survey.looks_without_model > 0 && variant.progress().is_awaited() {
            self.keep_swinging::<E>(world, last_survey, &variant);
            return Err(LookResult::NotNow(Reason::NoModel));
        }
        self.effort += 1 + last_survey.members.bodies.len() / OBSERVED_PER_EFFORT;
        if E::observe(world, &last_survey.members, &mut self.observation).is_none() {
            last_survey.is_stale = true;
            return Err(LookResult::Again);
        }
        let frame = self.frame(last_survey, &variant)?;
        let checked = self.model_for(world, last_survey, &variant, &frame)?;
        if self.pace.elapsed == 0.0 {
            return Err(LookResult::NotNow(Reason::Disturbed));
        }
        self.read_deviation(&mut last_survey.shiver_history, &checked.specimen, &frame)?;
        self.encode(&checked, &frame).inspect_err(|_| last_survey.shiver_history.looks_in_a_row = 0)?;
        self.confirm_speeds(&mut last_survey.shiver_history, &checked.specimen)?;
        self.check_unchanged::<E>(world, entity, last_survey)?;
        self.park::<E>(world, entity, last_survey, checked, frame)
    }

    /// An engine puts a gentle swing to sleep, which a model would carry on. Without this, how the prop moves from
    /// then on would depend on how long its bake took.
    fn keep_swinging<E: Engine>(
        &mut self,
        world: &mut World,
        last_survey: &mut LastSurvey,
        variant: &Variant,
    ) {
        last_survey.looks_without_model = last_survey.looks_without_model.saturating_add(1);
        if last_survey.looks_without_model > LOOKS_KEPT_AWAKE
            || E::observe(world, &last_survey.members, &mut self.observation).is_none()
        {
            return;
        }
        let mut bodies = self.observation.states.iter().zip(&variant.blueprint.bodies);
        // Remembered, since it is slow for several looks around each turning point.
        last_survey.has_swung |=
            bodies.any(|(state, body)| state.speed(body.radius) > SWINGING * variant.tolerance);
        if last_survey.has_swung {
            E::keep_awake(world, &last_survey.members);
        }
    }

    fn read_blueprint<E: Engine>(
        &mut self,
        world: &World,
        entity: Entity,
    ) -> Result<(Blueprint, Mount, Members), Obstacle> {
        let survey = E::survey(world, entity)?;
        self.effort += survey.bodies.len();
        Ok(survey.into_tree().ok_or(Obstacle::NoAnchor)?.into_blueprint())
    }

    fn survey<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        earlier: Option<Box<LastSurvey>>,
    ) -> Result<Box<LastSurvey>, LookResult> {
        let (mut blueprint, mount, members) = self.read_blueprint::<E>(world, entity)?;
        let marks = marks_among(world, &members);
        let requests = requests(world, &marks).filter(|_| marks[0] == entity).ok_or(LookResult::Follows)?;
        if !(requests.tolerance > 0.0 && requests.tolerance.is_finite()) {
            return Err(Obstacle::BadTolerance.into());
        }
        E::observe(world, &members, &mut self.observation).ok_or(LookResult::Again)?;
        let frame = BodyState { pose: mount.frame(self.observation.anchor), ..default() };

        let forces = &self.observation.forces;
        let is_loaded = is_loaded(&blueprint, &self.observation.forces);
        let is_steady = is_loaded && earlier.as_ref().is_some_and(|earlier| earlier.forces == *forces);
        let in_frame =
            |force: &Force| Force { linear: frame.pose.turn.inverse().apply(force.linear), ..*force };
        let loads: Vec<Force> = forces.iter().filter(|_| is_steady).map(in_frame).collect();
        blueprint.bodies.iter_mut().zip(&loads).for_each(|(body, &load)| body.load = load);

        // One that is edited all the time is not worth a bake for each edit.
        let description = blueprint.description();
        let has_settled =
            earlier.as_ref().map_or(!is_loaded, |earlier| earlier.description.matches(&description));
        let earlier =
            earlier.filter(|earlier| has_settled && earlier.requests.tolerance == requests.tolerance);
        let last_frame = earlier.as_ref().and_then(|earlier| earlier.last_frame);
        let looks_without_model = earlier.as_ref().map_or(0, |earlier| earlier.looks_without_model);
        let has_swung = earlier.as_ref().is_some_and(|earlier| earlier.has_swung);
        let (mut variant, shiver_history) =
            earlier.map_or_else(default, |earlier| (earlier.variant, earlier.shiver_history));
        if variant.is_none() && has_settled && !requests.physics {
            let mut bakery = world.resource_mut::<Bakery>();
            variant = Some(bakery.variant(
                blueprint,
                &description,
                requests.tolerance,
                &frame,
                &self.observation.states,
            )?);
        }
        let forces = forces.clone();
        let surveyed_at = self.now;
        Ok(Box::new(LastSurvey {
            members,
            mount,
            description,
            variant,
            marks,
            requests,
            surveyed_at,
            is_stale: false,
            forces,
            loads,
            last_frame,
            shiver_history,
            looks_without_model,
            has_swung,
        }))
    }

    /// The prop's frame. The speed of one that can move takes two looks in a row.
    fn frame(&self, last_survey: &mut LastSurvey, variant: &Variant) -> Result<BodyState, LookResult> {
        let pose = last_survey.mount.frame(self.observation.anchor);
        if variant.blueprint.anchor == Mobility::Fixed || self.pace.elapsed == 0.0 {
            return Ok(BodyState { pose, ..default() });
        }
        let last = last_survey
            .last_frame
            .replace((pose, self.now))
            .filter(|(_, tick)| tick.wrapping_add(1) == self.now);
        last.map(|(last, _)| BodyState::between(last, pose, self.pace.elapsed)).ok_or(LookResult::Again)
    }

    /// A model for what the prop is meeting. If there is none, one is ordered.
    fn model_for(
        &self,
        world: &mut World,
        last_survey: &mut LastSurvey,
        variant: &Arc<Variant>,
        frame: &BodyState,
    ) -> Result<Arc<CheckedModel>, LookResult> {
        let mut observed = variant.input_scale.influences(self.pace.step, frame, &self.observation.forces);
        if variant.blueprint.anchor != Mobility::Fixed {
            observed.speed = observed.speed.max(LEAST_ANCHOR_SPEED);
        }
        if !(observed.push + observed.speed + observed.spin).is_finite() {
            return Err(Obstacle::NotFinite.into());
        }
        if let Some(checked) = Bakery::model_for(variant, &observed)? {
            last_survey.looks_without_model = 0;
            return Ok(checked);
        }
        if !STEPS.contains(&observed.step) {
            return Err(if observed.step > 0.0 {
                Obstacle::OddStep.into()
            } else {
                LookResult::NotNow(Reason::NoModel)
            });
        }
        let is_lasting = last_survey.looks_without_model >= LOOKS_BEFORE_REBAKE
            || variant.progress().checked_models.is_empty();
        last_survey.looks_without_model = last_survey.looks_without_model.saturating_add(1);
        if is_lasting && self.pace_is_steady {
            world.resource_mut::<Bakery>().order(variant, &observed)?;
        }
        Err(LookResult::NotNow(Reason::NoModel))
    }

    /// The speeds of one that shivers take two looks in a row.
    fn read_deviation(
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
            &mut self.deviation,
        );
        specimen.subtract_rest(&mut self.deviation);
        (history.looks_in_a_row > 1 || specimen.shivering.is_none()).then_some(()).ok_or(LookResult::Again)
    }

    /// And a third shows whether they were speeds, or the game had moved it in between.
    fn confirm_speeds(&self, history: &mut ShiverHistory, specimen: &Specimen) -> Result<(), LookResult> {
        if specimen.shivering.is_none() {
            return Ok(());
        }
        let expected = std::mem::replace(&mut history.expected, self.encoded.next.clone());
        if history.looks_in_a_row < LOOKS_TO_CONFIRM {
            return Err(LookResult::Again);
        }
        let rates = expected.iter().zip(&self.encoded.variables).skip(expected.len() / 2);
        let miss: f32 = rates.clone().map(|(expected, found)| (expected - found).powi(2)).sum();
        // One that stands still has no speeds to be wrong about.
        let miss = miss.min(rates.map(|(_, found)| found * found).sum()).sqrt();
        let swing = miss * specimen.skeleton.size / specimen.frequency();
        (swing <= UNEXPECTED * specimen.tolerance).then_some(()).ok_or(LookResult::NotNow(Reason::Disturbed))
    }

    fn encode(&mut self, checked: &CheckedModel, frame: &BodyState) -> Result<(), LookResult> {
        let CheckedModel { baked, specimen, parameters, stops } = checked;
        let influences = &baked.conditions.influences;
        let drives = &mut self.drives;
        drives.resize(influences.first_force_input() + influences.patterns.len(), 0.0);
        influences.anchor_inputs(&specimen.input_scale, frame, frame, |input, value| drives[input] = value);
        specimen.input_scale.list(frame.pose.turn, &self.observation.forces, &mut self.forces);
        influences.force_inputs(&self.forces, 0.0, |input, value| drives[input] = value);

        baked.encode(&self.deviation, drives, parameters, &mut self.encoded);
        let modes = self.encoded.variables[..baked.first_rate()].iter();
        let from_rest = modes.map(|mode| mode * mode).sum::<f32>().sqrt() * specimen.skeleton.size;
        // On Avian a sleeper keeps its speed, and would swing this far on it.
        let bodies = self.observation.states.iter().zip(&specimen.blueprint.bodies);
        let swing = || {
            bodies.map(|(state, body)| state.speed(body.radius)).fold(0.0, f32::max) / specimen.frequency()
        };
        if self.observation.asleep && from_rest.max(swing()) > ASLEEP_NEAR_REST * specimen.tolerance {
            return Err(LookResult::NotNow(Reason::Asleep));
        }
        let is_trusted = baked.covers(&mut self.encoded)
            && baked.captures(specimen, &self.deviation, &mut self.encoded)
            && !stops.iter().any(|stop| stop.is_reached(self.encoded.variables.iter().copied()))
            && baked.keeps_inside(stops, &mut self.encoded);
        is_trusted.then_some(()).ok_or(LookResult::NotNow(Reason::OutsideRegion))
    }

    /// Nobody watches a prop that is on physics, so it may have been edited since its survey.
    fn check_unchanged<E: Engine>(
        &mut self,
        world: &World,
        entity: Entity,
        last_survey: &mut LastSurvey,
    ) -> Result<(), LookResult> {
        if last_survey.surveyed_at == self.now {
            return Ok(());
        }
        last_survey.is_stale = true;
        let (mut blueprint, _, members) = self.read_blueprint::<E>(world, entity)?;
        blueprint.bodies.iter_mut().zip(&last_survey.loads).for_each(|(body, &load)| body.load = load);
        last_survey.is_stale = members != last_survey.members
            || marks_among(world, &members) != last_survey.marks
            || requests(world, &last_survey.marks) != Some(last_survey.requests)
            || !blueprint.description().matches(&last_survey.description);
        if last_survey.is_stale { Err(LookResult::Again) } else { Ok(()) }
    }

    fn park<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        last_survey: &LastSurvey,
        checked: Arc<CheckedModel>,
        frame: BodyState,
    ) -> Result<(), LookResult> {
        let prop = ParkedProp {
            marks: last_survey.marks.clone(),
            follows_anchor: checked.specimen.blueprint.anchor != Mobility::Fixed,
            expects_pushes: true,
            resting: self.observation.asleep,
            ..ParkedProp::new(entity, on_wake, last_survey.requests.mode, last_survey.requests.tolerance)
        };
        self.effort += last_survey.members.bodies.len();
        let id = E::park(world, &last_survey.members, prop).map_err(LookResult::NotNow)?;
        let arrival = Arrival {
            encoded: &self.encoded,
            deviation: &self.deviation,
            shiver: &last_survey.shiver_history.shiver_filter.shiver,
            states: &self.observation.states,
            forces: &self.observation.forces,
            asleep: self.observation.asleep,
            is_shown: last_survey.requests.mode != WhileSwapped::Untouched,
        };
        world.resource_mut::<Crowds>().insert(Member::new(id, checked, last_survey.mount, frame), &arrival);
        Ok(())
    }
}

fn is_loaded(blueprint: &Blueprint, forces: &[Force]) -> bool {
    forces.iter().zip(&blueprint.bodies).any(|(force, body)| {
        force.linear.length() > HEAVY_LOAD * body.mass * (blueprint.gravity * body.gravity_scale).length()
    })
}

fn marks_among(world: &World, members: &Members) -> Vec<Entity> {
    members.bodies.iter().copied().filter(|&body| world.get::<Approximate>(body).is_some()).collect()
}
