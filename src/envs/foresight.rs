//! Lets a planner look ahead on a described task.

use std::sync::Arc;

use super::herd::Herd;
use super::herd::stepper::{kernel_for, step_model};
use super::rules::written::Written;
use super::rules::{Rulebook, Rules};
use crate::base::{Error, Random, Result};
use crate::koopman::Model;
use crate::koopman::step::kernel::{Kernel, KernelBatch, LANES, Lanes};
use crate::rl::plan_search::{Effort, Forecast, Lookahead, PlanSearch};

/// Chooses the actions of a herd's environments, one after another.
pub(crate) struct HerdPlanner {
    outlook: Outlook,
    search: PlanSearch,
    /// What is left of each environment's last best plan.
    plans: Vec<Vec<f32>>,
}

struct Outlook {
    rules: Arc<Rules>,
    written: Arc<Written>,
    kernel: Kernel,
    batch: KernelBatch,
    start: Vec<f32>,
    rows: Vec<Lanes>,
    registers: Vec<Lanes>,
}

impl HerdPlanner {
    pub fn new(rules: &Arc<Rules>, model: &Model) -> Result<Self> {
        let Rulebook::Written(written) = &rules.rulebook else {
            return Err(Error::Invalid(
                "the planner takes a scene file or an `rl::Task`, and no `GameTask`".into(),
            ));
        };
        let kernel =
            kernel_for(rules, Some(model))?.filter(|_| !model.signature().input_columns().is_empty());
        let kernel = kernel
            .ok_or_else(|| Error::Invalid("the model has no input, so all plans are alike to it".into()))?;
        let mut batch = KernelBatch::default();
        kernel.prepare(&mut batch, 0);
        let outlook = Outlook {
            rules: rules.clone(),
            written: written.clone(),
            kernel,
            batch,
            start: Vec::new(),
            rows: Vec::new(),
            registers: Vec::new(),
        };
        Ok(Self { outlook, search: PlanSearch::default(), plans: Vec::new() })
    }

    pub fn decide(&mut self, herd: &Herd, actions: &mut [f32], random: &mut Random) {
        let rules = self.outlook.rules.clone();
        let actuators = rules.spaces.actuators();
        self.plans.resize(herd.count(), Vec::new());
        herd.endings.iter().for_each(|ended| self.plans[ended.environment].clear());
        for environment in herd.playing() {
            self.outlook.start.clear();
            self.outlook.start.extend(herd.column(environment));
            let plan = &mut self.plans[environment];
            self.search.improve(plan, Effort::default(), actuators, &mut self.outlook, random);
            let own = &mut actions[environment * actuators.len()..];
            own.iter_mut().zip(plan.drain(..actuators.len())).for_each(|(action, best)| *action = best);
        }
    }
}

impl Lookahead for Outlook {
    fn restart(&mut self) {
        self.rows.clear();
        self.rows.extend(self.start.iter().map(|&value| Lanes([value; LANES])));
    }

    #[inline(always)]
    fn step(&mut self, actions: &[Lanes]) -> Forecast<'_> {
        self.rules.action_rows.iter().zip(actions).for_each(|(&row, action)| self.rows[row] = *action);
        step_model(&self.kernel, &self.rows, &mut self.batch);
        self.rules.limit_rates(&self.rows, &mut self.batch.next);
        let untrusted = self.batch.untrusted() | self.rules.past_limits(&self.batch.next);
        let judgement = self.written.judge(&self.rows, &self.batch.next, &mut self.registers);
        let signal = Lanes(std::array::from_fn(|lane| judgement.reward.0[lane] + judgement.hint.0[lane]));
        let terminated = *judgement.ended;
        self.rules.commit(&mut self.rows, &self.batch.next);
        Forecast { signal, terminated, untrusted, states: &self.batch.next }
    }
}
