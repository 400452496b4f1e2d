use bevy::prelude::*;
use bevy::tasks::ComputeTaskPool;
use serde::Serialize;

use super::arena::{Arena, BuiltIn};
use super::scene::Task;
use super::timing::{Work, model_alone, race};
use super::{Experiment, RandomStream};
use crate::base::{Result, ensure, limits};
use crate::koopman::Model;
use crate::koopman::step::kernel::simd_name;
use crate::prelude::*;

/// Worlds with bodies hold no more than this, since Rapier takes some 5 kB a body.
const MOST_BODIES: usize = 32_768;
const ROUNDS: usize = 21;

/// Nanoseconds per environment step, as medians from one run.
///
/// A tick is one `App::update`: inputs, step, reward, termination and resets, with no learning.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Bench {
    /// The environments stepped by the surrogate and the kernel.
    pub envs: usize,
    /// The environments in the two worlds that have bodies: `envs`, up to 32,768 bodies.
    pub physics_envs: usize,
    /// A whole tick on Rapier.
    pub physics_ns: f64,
    /// The same tick on the surrogate.
    pub surrogate_ns: f64,
    /// The same, writing every body's `Transform` and `Velocity`.
    pub surrogate_synced_ns: f64,
    /// The model alone.
    pub kernel_ns: f64,
    /// The instruction set in use.
    pub simd: &'static str,
    /// The threads of Bevy's compute pool, which both sides may use.
    pub threads: usize,
    /// The model's dictionary functions.
    pub terms: usize,
    /// The share of the surrogate's environments that had fallen back to Rapier when timing ended.
    pub on_physics: f64,
}

impl Experiment {
    /// Times physics beside `model`, with `envs` environments under random actions.
    pub fn bench(&self, model: &Model, envs: usize) -> Result<Bench> {
        ensure!(envs > 0, "the number of environments must be at least 1");
        limits::check("environments", envs, limits::ENVIRONMENTS)?;
        match &self.scene.task {
            Task::CartPole(task) => self.bench_task(task, model, envs),
            Task::Rope(task) => self.bench_task(task, model, envs),
        }
    }

    fn bench_task<E: BuiltIn>(&self, task: &E, model: &Model, envs: usize) -> Result<Bench> {
        let physics_envs = envs.min(MOST_BODIES / E::BODIES);
        let mut swapped = self.crowd(task, envs, Some((model, WhileSwapped::Untouched)))?;
        let mut synced = self.crowd(task, physics_envs, Some((model, WhileSwapped::Posed)))?;
        let mut physics = self.crowd(task, physics_envs, None)?;
        let mut rivals = [
            ticks(&mut physics, physics_envs),
            ticks(&mut swapped, envs),
            ticks(&mut synced, physics_envs),
            model_alone(model, envs),
        ];
        let times = race(&mut rivals, ROUNDS, &self.progress)?;
        drop(rivals);
        let world = swapped.app.world_mut();
        let fallen_back = world.query_filtered::<(), (With<E::Dynamics>, OnPhysics)>().iter(world).count();
        Ok(Bench {
            envs,
            physics_envs,
            physics_ns: times[0],
            surrogate_ns: times[1],
            surrogate_synced_ns: times[2],
            kernel_ns: times[3],
            simd: simd_name(pulp::Arch::new()),
            threads: ComputeTaskPool::get().thread_num(),
            terms: model.terms(),
            on_physics: fallen_back as f64 / envs as f64,
        })
    }

    /// The time of a whole tick on physics, and then on each model.
    pub(super) fn tick_times<E: BuiltIn>(
        &self,
        task: &E,
        models: &[&Model],
        envs: usize,
    ) -> Result<Vec<f64>> {
        let backends =
            std::iter::once(None).chain(models.iter().map(|&model| Some((model, WhileSwapped::Untouched))));
        let mut arenas =
            backends.map(|backend| self.crowd(task, envs, backend)).collect::<Result<Vec<_>>>()?;
        race(
            &mut arenas.iter_mut().map(|arena| ticks(arena, envs)).collect::<Vec<_>>(),
            ROUNDS,
            &self.progress,
        )
    }

    /// A world that has run long enough for its episodes to be out of step with each other.
    pub(super) fn crowd<E: BuiltIn>(
        &self,
        task: &E,
        envs: usize,
        surrogate: Option<(&Model, WhileSwapped)>,
    ) -> Result<Arena<E>> {
        const WARM_UP: usize = 40;
        self.progress.begin("warming up", WARM_UP)?;
        let mut arena = Arena::new(&self.scene, task.clone(), self.random(RandomStream::Bench));
        arena.add_random_actions();
        match surrogate {
            None => drop(arena.spawn(envs, ())),
            Some((model, WhileSwapped::Posed)) => {
                // A tick on physics gives them bodies to pose.
                let (surrogate, entities) = (arena.surrogate(&self.scene, model)?, arena.spawn(envs, ()));
                arena.app.update();
                arena
                    .app
                    .world_mut()
                    .insert_batch(entities.into_iter().map(|entity| (entity, surrogate.clone())));
            }
            Some((model, mode)) => {
                let surrogate = arena.surrogate(&self.scene, model)?;
                arena.spawn(envs, (surrogate, mode));
            }
        }
        for tick in 0..WARM_UP {
            arena.app.update();
            self.progress.reach(tick)?;
        }
        Ok(arena)
    }
}

pub(super) fn ticks<E>(arena: &mut Arena<E>, envs: usize) -> Work<'_> {
    Box::new(move || {
        arena.app.update();
        envs
    })
}
