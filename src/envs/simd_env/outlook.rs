//! Lets a planner look ahead on a described task.

use super::stepper::step_model;
use crate::base::simd::Lanes;
use crate::envs::rules::written::Written;
use crate::envs::rules::{Rules, spread};
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::rl::plan_search::{Forecast, Lookahead};

pub(super) struct Outlook<'a> {
    pub rules: &'a Rules,
    pub written: &'a Written,
    pub kernel: &'a Kernel,
    pub batch: &'a mut KernelBatch,
    /// An environment's column.
    pub start: Vec<f32>,
    pub rows: Vec<Lanes>,
    pub registers: Vec<Lanes>,
}

impl Lookahead for Outlook<'_> {
    fn restart(&mut self) {
        self.kernel.prepare(self.batch, 0);
        self.rows = spread(&self.start);
    }

    #[inline(always)]
    fn step(&mut self, actions: &[Lanes]) -> Forecast<'_> {
        self.rules.action_rows.iter().zip(actions).for_each(|(&row, action)| self.rows[row] = *action);
        step_model(self.kernel, &self.rows, self.batch);
        self.rules.limit_rates(&self.rows, &mut self.batch.next);
        let untrusted = self.batch.untrusted() | self.rules.past_limits(&self.batch.next);
        let judgement = self.written.judge(&self.rows, &self.batch.next, &mut self.registers);
        let signal = *judgement.reward + *judgement.hint;
        let terminated = *judgement.ended;
        self.rules.commit(&mut self.rows, &self.batch.next);
        Forecast { signal, terminated, untrusted, states: &self.batch.next }
    }
}
