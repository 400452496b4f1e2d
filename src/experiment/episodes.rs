//! Jobs that play a set number of episodes: scoring a policy, and recording.

use bevy::ecs::entity::EntityHashMap;
use bevy::prelude::*;
use serde::Serialize;

use super::arena::{Arena, BuiltIn};
use super::scene::Task;
use super::{Experiment, RandomStream};
use crate::base::{Error, Progress, Result, ensure};
use crate::envs::CartPoleTask;
use crate::koopman::Model;
use crate::prelude::*;
use crate::trajectory::Trajectories;

/// Past this, more environments a tick make a step no cheaper.
const MOST_SIDE_BY_SIDE: usize = 1_024;

/// What chooses the actions.
#[derive(Clone, Copy)]
pub(super) enum ActionSource<'a> {
    Chance,
    Policy(&'a Policy),
    Planner(&'a Model),
}

impl<'a> From<Option<&'a Policy>> for ActionSource<'a> {
    fn from(policy: Option<&'a Policy>) -> Self {
        policy.map_or(Self::Chance, Self::Policy)
    }
}

impl ActionSource<'_> {
    /// The components of each sort of pilot. An arena has the systems of only one.
    fn components() -> (Agent, Planner) {
        default()
    }

    /// A planner's tick is long, so few side by side keep the progress moving.
    fn side_by_side(self, episodes: usize) -> usize {
        episodes.min(if matches!(self, Self::Planner(_)) { 8 } else { MOST_SIDE_BY_SIDE })
    }
}

/// A policy's or a planner's returns over fresh episodes, with no random actions.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The number of episodes.
    pub episodes: usize,
    /// Their mean return.
    pub mean_return: f64,
    /// The lowest return.
    pub min_return: f64,
    /// The highest return.
    pub max_return: f64,
}

impl<E: BuiltIn> Arena<E> {
    /// Gives each player an equal share of the episodes, since taking the first to end would
    /// favour short ones. Returns their returns.
    fn play(&mut self, players: &[Entity], episodes: usize, progress: &Progress) -> Result<Vec<f64>> {
        let share = |(index, &player): (usize, &Entity)| (player, (episodes - index).div_ceil(players.len()));
        let mut left: EntityHashMap<usize> = players.iter().enumerate().map(share).collect();
        let mut returns = Vec::new();
        while returns.len() < episodes {
            self.app.update();
            let ended: Vec<_> =
                self.ended().map(|ended| (ended.entity, ended.episode.total_reward())).collect();
            for (player, total_reward) in ended {
                returns.push(total_reward.into());
                let left = left.entry(player).or_insert(1);
                *left -= 1;
                if *left == 0 {
                    self.app.world_mut().despawn(player);
                }
            }
            progress.reach(returns.len())?;
        }
        Ok(returns)
    }
}

impl Experiment {
    /// Scores a policy on the experiment's backend.
    pub fn evaluate(&self, policy: &Policy, episodes: usize) -> Result<Evaluation> {
        self.scene.check_episodes(episodes)?;
        self.progress.begin("evaluating", episodes)?;
        let mut arena =
            Arena::new(&self.scene, self.scene.agent()?.0.clone(), self.random(RandomStream::Evaluation));
        self.evaluate_in(&mut arena, ActionSource::Policy(policy), episodes, &self.progress)
    }

    /// The arena is left empty, and can be used again.
    pub(super) fn evaluate_in(
        &self,
        arena: &mut Arena<CartPoleTask>,
        source: ActionSource,
        episodes: usize,
        progress: &Progress,
    ) -> Result<Evaluation> {
        arena.add_action_source(&self.scene, source, 0.0)?;
        let players = arena.spawn_on(
            &self.scene,
            self.surrogate.as_ref(),
            source.side_by_side(episodes),
            ActionSource::components(),
        )?;
        let returns = arena.play(&players, episodes, progress)?;
        Ok(Evaluation {
            episodes,
            mean_return: returns.iter().sum::<f64>() / episodes as f64,
            min_return: returns.iter().copied().fold(f64::INFINITY, f64::min),
            max_return: returns.iter().copied().fold(f64::NEG_INFINITY, f64::max),
        })
    }

    /// Records physics. Actions come from `policy`, mixed with the scene's share of random ones,
    /// or are all random without one.
    pub fn record(&self, policy: Option<&Policy>, episodes: usize) -> Result<Trajectories> {
        self.record_from(RandomStream::Recording, &self.scene.task, policy.into(), episodes)
    }

    pub(super) fn record_from(
        &self,
        stream: RandomStream,
        task: &Task,
        source: ActionSource,
        episodes: usize,
    ) -> Result<Trajectories> {
        self.scene.check_episodes(episodes)?;
        self.progress.begin("recording", episodes)?;
        match task {
            Task::CartPole(task) => {
                let mut data = self.record_task(stream, task.clone(), source, episodes)?;
                data.mark_angles(task.needs_whole_circle().then(|| "theta".into()).into_iter().collect());
                Ok(data)
            }
            Task::Rope(task) => {
                ensure!(
                    matches!(source, ActionSource::Chance),
                    "a rope has no actions, so it takes no policy"
                );
                self.record_task(stream, task.clone(), source, episodes)
            }
        }
    }

    fn record_task<E: BuiltIn>(
        &self,
        stream: RandomStream,
        task: E,
        source: ActionSource,
        episodes: usize,
    ) -> Result<Trajectories> {
        let mut arena = Arena::new(&self.scene, task, self.random(stream));
        arena.add_action_source(&self.scene, source, self.scene.recording.exploration)?;
        let players = arena.spawn(source.side_by_side(episodes), (ActionSource::components(), Record));
        arena.play(&players, episodes, &self.progress)?;
        let recorded = arena.app.world_mut().resource_mut::<Recorder<E::Dynamics>>().take();
        recorded.ok_or_else(|| {
            Error::Numerical("physics gave no finite step to record; check the scene's constants".into())
        })
    }
}
