//! Finds the region in which a model's rollouts met a tolerance.

use crate::koopman::algebra::{Matrix, second_moments};
use crate::koopman::model::region::{Region, TRUSTED_MARGIN};

/// The share of the rollouts near a region's edge that may miss the tolerance.
const MAX_MISSES: f64 = 0.005;
/// A state that is handed back this many tolerances off, its speed included, counts as a miss.
const WORST_HANDOVER: f64 = 1.5;
/// The RMS error of those rollouts, as a share of the tolerance. The rest is left for the drift
/// that builds up over several rollouts' time.
const TYPICAL_ERROR: f64 = 0.35;
/// Fewer rollouts than this near an edge say nothing about it.
const MIN_ROLLOUTS: usize = 24;
const SHRINK: f64 = 0.94;

/// A run of the model beside the truth.
#[derive(Default)]
pub(crate) struct CheckedRun {
    /// The features from which each step was taken, one step after another.
    pub features: Vec<f64>,
    /// The error after each step, as a share of the tolerance.
    pub errors: Vec<f64>,
    /// The same with the error in speed counted too, which matters once the truth takes over.
    pub handover_errors: Vec<f64>,
}

impl CheckedRun {
    /// The mean square error over the first steps.
    fn mean_square(&self, steps: usize) -> f64 {
        let mean = self.errors[..steps].iter().map(|error| error * error).sum::<f64>() / steps as f64;
        if mean.is_finite() { mean } else { f64::MAX }
    }

    fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.features.chunks(self.features.len() / self.errors.len().max(1))
    }
}

impl Region {
    /// Gives the ellipsoid the shape of the runs that went well, about zero. Features that are not
    /// `bounding` are left to the box. `None` if no run went well.
    pub fn shaped_by(&self, runs: &[CheckedRun], bounding: &[bool]) -> Option<Self> {
        let size = bounding.len();
        let good =
            runs.iter().filter(|run| run.mean_square(run.errors.len()) <= (1.5 * TYPICAL_ERROR).powi(2));
        let masked = good.flat_map(CheckedRun::rows).flat_map(|row| row.iter().zip(bounding));
        let samples: Vec<f64> =
            masked.map(|(&value, &bounding)| if bounding { value } else { 0.0 }).collect();
        let count = samples.len() / size;
        let mut moments = second_moments(&Matrix::from_vec(size, count, samples)) / count as f64;
        // What always went together in these runs may part a little in others.
        moments.set_diagonal(&moments.diagonal().map(|power| 1.05 * power + 1e-10));
        let inverse = moments.cholesky()?.l().solve_lower_triangular(&Matrix::identity(size, size))?;
        let row =
            |row: usize| (0..=row).map(|column| inverse[(row, column)] * f64::from(bounding[row])).collect();
        Some(Self { mean: vec![0.0; size], whitening: (0..size).map(row).collect(), ..self.clone() })
    }

    /// The largest ellipsoid of this shape in which the runs met the tolerance.
    pub fn sized_by(&self, runs: &[CheckedRun]) -> Option<Self> {
        let distances: Vec<Vec<f64>> =
            runs.iter().map(|run| run.rows().map(|row| self.distance(row)).collect()).collect();
        let farthest = distances.iter().map(|run| run[0]).fold(0.0, f64::max) * TRUSTED_MARGIN;
        let edges = std::iter::successors(Some(farthest), |edge| Some(edge * SHRINK)).take(150);
        let holds = |edge: f64| {
            let (mut count, mut misses, mut squares) = (0, 0, 0.0);
            for (run, distances) in
                runs.iter().zip(&distances).filter(|(_, run)| run[0] * TRUSTED_MARGIN <= edge)
            {
                let steps = distances.iter().take_while(|&&distance| distance <= edge).count();
                if distances[..steps].iter().any(|&distance| distance >= 0.6 * edge) {
                    let mean_square = run.mean_square(steps);
                    count += 1;
                    let leaves_badly =
                        steps < distances.len() && run.handover_errors[steps - 1] > WORST_HANDOVER;
                    misses += usize::from(mean_square > 1.0 || leaves_badly);
                    squares += mean_square.min(16.0);
                }
            }
            count >= MIN_ROLLOUTS
                && misses as f64 <= MAX_MISSES * count as f64
                && squares <= TYPICAL_ERROR * TYPICAL_ERROR * count as f64
        };
        // One edge may hold by luck.
        let edge = edges.into_iter().find(|&edge| holds(edge) && holds(edge * SHRINK.powi(4)))?;
        Some(self.scaled(edge / TRUSTED_MARGIN))
    }

    /// A run's mean square error for as long as it is trusted, and how far out it gets. `None` if it
    /// starts outside.
    pub fn error_within(&self, run: &CheckedRun) -> Option<(f64, f64)> {
        run.rows().next().filter(|first| self.contains(first, 1.0))?;
        let inside = || run.rows().take_while(|row| self.contains(row, TRUSTED_MARGIN));
        Some((run.mean_square(inside().count()), inside().map(|row| self.distance(row)).fold(0.0, f64::max)))
    }

    /// With an ellipsoid that is `factor` times as large.
    pub fn scaled(&self, factor: f64) -> Self {
        let mut region = self.clone();
        region.whitening.iter_mut().flatten().for_each(|weight| *weight /= factor);
        region
    }
}
