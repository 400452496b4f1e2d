//! Jobs that play a set number of episodes: scoring a policy, recording, and checking a model.

use super::driving::ActionSource;
use super::results::{Evaluation, Played};
use super::timing::median;
use super::{Experiment, RandomStream};
use crate::base::Result;
use crate::koopman::Model;
use crate::rl::Policy;
use crate::trajectory::Trajectories;

const CHECKED_EPISODES: usize = 16;

impl Experiment {
    /// Scores a policy on the experiment's backend.
    pub fn evaluate(&self, policy: &Policy, episodes: usize) -> Result<Evaluation> {
        self.play(RandomStream::Evaluation, ActionSource::Policy(policy), episodes)
            .map(|played| played.evaluation())
    }

    /// Scores a policy on the scene's own physics, and on a model. Where the same starts end very differently, as in
    /// chaos, it takes more than `episodes`, lest chance pass for a fault of the model.
    #[cfg(feature = "cli")]
    pub(crate) fn evaluate_on_both(
        &self,
        policy: &Policy,
        model: &Model,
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
        self.record_from(RandomStream::Recording, policy.into(), episodes)
    }

    pub(super) fn record_from(
        &self,
        stream: RandomStream,
        source: ActionSource,
        episodes: usize,
    ) -> Result<Trajectories> {
        self.begin_episodes("recording", source, episodes)?;
        self.scene.task.record(self, source, episodes, self.random(stream))
    }

    pub(crate) fn record_for_test(&self, policy: Option<&Policy>) -> Result<Trajectories> {
        self.record_from(RandomStream::TestData, policy.into(), self.scene.recording.episodes.div_ceil(4))
    }

    /// Checks a model against a few random episodes of the scene's own physics. Returns the state variable that it
    /// follows worst, and the typical error of a step as a share of that variable's typical change.
    ///
    /// A model of this physics has a few hundredths at most, and one of other masses or forces has far more.
    pub fn check_model(&self, model: &Model) -> Result<(String, f64)> {
        let data = self.record_from(RandomStream::TestData, ActionSource::Chance, CHECKED_EPISODES)?;
        let predicted = model.predict(&data, Some(1))?;
        let names = data.signature().state();
        let share = |variable: usize| {
            let apart =
                |first: f64, second: f64| model.dictionary.features.difference(variable, first, second).abs();
            let mut errors = Vec::new();
            let mut changes = Vec::new();
            for (episode, predicted) in data.episodes().iter().zip(&predicted) {
                for row in model.delays() + 1..=episode.steps() {
                    let truth = episode.state(row)[variable];
                    errors.push(apart(predicted[row * names.len() + variable], truth).min(f64::MAX));
                    changes.push(apart(truth, episode.state(row - 1)[variable]));
                }
            }
            // Medians, since a model knows nothing of the steps that strike a limit.
            median(errors)
                .zip(median(changes).filter(|&change| change > 1e-6))
                .map_or(0.0, |(error, change)| error / change)
        };
        let shares = names.iter().cloned().zip((0..names.len()).map(share));
        Ok(shares.max_by(|first, second| first.1.total_cmp(&second.1)).unwrap_or_default())
    }
}
