//! Lets a planner look ahead on a described task.

use super::stepper::{blown_up, step_model};
use crate::base::simd::{LaneMask, Lanes, ZERO};
use crate::envs::rules::written::Written;
use crate::envs::rules::{Rules, spread};
use crate::equations::{Equations, Workspace};
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::rl::plan_search::{Forecast, Lookahead};

pub(super) struct Outlook<'a> {
    pub rules: &'a Rules,
    pub written: &'a Written,
    /// It looks ahead on one of these.
    pub kernel: Option<&'a Kernel>,
    pub equations: Option<(&'a Equations, Workspace)>,
    pub batch: &'a mut KernelBatch,
    /// An environment's column.
    pub start: Vec<f32>,
    pub rows: Vec<Lanes>,
    pub registers: Vec<Lanes>,
}

impl Lookahead for Outlook<'_> {
    fn restart(&mut self) {
        self.batch.next.resize(self.rules.width() + self.rules.force_rows().len(), ZERO);
        self.kernel.iter().for_each(|kernel| kernel.prepare(self.batch, 0));
        self.rows = spread(&self.start);
    }

    #[inline(always)]
    fn step(&mut self, actions: &[Lanes]) -> Forecast<'_> {
        self.rules.action_rows.iter().zip(actions).for_each(|(&row, action)| self.rows[row] = *action);
        let mut untrusted = LaneMask::NONE;
        if let Some(kernel) = self.kernel {
            step_model(kernel, &self.rows, self.batch);
            self.rules.limit_rates(&self.rows, &mut self.batch.next);
            untrusted = self.batch.untrusted() | self.rules.past_limits(&self.batch.next);
        } else if let Some((equations, work)) = &mut self.equations {
            equations.tick(&self.rows, &[], work, &mut self.batch.next);
            untrusted = blown_up(&self.batch.next);
        }
        let judgement = self.written.judge(&self.rows, &self.batch.next, &mut self.registers);
        let signal = *judgement.reward + *judgement.hint;
        let terminated = *judgement.ended;
        self.rules.commit(&mut self.rows, &self.batch.next);
        Forecast { signal, terminated, untrusted, states: &self.batch.next }
    }
}
