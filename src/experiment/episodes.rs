//! Jobs that play a set number of episodes: scoring a policy, and recording.

use super::player::{ActionSource, Player};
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
        const MAX_STEPS: usize = 200_000;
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
        let affordable = needed.min(MAX_STEPS / steps_each).min(20 * episodes);
        if self.scene.described().is_some() && affordable > episodes {
            played = play(affordable.next_multiple_of(episodes))?;
        }
        Ok(played.map(|played| played.evaluation()))
    }

    /// A stream gives the same starts on either backend.
    pub(super) fn play(&self, stream: RandomStream, source: ActionSource, episodes: usize) -> Result<Played> {
        self.begin_episodes("evaluating", source, episodes)?;
        Player::new(self, self.random(stream))?.play(source, episodes, &self.progress)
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
        let mut player = Player::new(&self.on(None), self.random(stream))?;
        player.exploration = self.scene.recording.exploration;
        player.hand_to(source)?;
        let mut recording = Recording { data: Trajectories::new(self.scene.signature())?, cut: 0 };
        while let left @ 1.. = episodes - recording.data.episodes().len() {
            player.begin(source.side_by_side(left))?;
            self.record_round(&mut player, &mut recording)?;
        }
        if let Some(task) = self.scene.described() {
            recording.data.layout = task.rules.layout();
        } else if self.scene.is_whole_circle() {
            recording.data.mark_angles(vec!["theta".into()]);
        }
        if recording.data.pairs() > 0 { Ok(recording) } else { Err(player.no_trusted_step()) }
    }

    /// Adds each of the episodes that have begun, as it ends.
    fn record_round(&self, player: &mut Player, Recording { data, cut }: &mut Recording) -> Result<()> {
        let width = data.signature().state().len();
        let inputs = width..width + data.signature().input_columns().len();
        let widened = |values: &[f32]| values.iter().map(|&value| f64::from(value)).collect::<Vec<_>>();
        let start =
            |&environment: &usize| (widened(&player.environments.column(environment)[..width]), Vec::new());
        let mut open: Vec<(Vec<f64>, Vec<f64>)> = player.playing.iter().map(start).collect();
        while player.step()? {
            for &environment in &player.playing {
                let (states, applied) = &mut open[environment];
                let column = player.environments.column(environment);
                let has_ended = player.last.terminated[environment] | player.last.truncated[environment];
                let is_lost = (has_ended && player.last.lost.contains(&environment))
                    || !column[..width].iter().all(|value| value.is_finite());
                if !is_lost {
                    states.extend(column[..width].iter().map(|&value| f64::from(value)));
                    applied.extend(column[inputs.clone()].iter().map(|&value| f64::from(value)));
                }
                if has_ended {
                    *cut += usize::from(is_lost);
                    data.push(std::mem::take(states), std::mem::take(applied))?;
                }
            }
            self.progress.reach(data.episodes().len())?;
        }
        Ok(())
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
