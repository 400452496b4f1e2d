//! Steps a mechanical model for 64 entities at a time, as `Mechanics::change` does for one.

use super::elimination::Elimination;
use crate::base::simd::{Lanes, ZERO};
use crate::koopman::model::mechanics::{Correction, Equation, Mechanics, RungeKuttaStage, WeightedTerms};

#[derive(Clone, Debug)]
pub(super) struct Equations {
    elimination: Elimination,
    relative_to: Vec<Option<usize>>,
    corrections: Vec<Correction>,
    stages: &'static [RungeKuttaStage],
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
    /// One for each coordinate, and then the elimination's scratch space.
    accelerations: Vec<Lanes>,
}

impl Equations {
    /// `slots` says where each term's value lands.
    pub fn new(mechanics: &Mechanics, slots: &[usize], seconds: f64) -> Self {
        let narrow =
            |sum: &WeightedTerms| sum.iter().map(|&(term, weight)| (slots[term], weight as f32)).collect();
        let equations = || mechanics.equations.iter();
        let sums = |row: &Equation| row.mass.iter().chain([&row.force]).map(narrow).collect();
        Self {
            elimination: Elimination::new(equations().map(sums).collect()),
            relative_to: equations().map(|row| row.relative_to).collect(),
            corrections: equations().map(|row| row.correction).collect(),
            stages: mechanics.integrator.stages(),
            substeps: mechanics.substeps,
            substep: (seconds / mechanics.substeps as f64) as f32,
            lag: mechanics.lag as f32,
        }
    }

    pub fn uses(&self, slot: usize) -> bool {
        self.elimination.uses(slot)
    }

    fn count(&self) -> usize {
        self.relative_to.len()
    }

    pub fn prepare(&self, work: &mut Integration) {
        work.base.resize(2 * self.count(), ZERO);
        work.probe.resize(2 * self.count(), ZERO);
        work.accelerations.resize(self.elimination.entries(), ZERO);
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
        if let ([stage], 1) = (self.stages, self.substeps) {
            return self.leap(stage, start, change, values, work, lift);
        }
        let count = self.count();
        let substep = self.substep;
        let state = &mut change[..2 * count];
        for index in 0..count {
            state[index] = start[index] - start[count + index] * self.lag;
            state[count + index] = start[count + index];
        }
        for _ in 0..self.substeps {
            for index in 0..count {
                let rate = state[count + index];
                work.base[index] = state[index];
                work.base[count + index] = rate;
                work.probe[count + index] = rate;
                work.accelerations[index] = ZERO;
                state[index] += rate * substep;
            }
            for stage in self.stages {
                let ahead = stage.at as f32 * substep;
                for index in 0..count {
                    work.probe[index] = work.base[index] + work.probe[count + index] * ahead;
                    work.probe[count + index] = work.base[count + index] + work.accelerations[index] * ahead;
                }
                lift(&work.probe, values);
                self.solve(values, work);
                let by_position = stage.position_weight as f32 * substep * substep;
                let by_rate = stage.rate_weight as f32 * substep;
                for (index, acceleration) in work.accelerations[..count].iter().enumerate() {
                    state[index] += *acceleration * by_position;
                    state[count + index] += *acceleration * by_rate;
                }
            }
        }
        for (index, correction) in self.corrections.iter().enumerate() {
            let rate = &start[count + index];
            let kick = state[count + index] - *rate;
            let moved = state[index] - start[index];
            let moved = moved + *rate * (self.lag + correction.position_by_rate as f32);
            state[index] = moved + kick * (self.lag + correction.position_by_kick as f32);
            state[count + index] = kick + kick * correction.rate_by_kick as f32;
        }
    }

    /// The same for a single stage, where nothing needs to be summed up.
    #[inline(always)]
    fn leap(
        &self,
        stage: &RungeKuttaStage,
        start: &[Lanes],
        change: &mut [Lanes],
        values: &mut [Lanes],
        work: &mut Integration,
        mut lift: impl FnMut(&[Lanes], &mut [Lanes]),
    ) {
        let count = self.count();
        let (substep, lag) = (self.substep, self.lag);
        for index in 0..count {
            let rate = &start[count + index];
            work.probe[index] = start[index] + *rate * (stage.at as f32 * substep - lag);
            work.probe[count + index] = *rate;
        }
        lift(&work.probe, values);
        self.solve(values, work);
        let kick = stage.rate_weight as f32 * substep;
        let push = stage.position_weight as f32 * substep * substep;
        for (index, correction) in self.corrections.iter().enumerate() {
            let acceleration = &work.accelerations[index];
            let drift = substep + correction.position_by_rate as f32;
            let moved = start[count + index].map(|rate| drift * rate);
            change[index] =
                moved + *acceleration * (push + (lag + correction.position_by_kick as f32) * kick);
            let kick = (1.0 + correction.rate_by_kick as f32) * kick;
            change[count + index] = acceleration.map(|value| kick * value);
        }
    }

    #[inline(always)]
    fn solve(&self, values: &[Lanes], work: &mut Integration) {
        self.elimination.solve(values, &mut work.accelerations);
        for (index, other) in self.relative_to.iter().enumerate().rev() {
            if let Some(other) = *other {
                work.accelerations[index] = work.accelerations[index] - work.accelerations[other];
            }
        }
    }
}
