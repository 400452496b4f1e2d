//! Steps a mechanical model for 64 entities at a time, as `Mechanics::change` does for one.

use super::lanes::{Lanes, ZERO, each_lane, map_lanes};
use crate::koopman::model::mechanics::{Correction, Mechanics, Stage, WeightedTerms};

#[derive(Clone, Debug)]
pub(super) struct Equations {
    /// Each row of M and then its f, as weights on the kernel's values.
    sums: Vec<Vec<(usize, f32)>>,
    relative_to: Vec<Option<usize>>,
    corrections: Vec<Correction>,
    stages: &'static [Stage],
    substeps: usize,
    substep: f32,
    lag: f32,
}

#[derive(Clone, Default)]
pub(super) struct Integration {
    /// The state at the start of the substep.
    base: Vec<Lanes>,
    /// The state at which the accelerations are wanted.
    probe: Vec<Lanes>,
    accelerations: Vec<Lanes>,
    rows: Vec<Lanes>,
}

#[inline(always)]
fn plus(base: &Lanes, factor: f32, other: &Lanes) -> Lanes {
    let mut sum = *base;
    each_lane(|lane| sum.0[lane] += factor * other.0[lane]);
    sum
}

#[inline(always)]
fn less_product(base: &Lanes, first: &Lanes, second: &Lanes) -> Lanes {
    let mut rest = *base;
    each_lane(|lane| rest.0[lane] -= first.0[lane] * second.0[lane]);
    rest
}

impl Equations {
    /// `slots` says where each term's value lands.
    pub fn new(mechanics: &Mechanics, slots: &[usize], seconds: f64) -> Self {
        let narrow =
            |sum: &WeightedTerms| sum.iter().map(|&(term, weight)| (slots[term], weight as f32)).collect();
        let equations = || mechanics.equations.iter();
        Self {
            sums: equations().flat_map(|row| row.mass.iter().chain([&row.force])).map(narrow).collect(),
            relative_to: equations().map(|row| row.relative_to).collect(),
            corrections: equations().map(|row| row.correction).collect(),
            stages: mechanics.integrator.stages(),
            substeps: mechanics.substeps,
            substep: (seconds / mechanics.substeps as f64) as f32,
            lag: mechanics.lag as f32,
        }
    }

    pub fn uses(&self, slot: usize) -> bool {
        self.sums.iter().flatten().any(|(own, _)| *own == slot)
    }

    fn count(&self) -> usize {
        self.relative_to.len()
    }

    pub fn prepare(&self, work: &mut Integration) {
        work.base.resize(2 * self.count(), ZERO);
        work.probe.resize(2 * self.count(), ZERO);
        work.accelerations.resize(self.count(), ZERO);
        work.rows.resize(self.sums.len(), ZERO);
    }

    /// Leaves the change of state in `change`. `lift` evaluates the dictionary at a state, into `values`.
    #[inline(always)]
    pub fn integrate(
        &self,
        start: &[Lanes],
        change: &mut [Lanes],
        values: &mut [Lanes],
        work: &mut Integration,
        mut lift: impl FnMut(&[Lanes], &mut [Lanes]),
    ) {
        let count = self.count();
        let substep = self.substep;
        let state = &mut change[..2 * count];
        for index in 0..count {
            state[index] = plus(&start[index], -self.lag, &start[count + index]);
            state[count + index] = start[count + index];
        }
        for _ in 0..self.substeps {
            for index in 0..count {
                let rate = state[count + index];
                work.base[index] = state[index];
                work.base[count + index] = rate;
                work.probe[count + index] = rate;
                work.accelerations[index] = ZERO;
                state[index] = plus(&state[index], substep, &rate);
            }
            for stage in self.stages {
                let ahead = stage.at as f32 * substep;
                for index in 0..count {
                    work.probe[index] = plus(&work.base[index], ahead, &work.probe[count + index]);
                    work.probe[count + index] =
                        plus(&work.base[count + index], ahead, &work.accelerations[index]);
                }
                lift(&work.probe, values);
                self.solve(values, work);
                let by_position = stage.position_weight as f32 * substep * substep;
                let by_rate = stage.rate_weight as f32 * substep;
                for (index, acceleration) in work.accelerations.iter().enumerate() {
                    state[index] = plus(&state[index], by_position, acceleration);
                    state[count + index] = plus(&state[count + index], by_rate, acceleration);
                }
            }
        }
        for (index, correction) in self.corrections.iter().enumerate() {
            let rate = &start[count + index];
            let kick = plus(&state[count + index], -1.0, rate);
            let moved = plus(&state[index], -1.0, &start[index]);
            let moved = plus(&moved, self.lag + correction.position_by_rate as f32, rate);
            state[index] = plus(&moved, self.lag + correction.position_by_kick as f32, &kick);
            state[count + index] = plus(&kick, correction.rate_by_kick as f32, &kick);
        }
    }

    /// Gaussian elimination. A mass matrix is positive definite, so it needs no pivoting.
    #[inline(always)]
    fn solve(&self, values: &[Lanes], work: &mut Integration) {
        let count = self.count();
        let rows = &mut work.rows;
        let at = |row: usize, column: usize| row * (count + 1) + column;
        for (target, weights) in rows.iter_mut().zip(&self.sums) {
            let mut sum = ZERO;
            for &(slot, weight) in weights {
                sum = plus(&sum, weight, &values[slot]);
            }
            *target = sum;
        }
        for pivot in 0..count {
            let inverse = map_lanes(&rows[at(pivot, pivot)], f32::recip);
            for column in pivot + 1..=count {
                let mut scaled = rows[at(pivot, column)];
                each_lane(|lane| scaled.0[lane] *= inverse.0[lane]);
                rows[at(pivot, column)] = scaled;
                for row in pivot + 1..count {
                    rows[at(row, column)] =
                        less_product(&rows[at(row, column)], &rows[at(row, pivot)], &scaled);
                }
            }
        }
        for row in (0..count).rev() {
            let mut rest = rows[at(row, count)];
            for column in row + 1..count {
                rest = less_product(&rest, &rows[at(row, column)], &work.accelerations[column]);
            }
            work.accelerations[row] = rest;
        }
        for (index, other) in self.relative_to.iter().enumerate().rev() {
            if let Some(other) = *other {
                work.accelerations[index] =
                    plus(&work.accelerations[index], -1.0, &work.accelerations[other]);
            }
        }
    }
}
