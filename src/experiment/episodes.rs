//! Jobs that play a set number of episodes: scoring a policy, and recording.

use super::player::{ActionSource, Player};
use super::results::{Evaluation, Played, Recording, mean_and_deviation};
use super::{Experiment, RandomStream};
use crate::base::Result;
use crate::rl::Policy;
use crate::trajectory::Trajectories;

/// The standard error that is aimed at in the gap between two backends, as a share of the return.
const PRECISION: f64 = 0.012;

impl Experiment {
    /// Scores a policy on the experiment's backend.
    pub fn evaluate(&self, policy: &Policy, episodes: usize) -> Result<Evaluation> {
        let mut evaluation =
            self.play(RandomStream::Evaluation, ActionSource::Policy(policy), episodes)?.evaluation();
        evaluation.warnings.extend(policy.check(&self.scene.spaces())?);
        Ok(evaluation)
    }

    /// What training ended on.
    #[cfg(feature = "cli")]
    pub(crate) fn backing_of(&self, trained: &super::Trained) -> crate::rl::vector_env::Backing {
        if trained.on_equations { self.equations() } else { self.on(trained.model.as_ref()).backing }
    }

    /// Scores what training made on the scene's own physics, in as many episodes as the training is worth. Then come its
    /// scores in the same episodes on the surrogate that it ended on, and with MuJoCo's law, each with that name.
    #[cfg(feature = "cli")]
    pub(crate) fn final_scores(&self, trained: &super::Trained) -> Result<Vec<(&'static str, Evaluation)>> {
        use super::course::SCORED_EPISODES;
        use crate::rl::vector_env::Backing;
        let engine = if self.scene.has_engine() { "Rapier" } else { "the fitted model" };
        let mut backends = vec![(engine, self.on(None))];
        backends.extend(trained.model.as_ref().map(|model| ("the surrogate", self.on(Some(model)))));
        if trained.on_equations {
            backends.push(("the surrogate", self.backed_by(self.equations().like_rapier())));
            let is_soft = self.equations().equations > Some(0.0);
            backends
                .extend(is_soft.then(|| ("MuJoCo's law", self.backed_by(Backing::on_equations(Some(1.0))))));
        }
        let source = ActionSource::Policy(&trained.policy);
        let (names, backends): (Vec<_>, Vec<_>) = backends.into_iter().unzip();
        let mut episodes = [SCORED_EPISODES; 2];
        if let Some(surrogate) = backends.get(1) {
            let length = surrogate.play(RandomStream::TrainingCheck, source, 16)?.mean_length();
            episodes = self.affordable_episodes(trained.steps, length, SCORED_EPISODES);
        }
        let played = Self::play_alike(&backends, RandomStream::Evaluation, source, episodes, &mut 0)?;
        Ok(names.into_iter().zip(played.iter().map(Played::evaluation)).collect())
    }

    /// Plays the same episodes on each backend. Where the same starts end very differently on the first two, as in chaos
    /// or a fall, chance would pass for a fault of the surrogate. So there are then more, up to `most`.
    pub(super) fn play_alike(
        backends: &[Self],
        stream: RandomStream,
        source: ActionSource,
        [usual, most]: [usize; 2],
        engine_steps: &mut u64,
    ) -> Result<Vec<Played>> {
        let mut play_all = |episodes: usize| {
            let played = backends.iter().map(|backend| backend.play(stream, source, episodes));
            played
                .inspect(|played| *engine_steps += played.as_ref().map_or(0, |own| own.engine_steps))
                .collect()
        };
        let played: Result<Vec<Played>> = play_all(usual);
        let Ok([own, other, ..]) = played.as_deref() else { return played };
        let gaps = own.returns.iter().zip(&other.returns).map(|(first, second)| first - second);
        let needed = ((mean_and_deviation(gaps).1 / (PRECISION * own.mean())).powi(2) as usize).min(most);
        if needed > 2 * usual { play_all(needed) } else { played }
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
