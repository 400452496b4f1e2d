use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use super::{Error, Result};

/// The stages of a phase are not known beforehand, so each takes this share of what the phase has left.
const STAGE_SHARE: f32 = 0.1;

/// Lets one thread watch and stop long work on another. Clones share their state.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    shared: Arc<Shared>,
    /// Whether its stages are parts of one task, and do not each start from zero.
    is_one_task: bool,
}

#[derive(Debug, Default)]
struct Shared {
    stage: Mutex<&'static str>,
    total: AtomicU64,
    done: Fraction,
    stage_start: Fraction,
    phase_end: Fraction,
    cancelled: AtomicBool,
}

/// From 0 to 1, where the bits of an `f32` rise with its value.
#[derive(Debug, Default)]
struct Fraction(AtomicU32);

impl Fraction {
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    fn set(&self, value: f32) {
        self.0.store(value.to_bits(), Relaxed);
    }

    fn raise(&self, value: f32) {
        self.0.fetch_max(value.to_bits(), Relaxed);
    }
}

impl Progress {
    /// What the work is doing now; empty before it starts.
    pub fn stage(&self) -> &'static str {
        *self.shared.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How much of the current stage is done, from 0 to 1. Of a search it is the whole, and only rises.
    pub fn fraction(&self) -> f32 {
        self.shared.done.get()
    }

    /// Asks the work to stop soon, with [`Error::Interrupted`].
    pub fn cancel(&self) {
        self.shared.cancelled.store(true, Relaxed);
    }

    /// Starts from zero, and gives a clone whose stages add up, phase by phase.
    pub(crate) fn as_one_task(&self) -> Self {
        self.shared.done.set(0.0);
        self.shared.phase_end.set(0.0);
        Self { shared: self.shared.clone(), is_one_task: true }
    }

    /// Ends a task's phase, and starts one that lasts until this fraction of the task.
    pub(crate) fn begin_phase(&self, until: f32) {
        self.shared.done.raise(self.shared.phase_end.get());
        self.shared.phase_end.set(until);
    }

    pub(crate) fn begin(&self, stage: &'static str, total: usize) -> Result<()> {
        *self.shared.stage.lock().unwrap_or_else(PoisonError::into_inner) = stage;
        self.shared.total.store(total as u64, Relaxed);
        self.shared.stage_start.set(self.fraction());
        self.reach(0)
    }

    pub(crate) fn reach(&self, done: usize) -> Result<()> {
        let shared = &self.shared;
        let of_stage = (done as f32 / shared.total.load(Relaxed).max(1) as f32).min(1.0);
        if self.is_one_task {
            let start = shared.stage_start.get();
            shared.done.raise(start + of_stage * STAGE_SHARE * (shared.phase_end.get() - start));
        } else {
            shared.done.set(of_stage);
        }
        self.check()
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.shared.cancelled.load(Relaxed) {
            return Err(Error::Interrupted);
        }
        Ok(())
    }
}
