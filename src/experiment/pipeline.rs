//! The whole job: train, record, fit, compress, swap, compare.

use std::time::Instant;

use bevy::math::DVec2;

use super::Experiment;
use super::results::{BackendResult, Learned, LearnedInFull, Run};
use super::scene::task::Task;
use crate::base::{Error, Result};
use crate::koopman::{ClusteredStep, Hierarchy, Linkage, Model};
use crate::trajectory::Trajectories;

const EVALUATION_EPISODES: usize = 100;
const TIMED_ENVIRONMENTS: usize = 1_024;
/// A fresh recording always differs a little from the one that chose the model.
const TOLERANCE_SLACK: f64 = 1.5;
/// An agent has mastered a scene at this share of the best possible return.
const MASTERY: f64 = 0.95;

impl Experiment {
    /// Trains, records, fits, compresses, and compares each model with physics.
    pub fn run(&self) -> Result<Run> {
        let physics = self.on(None);
        let scene = &self.scene;
        if let Some(reason) = scene.family().and_then(|family| family.beyond_models()) {
            let cure = "`train` and `bench` take such a scene, on its equations";
            return Err(Error::Invalid(format!(
                "this job compares Koopman models, and the scene has none: {reason}; {cure}"
            )));
        }
        let has_agent = scene.agent.is_some()
            || scene.ppo.is_some()
            || (scene.described().is_some() && scene.has_actions());
        let (policy, mut warnings) = match has_agent.then(|| physics.train(None)).transpose()? {
            Some(trained) => (Some(trained.policy), trained.notes),
            None => (None, self.warnings()),
        };
        self.progress.check()?;
        let started = Instant::now();
        let LearnedInFull { data, full, fastest, doubt } = self.learn_in_full(policy.as_ref())?;
        let learning_seconds = started.elapsed().as_secs_f64();
        let (rows, columns) = scene.model.ratio;
        let clustered = Hierarchy::of(&full, Linkage::Single)?.cut(rows, columns, ClusteredStep::After)?;

        let models = [&full, &clustered, &fastest];
        let recording = self.record_for_test(policy.as_ref())?;
        warnings.extend(recording.warning().map(|cut| format!("in a recording, {cut}")));
        let test = recording.data;
        let times = self.tick_times(&models, TIMED_ENVIRONMENTS)?;
        let row = |(model, step_ns): (Option<&Model>, f64)| {
            let score = |horizon| model.map(|model| model.score(&test, horizon)).transpose();
            let played = policy.as_ref().map(|policy| self.on(model).evaluate(policy, EVALUATION_EPISODES));
            let played = played.transpose()?;
            let name = model.map_or("physics".into(), |model| model.form().to_string());
            let doubts = played.iter().flat_map(|played| &played.warnings);
            warnings.extend(doubts.map(|doubt| format!("{name}: {doubt}")));
            Ok(BackendResult {
                name,
                terms: model.map(Model::terms),
                elements: model.map(Model::elements),
                one_step: score(1)?,
                rollout: score(scene.model_targets().horizon)?,
                tip_error: model
                    .filter(|_| matches!(scene.task, Task::Rope(_)))
                    .map(|model| tip_error(model, &test))
                    .transpose()?,
                mean_return: played.map(|score| score.mean_return),
                step_ns,
            })
        };
        let comparison: Vec<_> =
            std::iter::once(None).chain(models.map(Some)).zip(times).map(row).collect::<Result<_>>()?;
        warnings.extend(doubt.iter().map(|doubt| distrust(doubt)).chain(self.shortfalls(&comparison)));
        Ok(Run { policy, trajectories: data, full, pruned: fastest, comparison, learning_seconds, warnings })
    }

    fn shortfalls(&self, comparison: &[BackendResult]) -> impl Iterator<Item = String> {
        let error =
            comparison.last().and_then(|pruned| pruned.rollout.as_ref()).map_or(0.0, |score| score.relative);
        let missed =
            self.scene.model_targets().tolerance.filter(|tolerance| error > TOLERANCE_SLACK * tolerance);
        let inaccurate = missed.map(|tolerance| {
            format!("the pruned model misses the scene's `model.tolerance` of {tolerance}; raise `model.degree`, or record more")
        });
        let marks = comparison[0].mean_return.zip(self.scene.task.pass_mark(MASTERY).mean_return);
        let unskilled = marks
            .filter(|(mean, mark)| mean < mark)
            .map(|_| "the agent did not master this scene; see `agent` or `ppo` in the scene file".into());
        inaccurate.into_iter().chain(unskilled)
    }

    /// The built-in model if the scene's physics has one. Otherwise records and learns one.
    ///
    /// Fails, with the reason, for a mechanism of which no model can be trusted.
    pub fn model(&self) -> Result<Model> {
        let Learned { model, doubt, .. } = self.closest_model()?;
        doubt.map_or(Ok(model), |doubt| Err(Error::Numerical(distrust(&doubt))))
    }

    /// The same experiment on the scene's surrogate: a model that passes its check, or else its equations. With neither it
    /// is the closest model. Also gives what is wrong with the models.
    #[cfg(feature = "cli")]
    pub(crate) fn on_own_surrogate(&self) -> Result<(Self, Option<String>)> {
        match self.closest_model() {
            Ok(Learned { doubt: Some(doubt), .. }) | Err(Error::Numerical(doubt))
                if self.equations().is_surrogate() =>
            {
                Ok((self.backed_by(self.equations()), Some(doubt)))
            }
            learned => learned.map(|Learned { model, doubt, .. }| (self.on(Some(&model)), doubt)),
        }
    }

    pub(crate) fn closest_model(&self) -> Result<Learned> {
        match self.scene.built_in_model()? {
            Some(model) => Ok(Learned { model, engine_steps: 0, doubt: None }),
            None => self.learn_model(None),
        }
    }
}

pub(crate) fn distrust(doubt: &str) -> String {
    format!("no model of this scene can be trusted: {doubt}")
}

/// How far off a model has a rope's tip over whole episodes. The links' length cancels.
fn tip_error(model: &Model, test: &Trajectories) -> Result<f64> {
    let width = model.signature().state().len();
    let tip = |state: &[f64]| state[..width / 2].iter().map(|&angle| DVec2::from_angle(angle)).sum::<DVec2>();
    let truth: Vec<DVec2> = test.episodes().iter().flat_map(|episode| episode.states()).map(tip).collect();
    let mean = truth.iter().sum::<DVec2>() / truth.len() as f64;
    let predicted = model.predict(test, None)?.concat();
    let error: f64 =
        predicted.chunks(width).zip(&truth).map(|(state, &truth)| tip(state).distance_squared(truth)).sum();
    Ok((error / truth.iter().map(|tip| tip.distance_squared(mean)).sum::<f64>()).sqrt())
}
