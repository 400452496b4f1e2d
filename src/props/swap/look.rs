//! One look at a prop that is on physics: what is it, is there a model for it, and may it swap?

use std::sync::Arc;

use bevy::prelude::*;

use super::{on_wake, requests};
use crate::bake::Obstacle;
use crate::bake::shiver::ShiverHistory;
use crate::bake::{CheckedModel, Encoded, Specimen};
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
    seen: Observation,
    deviation: Vec<f32>,
    drives: Vec<f32>,
    forces: Vec<f32>,
    encoded: Encoded,
}

impl Look {
    pub fn begin(&mut self, pace: Pace, pace_is_steady: bool, now: u32) {
        (self.pace, self.pace_is_steady, self.now) = (pace, pace_is_steady, now);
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
        self.attempt::<E>(world, entity, &mut candidate.known)
            .map_or_else(|verdict| verdict, |()| LookResult::Parked)
    }

    fn attempt<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        memory: &mut Option<Box<LastSurvey>>,
    ) -> Result<(), LookResult> {
        let age = |known: &LastSurvey| self.now.wrapping_sub(known.surveyed_at);
        let is_fresh = |known: &LastSurvey| {
            !known.is_stale && age(known) < if known.variant.is_some() { SURVEY_PERIOD } else { 8 }
        };
        let known = match memory {
            Some(known) if is_fresh(known) => known,
            _ => {
                let earlier = memory.take();
                memory.insert(self.survey::<E>(world, entity, earlier)?)
            }
        };
        if known.requests.physics {
            return Err(LookResult::NotNow(Reason::Requested));
        }
        let variant = known.variant.clone().ok_or(LookResult::NotNow(Reason::Disturbed))?;
        if known.unserved > 0 && variant.standing().is_awaited() {
            self.keep_swinging::<E>(world, known, &variant);
            return Err(LookResult::NotNow(Reason::NoModel));
        }
        self.effort += 1 + known.members.bodies.len() / 4;
        if E::observe(world, &known.members, &mut self.seen).is_none() {
            known.is_stale = true;
            return Err(LookResult::Again);
        }
        let frame = self.frame(known, &variant)?;
        let checked = self.checked(world, known, &variant, &frame)?;
        if self.pace.elapsed == 0.0 {
            return Err(LookResult::NotNow(Reason::Disturbed));
        }
        self.read_deviation(&mut known.shiver_history, &checked.specimen, &frame)?;
        self.encode(&checked, &frame).inspect_err(|_| known.shiver_history.looks_in_a_row = 0)?;
        self.confirm_speeds(&mut known.shiver_history, &checked.specimen)?;
        self.check_unchanged::<E>(world, entity, known)?;
        self.park::<E>(world, entity, known, checked, frame)
    }

    /// An engine puts a gentle swing to sleep, which a model would carry on. Without this, how the prop moves from
    /// then on would depend on how long its bake took.
    fn keep_swinging<E: Engine>(&mut self, world: &mut World, known: &mut LastSurvey, variant: &Variant) {
        known.unserved = known.unserved.saturating_add(1);
        if known.unserved > LOOKS_KEPT_AWAKE || E::observe(world, &known.members, &mut self.seen).is_none() {
            return;
        }
        let mut bodies = self.seen.states.iter().zip(&variant.blueprint.bodies);
        // Remembered, since it is slow for several looks around each turning point.
        known.has_swung |=
            bodies.any(|(state, body)| state.speed(body.radius) > SWINGING * variant.tolerance);
        if known.has_swung {
            E::keep_awake(world, &known.members);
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
        E::observe(world, &members, &mut self.seen).ok_or(LookResult::Again)?;
        let frame = BodyState { pose: mount.frame(self.seen.anchor), ..default() };

        let (forces, is_loaded) = (&self.seen.forces, is_loaded(&blueprint, &self.seen.forces));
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
        let (last_frame, unserved, has_swung) = earlier
            .as_ref()
            .map_or_else(default, |earlier| (earlier.last_frame, earlier.unserved, earlier.has_swung));
        let (mut variant, shiver_history) =
            earlier.map_or_else(default, |earlier| (earlier.variant, earlier.shiver_history));
        if variant.is_none() && has_settled && !requests.physics {
            let (mut bakery, now) = (world.resource_mut::<Bakery>(), (&frame, &self.seen.states[..]));
            variant = Some(bakery.variant(blueprint, &description, requests.tolerance, now)?);
        }
        let (forces, surveyed_at) = (forces.clone(), self.now);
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
            unserved,
            has_swung,
        }))
    }

    /// The prop's frame. The speed of one that can move takes two looks in a row.
    fn frame(&self, known: &mut LastSurvey, variant: &Variant) -> Result<BodyState, LookResult> {
        let pose = known.mount.frame(self.seen.anchor);
        if variant.blueprint.anchor == Mobility::Fixed || self.pace.elapsed == 0.0 {
            return Ok(BodyState { pose, ..default() });
        }
        let last =
            known.last_frame.replace((pose, self.now)).filter(|(_, tick)| tick.wrapping_add(1) == self.now);
        last.map(|(last, _)| BodyState::between(last, pose, self.pace.elapsed)).ok_or(LookResult::Again)
    }

    /// A model for what the prop is meeting. If there is none, one is ordered.
    fn checked(
        &self,
        world: &mut World,
        known: &mut LastSurvey,
        variant: &Arc<Variant>,
        frame: &BodyState,
    ) -> Result<Arc<CheckedModel>, LookResult> {
        let mut met = variant.input_scale.influences(self.pace.step, frame, &self.seen.forces);
        if variant.blueprint.anchor != Mobility::Fixed {
            // A kinematic body is there to be moved.
            met.speed = met.speed.max(1e-3);
        }
        if !(met.push + met.speed + met.spin).is_finite() {
            return Err(Obstacle::NotFinite.into());
        }
        if let Some(checked) = Bakery::checked(variant, &met)? {
            known.unserved = 0;
            return Ok(checked);
        }
        if !STEPS.contains(&met.step) {
            return Err(if met.step > 0.0 {
                Obstacle::OddStep.into()
            } else {
                LookResult::NotNow(Reason::NoModel)
            });
        }
        // One blast is not worth a new model.
        let is_lasting = known.unserved >= 4 || variant.standing().checked_models.is_empty();
        known.unserved = known.unserved.saturating_add(1);
        if is_lasting && self.pace_is_steady {
            world.resource_mut::<Bakery>().order(variant, &met)?;
        }
        Err(LookResult::NotNow(Reason::NoModel))
    }

    /// The speeds of one that shivers take two looks in a row.
    fn read_deviation(
        &mut self,
        seen: &mut ShiverHistory,
        specimen: &Specimen,
        frame: &BodyState,
    ) -> Result<(), LookResult> {
        let follows = std::mem::replace(&mut seen.last_look, self.now).wrapping_add(1) == self.now;
        seen.looks_in_a_row = if follows { seen.looks_in_a_row.saturating_add(1) } else { 1 };
        seen.shiver_filter.shiver.clear();
        specimen.read(
            frame,
            &self.seen.states,
            &mut seen.shiver_filter,
            self.pace.elapsed,
            &mut self.deviation,
        );
        specimen.subtract_rest(&mut self.deviation);
        (seen.looks_in_a_row > 1 || specimen.shivering.is_none()).then_some(()).ok_or(LookResult::Again)
    }

    /// And a third shows whether they were speeds, or the game had moved it in between.
    fn confirm_speeds(&self, seen: &mut ShiverHistory, specimen: &Specimen) -> Result<(), LookResult> {
        if specimen.shivering.is_none() {
            return Ok(());
        }
        let expected = std::mem::replace(&mut seen.expected, self.encoded.next.clone());
        if seen.looks_in_a_row < 3 {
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
        let (influences, drives) = (&baked.conditions.influences, &mut self.drives);
        drives.resize(influences.first_force_input() + influences.patterns.len(), 0.0);
        influences.anchor_inputs(&specimen.input_scale, frame, frame, |input, value| drives[input] = value);
        specimen.input_scale.list(frame.pose.turn, &self.seen.forces, &mut self.forces);
        influences.force_inputs(&self.forces, 0.0, |input, value| drives[input] = value);

        baked.encode(&self.deviation, drives, parameters, &mut self.encoded);
        let modes = self.encoded.variables[..baked.first_rate()].iter();
        let from_rest = modes.map(|mode| mode * mode).sum::<f32>().sqrt() * specimen.skeleton.size;
        // On Avian a sleeper keeps its speed, and would swing this far on it.
        let bodies = self.seen.states.iter().zip(&specimen.blueprint.bodies);
        let swing = || {
            bodies.map(|(state, body)| state.speed(body.radius)).fold(0.0, f32::max) / specimen.frequency()
        };
        if self.seen.asleep && from_rest.max(swing()) > ASLEEP_NEAR_REST * specimen.tolerance {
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
        known: &mut LastSurvey,
    ) -> Result<(), LookResult> {
        if known.surveyed_at == self.now {
            return Ok(());
        }
        known.is_stale = true;
        let (mut blueprint, _, members) = self.read_blueprint::<E>(world, entity)?;
        blueprint.bodies.iter_mut().zip(&known.loads).for_each(|(body, &load)| body.load = load);
        known.is_stale = members != known.members
            || marks_among(world, &members) != known.marks
            || requests(world, &known.marks) != Some(known.requests)
            || !blueprint.description().matches(&known.description);
        if known.is_stale { Err(LookResult::Again) } else { Ok(()) }
    }

    fn park<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        known: &LastSurvey,
        checked: Arc<CheckedModel>,
        frame: BodyState,
    ) -> Result<(), LookResult> {
        let prop = ParkedProp {
            marks: known.marks.clone(),
            follows_anchor: checked.specimen.blueprint.anchor != Mobility::Fixed,
            expects_pushes: true,
            resting: self.seen.asleep,
            ..ParkedProp::new(entity, on_wake, known.requests.mode, known.requests.tolerance)
        };
        self.effort += known.members.bodies.len();
        let id = E::park(world, &known.members, prop).map_err(LookResult::NotNow)?;
        let entry = Arrival {
            encoded: &self.encoded,
            deviation: &self.deviation,
            shiver: &known.shiver_history.shiver_filter.shiver,
            states: &self.seen.states,
            forces: &self.seen.forces,
            asleep: self.seen.asleep,
            is_shown: known.requests.mode != WhileSwapped::Untouched,
        };
        world.resource_mut::<Crowds>().insert(Member::new(id, checked, known.mount, frame), &entry);
        Ok(())
    }
}

/// A force that outweighs half a body decides where the prop rests, if it stays.
fn is_loaded(blueprint: &Blueprint, forces: &[Force]) -> bool {
    forces.iter().zip(&blueprint.bodies).any(|(force, body)| {
        force.linear.length() > 0.5 * body.mass * (blueprint.gravity * body.gravity_scale).length()
    })
}

fn marks_among(world: &World, members: &Members) -> Vec<Entity> {
    members.bodies.iter().copied().filter(|&body| world.get::<Approximate>(body).is_some()).collect()
}
