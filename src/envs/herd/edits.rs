//! What is done to a herd's environments between its steps.

use super::{Herd, check_observations};
use crate::base::{Random, Result, ensure};
use crate::envs::rules::UNPINNED;
use crate::koopman::step::kernel::{LANES, Lanes, wrap};

fn block_of(rows: &mut [Lanes], environment: usize, size: usize) -> &mut [Lanes] {
    rows.get_mut(environment / LANES * size..(environment / LANES + 1) * size).unwrap_or_default()
}

impl Herd {
    /// Draws the coming starts from another seed.
    pub fn reseed(&mut self, random: Random) {
        self.referee.reseed(random);
    }

    /// Makes the engine anew, so that nothing it remembers changes what follows.
    pub fn renew_engine(&mut self) {
        self.stepper.forget();
        self.blocks.iter_mut().for_each(|block| block.attendance.displaced = block.attendance.playing);
    }

    pub fn restart(&mut self, environment: usize) {
        let block = &mut self.blocks[environment / LANES];
        let lane = environment % LANES;
        block.steps[lane] = 0;
        block.returns[lane] = 0.0;
        block.attendance.playing.set(lane, true);
        block.attendance.displaced.set(lane, true);
        self.referee.begin(
            environment,
            block_of(&mut self.rows, environment, self.rules.rows),
            block_of(&mut self.observations, environment, self.rules.observed()),
            block_of(&mut self.pins, environment, self.rules.rows),
        );
    }

    pub fn check_observations(&self) -> Result<()> {
        let blocks = self.rows.chunks(self.rules.rows).zip(self.observations.chunks(self.rules.observed()));
        blocks.zip(&self.blocks).try_for_each(|((rows, observations), block)| {
            check_observations(&self.rules, rows, observations, block.attendance.playing)
        })
    }

    /// Overwrites an environment's rows from `first` on, and lets it play if it had stopped.
    pub fn set_rows(&mut self, environment: usize, first: usize, values: &[f32]) {
        let lane = environment % LANES;
        let rows = block_of(&mut self.rows, environment, self.rules.rows);
        for (row, &value) in (first..rows.len()).zip(values) {
            let is_angle = row < self.rules.width() && self.rules.signature.is_angle(row);
            rows[row].0[lane] = if is_angle { wrap(value) } else { value };
        }
        let observations = block_of(&mut self.observations, environment, self.rules.observed());
        self.referee.observe(environment - lane, rows, observations);
        let attendance = &mut self.blocks[environment / LANES].attendance;
        attendance.displaced.set(lane, true);
        attendance.playing.set(lane, true);
    }

    pub fn set_steps(&mut self, environment: usize, steps: u32) {
        self.blocks[environment / LANES].steps[environment % LANES] = steps;
    }

    /// For each row, what is set in the place of its draw, or NaN. Empty until anything is.
    pub fn pins(&self, environment: usize) -> impl Iterator<Item = f32> {
        let block = self.pins.iter().skip(environment / LANES * self.rules.rows).take(self.rules.rows);
        block.map(move |row| row.0[environment % LANES])
    }

    /// Checks that a parameter or a goal may have this value.
    pub fn check_pin(&self, environment: usize, row: usize, value: f32) -> Result<()> {
        ensure!(value.is_finite(), "a parameter must be finite, and would be {value}");
        let mut column: Vec<f32> = self.column(environment).collect();
        column[row] = value;
        self.rules.check_parameters(&column)
    }

    /// Gives a parameter or a goal this value now and in the coming episodes. With `None`, those draw it again.
    pub fn pin(&mut self, environment: usize, row: usize, value: Option<f32>) {
        self.pins.resize(self.rows.len(), UNPINNED);
        block_of(&mut self.pins, environment, self.rules.rows)[row].0[environment % LANES] =
            value.unwrap_or(f32::NAN);
        let lane = environment % LANES;
        let is_playing = self.blocks[environment / LANES].attendance.playing.contains(lane);
        self.set_rows(environment, row, value.as_slice());
        self.blocks[environment / LANES].attendance.playing.set(lane, is_playing);
    }
}
