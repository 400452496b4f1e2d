//! Where the training data lay, which is where a model can be trusted.

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result, ensure};
use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::features::{Features, Window};
use crate::trajectory::Trajectories;

/// How far past its data a model is followed, as a factor on the region's size. An entity comes
/// back only within the data itself; the band between keeps it from flickering.
pub(crate) const TRUSTED_MARGIN: f64 = 1.2;
/// Rounding must not put a variable that never varied outside its own range.
const SLACK: f64 = 1e-3;

/// The range of one variable in a model's training data.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Bounds {
    /// The variable, or a function of it such as `sin(theta)`.
    pub name: String,
    /// The lowest value met.
    pub low: f64,
    /// The highest value met.
    pub high: f64,
}

/// A box and an ellipsoid around the features. The ellipsoid catches states whose variables are
/// each in range, but were never seen together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Region {
    pub low: Vec<f64>,
    pub high: Vec<f64>,
    pub mean: Vec<f64>,
    /// The rows of a lower triangle that maps the ellipsoid around `mean` to the unit ball. A region that is
    /// only a box has none.
    pub whitening: Vec<Vec<f64>>,
}

impl Region {
    pub fn around(features: &Features, data: &Trajectories) -> Result<Self> {
        let size = features.list.len();
        let (mut low, mut high, mut mean) = (vec![f64::MAX; size], vec![f64::MIN; size], vec![0.0; size]);
        let (mut covariance, mut count) = (Matrix::zeros(size, size), 0.0);
        features.for_each_row(data, |values| {
            count += 1.0;
            for (row, &value) in values.iter().enumerate() {
                (low[row], high[row]) = (low[row].min(value), high[row].max(value));
                mean[row] += value;
                covariance
                    .column_mut(row)
                    .iter_mut()
                    .zip(values)
                    .for_each(|(sum, other)| *sum += value * other);
            }
        });
        // The model was taught to reach final states too, so the box must hold them.
        let mut values = vec![0.0; size];
        for episode in data.episodes().iter().filter(|episode| episode.steps() > features.delays) {
            Window::after(episode, episode.steps() - 1, features.delays, |window| {
                features.evaluate(window, &mut values)
            });
            for (row, &value) in values.iter().enumerate() {
                (low[row], high[row]) = (low[row].min(value), high[row].max(value));
            }
        }
        mean.iter_mut().for_each(|sum| *sum /= count);
        let floor = |row: usize, column: usize| {
            if row == column { SLACK * SLACK * (1.0 + mean[row] * mean[row]) } else { 0.0 }
        };
        let covariance = Matrix::from_fn(size, size, |row, column| {
            covariance[(row, column)] / count - mean[row] * mean[column] + floor(row, column)
        });
        let inverse = (covariance.cholesky())
            .and_then(|factor| factor.l().solve_lower_triangular(&Matrix::identity(size, size)))
            .ok_or_else(|| {
                Error::Numerical("the data's values are too large to work with unscaled".into())
            })?;
        let whitening =
            (0..size).map(|row| inverse.row(row).iter().take(row + 1).copied().collect()).collect();
        let mut region = Self { low, high, mean, whitening };
        let mut radius: f64 = 1.0;
        features.for_each_row(data, |values| radius = radius.max(region.distance(values)));
        region.whitening.iter_mut().flatten().for_each(|weight| *weight /= radius);
        Ok(region)
    }

    /// Only the box, which is all that a run needs to tell that it has diverged.
    pub fn boxing(features: &Features, data: &Trajectories) -> Self {
        let (low, high) = features.ranges(data).into_iter().unzip();
        Self { low, high, mean: Vec::new(), whitening: Vec::new() }
    }

    pub fn distance(&self, values: &[f64]) -> f64 {
        let along = |row: &Vec<f64>| {
            row.iter()
                .zip(values)
                .zip(&self.mean)
                .map(|((weight, value), mean)| weight * (value - mean))
                .sum::<f64>()
        };
        self.whitening.iter().map(|row| along(row).powi(2)).sum::<f64>().sqrt()
    }

    /// The middle and half the width of the box along one feature, widened by `margin`.
    pub fn interval(&self, feature: usize, margin: f64) -> (f64, f64) {
        let (low, high) = (self.low[feature], self.high[feature]);
        ((low + high) / 2.0, margin * ((high - low) / 2.0 + SLACK))
    }

    /// The edges of the box along one feature, with its margin.
    pub fn trusted(&self, feature: usize) -> std::ops::RangeInclusive<f64> {
        let (middle, half) = self.interval(feature, TRUSTED_MARGIN);
        middle - half..=middle + half
    }

    /// Narrows the box, so that even with its margin it holds a feature only between these values.
    #[cfg(feature = "rapier")]
    pub fn confine(&mut self, feature: usize, low: f64, high: f64) {
        let (middle, half) = self.interval(feature, TRUSTED_MARGIN);
        let (low, high) = (low.max(middle - half), high.min(middle + half));
        let (middle, half) = ((low + high) / 2.0, (high - low) / 2.0 / TRUSTED_MARGIN - SLACK);
        self.low[feature] = middle - half;
        self.high[feature] = middle + half;
    }

    pub fn contains(&self, values: &[f64], margin: f64) -> bool {
        let in_box = |(feature, value): (usize, &f64)| {
            let (middle, half) = self.interval(feature, margin);
            (value - middle).abs() <= half
        };
        values.iter().enumerate().all(in_box) && self.distance(values) <= margin + SLACK
    }

    pub fn validate(&self, size: usize) -> Result<()> {
        let vectors = [&self.low, &self.high, &self.mean];
        let triangle = self.whitening.is_empty() || self.whitening.iter().map(Vec::len).eq(1..=size);
        ensure!(
            triangle && vectors.iter().all(|vector| vector.len() == size),
            "the region does not match the model's {size} features"
        );
        ensure!(
            vectors.into_iter().chain(&self.whitening).flatten().all(|value| value.is_finite()),
            "the region holds a number that is not finite"
        );
        Ok(())
    }
}
