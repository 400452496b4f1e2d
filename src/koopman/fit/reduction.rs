//! Reduces many coordinates to the few patterns that hold most of their motion.

use crate::base::{Error, Result};
use crate::koopman::algebra::{Matrix, principal_directions, second_moments};

/// A ridge, as a share of each variable's power, so that variables which move together can still be solved for.
const RIDGE: f64 = 1e-9;

/// A proper orthogonal decomposition, about zero, largest pattern first.
pub(crate) struct Reduction {
    /// One pattern a column.
    pub patterns: Matrix,
    /// The inverse: takes coordinates to the strength of each pattern.
    pub encoder: Matrix,
    /// The RMS of each strength.
    pub spreads: Vec<f64>,
}

impl Reduction {
    /// `samples` has one sample a column. Patterns are orthonormal once `metric` is applied to them.
    pub fn of(samples: &Matrix, metric: &Matrix) -> Result<Self> {
        let singular = || Error::Numerical("some coordinate moves nothing".into());
        let root = metric.tr_mul(metric).cholesky().ok_or_else(singular)?.l().transpose();
        let moments = &root * second_moments(samples) * root.transpose() / samples.ncols().max(1) as f64;
        let (powers, directions) = principal_directions(&moments)?;
        Ok(Self {
            patterns: root.solve_upper_triangular(&directions).ok_or_else(singular)?,
            encoder: directions.tr_mul(&root),
            spreads: powers.into_iter().map(f64::sqrt).collect(),
        })
    }
}

/// The matrix that best takes each column of `variables` to the same column of `targets`. A variable
/// that is always zero gets no weight.
pub(crate) fn regress(variables: &Matrix, targets: &Matrix) -> Result<Matrix> {
    let mut moments = second_moments(variables);
    moments
        .set_diagonal(&moments.diagonal().map(|power| if power > 0.0 { (1.0 + RIDGE) * power } else { 1.0 }));
    let factor = moments.cholesky().ok_or_else(|| Error::Numerical("the motion is not finite".into()))?;
    Ok(factor.solve(&(variables * targets.transpose())).transpose())
}
