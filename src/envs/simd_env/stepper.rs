//! Takes one step of a block of environments: on a model, on the scene's equations, or on the engine. Each takes the lanes
//! that the one before cannot be trusted with.

use std::sync::Arc;

use crate::base::simd::{LANES, LaneMask, Lanes, ZERO};
use crate::base::{Error, Result};
use crate::envs::rules::{Family, Plant, Rules};
use crate::equations::{Equations, Workspace};
use crate::koopman::Model;
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::mechanism::engine_batch::{EngineBatch, LARGEST_STATE, Pace};
use crate::rl::vector_env::Backing;

/// A borrowed engine batch has fewer than so many copies to spare.
const SPARE_COPIES: usize = 8;

pub(super) struct Stepper {
    kernel: Option<Kernel>,
    batch: KernelBatch,
    /// For each block.
    equations: Vec<Arc<Equations>>,
    work: Workspace,
    /// What the equations give for a block in which they take only some lanes.
    spare: Vec<Lanes>,
    /// One for each block, if the engine takes all its steps and has a memory. Otherwise each block borrows the one at
    /// the number of copies that it needs.
    batches: Vec<Option<Box<dyn EngineBatch>>>,
    /// A fitted scene has none.
    pub pace: Option<Pace>,
    mujoco_share: Option<f32>,
    count: usize,
    scratch: Vec<f32>,
    falls_back: bool,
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
        Plant::Mechanism(family) if family.typical.has_contacts() => Err(Error::Mismatch(
            "no Koopman model carries contact; leave it out, and the scene's equations step it".into(),
        )),
        Plant::Mechanism(_) => model.check_can_step(&rules.signature).map(|()| Kernel::new(model)),
        Plant::Fitted { model: own, margin } => {
            model.signature().check_fits(&rules.signature)?;
            if model.delays() > 0
                && (model.delays() > own.delays() || model.signature().input != own.signature().input)
            {
                return Err(Error::Mismatch(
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

#[inline(always)]
fn copy_lanes(to: &mut [Lanes], from: &[Lanes], lanes: LaneMask) {
    for lane in lanes.iter() {
        to.iter_mut().zip(from).for_each(|(to, from)| to.0[lane] = from.0[lane]);
    }
}

/// The lanes in which a state has blown up.
#[inline(always)]
pub(super) fn blown_up(state: &[Lanes]) -> LaneMask {
    let sizes = state.iter().fold(ZERO, |sum, row| sum + row.abs());
    !LaneMask::from_fn(|lane| sizes.0[lane] < LARGEST_STATE)
}

impl Stepper {
    pub fn new(rules: &Rules, backing: &Backing, pace: Option<Pace>, count: usize) -> Result<Self> {
        let own = if let Plant::Fitted { model, .. } = &rules.plant { Some(&**model) } else { None };
        let kernel = backing.model.as_ref().or(own).map(|model| kernel_for(rules, model)).transpose()?;
        let spare = vec![ZERO; rules.width() + rules.force_rows().len()];
        let mut batch = KernelBatch::default();
        batch.next.clone_from(&spare);
        kernel.iter().for_each(|kernel| kernel.prepare(&mut batch, 0));
        let mujoco_share = match kernel {
            Some(_) => rules.family().and_then(Family::mujoco_share).filter(|_| backing.falls_back),
            None => backing.equations,
        };
        Ok(Self {
            kernel,
            batch,
            equations: Vec::new(),
            mujoco_share,
            work: Workspace::default(),
            spare,
            batches: Vec::new(),
            pace,
            count,
            scratch: Vec::new(),
            falls_back: backing.falls_back,
            engine_steps: 0,
        })
    }

    /// Makes the engine anew for so many environments, so that nothing it remembers changes what follows.
    pub fn forget(&mut self, count: usize) {
        self.count = count;
        self.batches.clear();
        self.equations.clear();
    }

    /// A block with one law costs half as much as one with both, so at most one has both.
    #[inline(never)]
    fn share_out_laws(&mut self, rules: &Rules) {
        let Some(((family, pace), share)) = rules.family().zip(self.pace).zip(self.mujoco_share) else {
            return;
        };
        let blocks = self.count.div_ceil(LANES);
        let of_block =
            |block: usize| family.equations(pace, (share * blocks as f32 - block as f32).clamp(0.0, 1.0));
        self.equations = (0..blocks).filter_map(of_block).collect();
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
        if self.equations.is_empty() && !lost.is_empty() {
            self.share_out_laws(rules);
        }
        match (self.equations.get(block), rules.family().zip(self.pace)) {
            _ if lost.is_empty() => {}
            (Some(equations), _) => {
                equations.tick(rows, &[], &mut self.work, &mut self.spare);
                if self.kernel.is_some() {
                    copy_lanes(&mut self.batch.next, &self.spare, lost);
                } else {
                    std::mem::swap(&mut self.batch.next, &mut self.spare);
                }
                lost = lost & blown_up(&self.batch.next);
            }
            (None, Some(engine)) if self.falls_back || self.kernel.is_none() => {
                lost =
                    self.step_engine(rules, engine, block, rows, Attendance { playing: lost, ..*attendance });
            }
            _ => {}
        }
        let (state, forces) = self.batch.next.split_at_mut(rules.width());
        copy_lanes(state, rows, lost);
        copy_lanes(forces, &rows[rules.force_rows()], lost);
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
            // Each has a world of its own, which costs nothing while it is idle.
            true if family.typical.has_contacts() => LANES.min(self.count),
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
            column.extend(rows.iter().map(|row| row.0[lane]));
            let (state, inputs) = column.split_at(rules.width());
            if is_spare || attendance.displaced.contains(lane) {
                engine.place(copy, &tree_of(lane), state);
            }
            engine.drive(copy, inputs, &[]);
        }
        engine.step();
        let state = &mut column[..self.batch.next.len()];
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
