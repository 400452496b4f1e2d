//! A fitted model, its trusted region and its file.

pub(crate) mod basis;
pub(crate) mod clustered;
mod file;
pub(crate) mod grouping;
pub(crate) mod lifted;
pub(crate) mod mechanics;
pub(crate) mod region;

use std::num::NonZeroUsize;

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::algebra::{Matrix, multiply};
use super::dictionary::Dictionary;
use super::dictionary::features::{Feature, Source, Window};
use crate::base::{Result, ensure};
use crate::trajectory::{Columns, KnownRange, Layout, Signature, Trajectories};
use basis::Basis;
use clustered::Clustered;
use mechanics::Mechanics;
use region::{Bounds, Region, TRUSTED_MARGIN};

/// A learned system: a dictionary ψ, the operator that steps it, and the region to trust it in.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub(super) signature: Signature,
    pub(crate) layout: Layout,
    pub(crate) dictionary: Dictionary,
    pub(crate) region: Region,
    /// For each action, the change of state as a matrix times ψ: all that lifting every step needs. A
    /// mechanical model has none.
    pub(super) increments: Vec<Matrix>,
    /// For each action, the slopes of that change in the features beyond the trusted box, at whose edge the terms
    /// are then held. Without them, the terms go on as they are.
    pub(super) outer_slopes: Vec<Matrix>,
    /// For each action, a column that makes those slopes a linear model. The held terms then fade into that.
    pub(super) outer_intercepts: Vec<Matrix>,
    pub(crate) operator: Operator,
    pub(super) relift: Relift,
    /// Present if the state is a few patterns of a larger one.
    pub(crate) basis: Option<Basis>,
}

/// Each list has one matrix for each action.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Operator {
    Full(Vec<Matrix>),
    Clustered(Clustered),
    /// K ≈ left · right
    LowRank {
        left: Vec<Matrix>,
        right: Vec<Matrix>,
    },
    Pruned,
    Mechanical(Mechanics),
}

/// How a model's operator is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Form {
    /// The whole Koopman matrix K.
    Full,
    /// The paper's K', with its row and column clusters.
    Clustered,
    /// Two thin factors from a singular value decomposition.
    Svd,
    /// Only the state's rows, over only the terms that matter. The fast one.
    Pruned,
    /// A fitted mass matrix and fitted forces, which a small solve turns into accelerations.
    Mechanical,
}

impl std::fmt::Display for Form {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

/// How often the dictionary is evaluated afresh from the predicted state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Relift {
    /// Every so many steps.
    Every(NonZeroUsize),
    /// Only at the start, as in the paper: all later steps are products with a matrix.
    Never,
}

impl Relift {
    /// The default, and by far the fastest, since only the state's rows are used.
    pub const EVERY_STEP: Self = Self::Every(NonZeroUsize::MIN);

    pub(crate) fn is_due(self, steps_since_lift: usize) -> bool {
        matches!(self, Self::Every(period) if steps_since_lift >= period.get())
    }
}

impl Model {
    pub(crate) fn new(
        data: &Trajectories,
        dictionary: Dictionary,
        region: Region,
        increments: Vec<Matrix>,
        operator: Operator,
    ) -> Self {
        Self {
            signature: data.signature().clone(),
            layout: data.layout.clone(),
            dictionary,
            region,
            increments,
            outer_slopes: Vec::new(),
            outer_intercepts: Vec::new(),
            operator,
            relift: Relift::EVERY_STEP,
            basis: None,
        }
    }

    /// The state, input and time step that the model was fitted for.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// A reader for CSV files with the columns that the model was fitted from. It warns of values far
    /// outside the training data.
    pub fn columns(&self) -> Columns {
        let range = |(index, feature): (usize, &Feature)| {
            let variable = match feature.source {
                Source::State(variable) => variable,
                Source::Input { index, lag: 0 } => self.signature.state().len() + index,
                _ => return None,
            };
            let edges = self.region.trusted(index);
            let raw = |value: &f64| feature.center + feature.scale * value;
            Some(KnownRange { variable, values: raw(edges.start())..=raw(edges.end()) })
        };
        let ranges = self.dictionary.features.list.iter().enumerate().filter_map(range);
        Columns::of_model(&self.signature, &self.layout, ranges.collect())
    }

    /// How the operator is stored.
    pub fn form(&self) -> Form {
        match self.operator {
            Operator::Full(_) => Form::Full,
            Operator::Clustered(_) => Form::Clustered,
            Operator::LowRank { .. } => Form::Svd,
            Operator::Pruned => Form::Pruned,
            Operator::Mechanical(_) => Form::Mechanical,
        }
    }

    /// The number of dictionary functions, the paper's D.
    pub fn terms(&self) -> usize {
        self.dictionary.len()
    }

