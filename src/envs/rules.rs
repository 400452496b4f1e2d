//! A task, ready to run: how episodes start, what is observed, and what a step earns.
//!
//! An environment is a column of *rows*: the state, the model's inputs, the goals, and last the time. A block
//! holds 64 of them.

mod builder;
mod fitted;
mod mechanism;
pub(super) mod referee;
mod task;
pub(super) mod written;

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::description::located::{Checked, Entries};
use super::description::{FittedFile, MechanismFile, TaskFile};
use super::expression::{Graph, Program};
use crate::base::text::did_you_mean;
use crate::base::{Error, Random, Result};
use crate::koopman::Model;
use crate::koopman::step::kernel::{LANES, LaneMask, Lanes, ZERO, each_lane, wrap};
use crate::mechanism::fleet::{FleetMaker, Pace};
use crate::mechanism::tree::Tree;
use crate::rl::Spaces;
use crate::trajectory::Signature;
use builder::Builder;
pub(crate) use builder::Drawn;
pub(super) use builder::UNPINNED;
use referee::Referee;
pub(crate) use task::Marker;
use written::{Written, WrittenReferee};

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
    /// Makes a referee for so many environments.
    Coded(Box<dyn Fn(usize, Random) -> Box<dyn Referee> + Send + Sync>),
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

/// A mechanism whose numbers may depend on an environment's parameters.
#[derive(Debug)]
pub(crate) struct Family {
    pub typical: Tree,
    pub pace: Pace,
    pub fleets: Box<dyn FleetMaker>,
    /// Each number as an output of the program, unless none varies.
    pub(super) varying: Option<(Tree<usize>, Program)>,
    /// Gives each body's x, y and angle.
    pub(super) poses: Program,
}

/// A block whose every environment has this column.
pub(super) fn spread(column: &[f32]) -> Vec<Lanes> {
    column.iter().map(|&value| Lanes([value; LANES])).collect()
}

impl Family {
    /// The tree of an environment with these rows, or at least its state and its inputs.
    pub fn tree_for(&self, column: &[f32]) -> Cow<'_, Tree> {
        self.tree_of(&spread(column), 0)
    }

    pub(super) fn tree_of(&self, rows: &[Lanes], lane: usize) -> Cow<'_, Tree> {
        let Some((tree, numbers)) = &self.varying else { return Cow::Borrowed(&self.typical) };
        let mut registers = Vec::new();
        let numbers = numbers.run(rows, &[], &mut registers);
        Cow::Owned(tree.map(|output| numbers.get(output).0[lane]))
    }
}

impl Rules {
    pub fn of_mechanism(
        mechanism: &MechanismFile,
        parameters: &Entries,
        task: &TaskFile,
        time_step: f64,
        substeps: usize,
    ) -> Checked<Self> {
        let graph = Graph::default();
        let mut builder = Builder::new(&graph);
        let outline = mechanism::outline(&mut builder, mechanism, parameters, time_step)?;
        let programs = task::compile(&mut builder, task, &outline.plant)?;
        let plant = Plant::Mechanism(Box::new(outline.family(&programs.trial_rows, substeps)?));
        Ok(Self::from_parts(outline.plant, programs, plant))
    }

    /// A relative path to the model starts at `folder`.
    pub fn of_fitted(
        fitted: &FittedFile,
        parameters: &Entries,
        task: &TaskFile,
        folder: &Path,
        time_step: Option<f64>,
    ) -> Checked<Self> {
        let (model, margin) = fitted::load(fitted, folder, time_step)?;
        let graph = Graph::default();
        let mut builder = Builder::new(&graph);
        let outline = fitted::outline(&mut builder, fitted, &model, parameters, time_step)?;
        let programs = task::compile(&mut builder, task, &outline)?;
        Ok(Self::from_parts(outline, programs, Plant::Fitted { model: Box::new(model), margin }))
    }

    fn from_parts(outline: builder::PlantOutline, programs: task::Programs, plant: Plant) -> Self {
        let task::Programs { written, observed, reaches, drawn, markers, trial_rows } = programs;
        Self {
            signature: outline.signature,
            spaces: Spaces::observing(observed).with_actuators(outline.actuators),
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

    pub fn width(&self) -> usize {
        self.signature.state().len()
    }

    pub fn observed(&self) -> usize {
        self.spaces.observations().len()
    }

    /// The rows of the actions and the parameters, in the signature's order.
    pub(super) fn input_rows(&self) -> Range<usize> {
        self.width()..self.width() + self.signature.input_columns().len()
    }

    pub(super) fn referee(&self, count: usize, random: Random) -> Box<dyn Referee> {
        match &self.rulebook {
            Rulebook::Written(written) => Box::new(WrittenReferee::new(written.clone(), random)),
            Rulebook::Coded(referee) => referee(count, random),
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

    /// Holds the rates of a next state to their limits, and returns the lanes in which one was past its own.
    #[inline(always)]
    pub(super) fn limit_rates(&self, next: &mut [Lanes]) -> LaneMask {
        let mut held = LaneMask::NONE;
        for limb in self.family().map_or(&[][..], |family| &family.typical.limbs) {
            let Some(limit) = limb.rate_limit else { continue };
            let rates = &mut next[self.width() / 2 + limb.coordinate];
            held |= LaneMask::from_fn(|lane| rates.0[lane].abs() > limit);
            each_lane(|lane| rates.0[lane] = rates.0[lane].clamp(-limit, limit));
        }
        held
    }

    /// Moves a block on to its next state.
    #[inline(always)]
    pub(super) fn commit(&self, rows: &mut [Lanes], next: &[Lanes]) {
        if let Plant::Fitted { model, .. } = &self.plant {
            self.remember(rows, next, model.delays());
        }
        rows[..self.width()].copy_from_slice(&next[..self.width()]);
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
