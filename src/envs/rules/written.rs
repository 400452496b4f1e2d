//! Runs the expressions of a scene file for a `SimdEnv`.
//!
//! Starts are drawn and observed 64 at a time, and handed out one by one.

use std::sync::Arc;

use super::builder::{Demands, UNPINNED};
use super::logic::{Judgement, TaskLogic};
use super::sampling::stratify;
use crate::base::Random;
use crate::base::simd::{LANES, Lanes, ZERO};
use crate::expression::Program;

#[derive(Debug)]
pub(in crate::envs) struct Written {
    /// Gives every row, from the pins and a number between 0 and 1 for each of the scene's draws.
    pub(super) start: Program,
    pub(super) rows: usize,
    pub(super) draws: usize,
    pub(super) observe: Program,
    /// Gives the fields of [`Judgement`].
    pub(super) judge: Program,
    pub(super) demands: Demands,
}

pub(super) struct WrittenLogic {
    written: Arc<Written>,
    random: Random,
    draws: Vec<Lanes>,
    unpinned: Vec<Lanes>,
    /// The rows and then the observations of the coming starts.
    starts: Vec<Lanes>,
    used: usize,
    registers: Vec<Lanes>,
}

impl Written {
    pub fn judge<'a>(
        &'a self,
        rows: &'a [Lanes],
        next: &'a [Lanes],
        registers: &'a mut Vec<Lanes>,
    ) -> Judgement<'a> {
        let outputs = self.judge.run(rows, next, registers);
        Judgement {
            reward: outputs.get(0),
            hint: outputs.get(1),
            ended: outputs.get(2),
            success: outputs.get(3),
        }
    }

    fn start(&self, pins: &[Lanes], draws: &[Lanes], starts: &mut Vec<Lanes>, registers: &mut Vec<Lanes>) {
        starts.clear();
        starts.extend(self.start.run(pins, draws, registers).iter());
        starts.resize(self.rows + self.observe.outputs(), ZERO);
        let (rows, observations) = starts.split_at_mut(self.rows);
        self.observe.run_into(rows, registers, observations);
    }
}

impl WrittenLogic {
    pub fn new(written: Arc<Written>) -> Self {
        Self {
            random: Random::new(0),
            draws: vec![ZERO; written.draws],
            unpinned: vec![UNPINNED; written.rows],
            starts: Vec::new(),
            used: LANES,
            registers: Vec::new(),
            written,
        }
    }
}

impl TaskLogic for WrittenLogic {
    fn reseed(&mut self, random: Random) {
        self.random = random;
        self.used = LANES;
    }

    fn begin(&mut self, environment: usize, rows: &mut [Lanes], observations: &mut [Lanes], pins: &[Lanes]) {
        if self.used == LANES {
            stratify(&mut self.draws, &mut self.random);
            self.written.start(&self.unpinned, &self.draws, &mut self.starts, &mut self.registers);
            self.used = 0;
        }
        let lane = environment % LANES;
        let mut pinned = Vec::new();
        if pins.iter().any(|pin| !pin.0[lane].is_nan()) {
            // A start may depend on what is pinned, so it is worked out again.
            let own: Vec<Lanes> = pins.iter().map(|pin| Lanes([pin.0[lane]; LANES])).collect();
            self.written.start(&own, &self.draws, &mut pinned, &mut self.registers);
        }
        let (start, observed) = if pinned.is_empty() { &self.starts } else { &pinned }.split_at(rows.len());
        rows.iter_mut().zip(start).for_each(|(row, start)| row.0[lane] = start.0[self.used]);
        observations.iter_mut().zip(observed).for_each(|(row, start)| row.0[lane] = start.0[self.used]);
        self.used += 1;
    }

    fn judge<'a>(&'a mut self, _: usize, rows: &'a [Lanes], next: &'a [Lanes]) -> Judgement<'a> {
        self.written.judge(rows, next, &mut self.registers)
    }

    fn observe(&mut self, _: usize, rows: &[Lanes], observations: &mut [Lanes]) {
        self.written.observe.run_into(rows, &mut self.registers, observations);
    }
}
