//! A model's linear course beyond its trusted box, for 64 entities at a time.

use super::lanes::{Lanes, each_lane};
use crate::koopman::model::Model;

/// Empty for a model that has none.
#[derive(Clone, Debug)]
pub(super) struct OuterSlopes(Vec<OuterFeature>);

#[derive(Clone, Debug)]
struct OuterFeature {
    low: f32,
    high: f32,
    /// For each action, for each state variable.
    slopes: Vec<f32>,
}

impl OuterSlopes {
    pub fn of(model: &Model) -> Self {
        let feature = |index: usize| {
            let edges = model.region.trusted(index);
            let slopes = model.outer_slopes.iter().flat_map(|matrix| matrix.column(index).into_iter());
            OuterFeature {
                low: *edges.start() as f32,
                high: *edges.end() as f32,
                slopes: slopes.map(|&slope| slope as f32).collect(),
            }
        };
        Self((0..model.outer_slopes.first().map_or(0, |matrix| matrix.ncols())).map(feature).collect())
    }

    pub fn features(&self) -> usize {
        self.0.len()
    }

    /// Moves the features into the box, and notes how far beyond it they were.
    #[inline(always)]
    pub fn hold(&self, features: &mut [Lanes], excesses: &mut [Lanes]) {
        for ((own, values), excess) in self.0.iter().zip(features).zip(excesses) {
            each_lane(|lane| {
                let held = values.0[lane].max(own.low).min(own.high);
                excess.0[lane] = values.0[lane] - held;
                values.0[lane] = held;
            });
        }
    }

    #[inline(always)]
    pub fn add(&self, excesses: &[Lanes], changes: &mut [Lanes]) {
        for (own, excess) in self.0.iter().zip(excesses) {
            for (slope, change) in own.slopes.iter().zip(&mut *changes) {
                each_lane(|lane| change.0[lane] += slope * excess.0[lane]);
            }
        }
    }
}
