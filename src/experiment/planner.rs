//! The jobs that a planner plays.

use super::arena::Arena;
use super::episodes::ActionSource;
use super::{Evaluation, Experiment, RandomStream};
use crate::base::Result;
use crate::koopman::Model;
use crate::trajectory::Trajectories;

/// What one decision costs, as medians from one run.
#[cfg(feature = "cli")]
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub(crate) struct PlannerBench {
    /// The model's steps in it.
    pub steps: usize,
    /// A whole tick of one environment with a planner.
    pub decision_us: f64,
    /// So many steps on Rapier, with each plan as an environment of one world.
    pub physics_us: f64,
}

impl Experiment {
    /// Scores a planner that looks ahead on `model`, and acts on the experiment's backend.
    pub fn evaluate_planner(&self, model: &Model, episodes: usize) -> Result<Evaluation> {
        self.scene.check_episodes(episodes)?;
        self.progress.begin("evaluating", episodes)?;
        let mut arena = Arena::new(
            &self.scene,
            self.scene.cart_pole_task()?.clone(),
            self.random(RandomStream::Evaluation),
        );
        self.evaluate_in(&mut arena, ActionSource::Planner(model), episodes, &self.progress)
    }

    /// Records physics under a planner that looks ahead on `model`, mixed with the scene's share of random
    /// actions.
    pub fn record_planner(&self, model: &Model, episodes: usize) -> Result<Trajectories> {
        self.scene.cart_pole_task()?;
        self.record_from(RandomStream::Recording, &self.scene.task, ActionSource::Planner(model), episodes)
    }

    #[cfg(feature = "cli")]
    pub(crate) fn bench_planner(&self, model: &Model) -> Result<PlannerBench> {
        use super::timing::{Work, race};
        use crate::envs::CartPoleTask;
        use crate::prelude::*;

        const PLANS: usize = 256;
        let task = self.scene.cart_pole_task()?;
        let mut planning = Arena::new(&self.scene, task.clone(), self.random(RandomStream::Bench));
        planning.add_action_source(&self.scene, ActionSource::Planner(model), 0.0)?;
        planning.spawn(1, Planner::default());
        let steps = planning.app.world().resource::<Planning<CartPoleTask>>().steps_per_decision();
        let mut physics = self.crowd(task, PLANS, None)?;
        let mut rivals: [Work; 2] =
            [super::bench::ticks(&mut planning, 1), super::bench::ticks(&mut physics, PLANS)];
        let times = race(&mut rivals, 21, &self.progress)?;
        Ok(PlannerBench { steps, decision_us: times[0] / 1e3, physics_us: times[1] * steps as f64 / 1e3 })
    }
}
