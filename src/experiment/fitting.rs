//! Learns a model of a scene's physics: a mechanism's is baked, and the cart-pole's or the rope's fitted and pruned.

use super::player::ActionSource;
use super::results::{Learned, LearnedInFull};
use super::scene::settings::ModelTargets;
use super::scene::task::{DescribedTask, Task};
use super::{Experiment, RandomStream, whole_circle};
use crate::bake::actuated::ActuatedBake;
use crate::base::simd::LANES;
use crate::base::{Random, Result};
use crate::envs::baking;
use crate::envs::rules::{Family, Plant};
use crate::koopman::evaluate::held_out::HeldOut;
use crate::koopman::fit::edmd::fit_full;
use crate::koopman::{Edmd, Form, Model, Regularization, Tolerance};
use crate::rl::Policy;
use crate::trajectory::Trajectories;

const STEPS_TO_STRETCH: usize = 3;
const EPISODES_ROUND_THE_CIRCLE: usize = 4_000;

impl Experiment {
    /// It also covers where `policy` goes.
    pub(super) fn learn_model(&self, policy: Option<&Policy>) -> Result<Learned> {
        let Some(task) = self.scene.described() else {
            let LearnedInFull { data, fastest, doubt, .. } = self.learn_in_full(policy)?;
            return Ok(Learned { model: fastest, engine_steps: data.pairs() as u64, doubt });
        };
        match &task.rules.plant {
            Plant::Fitted { model, .. } => {
                Ok(Learned { model: Model::clone(model), engine_steps: 0, doubt: None })
            }
            Plant::Mechanism(family) => {
                let ActuatedBake { model, engine_steps, doubt, .. } = self.bake(task, family, policy)?;
                Ok(Learned { model, engine_steps, doubt })
            }
        }
    }

    pub(super) fn learn_in_full(&self, policy: Option<&Policy>) -> Result<LearnedInFull> {
        let Some(task) = self.scene.described() else {
            let data = self.record_for_model(policy)?;
            let (full, fastest) = self.fit_and_prune(&data)?;
            return Ok(LearnedInFull { data, full, fastest, doubt: None });
        };
        let (data, dictionary, fastest, doubt) = match &task.rules.plant {
            Plant::Fitted { model, .. } => {
                let data =
                    self.record_from(RandomStream::ModelData, policy.into(), self.scene.recording.episodes)?;
                (data, model.dictionary.clone(), Model::clone(model), None)
            }
            Plant::Mechanism(family) => {
                let ActuatedBake { model, plain, data, doubt, .. } = self.bake(task, family, policy)?;
                (data, plain.dictionary, model, doubt)
            }
        };
        let mut full =
            fit_full(&data, dictionary, Regularization::Ridge(self.scene.model.ridge), &self.progress)?;
        full.region = fastest.region.clone();
        Ok(LearnedInFull { data, full, fastest, doubt })
    }

    fn bake(&self, task: &DescribedTask, family: &Family, policy: Option<&Policy>) -> Result<ActuatedBake> {
        if let Some(reason) = family.beyond_models() {
            return Err(crate::Error::Numerical(reason.into()));
        }
        let record =
            |policy| self.record_from(RandomStream::WideModelData, ActionSource::Policy(policy), LANES);
        let episodes = policy.map(record).transpose()?;
        // A refit must not be the same bake again.
        let random = Random::new(
            self.random(RandomStream::ModelData).seed() ^ policy.map_or(0, Policy::steps_trained),
        );
        let mut baked =
            baking::bake(&task.rules, family, task.time_limit, episodes.as_ref(), random, &self.progress)?;
        baked.engine_steps += episodes.map_or(0, |data| data.pairs() as u64);
        Ok(baked)
    }

    /// A good agent keeps to a small part of the states, and a player or a beginner does not. So
    /// short random episodes from all over the track are added.
    pub(crate) fn record_for_model(&self, policy: Option<&Policy>) -> Result<Trajectories> {
        let episodes = self.scene.recording.episodes;
        let usual = self.record_from(RandomStream::ModelData, policy.into(), episodes)?;
        let Ok(mut wide) = self.scene.cart_pole_task().cloned() else { return Ok(usual) };
        let mut count = 10 * episodes;
        if wide.needs_whole_circle() {
            (wide, count) = (wide.all_over_the_circle(), count.max(EPISODES_ROUND_THE_CIRCLE));
        } else {
            wide.start_spread = (wide.track_limit, wide.fall_degrees.to_radians(), 3.0, 3.0);
        }
        let mut widely = self.clone();
        widely.scene.task = Task::CartPole(wide);
        let wide = widely.record_from(RandomStream::WideModelData, ActionSource::Chance, count)?;
        // A pole that is set spinning takes a few steps to stretch its joint, which the state does not show.
        let mut data = usual;
        let skipped = if self.scene.is_whole_circle() { STEPS_TO_STRETCH } else { 0 };
        for episode in wide.episodes().iter().filter(|episode| episode.steps() > skipped) {
            data.push_steps(episode, skipped..episode.steps())?;
        }
        Ok(data)
    }

    pub(crate) fn fit_and_prune(&self, data: &Trajectories) -> Result<(Model, Model)> {
        let ModelTargets { degree, tolerance, horizon } = self.scene.model_targets();
        let ridge = Regularization::Ridge(self.scene.model.ridge);
        let full = match self.scene.is_whole_circle() {
            true => fit_full(data, whole_circle::dictionary(data, degree)?, ridge, &self.progress)?,
            false => Edmd::new(degree).regularization(ridge).progress(&self.progress).fit(data)?,
        };
        let pruning = Tolerance::new(tolerance.unwrap_or_default())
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
