//! A task, ready to run: how episodes start, what is observed, and what a step earns.
//!
//! An environment is a column of *rows*: the state, the model's inputs, the ground's heights, the forces of contact, the
//! goals, and last the time. A block holds 64 of them.

mod assembler;
mod builder;
mod family;
mod fitted;
mod forces;
pub(super) mod logic;
mod mechanism;
mod sampling;
mod scenery;
mod senses;
mod shapes;
mod task;
pub(super) mod written;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::description::located::{Checked, Entries, Mistake};
use super::description::{FittedFile, MechanismFile, TaskFile};
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO, each_lane, wrap};
use crate::base::text::did_you_mean;
use crate::base::{Error, Result};
use crate::expression::Graph;
use crate::koopman::Model;
use crate::rl::Spaces;
use crate::trajectory::{Layout, Signature};
use builder::Builder;
pub(crate) use builder::Drawn;
pub(super) use builder::UNPINNED;
pub(crate) use family::Family;
pub(super) use family::{Pacing, spread};
use logic::TaskLogic;
pub(crate) use task::Marker;
use written::{Written, WrittenLogic};

/// A model's step is cut to a rate limit if it would pass that by at most this factor.
const CUT_EXCESS: f32 = 1.1;

#[derive(Debug)]
pub(crate) struct Rules {
    pub signature: Signature,
    pub spaces: Spaces,
    pub plant: Plant,
    pub(super) rows: usize,
    /// The row of each action.
    pub action_rows: Vec<usize>,
    pub drawn: Vec<Drawn>,
    pub markers: Vec<Marker>,
    /// The largest size of each observation.
    pub reaches: Vec<f32>,
    pub(super) rulebook: Rulebook,
}

pub(super) enum Rulebook {
    Written(Arc<Written>),
    Coded(Box<dyn Fn() -> Box<dyn TaskLogic> + Send + Sync>),
}

impl std::fmt::Debug for Rulebook {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(if matches!(self, Self::Written(_)) { "Written" } else { "Coded" })
    }
}

/// What moves.
#[derive(Debug)]
pub(crate) enum Plant {
    Mechanism(Box<Family>),
    /// A model with no engine behind it, which is trusted within its region times the margin.
    Fitted {
        model: Box<Model>,
        margin: f64,
    },
}

impl Rules {
    /// Both of these also give what is most likely a mistake.
    pub fn of_mechanism(
        mechanism: &MechanismFile,
        parameters: &Entries,
        task: &TaskFile,
        time_step: f64,
        substeps: Option<usize>,
    ) -> Checked<(Self, Vec<Mistake>)> {
        let graph = Graph::default();
        let mut builder = Builder::new(&graph);
        let timing = mechanism::Timing { time_step, substeps };
        let (outline, programs, family) =
            mechanism::compile(&mut builder, (mechanism, parameters, task), timing)?;
        Ok((Self::from_parts(outline, programs, Plant::Mechanism(Box::new(family))), builder.warnings))
    }

    /// A relative path to the model starts at `folder`.
    pub fn of_fitted(
        fitted: &FittedFile,
        parameters: &Entries,
        task: &TaskFile,
        folder: &Path,
        time_step: Option<f64>,
    ) -> Checked<(Self, Vec<Mistake>)> {
        let (model, margin) = fitted::load(fitted, folder, time_step)?;
        let graph = Graph::default();
        let mut builder = Builder::new(&graph);
        let outline = fitted::outline(&mut builder, fitted, &model, parameters, time_step)?;
        let programs = task::compile(&mut builder, task, &outline)?;
        Ok((
            Self::from_parts(outline, programs, Plant::Fitted { model: Box::new(model), margin }),
            builder.warnings,
        ))
    }

    fn from_parts(outline: builder::PlantOutline, programs: task::Programs, plant: Plant) -> Self {
        let task::Programs { written, observed, meanings, reaches, drawn, markers, trial_rows } = programs;
        let spaces = Spaces::observing(observed).with_actuators(outline.actuators).with_meanings(meanings);
        Self {
            spaces: spaces.every(outline.signature.time_step()),
            signature: outline.signature,
            plant,
            rows: trial_rows.len(),
            action_rows: outline.action_rows,
            drawn,
            markers,
            reaches,
            rulebook: Rulebook::Written(Arc::new(written)),
        }
    }

    pub fn family(&self) -> Option<&Family> {
        if let Plant::Mechanism(family) = &self.plant { Some(family) } else { None }
    }

    /// How its files hold the state.
    pub fn layout(&self) -> Layout {
        match &self.plant {
            Plant::Mechanism(_) => Layout::default(),
            Plant::Fitted { model, .. } => model.layout.clone(),
        }
    }

    /// For each state variable, the factor from its row to the scene's unit.
    pub fn units(&self) -> Vec<f32> {
        self.layout().units(&self.signature).into_iter().map(|unit| unit as f32).collect()
    }

    pub fn width(&self) -> usize {
        self.signature.state().len()
    }

    pub(super) fn force_rows(&self) -> Range<usize> {
        self.family().map_or(0..0, |family| family.force_rows.clone())
    }

