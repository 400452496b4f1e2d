//! A herd as the environments of a batch.

use std::sync::Arc;

use crate::base::{Random, Result};
use crate::envs::artist::Artist;
use crate::envs::herd::{Cause, Herd};
use crate::envs::rules::Rules;
use crate::koopman::Model;
use crate::rl::Batch;
use crate::rl::batch::players::{Backing, Memory, Players, StepResults};

struct HerdPlayers {
    rules: Arc<Rules>,
    herd: Herd,
    units: Vec<f32>,
    on_physics: usize,
}

pub(super) fn batch(
    rules: &Arc<Rules>,
    model: Option<&Model>,
    count: usize,
    time_limit: u32,
    random: Random,
) -> Result<Batch> {
    let herd = Herd::new(rules, model, count, time_limit, random)?;
    let players = HerdPlayers { rules: rules.clone(), herd, units: rules.units(), on_physics: 0 };
    let artist = Artist::new(rules);
    let batch = Batch::of(Box::new(players), rules.signature.clone(), rules.spaces.clone(), count)
        .described_by(move |column| artist.draw(column), rules.reaches.clone());
    Ok(batch.backed_by(Backing { model: model.cloned(), falls_back: true }))
}

impl Players for HerdPlayers {
    fn renew(&mut self, changed: Option<&Backing>) -> Result<()> {
        self.herd.renew_engine();
        changed.map_or(Ok(()), |backing| self.herd.serve_outsider(backing.model.as_ref(), backing.falls_back))
    }

    fn reseed(&mut self, seed: u64) {
        self.herd.reseed(Random::new(seed));
    }

    fn restart(&mut self, environments: &[usize], observations: &mut [f32], width: usize) {
        for &environment in environments {
            self.herd.restart(environment);
            self.observe(environment, &mut observations[environment * width..][..width]);
        }
    }

    fn observe(&self, environment: usize, observation: &mut [f32]) {
        observation
            .iter_mut()
            .zip(self.herd.observation(environment))
            .for_each(|(seen, value)| *seen = value);
    }

    fn column(&self, environment: usize) -> Vec<f32> {
        self.herd.column(environment).collect()
    }

    fn state(&self, environment: usize) -> Vec<f32> {
        self.herd.column(environment).zip(&self.units).map(|(value, unit)| value * unit).collect()
    }

    fn set_state(&mut self, environment: usize, state: &[f32]) {
        let state: Vec<f32> = state.iter().zip(&self.units).map(|(value, unit)| value / unit).collect();
        self.herd.set_rows(environment, 0, &state);
    }

    fn memory(&self, environment: usize) -> Memory {
        let pins = self.herd.pins(environment).collect();
        Memory { column: self.column(environment), pins, steps: self.herd.steps(environment) }
    }

    fn recall(&mut self, environment: usize, memory: &Memory) {
        for drawn in &self.rules.drawn {
            self.herd.pin(
                environment,
                drawn.row,
                memory.pins.get(drawn.row).copied().filter(|pin| !pin.is_nan()),
            );
        }
        self.herd.set_rows(environment, 0, &memory.column);
        self.herd.set_steps(environment, memory.steps);
    }

    fn step(&mut self, actions: &[f32], results: StepResults) -> Result<()> {
        let herd = &mut self.herd;
        let engine_steps = herd.engine_steps();
        herd.step(actions)?;
        self.on_physics = (herd.engine_steps() - engine_steps) as usize;
        herd.observe(results.observations);
        results.rewards.copy_from_slice(&herd.rewards);
        results.hints.iter_mut().zip(&herd.hints).for_each(|(hint, own)| *hint = *own);
        herd.succeeding().for_each(|environment| results.successes[environment] = true);
        herd.untrusted().for_each(|environment| results.untrusted[environment] = true);
        for ended in &herd.endings {
            let is_terminal = ended.cause == Cause::Task;
            results.terminated[ended.environment] = is_terminal;
            results.truncated[ended.environment] = !is_terminal || ended.steps >= herd.time_limit;
            results.untrusted[ended.environment] |= ended.cause == Cause::Untrusted;
            results.ended.push(ended.environment);
        }
        Ok(())
    }

    fn on_physics(&mut self) -> usize {
        self.on_physics
    }

    fn parameter_names(&self) -> Vec<&str> {
        self.rules.drawn.iter().map(|drawn| drawn.name.as_str()).collect()
    }

    fn parameter(&self, name: &str) -> Result<Vec<f32>> {
        let row = self.rules.drawn_row(name)?;
        Ok((0..self.herd.count()).filter_map(|environment| self.herd.column(environment).nth(row)).collect())
    }

    fn set_parameter(&mut self, environment: usize, name: &str, value: f32) -> Result<()> {
        let row = self.rules.drawn_row(name)?;
        let pin = Some(value).filter(|value| !value.is_nan());
        pin.map_or(Ok(()), |value| self.herd.check_pin(environment, row, value))?;
        self.herd.pin(environment, row, pin);
        Ok(())
    }
}
