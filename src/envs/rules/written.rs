//! Runs the expressions of a scene file for a herd.
//!
//! Starts are drawn and observed 64 at a time, and handed out one by one. Each by itself is an even draw, and together
//! they are spread more evenly than chance would have them. So the mean of a hundred episodes says much about the
//! policy, and little about the luck of its goals.

use std::sync::Arc;

use super::builder::{Demands, UNPINNED};
use super::referee::{Judgement, Referee};
use crate::base::Random;
use crate::envs::expression::Program;
use crate::koopman::step::kernel::{LANES, Lanes, ZERO};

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

pub(super) struct WrittenReferee {
    written: Arc<Written>,
    sequences: Vec<Sequence>,
    draws: Vec<Lanes>,
    unpinned: Vec<Lanes>,
    /// The rows and then the observations of the coming starts.
    starts: Vec<Lanes>,
    used: usize,
    registers: Vec<Lanes>,
}

/// Steps round a circle by the square root of a prime, from a random place: Richtmyer's sequence.
struct Sequence {
    /// As shares of 2⁶⁴.
    place: u64,
    stride: u64,
}

impl Sequence {
    fn next(&mut self) -> f32 {
        self.place = self.place.wrapping_add(self.stride);
        (self.place >> (u64::BITS - f32::MANTISSA_DIGITS)) as f32 / (1 << f32::MANTISSA_DIGITS) as f32
    }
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
            signal: outputs.get(1),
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

impl WrittenReferee {
    pub fn new(written: Arc<Written>, mut random: Random) -> Self {
        let primes = (2u32..).filter(|number| (2..=number.isqrt()).all(|divisor| number % divisor != 0));
        let sequence = |prime| Sequence {
            place: random.seed(),
            stride: (f64::from(prime).sqrt().fract() * u64::MAX as f64) as u64,
        };
        Self {
            sequences: primes.take(written.draws).map(sequence).collect(),
            draws: vec![ZERO; written.draws],
            unpinned: vec![UNPINNED; written.rows],
            starts: Vec::new(),
            used: LANES,
            registers: Vec::new(),
            written,
        }
    }
}

impl Referee for WrittenReferee {
    fn reseed(&mut self, random: Random) {
        *self = Self::new(self.written.clone(), random);
    }

    fn begin(&mut self, environment: usize, rows: &mut [Lanes], observations: &mut [Lanes], pins: &[Lanes]) {
        if self.used == LANES {
            for (draws, sequence) in self.draws.iter_mut().zip(&mut self.sequences) {
                draws.0.fill_with(|| sequence.next());
            }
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
