//! A model's linear course beyond its trusted box, for 64 entities at a time.

use crate::base::simd::{Lanes, ZERO, each_lane};
use crate::koopman::algebra::Matrix;
use crate::koopman::model::Model;

/// Empty for a model that has none.
#[derive(Clone, Debug)]
pub(super) struct OuterSlopes {
    features: Vec<OuterFeature>,
    /// For each action, for each state variable.
    intercepts: Vec<f32>,
}

#[derive(Clone, Debug)]
struct OuterFeature {
    low: f32,
    high: f32,
    fade_rate: f32,
    /// For each action, for each state variable.
    slopes: Vec<f32>,
}

fn column_of_each(matrices: &[Matrix], column: usize) -> Vec<f32> {
    matrices.iter().flat_map(|matrix| matrix.column(column).into_iter()).map(|&value| value as f32).collect()
}

impl OuterSlopes {
    pub fn of(model: &Model) -> Self {
        let feature = |index: usize| {
            let edges = model.region.trusted(index);
            OuterFeature {
                low: *edges.start() as f32,
                high: *edges.end() as f32,
                fade_rate: model.fade_rate(index) as f32,
                slopes: column_of_each(&model.outer_slopes, index),
            }
        };
        Self {
            features: (0..model.outer_slopes.first().map_or(0, |matrix| matrix.ncols()))
                .map(feature)
                .collect(),
            intercepts: column_of_each(&model.outer_intercepts, 0),
        }
    }

    /// Those that [`hold`](Self::hold) fills: the linear model's share in the step, and one for each feature.
    pub fn rows(&self) -> usize {
        if self.features.is_empty() { 0 } else { 1 + self.features.len() }
    }

    /// Moves the features into the box, and notes how far beyond it they were.
    #[inline(always)]
    pub fn hold(&self, features: &mut [Lanes], rows: &mut [Lanes]) {
        let Some((faded, excesses)) = rows.split_first_mut() else { return };
        *faded = ZERO;
        for ((own, values), excess) in self.features.iter().zip(features).zip(excesses) {
            each_lane(|lane| {
                let held = values.0[lane].max(own.low).min(own.high);
                excess.0[lane] = values.0[lane] - held;
                values.0[lane] = held;
                faded.0[lane] = faded.0[lane].max(excess.0[lane].abs() * own.fade_rate).min(1.0);
            });
        }
    }

    /// Turns the changes that the held features give into those beyond the box.
    #[inline(always)]
    pub fn add(&self, held: &[Lanes], rows: &[Lanes], changes: &mut [Lanes]) {
        let Some((faded, excesses)) = rows.split_first() else { return };
        for (intercept, change) in self.intercepts.iter().zip(&mut *changes) {
            each_lane(|lane| change.0[lane] += faded.0[lane] * (intercept - change.0[lane]));
        }
        for ((own, excess), held) in self.features.iter().zip(excesses).zip(held) {
            for (slope, change) in own.slopes.iter().zip(&mut *changes) {
                each_lane(|lane| change.0[lane] += slope * (excess.0[lane] + faded.0[lane] * held.0[lane]));
            }
        }
    }
}
