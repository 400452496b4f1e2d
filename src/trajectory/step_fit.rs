//! A rough linear model of a file's steps, whose misses show where episodes end and how time runs.

use crate::base::statistics::quantile;
use nalgebra::{DMatrix, DVector};

const MAX_FITTED_STEPS: usize = 5_000;
/// A step this many times as large as nine in ten is a reset or an angle's wrap, and is not fitted.
const OUT_OF_LINE: f64 = 10.0;
/// Keeps the fit solvable where a column is constant or repeats another.
const RIDGE: f64 = 1e-9;

/// Each row's state and then its input. A missing value is NaN.
#[derive(Clone, Copy)]
pub(super) struct Samples<'a> {
    pub values: &'a [f64],
    pub width: usize,
    pub state_width: usize,
}

impl<'a> Samples<'a> {
    pub fn row(&self, row: usize) -> &'a [f64] {
        &self.values[row * self.width..][..self.width]
    }

    /// The change of state over the last step of some rows.
    pub fn change(&self, rows: &[usize]) -> DVector<f64> {
        let from = self.row(rows[rows.len() - 2]);
        let to = self.row(rows[rows.len() - 1]);
        DVector::from_fn(self.state_width, |variable, _| to[variable] - from[variable])
    }

    /// All that the rows hold but the last state. Its input counts, since it may have acted already.
    fn causes(&self, rows: &[usize]) -> DVector<f64> {
        let all = rows.iter().enumerate().flat_map(|(place, &row)| {
            &self.row(row)[if place + 1 == rows.len() { self.state_width } else { 0 }..]
        });
        DVector::from_vec(all.map(|&value| if value.is_nan() { 0.0 } else { value }).collect())
    }

    pub fn has_states(&self, rows: &[usize]) -> bool {
        rows.iter().all(|&row| self.row(row)[..self.state_width].iter().all(|value| !value.is_nan()))
    }
}

pub(super) struct StepFit<'a> {
    samples: Samples<'a>,
    mean_causes: DVector<f64>,
    mean_change: DVector<f64>,
    weights: DMatrix<f64>,
}

impl<'a> StepFit<'a> {
    /// Fits the last step of each window of rows. The windows are equally long, and lack no state.
    pub fn of(samples: Samples<'a>, windows: &[&[usize]]) -> Option<Self> {
        let mut windows: Vec<&[usize]> =
            windows.iter().copied().step_by(windows.len() / MAX_FITTED_STEPS + 1).collect();
        let changes: Vec<_> = windows.iter().map(|rows| samples.change(rows).abs()).collect();
        let limit = |variable: usize| {
            let mut sizes: Vec<f64> = changes.iter().map(|change| change[variable]).collect();
            quantile(&mut sizes, 0.9).filter(|&size| size > 0.0).map_or(f64::MAX, |size| OUT_OF_LINE * size)
        };
        let limits: Vec<f64> = (0..samples.state_width).map(limit).collect();
        windows.retain(|rows| {
            rows.windows(2)
                .all(|step| samples.change(step).iter().zip(&limits).all(|(own, limit)| own.abs() <= *limit))
        });
        windows.first()?;
        let centred = |columns: Vec<DVector<f64>>| {
            let mut matrix = DMatrix::from_columns(&columns);
            let mean = matrix.column_mean();
            matrix.column_iter_mut().for_each(|mut column| column -= &mean);
            (matrix, mean)
        };
        let (causes, mean_causes) = centred(windows.iter().map(|rows| samples.causes(rows)).collect());
        let (changes, mean_change) = centred(windows.iter().map(|rows| samples.change(rows)).collect());
        let mut gram = &causes * causes.transpose();
        gram.set_diagonal(&gram.diagonal().map(|own| if own > 0.0 { own * (1.0 + RIDGE) } else { 1.0 }));
        let weights = gram.cholesky()?.solve(&(causes * changes.transpose())).transpose();
        Some(Self { samples, mean_causes, mean_change, weights })
    }

    /// The change of state that it expects over a window's last step.
    pub fn expected(&self, rows: &[usize]) -> DVector<f64> {
        &self.mean_change + &self.weights * (self.samples.causes(rows) - &self.mean_causes)
    }

    pub fn miss(&self, rows: &[usize]) -> DVector<f64> {
        self.samples.change(rows) - self.expected(rows)
    }
}
