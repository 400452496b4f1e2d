//! The whole job: train, record, fit, compress, swap, compare.

use std::time::Instant;

use serde::Serialize;

use super::episodes::ActionSource;
use super::scene::Task;
use super::{Experiment, RandomStream, whole_circle};
use crate::base::Result;
use crate::koopman::evaluate::held_out::HeldOut;
use crate::koopman::fit::edmd::fit_full;
use crate::koopman::{
    ClusteredStep, Edmd, Form, Hierarchy, Linkage, Model, Regularization, Score, Tolerance,
};
use crate::rl::Policy;
use crate::trajectory::Trajectories;

const EVALUATION_EPISODES: usize = 100;
const STEPS_TO_STRETCH: usize = 3;
const EPISODES_ROUND_THE_CIRCLE: usize = 4_000;
const TIMED_ENVIRONMENTS: usize = 1_024;

/// All that [`Experiment::run`] made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// The trained policy, if the scene has an agent.
    pub policy: Option<Policy>,
    /// What the models were fitted on.
    pub trajectories: Trajectories,
    /// The full Koopman matrix.
    pub full: Model,
    /// The model to ship.
    pub pruned: Model,
    /// Physics, then the full, clustered and pruned models.
    pub comparison: Vec<BackendResult>,
    /// The seconds that recording, fitting and pruning took.
    pub learning_seconds: f64,
}

/// One backend in a [`Run`]'s comparison. Errors are on a fresh recording.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BackendResult {
    /// "physics", or the model's form.
    pub name: String,
    /// See [`Model::terms`].
    pub terms: Option<usize>,
    /// See [`Model::elements`].
    pub elements: Option<usize>,
    /// The error of single steps.
    pub one_step: Option<Score>,
    /// The error over the scene's horizon.
    pub rollout: Option<Score>,
    /// For a rope: the tip's RMS error over whole episodes, over its standard deviation.
    pub tip_error: Option<f64>,
    /// The agent's mean return with this backend in the loop.
    pub mean_return: Option<f64>,
    /// Nanoseconds per environment for a whole tick of 1,024 environments.
    pub step_ns: f64,
}

impl Experiment {
    /// Trains, records, fits, compresses, and compares each model with physics.
    pub fn run(&self) -> Result<Run> {
        let physics = Self { surrogate: None, ..self.clone() };
        let policy =
            self.scene.agent.as_ref().map(|_| physics.train(None)).transpose()?.map(|trained| trained.policy);
        let started = Instant::now();
        let trajectories = self.record_for_model(policy.as_ref())?;
        let (full, pruned) = self.fit_and_prune(&trajectories)?;
        let learning_seconds = started.elapsed().as_secs_f64();
        let (rows, columns) = self.scene.model.ratio;
        let clustered = Hierarchy::of(&full, Linkage::Single)?.cut(rows, columns, ClusteredStep::After)?;

        let models = [&full, &clustered, &pruned];
        let test = self.record_for_test(policy.as_ref())?;
        let times = match &self.scene.task {
            Task::CartPole(task) => self.tick_times(task, &models, TIMED_ENVIRONMENTS)?,
            Task::Rope(task) => self.tick_times(task, &models, TIMED_ENVIRONMENTS)?,
        };
        let row = |(model, step_ns): (Option<&Model>, f64)| {
            let backend = Self { surrogate: model.cloned(), ..physics.clone() };
            let score = |horizon| model.map(|model| model.score(&test, horizon)).transpose();
            Ok(BackendResult {
                name: model.map_or("physics".into(), |model| model.form().to_string()),
                terms: model.map(Model::terms),
                elements: model.map(Model::elements),
                one_step: score(1)?,
                rollout: score(self.scene.model_targets().2)?,
                tip_error: model
                    .filter(|_| matches!(self.scene.task, Task::Rope(_)))
                    .map(|model| tip_error(model, &test))
                    .transpose()?,
                mean_return: policy
                    .as_ref()
                    .map(|policy| backend.evaluate(policy, EVALUATION_EPISODES))
                    .transpose()?
                    .map(|score| score.mean_return),
                step_ns,
            })
        };
        let comparison =
            std::iter::once(None).chain(models.map(Some)).zip(times).map(row).collect::<Result<_>>()?;
        Ok(Run { policy, trajectories, full, pruned, comparison, learning_seconds })
    }