    pub fn observed(&self) -> usize {
        self.spaces.observations().len()
    }

    /// The rows of the actions and the parameters, in the signature's order.
    pub(super) fn input_rows(&self) -> Range<usize> {
        self.width()..self.width() + self.signature.input_columns().len()
    }

    pub(super) fn logic(&self) -> Box<dyn TaskLogic> {
        match &self.rulebook {
            Rulebook::Written(written) => Box::new(WrittenLogic::new(written.clone())),
            Rulebook::Coded(logic) => logic(),
        }
    }

    /// The row of a parameter or a goal.
    pub fn drawn_row(&self, name: &str) -> Result<usize> {
        self.drawn.iter().find(|drawn| drawn.name == name).map(|drawn| drawn.row).ok_or_else(|| {
            let nearest = did_you_mean(name, self.drawn.iter().map(|drawn| drawn.name.as_str()));
            Error::Invalid(format!("`{name}` is no parameter or goal that the scene gives a range{nearest}"))
        })
    }

    /// Checks that the scene's numbers make sense with the parameters and the goals of this column.
    pub(super) fn check_parameters(&self, column: &[f32]) -> Result<()> {
        let Rulebook::Written(written) = &self.rulebook else { return Ok(()) };
        let draws = vec![Lanes([0.5; LANES]); written.draws];
        let mut registers = Vec::new();
        let start: Vec<Lanes> =
            written.start.run(&spread(column), &draws, &mut registers).iter().copied().collect();
        written.demands.check(&start)
    }

    /// The lanes in which a model's step has passed a joint's limit. No model knows of those.
    #[inline(always)]
    pub(super) fn past_limits(&self, next: &[Lanes]) -> LaneMask {
        let mut past = LaneMask::NONE;
        for (coordinate, [low, high]) in self.family().into_iter().flat_map(|family| family.typical.limits())
        {
            past |= LaneMask::from_fn(|lane| {
                (next[coordinate].0[lane] < low) | (next[coordinate].0[lane] > high)
            });
        }
        past
    }

    /// Cuts the rates of a model's step to their limits, and takes back the travel beyond those. Returns the lanes in
    /// which that is too much to be close.
    #[inline(always)]
    pub(super) fn limit_rates(&self, rows: &[Lanes], next: &mut [Lanes]) -> LaneMask {
        let mut far = LaneMask::NONE;
        let seconds = builder::seconds(&self.signature);
        let (positions, rates) = next.split_at_mut(self.width() / 2);
        for (coordinate, limit) in self.family().into_iter().flat_map(|family| family.typical.rate_limits()) {
            let (position, rate) = (&mut positions[coordinate].0, &mut rates[coordinate].0);
            let (start, first_rate) = (&rows[coordinate].0, &rows[self.width() / 2 + coordinate].0);
            let is_angle = self.signature.is_angle(coordinate);
            let wrapped = |value: f32| if is_angle { wrap(value) } else { value };
            let mut fastest = ZERO;
            each_lane(|lane| {
                let mean_rate = wrapped(position[lane] - start[lane]) / seconds;
                fastest.0[lane] = rate[lane].abs().max(mean_rate.abs());
                // Under a steady acceleration, the travel beyond the limit is a triangle.
                let cut = rate[lane].max(-limit).min(limit);
                let excess = rate[lane] - cut;
                let share = (excess / (rate[lane] - first_rate[lane])).abs().min(1.0);
                position[lane] = wrapped(position[lane] - 0.5 * excess * share * seconds);
                rate[lane] = cut;
            });
            far |= LaneMask::from_fn(|lane| fastest.0[lane] > CUT_EXCESS * limit);
        }
        far
    }

    /// Moves a block on to its next state.
    #[inline(always)]
    pub(super) fn commit(&self, rows: &mut [Lanes], next: &[Lanes]) {
        if let Plant::Fitted { model, .. } = &self.plant {
            self.remember(rows, next, model.delays());
        }
        let (state, forces) = next.split_at(self.width());
        rows[..self.width()].copy_from_slice(state);
        rows[self.force_rows()].iter_mut().zip(forces).for_each(|(row, force)| *row = *force);
        let time = &mut rows[self.rows - 1];
        let step = builder::seconds(&self.signature);
        each_lane(|lane| time.0[lane] += step);
    }

    /// Shifts the earlier steps that a model with delays looks back on, as its kernel takes them.
    fn remember(&self, rows: &mut [Lanes], next: &[Lanes], delays: usize) {
        let (inputs, Some(kept)) = (self.input_rows(), delays.checked_sub(1)) else { return };
        let newest = inputs.end;
        let each = inputs.end;
        rows.copy_within(newest..newest + kept * each, newest + each);
        for variable in 0..self.width() {
            let mut change = ZERO;
            let is_angle = self.signature.is_angle(variable);
            for lane in 0..LANES {
                let plain = next[variable].0[lane] - rows[variable].0[lane];
                change.0[lane] = if is_angle { wrap(plain) } else { plain };
            }
            rows[newest + variable] = change;
        }
        rows.copy_within(inputs, newest + self.width());
    }
}
