//! Starts are drawn and observed 64 at a time, and handed out one by one.
//!
//! Each start by itself is an even draw, and together they are spread more evenly than chance would have them. So the
//! mean of a hundred episodes says much about the policy, and little about the luck of its goals.

use crate::base::Random;
use crate::envs::rules::Rules;
use crate::koopman::step::kernel::{LANES, Lanes, ZERO};

pub(super) struct Starts {
    sequences: Vec<Sequence>,
    draws: Vec<Lanes>,
    rows: Vec<Lanes>,
    observations: Vec<Lanes>,
    registers: Vec<Lanes>,
    used: usize,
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

impl Starts {
    pub fn new(rules: &Rules, mut random: Random) -> Self {
        let primes = (2u32..).filter(|number| (2..=number.isqrt()).all(|divisor| number % divisor != 0));
        let sequence = |prime| Sequence {
            place: random.seed(),
            stride: (f64::from(prime).sqrt().fract() * u64::MAX as f64) as u64,
        };
        Self {
            sequences: primes.take(rules.draws).map(sequence).collect(),
            draws: vec![ZERO; rules.draws],
            rows: vec![ZERO; rules.rows],
            observations: Vec::new(),
            registers: Vec::new(),
            used: LANES,
        }
    }

    /// Starts an episode in one lane of a block.
    pub fn begin(&mut self, rules: &Rules, rows: &mut [Lanes], observations: &mut [Lanes], lane: usize) {
        if self.used == LANES {
            for (draws, sequence) in self.draws.iter_mut().zip(&mut self.sequences) {
                draws.0.fill_with(|| sequence.next());
            }
            rules.start(&mut self.rows, &self.draws, &mut self.registers);
            self.observations.clear();
            self.observations.extend(rules.observe.run(&self.rows, &[], &mut self.registers).iter());
            self.used = 0;
        }
        rows.iter_mut().zip(&self.rows).for_each(|(row, start)| row.0[lane] = start.0[self.used]);
        observations
            .iter_mut()
            .zip(&self.observations)
            .for_each(|(row, start)| row.0[lane] = start.0[self.used]);
        self.used += 1;
    }
}
