use bevy::tasks::{ComputeTaskPool, TaskPool};

use super::results::Bench;
use super::timing::{Work, model_alone, race};
use super::trainer::begin_staggered;
use super::{Experiment, RandomStream};
use crate::base::{Random, Result, limits};
use crate::koopman::Model;
use crate::koopman::step::kernel::simd_name;
use crate::rl::vector_env::{Backing, Transitions, VectorEnv};

pub(super) const ROUNDS: usize = 21;
/// So many ticks put episodes out of step with each other, and tell how much Rapier does.
const SETTLING_TICKS: usize = 40;
/// Rapier takes some 5 kB a body, so more environments than this only take it out of the cache.
const MAX_WITH_BODIES: usize = 4_096;

/// Environments that are only there to be timed.
pub(super) struct Crowd {
    environments: Box<dyn VectorEnv>,
    count: usize,
    random: Random,
}

impl Crowd {
    /// A tick that fails counts for no step.
    pub fn ticks(&mut self) -> Work<'_> {
        Box::new(|| self.environments.tick_at_random(&mut self.random).map_or(0, |()| self.count))
    }

    /// Returns the share of those steps that Rapier took.
    fn settle(&mut self, experiment: &Experiment) -> Result<f64> {
        experiment.progress.begin("warming up", SETTLING_TICKS)?;
        let mut on_physics = 0;
        for tick in 0..SETTLING_TICKS {
            self.environments.tick_at_random(&mut self.random)?;
            on_physics += self.environments.on_physics();
            experiment.progress.reach(tick)?;
        }
        Ok(on_physics as f64 / (SETTLING_TICKS * self.count) as f64)
    }
}

impl Experiment {
    /// Times physics beside `model`, with `envs` environments under random actions.
    pub fn bench(&self, model: &Model, envs: usize) -> Result<Bench> {
        self.on(Some(model)).bench_backend(envs)
    }

    /// The same for the experiment's own surrogate.
    pub(crate) fn bench_backend(&self, envs: usize) -> Result<Bench> {
        limits::check_environments(envs, false)?;
        let physics_envs = envs.min(MAX_WITH_BODIES);
        let mut swapped = self.crowd(envs)?;
        let mut synced = self.crowd(physics_envs)?;
        synced.environments.show_bodies();
        synced.settle(self)?;
        let mut physics = self.on(None).crowd(physics_envs)?;
        let model = self.backing.model.as_ref();
        let mut rivals = vec![physics.ticks(), swapped.ticks(), synced.ticks()];
        rivals.extend(model.map(|model| model_alone(model, envs)));
        let times = race(&mut rivals, ROUNDS, &self.progress)?;
        drop(rivals);
        Ok(Bench {
            envs,
            physics_envs,
            physics_ns: times[0],
            surrogate_ns: times[1],
            surrogate_synced_ns: times[2],
            kernel_ns: times.get(3).copied().unwrap_or(f64::NAN),
            simd: simd_name(pulp::Arch::new()),
            threads: ComputeTaskPool::try_get().map_or(1, |pool| TaskPool::thread_num(pool)),
            terms: model.map_or(0, Model::terms),
            on_physics: swapped.settle(self)?,
        })
    }

    /// The time of a whole tick on physics, and then on each model.
    pub(super) fn tick_times(&self, models: &[&Model], envs: usize) -> Result<Vec<f64>> {
        let backends = std::iter::once(None).chain(models.iter().copied().map(Some));
        let mut crowds = backends.map(|model| self.on(model).crowd(envs)).collect::<Result<Vec<_>>>()?;
        race(&mut crowds.iter_mut().map(Crowd::ticks).collect::<Vec<_>>(), ROUNDS, &self.progress)
    }

    /// On the experiment's backend, from which even a cart-pole falls back.
    pub(super) fn crowd(&self, count: usize) -> Result<Crowd> {
        let mut random = self.random(RandomStream::Bench);
        let mut environments =
            self.backed_by(Backing { falls_back: true, ..self.backing.clone() }).environments(count)?;
        let mut first = Transitions::new(count, self.scene.spaces().observations().len(), false);
        begin_staggered(&mut *environments, self.scene.time_limit(), random.seed(), &mut first)?;
        let mut crowd = Crowd { environments, count, random };
        crowd.settle(self).map(|_| crowd)
    }
}