    /// The built-in model if the scene's physics has one. Otherwise records and learns one.
    pub fn model(&self) -> Result<Model> {
        match self.scene.built_in_model()? {
            Some(model) => Ok(model),
            None => Ok(self.fit_and_prune(&self.record_for_model(None)?)?.1),
        }
    }

    /// A good agent keeps to a small part of the states, and a player or a beginner does not. So
    /// short random episodes from all over the track are added.
    pub(crate) fn record_for_model(&self, policy: Option<&Policy>) -> Result<Trajectories> {
        let episodes = self.scene.recording.episodes;
        let usual = self.record_from(RandomStream::ModelData, &self.scene.task, policy.into(), episodes)?;
        let Task::CartPole(mut wide) = self.scene.task.clone() else { return Ok(usual) };
        let mut count = 10 * episodes;
        if wide.needs_whole_circle() {
            (wide, count) = (wide.all_over_the_circle(), count.max(EPISODES_ROUND_THE_CIRCLE));
        } else {
            wide.start_spread = (wide.track_limit, wide.fall_degrees.to_radians(), 3.0, 3.0);
        }
        let wide = self.record_from(
            RandomStream::WideModelData,
            &Task::CartPole(wide),
            ActionSource::Chance,
            count,
        )?;
        // A pole that is set spinning takes a few steps to stretch its joint, which the state does not show.
        let (mut data, skipped) = (usual, if self.scene.is_whole_circle() { STEPS_TO_STRETCH } else { 0 });
        for episode in wide.episodes().iter().filter(|episode| episode.steps() > skipped) {
            data.push_steps(episode, skipped..episode.steps())?;
        }
        Ok(data)
    }

    pub(crate) fn record_for_test(&self, policy: Option<&Policy>) -> Result<Trajectories> {
        self.record_from(
            RandomStream::TestData,
            &self.scene.task,
            policy.into(),
            self.scene.recording.episodes.div_ceil(4),
        )
    }

    pub(crate) fn fit_and_prune(&self, data: &Trajectories) -> Result<(Model, Model)> {
        let (degree, tolerance, horizon) = self.scene.model_targets();
        let ridge = Regularization::Ridge(self.scene.model.ridge);
        let full = match self.scene.is_whole_circle() {
            true => fit_full(data, whole_circle::dictionary(data, degree)?, ridge, &self.progress)?,
            false => Edmd::new(degree).regularization(ridge).progress(&self.progress).fit(data)?,
        };
        let pruning = Tolerance::new(tolerance)
            .horizon(horizon)
            .only(Form::Pruned)
            .or_closest()
            .progress(&self.progress);
        let pruned = pruning.compress(&full, data)?.model;
        let (usual, wide) =
            data.episodes().split_at(self.scene.recording.episodes.min(data.episodes().len()));
        if !self.scene.is_whole_circle() || wide.is_empty() {
            return Ok((full, pruned));
        }
        // Wild spins swamp the error on the whole circle, so the scene's own motion has its say too.
        let own = HeldOut::split(&data.with_episodes(usual.to_vec()))?;
        let training = data.with_episodes([own.training.episodes(), wide].concat());
        let finer = pruning.compress_split(&full, &HeldOut { training, ..own })?.model;
        Ok((full, std::cmp::max_by_key(pruned, finer, Model::terms)))
    }
}

/// The links' length cancels, so the tip is measured in links.
fn tip_error(model: &Model, test: &Trajectories) -> Result<f64> {
    let width = model.signature().state().len();
    let tip = |state: &[f64]| {
        state[..width / 2].iter().fold([0.0; 2], |[x, y], angle| [x + angle.sin(), y - angle.cos()])
    };
    let truth: Vec<_> = test.episodes().iter().flat_map(|episode| episode.states()).map(tip).collect();
    let predicted = model.predict(test, None)?.concat();
    let mean = [0, 1].map(|axis| truth.iter().map(|tip| tip[axis]).sum::<f64>() / truth.len() as f64);
    let squared = |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2);
    let error: f64 =
        predicted.chunks(width).zip(&truth).map(|(state, &truth)| squared(tip(state), truth)).sum();
    Ok((error / truth.iter().map(|&tip| squared(tip, mean)).sum::<f64>()).sqrt())
}