    /// The dictionary functions by name, such as `theta^2*x_dot`. Their variables are scaled.
    pub fn term_names(&self) -> Vec<String> {
        self.dictionary.term_names(&self.dictionary.features.names(&self.signature))
    }

    /// How many earlier states a step looks at.
    pub fn delays(&self) -> usize {
        self.dictionary.features.delays
    }

    /// The numbers in the matrices that step the model, over all actions, as the paper counts them.
    pub fn elements(&self) -> usize {
        let count = |matrices: &[Matrix]| matrices.iter().map(Matrix::len).sum::<usize>();
        match &self.operator {
            Operator::Full(matrices) => count(matrices),
            Operator::Clustered(clustered) => clustered.blocks.len() * clustered.lifted_len().pow(2),
            Operator::LowRank { left, right } => count(left) + count(right),
            Operator::Pruned => count(&self.increments),
            Operator::Mechanical(mechanics) => mechanics.weights(),
        }
    }

    /// K of a full model or K' of a clustered one, for an action (0 if there are none).
    pub fn matrix(&self, action: usize) -> Option<&DMatrix<f64>> {
        match &self.operator {
            Operator::Full(matrices) => matrices.get(action),
            Operator::Clustered(clustered) => clustered.blocks.get(action),
            _ => None,
        }
    }

    pub(super) fn full_matrices(&self) -> Result<&[Matrix]> {
        match &self.operator {
            Operator::Full(matrices) => Ok(matrices),
            _ => Err(crate::Error::Invalid(format!(
                "this needs a full Koopman matrix, and the model is already compressed ({})",
                self.form()
            ))),
        }
    }

    /// How often the dictionary is evaluated afresh.
    pub fn relift(&self) -> Relift {
        self.relift
    }

    /// Sets how often the dictionary is evaluated afresh.
    ///
    /// Pruned and mechanical models, and those with continuous controls, must lift every step.
    pub fn with_relift(mut self, relift: Relift) -> Result<Self> {
        if relift != Relift::EVERY_STEP {
            ensure!(
                !matches!(self.form(), Form::Pruned | Form::Mechanical),
                "a {} model has only the state's rows, so it must lift every step",
                self.form()
            );
            ensure!(
                self.signature.controls().is_empty(),
                "controls enter through the dictionary, so this model must lift every step"
            );
        }
        self.relift = relift;
        Ok(self)
    }

    /// The range of each variable in the training data.
    pub fn bounds(&self) -> Vec<Bounds> {
        let features = &self.dictionary.features;
        let bounds = |(index, name): (usize, String)| {
            let raw = |value: f64| features.list[index].center + features.list[index].scale * value;
            Bounds { name, low: raw(self.region.low[index]), high: raw(self.region.high[index]) }
        };
        features.names(&self.signature).into_iter().enumerate().map(bounds).collect()
    }

    /// Checks that the model can stand in for an entity of this system.
    pub(crate) fn check_can_step(&self, system: &Signature) -> Result<()> {
        if self.delays() > 0 {
            let problem = "the model has delays, and an entity has no history: fit it with no delays, on a state with velocities";
            return Err(crate::Error::Mismatch(problem.into()));
        }
        self.signature.check_fits(system)
    }

    /// Whether a model without delays has seen states like this one.
    pub(crate) fn covers(
        &self,
        state: &[f64],
        input: &[f64],
        with_margin: bool,
        scratch: &mut Vec<f64>,
    ) -> bool {
        let features = &self.dictionary.features;
        scratch.resize(features.list.len(), 0.0);
        features.evaluate(Window { states: state, inputs: input }, scratch);
        self.region.contains(scratch, if with_margin { TRUSTED_MARGIN } else { 1.0 })
    }

    /// The change of state over one step from `window`, where the dictionary's values are `terms`.
    pub(super) fn change(&self, window: Window, terms: &[f64], action: usize, change: &mut Vec<f64>) {
        match (&self.operator, self.signature.time_step()) {
            (Operator::Mechanical(mechanics), Some(seconds)) => {
                *change = mechanics.change(&self.dictionary, window, seconds)
            }
            _ => multiply(change, &self.increments[action], terms),
        }
    }

    /// The share of the linear model in a step, for each unit by which a feature lies beyond the trusted box.
    pub(super) fn fade_rate(&self, feature: usize) -> f64 {
        /// It has taken over at this share of the box's half width.
        const FADE: f64 = 0.5;
        let width = FADE * self.region.interval(feature, TRUSTED_MARGIN).1;
        if self.outer_intercepts.is_empty() { 0.0 } else { width.recip() }
    }

    /// The middle of the training data.
    pub(crate) fn typical_state(&self) -> Vec<f64> {
        let features = &self.dictionary.features;
        (0..self.signature.state().len())
            .map(|variable| features.decode(variable, |feature| self.region.mean[feature]))
            .collect()
    }
}
