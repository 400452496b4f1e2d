//! Turns what a prop is doing into the state of a model, and says whether that model can be trusted with it.

use std::sync::Arc;

use crate::bake::solver_jitter::JitterHistory;
use crate::bake::{CheckedModel, Encoded};
use crate::mechanism::plane::BodyState;
use crate::props::engine::Observation;
use crate::props::swap_check::{SwapCheck, Verdict};
use crate::surrogate::Reason;

/// A sleeping prop that is more than this many tolerances from its rest was put there on purpose.
const ASLEEP_NEAR_REST: f32 = 3.0;
/// Speeds that are off what the model expected may add this share of the tolerance to a swing.
const UNEXPECTED: f32 = 0.5;
/// Two looks give a jittering prop's speeds, and a third checks them.
const LOOKS_TO_CONFIRM: u32 = 3;

#[derive(Default)]
pub(super) struct Encoder {
    pub encoded: Encoded,
    pub deviation: Vec<f32>,
    coordinates: Vec<f32>,
    drives: Vec<f32>,
    forces: Vec<f32>,
}

impl Encoder {
    /// Encodes the prop for the first of its models that can be trusted with it.
    pub fn choose(
        &mut self,
        check: &SwapCheck,
        history: &mut JitterHistory,
        models: Vec<Arc<CheckedModel>>,
        frame: &BodyState,
        earlier: Option<BodyState>,
    ) -> Result<Arc<CheckedModel>, Verdict> {
        let follows = std::mem::replace(&mut history.last_look, check.steps).wrapping_add(1) == check.steps;
        history.looks_in_a_row = if follows { history.looks_in_a_row.saturating_add(1) } else { 1 };
        let specimen = &models.last().ok_or(Reason::NoModel)?.specimen;
        let filter = &mut history.jitter_filter;
        filter.jitter.clear();
        specimen.read(frame, &check.observation.states, filter, check.pace.elapsed, &mut self.coordinates);
        if specimen.solver_jitter.is_some() && history.looks_in_a_row == 1 {
            return Err(Verdict::Again);
        }
        let mut outcome = Err(Verdict::Again);
        for checked in models {
            // A stiff prop is bent by its anchor's acceleration, and makes no sense to its model without that.
            outcome =
                self.encode(&check.observation, &checked, frame, frame).or_else(|verdict| match &earlier {
                    None => Err(Verdict::Again),
                    Some(earlier) if earlier.linear == frame.linear && earlier.angular == frame.angular => {
                        Err(verdict)
                    }
                    Some(earlier) => self.encode(&check.observation, &checked, earlier, frame),
                });
            if outcome.is_ok() {
                return self.confirm_speeds(history, &checked).map(|()| checked);
            }
        }
        history.looks_in_a_row = 0;
        outcome.and(Err(Verdict::Again))
    }

    /// A third look at one that jitters shows whether they were speeds, or the game had moved or kicked it in between.
    fn confirm_speeds(&self, history: &mut JitterHistory, checked: &CheckedModel) -> Result<(), Verdict> {
        let CheckedModel { baked, specimen, .. } = checked;
        if specimen.solver_jitter.is_none() {
            return Ok(());
        }
        let expected = std::mem::replace(&mut history.expected, self.encoded.next.clone());
        // A kick that has not moved it yet passes for jitter, but that hardly swings the prop as a whole.
        let jitter_in_mode = baked.first_rate_of(&history.jitter_filter.jitter).abs();
        let kick = jitter_in_mode - std::mem::replace(&mut history.jitter_in_mode, jitter_in_mode);
        if history.looks_in_a_row < LOOKS_TO_CONFIRM {
            return Err(Verdict::Again);
        }
        let rates = expected.iter().zip(&self.encoded.variables).skip(expected.len() / 2);
        let miss: f32 = rates.clone().map(|(expected, found)| (expected - found).powi(2)).sum();
        // One that stands still has no speeds to be wrong about.
        let miss = miss.min(rates.map(|(_, found)| found * found).sum()).sqrt();
        let swing = miss.max(kick) * specimen.skeleton.size / specimen.frequency();
        if swing <= UNEXPECTED * specimen.tolerance { Ok(()) } else { Err(Reason::Disturbed.into()) }
    }

    fn encode(
        &mut self,
        observation: &Observation,
        checked: &CheckedModel,
        earlier: &BodyState,
        frame: &BodyState,
    ) -> Result<(), Verdict> {
        let CheckedModel { baked, specimen, parameters, stops } = checked;
        let influences = &baked.conditions.influences;
        let drives = &mut self.drives;
        drives.resize(influences.first_force_input() + influences.patterns.len(), 0.0);
        influences.anchor_inputs(&specimen.input_scale, earlier, frame, |input, value| drives[input] = value);
        specimen.input_scale.list(frame.pose.turn, &observation.forces, &mut self.forces);
        influences.force_inputs(&self.forces, 0.0, |input, value| drives[input] = value);

        self.deviation.clone_from(&self.coordinates);
        specimen.subtract_rest(&mut self.deviation);
        baked.encode(&self.deviation, drives, parameters, &mut self.encoded);
        let modes = self.encoded.variables[..baked.first_rate()].iter();
        let from_rest = modes.map(|mode| mode * mode).sum::<f32>().sqrt() * specimen.skeleton.size;
        // On Avian a sleeper keeps its speed, and would swing this far on it.
        let bodies = observation.states.iter().zip(&specimen.blueprint.bodies);
        let swing = || {
            bodies.map(|(state, body)| state.speed(body.radius)).fold(0.0, f32::max) / specimen.frequency()
        };
        if observation.asleep && from_rest.max(swing()) > ASLEEP_NEAR_REST * specimen.tolerance {
            return Err(Reason::Asleep.into());
        }
        let is_trusted = baked.covers(&mut self.encoded)
            && baked.captures(specimen, &self.deviation, &mut self.encoded)
            && !stops.iter().any(|stop| stop.is_reached(self.encoded.variables.iter().copied()))
            && baked.keeps_inside(stops, &mut self.encoded);
        if is_trusted { Ok(()) } else { Err(Reason::OutsideRegion.into()) }
    }
}
