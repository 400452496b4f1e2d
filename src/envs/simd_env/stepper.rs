//! Takes one step of a block of environments: on Rapier, or on a model with Rapier behind it.

use crate::base::Result;
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO};
use crate::envs::rules::{Family, Plant, Rules};
use crate::koopman::Model;
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::mechanism::engine_batch::{EngineBatch, Pace};

/// A borrowed engine batch has fewer than so many copies to spare.
const SPARE_COPIES: usize = 8;

pub(super) struct Stepper {
    kernel: Option<Kernel>,
    batch: KernelBatch,
    /// One for each block, if the engine takes all its steps and has a memory. Otherwise each block borrows the one at
    /// the number of copies that it needs.
    batches: Vec<Option<Box<dyn EngineBatch>>>,
    /// A fitted scene has none.
    pace: Option<Pace>,
    count: usize,
    scratch: Vec<f32>,
    /// Whether the engine takes the steps that a kernel cannot be trusted with.
    pub falls_back: bool,
    /// Those since this was last set to zero.
    pub engine_steps: usize,
}

/// The lanes of a block that matter to a step.
#[derive(Clone, Copy, Default)]
pub(super) struct Attendance {
    pub playing: LaneMask,
    /// Those whose state is not where the engine left it.
    pub displaced: LaneMask,
    /// Those whose last step the model could not be trusted with.
    pub untrusted: LaneMask,
}

/// A kernel for `model`, once it is known to fit the task.
pub(super) fn kernel_for(rules: &Rules, model: &Model) -> Result<Kernel> {
    match &rules.plant {
        Plant::Mechanism(_) => model.check_can_step(&rules.signature).map(|()| Kernel::new(model)),
        Plant::Fitted { model: own, margin } => {
            model.signature().check_fits(&rules.signature)?;
            if model.delays() > 0
                && (model.delays() > own.delays() || model.signature().input != own.signature().input)
            {
                return Err(crate::Error::Mismatch(
                    "the model looks back on other steps than the scene's own".into(),
                ));
            }
            Ok(Kernel::trusting(model, *margin))
        }
    }
}

/// Leaves the next state in the batch.
#[inline(always)]
pub(super) fn step_model(kernel: &Kernel, rows: &[Lanes], batch: &mut KernelBatch) {
    let (state, inputs) = rows.split_at(batch.state.len());
    kernel.step_from(state, inputs, batch, LANES);
}

impl Stepper {
    pub fn new(rules: &Rules, model: Option<&Model>, pace: Option<Pace>, count: usize) -> Result<Self> {
        let own = if let Plant::Fitted { model, .. } = &rules.plant { Some(&**model) } else { None };
        let kernel = model.or(own).map(|model| kernel_for(rules, model)).transpose()?;
        let mut batch = KernelBatch::default();
        batch.next.resize(rules.width(), ZERO);
        kernel.iter().for_each(|kernel| kernel.prepare(&mut batch, 0));
        Ok(Self {
            kernel,
            batch,
            batches: Vec::new(),
            pace,
            count,
            scratch: Vec::new(),
            falls_back: true,
            engine_steps: 0,
        })
    }

    pub fn change_model(&mut self, rules: &Rules, model: Option<&Model>) -> Result<()> {
        Self::new(rules, model, self.pace, self.count).map(|stepper| *self = stepper)
    }

    /// Makes the engine anew for so many environments, so that nothing it remembers changes what follows.
    pub fn forget(&mut self, count: usize) {
        self.count = count;
        self.batches.clear();
    }

    /// Returns the next state, and the lanes for which there is none that can be trusted. They stand still.
    #[inline(always)]
    pub fn step(
        &mut self,
        rules: &Rules,
        block: usize,
        rows: &[Lanes],
        attendance: &mut Attendance,
    ) -> (&mut [Lanes], LaneMask) {
        let mut lost = attendance.playing;
        if let Some(kernel) = &self.kernel {
            step_model(kernel, rows, &mut self.batch);
            let too_fast = rules.limit_rates(rows, &mut self.batch.next);
            lost = lost & (self.batch.untrusted() | too_fast | rules.past_limits(&self.batch.next));
            attendance.untrusted = lost;
        }
        let is_for_engine = !lost.is_empty() && (self.falls_back || self.kernel.is_none());
        if let Some(engine) = rules.family().zip(self.pace).filter(|_| is_for_engine) {
            lost = self.step_engine(rules, engine, block, rows, Attendance { playing: lost, ..*attendance });
        }
        for lane in lost.iter() {
            self.batch.next.iter_mut().zip(rows).for_each(|(next, row)| next.0[lane] = row.0[lane]);
        }
        (&mut self.batch.next, lost)
    }

    /// Returns the lanes whose step was not finite.
    #[inline(never)]
    fn step_engine(
        &mut self,
        rules: &Rules,
        (family, pace): (&Family, Pace),
        block: usize,
        rows: &[Lanes],
        attendance: Attendance,
    ) -> LaneMask {
        let lanes = attendance.playing;
        let is_spare = self.kernel.is_some() || !family.batches.has_memory();
        let needed = lanes.iter().count();
        let copies = match is_spare {
            true => needed.next_power_of_two().min(needed.next_multiple_of(SPARE_COPIES)),
            false => LANES.min(self.count - block * LANES),
        };
        let index = if is_spare { copies } else { block };
        let tree_of = family.trees_of(rows);
        self.batches.resize_with(self.batches.len().max(index + 1), || None);
        let engine =
            self.batches[index].get_or_insert_with(|| family.batches.batch(&family.typical, pace, copies));
        let seats =
            || lanes.iter().enumerate().map(|(seat, lane)| (if is_spare { seat } else { lane }, lane));
        let column = &mut self.scratch;
        for (copy, lane) in seats() {
            column.clear();
            column.extend(rows[..rules.width() + rules.action_rows.len()].iter().map(|row| row.0[lane]));
            let (state, actions) = column.split_at(rules.width());
            if is_spare || attendance.displaced.contains(lane) {
                engine.place(copy, &tree_of(lane), state);
            }
            engine.drive(copy, actions, &[]);
        }
        engine.step();
        let state = &mut column[..rules.width()];
        let mut lost = LaneMask::NONE;
        for (copy, lane) in seats() {
            engine.read(copy, state);
            lost.add_if(lane, !state.iter().all(|value| value.is_finite()));
            self.batch.next.iter_mut().zip(&*state).for_each(|(next, &value)| next.0[lane] = value);
            self.engine_steps += 1;
        }
        lost
    }
}
