//! All that the jobs ask of a scene's task. None of them knows which task that is.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use super::file::SceneFile;
use super::settings::{AgentSettings, ModelTargets};
use crate::base::{Random, Result};
use crate::experiment::Experiment;
use crate::experiment::driving::{ActionSource, Player, Stepping, Ticker, Trainer};
use crate::experiment::results::{Learned, LearnedInFull, Recording};
use crate::koopman::Model;
use crate::rl::{Batch, Policy, PpoSettings, Spaces};
use crate::trajectory::Trajectories;

pub(crate) enum Learner {
    QLearning(AgentSettings),
    Ppo(PpoSettings),
}

/// What a policy must reach.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassMark {
    pub mean_return: Option<f64>,
    pub success_rate: Option<f64>,
}

/// Each job runs on the experiment's backend, unless it says otherwise.
pub(crate) trait SceneTask: Any + Debug + Send + Sync {
    /// Fills in its own fields.
    fn write(&self, file: &mut SceneFile);

    fn time_limit(&self) -> u32;

    fn with_time_limit(&self, steps: u32) -> Arc<dyn SceneTask>;

    fn spaces(&self) -> Spaces;

    /// Whether Rapier steps it, and not a fitted model.
    fn has_engine(&self) -> bool;

    /// Those that hold unless the scene has its own.
    fn model_targets(&self) -> ModelTargets;

    /// Whether a Q-table with these settings is the learner that it gets by default.
    fn suits_table(&self, agent: &AgentSettings) -> bool;

    /// `share` is that of the best possible return, for a task that knows it.
    fn pass_mark(&self, share: f64) -> PassMark;

    fn player(&self, experiment: &Experiment, random: Random) -> Box<dyn Player>;

    fn trainer(
        &self,
        experiment: &Experiment,
        learner: &Learner,
        start: Option<Policy>,
        random: Random,
    ) -> Result<Box<dyn Trainer>>;

    /// On its own physics, with the scene's share of random actions.
    fn record(
        &self,
        experiment: &Experiment,
        source: ActionSource,
        episodes: usize,
        random: Random,
    ) -> Result<Recording>;

    /// A model of its physics that also covers where `policy` goes.
    fn learn_model(&self, experiment: &Experiment, policy: Option<&Policy>) -> Result<Learned>;

    fn learn_in_full(&self, experiment: &Experiment, policy: Option<&Policy>) -> Result<LearnedInFull>;

    /// How far off a model has its tip over whole episodes, for a task that is judged by that.
    fn tip_error(&self, _model: &Model, _test: &Trajectories) -> Result<Option<f64>> {
        Ok(None)
    }

    /// The most environments that a benchmark gives bodies.
    fn most_with_bodies(&self) -> usize;

    fn ticker(
        &self,
        experiment: &Experiment,
        stepping: Stepping,
        source: ActionSource,
        count: usize,
    ) -> Result<Box<dyn Ticker>>;

    fn batch(&self, experiment: &Experiment, count: usize) -> Result<Batch>;
}
