//! The jobs of a task whose environments are a herd.

use std::sync::Arc;

use super::driving::{ActionSource, Player, Stepping, Ticker, Trainer};
use super::herd_drivers::{Driver, HerdPlayer, HerdTicker, HerdTrainer, no_trusted_step};
use super::results::{Learned, LearnedInFull, Recording};
use super::scene::file::{Description, HerdTask, SceneFile};
use super::scene::settings::{AgentSettings, ModelTargets};
use super::scene::task::{Learner, PassMark, SceneTask};
use super::{Experiment, RandomStream, herd_batch};
use crate::bake::actuated::ActuatedBake;
use crate::base::{Error, Random, Result};
use crate::envs::baking;
use crate::envs::herd::Cause;
use crate::envs::rules::{Family, Plant};
use crate::koopman::fit::edmd::fit_full;
use crate::koopman::step::kernel::LANES;
use crate::koopman::{Model, Regularization};
use crate::rl::ppo::learner::{PpoLearner, Trail};
use crate::rl::{Batch, Policy, Spaces};
use crate::trajectory::Trajectories;

/// More mechanisms than this only take Rapier out of the cache.
const MOST_TIMED_ON_RAPIER: usize = 4_096;

impl HerdTask {
    fn bake(
        &self,
        experiment: &Experiment,
        family: &Family,
        policy: Option<&Policy>,
    ) -> Result<ActuatedBake> {
        let record =
            |policy| experiment.record_from(RandomStream::WideModelData, ActionSource::Policy(policy), LANES);
        let episodes = policy.map(record).transpose()?;
        // A refit must not be the same bake again.
        let seed =
            experiment.random(RandomStream::ModelData).seed() ^ policy.map_or(0, Policy::steps_trained);
        let rules = &self.rules;
        let progress = &experiment.progress;
        let mut baked =
            baking::bake(rules, family, self.time_limit(), episodes.as_ref(), Random::new(seed), progress)?;
        baked.engine_steps += episodes.map_or(0, |data| data.pairs() as u64);
        Ok(baked)
    }
}

impl SceneTask for HerdTask {
    fn write(&self, file: &mut SceneFile) {
        file.time_step = self.rules.signature.time_step();
        let Some(Description { substeps, parameters, mechanism, fitted, mut task, .. }) =
            self.description.clone()
        else {
            return;
        };
        task.time_limit.value = self.time_limit;
        file.substeps = substeps;
        file.parameters = parameters;
        file.mechanism = mechanism;
        file.fitted = fitted;
        file.task = Some(task);
    }

    fn time_limit(&self) -> u32 {
        self.time_limit
    }

    fn with_time_limit(&self, time_limit: u32) -> Arc<dyn SceneTask> {
        Arc::new(Self { time_limit, ..self.clone() })
    }

    fn spaces(&self) -> Spaces {
        self.rules.spaces.clone()
    }

    fn has_engine(&self) -> bool {
        self.rules.family().is_some()
    }

    fn model_targets(&self) -> ModelTargets {
        ModelTargets { degree: 1, tolerance: None, horizon: 20 }
    }

    fn suits_table(&self, _: &AgentSettings) -> bool {
        false
    }

    fn pass_mark(&self, _: f64) -> PassMark {
        PassMark {
            mean_return: self.pass_mark,
            success_rate: self.written().and_then(|task| task.pass_rate.as_ref()).map(|rate| rate.value),
        }
    }

    fn player(&self, experiment: &Experiment, random: Random) -> Box<dyn Player> {
        Box::new(HerdPlayer { task: self.clone(), model: experiment.surrogate.clone(), random })
    }

    fn trainer(
        &self,
        experiment: &Experiment,
        learner: &Learner,
        start: Option<Policy>,
        mut random: Random,
    ) -> Result<Box<dyn Trainer>> {
        let Learner::Ppo(settings) = learner else {
            return Err(Error::Mismatch("the policy is a Q-table, and this scene trains a network".into()));
        };
        let herd = self.herd(experiment.surrogate.as_ref(), LANES, &mut random)?.staggered();
        let learner = PpoLearner::new(self.spaces(), start.as_ref(), settings, random)?;
        let mut observations = Vec::new();
        herd.observe(&mut observations);
        Ok(Box::new(HerdTrainer {
            herd,
            learner,
            trails: [Trail::default(); LANES],
            observations,
            actions: Vec::new(),
        }))
    }

