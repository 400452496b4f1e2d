//! Jobs that play a set number of episodes: scoring a policy, and recording.

use super::driving::ActionSource;
use super::results::{Evaluation, Played, Recording};
use super::{Experiment, RandomStream};
use crate::base::Result;
use crate::rl::Policy;
use crate::trajectory::Trajectories;

impl Experiment {
    /// Scores a policy on the experiment's backend.
    pub fn evaluate(&self, policy: &Policy, episodes: usize) -> Result<Evaluation> {
        let mut evaluation =
            self.play(RandomStream::Evaluation, ActionSource::Policy(policy), episodes)?.evaluation();
        evaluation.warnings.extend(policy.check(&self.scene.spaces())?);
        Ok(evaluation)
    }

    /// Scores a policy on the scene's own physics, and on a model. Where the same starts end very differently, as in
    /// chaos, it takes more than `episodes`, lest chance pass for a fault of the model.
    #[cfg(feature = "cli")]
    pub(crate) fn evaluate_on_both(
        &self,
        policy: &Policy,
        model: &crate::koopman::Model,
        episodes: usize,
    ) -> Result<[Evaluation; 2]> {
        /// The standard error of the gap that is aimed at, as a share of the return.
        const PRECISION: f64 = 0.012;
        const MOST_STEPS: usize = 200_000;
        let play = |episodes: usize| {
            let on =
                |model| self.on(model).play(RandomStream::Evaluation, ActionSource::Policy(policy), episodes);
            Ok::<_, crate::Error>([on(None)?, on(Some(model))?])
        };
        let mut played = play(episodes)?;
        let gaps = played[0].returns.iter().zip(&played[1].returns).map(|(first, second)| first - second);
        let needed =
            (super::results::mean_and_deviation(gaps).1 / (PRECISION * played[0].mean())).powi(2) as usize;
        let steps_each = (played[0].engine_steps as usize / episodes).max(1);
        let affordable = needed.min(MOST_STEPS / steps_each).min(20 * episodes);
        if self.scene.is_described() && affordable > episodes {
            played = play(affordable.next_multiple_of(episodes))?;
        }
        Ok(played.map(|played| played.evaluation()))
    }

    /// A stream gives the same starts on either backend.
    pub(super) fn play(&self, stream: RandomStream, source: ActionSource, episodes: usize) -> Result<Played> {
        self.begin_episodes("evaluating", source, episodes)?;
        self.scene.task.player(self, self.random(stream)).play(source, episodes, &self.progress)
    }

    fn begin_episodes(&self, stage: &'static str, source: ActionSource, episodes: usize) -> Result<()> {
        self.scene.check_episodes(episodes)?;
        if !matches!(source, ActionSource::Chance) {
            self.scene.check_has_actions()?;
        }
        self.progress.begin(stage, episodes)
    }

    /// Records physics. Actions come from `policy`, mixed with the scene's share of random ones,
    /// or are all random without one.
    pub fn record(&self, policy: Option<&Policy>, episodes: usize) -> Result<Trajectories> {
        self.recording(policy.into(), episodes).map(|recording| recording.data)
    }

    pub(crate) fn recording(&self, source: ActionSource, episodes: usize) -> Result<Recording> {
        self.recording_from(RandomStream::Recording, source, episodes)
    }

    pub(super) fn recording_from(
        &self,
        stream: RandomStream,
        source: ActionSource,
        episodes: usize,
    ) -> Result<Recording> {
        self.begin_episodes("recording", source, episodes)?;
        self.scene.task.record(self, source, episodes, self.random(stream))
    }

    pub(super) fn record_from(
        &self,
        stream: RandomStream,
        source: ActionSource,
        episodes: usize,
    ) -> Result<Trajectories> {
        self.recording_from(stream, source, episodes).map(|recording| recording.data)
    }

    pub(crate) fn record_for_test(&self, policy: Option<&Policy>) -> Result<Recording> {
        self.recording_from(RandomStream::TestData, policy.into(), self.scene.recording.episodes.div_ceil(4))
    }
}
