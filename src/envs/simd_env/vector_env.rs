//! A `SimdEnv` as the jobs and a batch see it.

use super::outlook::Outlook;
use super::stepper::{Stepper, kernel_for};
use super::{Cause, SimdEnv};
use crate::base::simd::LANES;
use crate::base::{Random, Result, ensure};
use crate::envs::rules::Rulebook;
use crate::koopman::Model;
use crate::koopman::step::kernel::Kernel;
use crate::rl::plan_search::Effort;
use crate::rl::vector_env::{Backing, Foresight, Memory, Transitions, VectorEnv};

impl VectorEnv for SimdEnv {
    fn set_backing(&mut self, backing: &Backing) -> Result<()> {
        Stepper::new(&self.rules, backing, self.stepper.pace, self.count())
            .map(|stepper| self.stepper = stepper)
    }

    fn renew(&mut self, count: usize) {
        self.stepper.forget(count);
        if count != self.count() {
            self.allocate(count);
        }
    }

    fn reseed(&mut self, seed: u64) {
        self.logic.reseed(Random::new(seed));
    }

    fn restart(&mut self, environments: &[usize], observations: &mut [f32]) -> Result<()> {
        let width = self.rules.observed();
        for &environment in environments {
            self.begin(environment)?;
            self.observe(environment, &mut observations[environment * width..][..width]);
        }
        Ok(())
    }

    fn step(&mut self, actions: &[f32], results: &mut Transitions) -> Result<()> {
        self.act(actions)?;
        let width = self.rules.observed();
        let blocks = self.observations.chunks(width).zip(results.observations.chunks_mut(LANES * width));
        for (rows, observations) in blocks {
            for (place, row) in rows.iter().enumerate() {
                observations.chunks_exact_mut(width).zip(&row.0).for_each(|(own, &value)| own[place] = value);
            }
        }
        results.clear_flags();
        results.rewards.copy_from_slice(&self.rewards);
        results.hints.iter_mut().zip(&self.hints).for_each(|(hint, own)| *hint = *own);
        self.members(|block| block.successes).for_each(|environment| results.successes[environment] = true);
        self.untrusted().for_each(|environment| results.untrusted[environment] = true);
        for &(environment, cause) in &self.endings {
            results.terminated[environment] = cause == Cause::Task;
            results.truncated[environment] =
                cause != Cause::Task || self.steps(environment) >= self.time_limit;
            results.ended.push(environment);
            if cause == Cause::Untrusted {
                results.untrusted[environment] = true;
                results.lost.push(environment);
            }
        }
        Ok(())
    }

    fn tick_at_random(&mut self, random: &mut Random) -> Result<()> {
        self.act_at_random(random)?;
        self.restart_ended()?;
        self.pose();
        Ok(())
    }

    fn show_bodies(&mut self) {
        self.transforms = Some(Vec::new());
    }

    fn on_physics(&mut self) -> usize {
        self.stepper.engine_steps
    }

    fn observe(&self, environment: usize, observation: &mut [f32]) {
        observation.iter_mut().zip(self.observation(environment)).for_each(|(seen, value)| *seen = value);
    }

    fn column(&self, environment: usize) -> Vec<f32> {
        let rows = &self.rows[environment / LANES * self.rules.rows..][..self.rules.rows];
        rows.iter().map(|row| row.0[environment % LANES]).collect()
    }

    fn state(&self, environment: usize) -> Vec<f32> {
        self.column(environment).into_iter().zip(&self.units).map(|(value, unit)| value * unit).collect()
    }

    fn set_state(&mut self, environment: usize, state: &[f32]) {
        let state: Vec<f32> = state.iter().zip(&self.units).map(|(value, unit)| value / unit).collect();
        let forces = self.rules.force_rows();
        self.set_rows(environment, forces.start, &vec![0.0; forces.len()]);
        self.set_rows(environment, 0, &state);
    }

    fn memory(&self, environment: usize) -> Memory {
        let pins = self.pins.iter().skip(environment / LANES * self.rules.rows).take(self.rules.rows);
        let pins = pins.map(|row| row.0[environment % LANES]).collect();
        Memory { column: self.column(environment), pins, steps: self.steps(environment) }
    }

    fn recall(&mut self, environment: usize, memory: &Memory) {
        if !(memory.pins.is_empty() && self.pins.is_empty()) {
            for drawn in &self.rules.clone().drawn {
                self.pin(
                    environment,
                    drawn.row,
                    memory.pins.get(drawn.row).copied().filter(|pin| !pin.is_nan()),
                );
            }
        }
        self.set_rows(environment, 0, &memory.column);
    }

    fn set_steps(&mut self, environment: usize, steps: u32) {
        self.blocks[environment / LANES].steps[environment % LANES] = steps;
    }

    fn planning_kernel(&self, model: &Model) -> Result<Kernel> {
        ensure!(
            matches!(self.rules.rulebook, Rulebook::Written(_)),
            "the planner takes a scene file or an `Environment`, and no `GameTask`"
        );
        kernel_for(&self.rules, model)
    }

    fn improve_plan(
        &self,
        environment: usize,
        plan: &mut Vec<f32>,
        foresight: &mut Foresight,
        random: &mut Random,
    ) {
        let (rules, Foresight { kernel, batch, search }) = (&*self.rules, foresight);
        if let Rulebook::Written(written) = &rules.rulebook {
            let family = rules.family().zip(self.stepper.pace).filter(|_| kernel.is_none());
            let equations = family.and_then(|(family, pace)| family.equations(pace, 0.0));
            let mut outlook = Outlook {
                rules,
                written,
                kernel: kernel.as_ref(),
                equations: equations.as_deref().map(|equations| (equations, Default::default())),
                batch,
                start: self.column(environment),
                rows: Vec::new(),
                registers: Vec::new(),
            };
            search.improve(plan, Effort::default(), rules.spaces.actuators(), &mut outlook, random);
        }
    }

    fn parameter_names(&self) -> Vec<&str> {
        self.rules.drawn.iter().map(|drawn| drawn.name.as_str()).collect()
    }

    fn parameter(&self, name: &str) -> Result<Vec<f32>> {
        let row = self.rules.drawn_row(name)?;
        Ok(self.rows.chunks(self.rules.rows).flat_map(|rows| rows[row].0).take(self.count()).collect())
    }

    fn set_parameter(&mut self, environment: usize, name: &str, value: f32) -> Result<()> {
        let row = self.rules.drawn_row(name)?;
        let pin = Some(value).filter(|value| !value.is_nan());
        pin.map_or(Ok(()), |value| self.check_pin(environment, row, value))?;
        self.pin(environment, row, pin);
        Ok(())
    }
}
