//! The joint limits of up to 64 props, as `Stop::allows` tests them for one.

use crate::bake::Stop;
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO};
use crate::mechanism::posing::set_lane;

#[derive(Default)]
pub(super) struct Stops(Vec<StopLanes>);

#[derive(Clone)]
struct StopLanes {
    weights: Vec<Lanes>,
    low: Lanes,
    high: Lanes,
}

impl Stops {
    pub fn fill_lane(&mut self, lane: usize, stops: &[Stop], width: usize) {
        let low = Lanes([f32::NEG_INFINITY; LANES]);
        let high = Lanes([f32::INFINITY; LANES]);
        self.0.resize(self.0.len().max(stops.len()), StopLanes { weights: vec![ZERO; width], low, high });
        for (index, lanes) in self.0.iter_mut().enumerate() {
            let stop = stops.get(index);
            set_lane(&mut lanes.weights, lane, stop.iter().flat_map(|stop| &stop.weights).copied());
            lanes.low.0[lane] = stop.map_or(f32::NEG_INFINITY, |stop| stop.low);
            lanes.high.0[lane] = stop.map_or(f32::INFINITY, |stop| stop.high);
        }
    }

    /// The lanes whose states are past a limit.
    pub fn passed(&self, state: &[Lanes]) -> LaneMask {
        let passed = |stop: &StopLanes| {
            let mut sums = ZERO;
            for (values, weights) in state.iter().zip(&stop.weights) {
                (0..LANES).for_each(|lane| sums.0[lane] += values.0[lane] * weights.0[lane]);
            }
            let is_past =
                |lane: usize| (sums.0[lane] < stop.low.0[lane]) | (sums.0[lane] > stop.high.0[lane]);
            LaneMask::from_fn(is_past)
        };
        self.0.iter().map(passed).fold(LaneMask::NONE, |all, lanes| all | lanes)
    }
}
