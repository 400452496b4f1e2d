//! Full, clustered and low-rank operators seen alike: group the terms, then multiply.

use std::borrow::Cow;

use super::clustered::ClusteredStep;
use super::grouping::TermGroups;
use super::{Model, Operator};
use crate::koopman::algebra::Matrix;

pub(crate) struct Lifted<'a> {
    pub grouping: TermGroups,
    /// For each action, the matrices to apply in turn.
    pub stages: Vec<Vec<Cow<'a, Matrix>>>,
}

impl Model {
    /// `None` for a pruned model, which cannot stay in the lifted space.
    pub(crate) fn lifted(&self) -> Option<Lifted<'_>> {
        let ungrouped = || TermGroups::summed(&(0..self.terms()).collect::<Vec<_>>());
        Some(match &self.operator {
            Operator::Full(matrices) => Lifted {
                grouping: ungrouped(),
                stages: matrices.iter().map(|matrix| vec![Cow::Borrowed(matrix)]).collect(),
            },
            Operator::LowRank { left, right } => Lifted {
                grouping: ungrouped(),
                stages: right
                    .iter()
                    .zip(left)
                    .map(|(right, left)| vec![Cow::Borrowed(right), Cow::Borrowed(left)])
                    .collect(),
            },
            Operator::Clustered(clustered) => Lifted {
                grouping: match clustered.step {
                    ClusteredStep::After => TermGroups::averaged(&clustered.rows),
                    ClusteredStep::Before => TermGroups::summed(&clustered.columns),
                },
                stages: clustered
                    .square_matrices()
                    .into_iter()
                    .map(|matrix| vec![Cow::Owned(matrix)])
                    .collect(),
            },
            Operator::Pruned | Operator::Mechanical(_) => return None,
        })
    }

    /// A copy with another operator, which then also decides the change of state.
    pub(crate) fn with_operator(&self, operator: Operator) -> Self {
        let mut model = Self {
            signature: self.signature.clone(),
            layout: self.layout.clone(),
            dictionary: self.dictionary.clone(),
            region: self.region.clone(),
            increments: self.increments.clone(),
            outer_slopes: self.outer_slopes.clone(),
            outer_intercepts: self.outer_intercepts.clone(),
            operator,
            relift: self.relift,
            basis: self.basis.clone(),
        };
        model.derive_increments();
        model
    }

    /// Makes lifting every step give exactly the first step of the lifted operator.
    ///
    /// An angle held as sine and cosine is no row of the operator, and keeps its fitted row.
    pub(crate) fn derive_increments(&mut self) {
        let Some(Lifted { grouping, stages }) = self.lifted() else { return };
        let features = &self.dictionary.features;
        let mut increments = self.increments.clone();
        for (increment, stages) in increments.iter_mut().zip(&stages) {
            for variable in 0..increment.nrows() {
                let (Some(feature), Some((last, earlier))) =
                    (features.of_variable(variable), stages.split_last())
                else {
                    continue;
                };
                let own_row = last.row(grouping.slots[feature + 1]).into_owned();
                let row = earlier.iter().rev().fold(own_row, |row, stage| row * stage.as_ref());
                for term in 0..increment.ncols() {
                    let next = row[grouping.slots[term]] * grouping.weights[term];
                    increment[(variable, term)] =
                        features.list[feature].scale * (next - f64::from(term == feature + 1));
                }
            }
        }
        drop(stages);
        self.increments = increments;
    }
}