    fn record(
        &self,
        experiment: &Experiment,
        source: ActionSource,
        episodes: usize,
        mut random: Random,
    ) -> Result<Recording> {
        let signature = &self.rules.signature;
        let width = signature.state().len();
        let inputs = signature.input_columns().len();
        let mut data = Trajectories::new(signature.clone())?;
        data.layout = self.rules.layout();
        let mut cut = 0;
        while data.episodes().len() < episodes {
            let count = source.side_by_side(episodes - data.episodes().len());
            let mut herd = self.herd(None, count, &mut random)?.playing_once();
            let mut driver =
                Driver::new(&self.rules, source, experiment.scene.recording.exploration, &mut random)?;
            let start =
                |environment| (herd.column(environment).take(width).map(f64::from).collect(), Vec::new());
            let mut open: Vec<(Vec<f64>, Vec<f64>)> = (0..count).map(start).collect();
            let note = |(states, applied): &mut (Vec<f64>, Vec<f64>),
                        column: &mut dyn Iterator<Item = f32>| {
                states.extend(column.take(width).map(f64::from));
                applied.extend(column.take(inputs).map(f64::from));
            };
            while herd.playing().next().is_some() {
                driver.step(&mut herd)?;
                herd.playing()
                    .for_each(|environment| note(&mut open[environment], &mut herd.column(environment)));
                for ended in &herd.endings {
                    let mut episode = std::mem::take(&mut open[ended.environment]);
                    if ended.cause == Cause::Untrusted {
                        cut += 1;
                    } else {
                        note(&mut episode, &mut herd.last_column(ended).iter().copied());
                    }
                    data.push(episode.0, episode.1)?;
                }
                experiment.progress.reach(data.episodes().len())?;
            }
        }
        match data.pairs() {
            0 => Err(Error::Numerical(no_trusted_step(&self.rules).into())),
            _ => Ok(Recording { data, cut }),
        }
    }

    fn learn_model(&self, experiment: &Experiment, policy: Option<&Policy>) -> Result<Learned> {
        match &self.rules.plant {
            Plant::Fitted { model, .. } => {
                Ok(Learned { model: Model::clone(model), engine_steps: 0, doubt: None })
            }
            Plant::Mechanism(family) => {
                let ActuatedBake { model, engine_steps, doubt, .. } =
                    self.bake(experiment, family, policy)?;
                Ok(Learned { model, engine_steps, doubt })
            }
        }
    }

    fn learn_in_full(&self, experiment: &Experiment, policy: Option<&Policy>) -> Result<LearnedInFull> {
        let (data, dictionary, fastest, doubt) = match &self.rules.plant {
            Plant::Fitted { model, .. } => {
                let data = experiment.record_from(
                    RandomStream::ModelData,
                    policy.into(),
                    experiment.scene.recording.episodes,
                )?;
                (data, model.dictionary.clone(), Model::clone(model), None)
            }
            Plant::Mechanism(family) => {
                let ActuatedBake { model, plain, data, doubt, .. } = self.bake(experiment, family, policy)?;
                (data, plain.dictionary, model, doubt)
            }
        };
        let ridge = Regularization::Ridge(experiment.scene.model.ridge);
        let mut full = fit_full(&data, dictionary, ridge, &experiment.progress)?;
        full.region = fastest.region.clone();
        Ok(LearnedInFull { data, full, fastest, doubt })
    }

    fn most_with_bodies(&self) -> usize {
        MOST_TIMED_ON_RAPIER
    }

    fn ticker(
        &self,
        experiment: &Experiment,
        stepping: Stepping,
        source: ActionSource,
        count: usize,
    ) -> Result<Box<dyn Ticker>> {
        let (model, transforms) = match stepping {
            Stepping::Physics => (None, None),
            Stepping::Surrogate(model) => (Some(model), None),
            Stepping::Posed(model) => (Some(model), Some(Vec::new())),
        };
        let mut random = experiment.random(RandomStream::Bench);
        let herd = self.herd(model, count, &mut random)?.staggered();
        Ok(Box::new(HerdTicker {
            herd,
            driver: Driver::new(&self.rules, source, 0.0, &mut random)?,
            transforms,
            steps: 0,
        }))
    }

    fn batch(&self, experiment: &Experiment, count: usize) -> Result<Batch> {
        let random = experiment.random(RandomStream::Training);
        herd_batch::batch(&self.rules, experiment.surrogate.as_ref(), count, self.time_limit, random).map(
            |batch| {
                let task = self.written();
                batch.reporting(
                    task.is_some_and(|task| task.hint.is_some()),
                    task.is_some_and(|task| task.success.is_some()),
                )
            },
        )
    }
}
