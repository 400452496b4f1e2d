//! What is done to a `SimdEnv`'s environments between its steps.

use super::{SimdEnv, check_observations};
use crate::base::simd::{LANES, LaneMask, Lanes, wrap};
use crate::base::{Result, ensure};
use crate::envs::rules::UNPINNED;

fn block_of(rows: &mut [Lanes], environment: usize, size: usize) -> &mut [Lanes] {
    rows.get_mut(environment / LANES * size..(environment / LANES + 1) * size).unwrap_or_default()
}

impl SimdEnv {
    /// Starts a new episode.
    pub fn begin(&mut self, environment: usize) -> Result<()> {
        let block = &mut self.blocks[environment / LANES];
        let lane = environment % LANES;
        block.steps[lane] = 0;
        block.attendance.playing.set(lane, true);
        block.attendance.displaced.set(lane, true);
        let rows = block_of(&mut self.rows, environment, self.rules.rows);
        let observations = block_of(&mut self.observations, environment, self.rules.observed());
        self.logic.begin(
            environment,
            rows,
            observations,
            block_of(&mut self.pins, environment, self.rules.rows),
        );
        if observations.iter().all(|row| row.0[lane].is_finite()) {
            return Ok(());
        }
        check_observations(&self.rules, rows, observations, LaneMask::from_fn(|other| other == lane))
    }

    pub fn restart_ended(&mut self) -> Result<()> {
        (0..self.endings.len()).try_for_each(|ending| self.begin(self.endings[ending].0))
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
        self.logic.observe(environment - lane, rows, observations);
        let attendance = &mut self.blocks[environment / LANES].attendance;
        attendance.displaced.set(lane, true);
        attendance.playing.set(lane, true);
    }

    /// Checks that a parameter or a goal may have this value.
    pub fn check_pin(&self, environment: usize, row: usize, value: f32) -> Result<()> {
        ensure!(value.is_finite(), "a parameter must be finite, and would be {value}");
        let rows = self.rows[environment / LANES * self.rules.rows..].iter().take(self.rules.rows);
        let mut column: Vec<f32> = rows.map(|row| row.0[environment % LANES]).collect();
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
