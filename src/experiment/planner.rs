//! The jobs that a planner plays.

use super::player::ActionSource;
use super::results::Evaluation;
use super::{Experiment, RandomStream};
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
    /// So many steps on Rapier, with each plan as an environment.
    pub physics_us: f64,
}

impl Experiment {
    /// Scores a planner that looks ahead on `model`, and acts on the experiment's backend.
    pub fn evaluate_planner(&self, model: &Model, episodes: usize) -> Result<Evaluation> {
        self.evaluate_planner_on(Some(model), episodes)
    }

    /// Without a model it looks ahead on the scene's equations.
    pub(crate) fn evaluate_planner_on(&self, model: Option<&Model>, episodes: usize) -> Result<Evaluation> {
        self.play(RandomStream::Evaluation, ActionSource::Planner(model), episodes)
            .map(|played| played.evaluation())
    }

    /// Records physics under a planner that looks ahead on `model`, mixed with the scene's share of random
    /// actions.
    pub fn record_planner(&self, model: &Model, episodes: usize) -> Result<Trajectories> {
        self.recording(ActionSource::Planner(Some(model)), episodes).map(|recording| recording.data)
    }

    #[cfg(feature = "cli")]
    pub(crate) fn bench_planner(&self, model: Option<&Model>) -> Result<PlannerBench> {
        self.scene.check_has_actions()?;
        let effort = crate::rl::plan_search::Effort::default();
        let mut player = super::player::Player::new(&self.on(None), self.random(RandomStream::Bench))?;
        player.hand_to(ActionSource::Planner(model))?;
        let decide = Box::new(|| match player.step() {
            Ok(true) => 1,
            _ => {
                _ = player.begin(1);
                0
            }
        });
        let mut physics = self.on(None).crowd(effort.plans)?;
        let times =
            super::timing::race(&mut [decide, physics.ticks()], super::bench::ROUNDS, &self.progress)?;
        let steps = effort.plans * effort.horizon;
        Ok(PlannerBench { steps, decision_us: times[0] / 1e3, physics_us: times[1] * steps as f64 / 1e3 })
    }
}
