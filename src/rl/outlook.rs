//! Lets a planner look ahead on a task that is written in Rust.

use super::environment::Environment;
use super::plan_search::{Forecast, Lookahead};
use crate::base::limits;
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO};
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::surrogate::Dynamics;

pub(super) struct Outlook<'a, T: Environment> {
    pub task: &'a T,
    pub start: &'a T::Dynamics,
    pub kernel: &'a Kernel,
    pub batch: &'a mut KernelBatch,
}

#[inline(always)]
fn act<T: Environment>(task: &T, system: &mut T::Dynamics, actions: &[Lanes], lane: usize) {
    // With one actuator the loop over lanes has no inner one, and is vectorised.
    if let [only] = actions {
        return task.act(system, &[only.0[lane]]);
    }
    let mut buffer = [0.0; limits::ACTUATORS as usize];
    buffer.iter_mut().zip(actions).for_each(|(action, lanes)| *action = lanes.0[lane]);
    task.act(system, &buffer[..actions.len()]);
}

impl<T: Environment> Lookahead for Outlook<'_, T> {
    #[inline(always)]
    fn restart(&mut self) {
        self.kernel.prepare(self.batch, self.start.controls().as_ref().len());
        self.batch
            .state
            .iter_mut()
            .zip(self.start.state().as_ref())
            .for_each(|(lanes, &value)| lanes.0.fill(value));
    }

    /// One copy of the system stands in for each lane in turn, which lets the compiler keep it in registers.
    #[inline(always)]
    fn step(&mut self, actions: &[Lanes]) -> Forecast<'_> {
        let task = self.task;
        let batch = &mut *self.batch;
        let mut signal = ZERO;
        let mut terminated = ZERO;
        // For an array this is a constant, so the loops over variables unroll.
        let mut system = self.start.clone();
        let width = self.start.state().as_ref().len();
        if width != batch.state.len() || width > limits::VARIABLES as usize {
            return Forecast { signal, terminated, untrusted: !LaneMask::NONE, states: &[] };
        }
        let mut buffer = [0.0; limits::VARIABLES as usize];
        let mut take = |system: &mut T::Dynamics, states: &[Lanes], lane: usize| {
            buffer[..width]
                .iter_mut()
                .zip(&states[..width])
                .for_each(|(value, lanes)| *value = lanes.0[lane]);
            system.set_state(&buffer[..width]);
        };
        let states = &batch.state[..width];
        let inputs = &mut batch.input[..];
        for lane in 0..LANES {
            take(&mut system, states, lane);
            act(task, &mut system, actions, lane);
            inputs[0].0[lane] = system.action().min(limits::ACTIONS as usize) as i32 as f32;
            inputs
                .iter_mut()
                .zip(system.controls().as_ref())
                .for_each(|(lanes, &value)| lanes.0[lane] = value);
        }
        self.kernel.step(batch, LANES);
        let next = &batch.next[..width];
        for lane in 0..LANES {
            act(task, &mut system, actions, lane);
            take(&mut system, next, lane);
            let outcome = task.judge(&system);
            signal.0[lane] = outcome.reward + task.hint(&system);
            terminated.0[lane] = outcome.terminated.into();
        }
        std::mem::swap(&mut batch.state, &mut batch.next);
        Forecast { signal, terminated, untrusted: batch.untrusted(), states: &batch.state }
    }
}
