//! Records, fits and prunes a model of the cart-pole or the rope.

use super::driving::ActionSource;
use super::scene::settings::ModelTargets;
use super::{Experiment, RandomStream, whole_circle};
use crate::base::Result;
use crate::koopman::evaluate::held_out::HeldOut;
use crate::koopman::fit::edmd::fit_full;
use crate::koopman::{Edmd, Form, Model, Regularization, Tolerance};
use crate::rl::Policy;
use crate::trajectory::Trajectories;

const STEPS_TO_STRETCH: usize = 3;
const EPISODES_ROUND_THE_CIRCLE: usize = 4_000;

impl Experiment {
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
        let wide =
            self.of_task(wide).record_from(RandomStream::WideModelData, ActionSource::Chance, count)?;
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
