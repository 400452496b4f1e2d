use bevy::tasks::{ComputeTaskPool, TaskPool};

use super::Experiment;
use super::driving::{ActionSource, Stepping, Ticker};
use super::results::Bench;
use super::timing::{Work, model_alone, race};
use crate::base::{Result, ensure, limits};
use crate::koopman::Model;
use crate::koopman::step::kernel::simd_name;

pub(super) const ROUNDS: usize = 21;

impl Experiment {
    /// Times physics beside `model`, with `envs` environments under random actions.
    pub fn bench(&self, model: &Model, envs: usize) -> Result<Bench> {
        ensure!(envs > 0, "the number of environments must be at least 1");
        limits::check("environments", envs, limits::ENVIRONMENTS)?;
        let physics_envs = envs.min(self.scene.task.most_with_bodies());
        let mut swapped = self.crowd(Stepping::Surrogate(model), envs)?;
        let mut synced = self.crowd(Stepping::Posed(model), physics_envs)?;
        let mut physics = self.crowd(Stepping::Physics, physics_envs)?;
        let mut rivals = [
            ticks(&mut *physics, physics_envs),
            ticks(&mut *swapped, envs),
            ticks(&mut *synced, physics_envs),
            model_alone(model, envs),
        ];
        let times = race(&mut rivals, ROUNDS, &self.progress)?;
        drop(rivals);
        Ok(Bench {
            envs,
            physics_envs,
            physics_ns: times[0],
            surrogate_ns: times[1],
            surrogate_synced_ns: times[2],
            kernel_ns: times[3],
            simd: simd_name(pulp::Arch::new()),
            threads: ComputeTaskPool::try_get().map_or(1, |pool| TaskPool::thread_num(pool)),
            terms: model.terms(),
            on_physics: swapped.share_on_physics(),
        })
    }

    /// The time of a whole tick on physics, and then on each model.
    pub(super) fn tick_times(&self, models: &[&Model], envs: usize) -> Result<Vec<f64>> {
        let backends =
            std::iter::once(Stepping::Physics).chain(models.iter().map(|model| Stepping::Surrogate(model)));
        let mut crowds = backends.map(|stepping| self.crowd(stepping, envs)).collect::<Result<Vec<_>>>()?;
        race(
            &mut crowds.iter_mut().map(|crowd| ticks(&mut **crowd, envs)).collect::<Vec<_>>(),
            ROUNDS,
            &self.progress,
        )
    }

    /// Environments that have run long enough for their episodes to be out of step with each other.
    pub(super) fn crowd(&self, stepping: Stepping, envs: usize) -> Result<Box<dyn Ticker>> {
        const WARM_UP: usize = 40;
        self.progress.begin("warming up", WARM_UP)?;
        let mut crowd = self.scene.task.ticker(self, stepping, ActionSource::Chance, envs)?;
        for tick in 0..WARM_UP {
            crowd.tick()?;
            self.progress.reach(tick)?;
        }
        Ok(crowd)
    }
}

/// A tick that fails counts for no step.
pub(super) fn ticks(crowd: &mut dyn Ticker, envs: usize) -> Work<'_> {
    Box::new(move || crowd.tick().map_or(0, |()| envs))
}
