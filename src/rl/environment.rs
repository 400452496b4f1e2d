use std::marker::PhantomData;

use bevy::prelude::*;

use crate::base::Random;
use crate::surrogate::Dynamics;

/// A task set on a system: what an action does, what a state earns, and how an episode starts.
pub trait Environment: Resource {
    /// The component that holds each entity's state.
    type Dynamics: Dynamics + Clone;

    /// How many actions there are.
    fn actions(&self) -> usize;

    /// An episode is truncated after this many steps.
    fn time_limit(&self) -> u32;

    /// Sets the system's input for the coming step.
    fn act(&self, system: &mut Self::Dynamics, action: usize);

    /// Judges the state after a step.
    fn judge(&self, system: &Self::Dynamics) -> Outcome;

    /// Puts the system in a starting state.
    fn reset(&self, system: &mut Self::Dynamics, random: &mut Random);

    /// What the agent learns from, where that is not the reward itself.
    fn learning_signal(&self, outcome: Outcome) -> f32 {
        outcome.reward
    }

    /// What a planner adds up over a plan, for the state after each step. A plan is short, so this should
    /// grow on the way to a distant reward. A plan that terminates earns nothing more.
    fn planning_signal(&self, _system: &Self::Dynamics, outcome: Outcome) -> f32 {
        outcome.reward
    }
}

/// What one step earned.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Added to the episode's return.
    pub reward: f32,
    /// Whether the task has ended, for good or ill.
    pub terminated: bool,
}

impl Outcome {
    /// An outcome with this reward.
    pub fn new(reward: f32, terminated: bool) -> Self {
        Self { reward, terminated }
    }
}

/// How an episode ended.
#[derive(Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The task ended, so nothing more could have been earned.
    Terminated,
    /// Time ran out. The final state keeps its value.
    Truncated,
}

/// Makes an entity play episodes of its kind's [`Environment`]. Inserting it resets the entity.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
pub struct Episode {
    steps: u32,
    total_reward: f32,
}

impl Episode {
    /// The steps taken so far.
    pub fn steps(&self) -> u32 {
        self.steps
    }

    /// The rewards so far.
    pub fn total_reward(&self) -> f32 {
        self.total_reward
    }
}

/// A message written as an episode ends, before its entity is reset.
#[derive(Message, Debug)]
#[non_exhaustive]
pub struct EpisodeEnded<E: Environment> {
    /// The entity that played it.
    pub entity: Entity,
    /// How it ended.
    pub ending: Ending,
    /// Its length and return.
    pub episode: Episode,
    /// The final observation, which the reset overwrites on the entity.
    pub final_state: E::Dynamics,
}

/// Draws the starting states of one environment.
#[derive(Resource)]
pub(super) struct Starts<E>(pub Random, pub PhantomData<E>);

pub(super) fn judge<E: Environment>(
    environment: Res<E>,
    mut players: Query<(Entity, &E::Dynamics, &mut Episode)>,
    mut ended: ResMut<Messages<EpisodeEnded<E>>>,
) {
    let environment = environment.into_inner();
    let limit = environment.time_limit();
    let advance = |system: &E::Dynamics, episode: &mut Episode| {
        let outcome = environment.judge(system);
        episode.steps = episode.steps.wrapping_add(1);
        episode.total_reward += outcome.reward;
        outcome.terminated | (episode.steps >= limit)
    };
    let mut end = |entity: Entity, system: &E::Dynamics, episode: Episode| {
        let ending =
            if environment.judge(system).terminated { Ending::Terminated } else { Ending::Truncated };
        ended.write(EpisodeEnded { entity, ending, episode, final_state: system.clone() });
    };
    let Ok(tables) = players.contiguous_iter_mut() else {
        for (entity, system, mut episode) in &mut players {
            if advance(system, &mut episode) {
                end(entity, system, *episode);
            }
        }
        return;
    };
    for (entities, systems, mut episodes) in tables {
        // Endings are collected as bits: a branch on each entity would often be mispredicted.
        for ((entities, systems), episodes) in
            entities.chunks(64).zip(systems.chunks(64)).zip(episodes.chunks_mut(64))
        {
            let over = systems.iter().zip(episodes.iter_mut()).enumerate();
            let mut over = over.fold(0u64, |bits, (row, (system, episode))| {
                bits | u64::from(advance(system, episode)) << row
            });
            while over != 0 {
                let row = over.trailing_zeros() as usize;
                end(entities[row], &systems[row], episodes[row]);
                over &= over - 1;
            }
        }
    }
}

pub(super) fn reset<E: Environment>(
    environment: Res<E>,
    mut starts: ResMut<Starts<E>>,
    mut ended: MessageReader<EpisodeEnded<E>>,
    mut players: Query<(&mut E::Dynamics, &mut Episode)>,
) {
    for message in ended.read() {
        if let Ok((mut system, mut episode)) = players.get_mut(message.entity) {
            environment.reset(&mut system, &mut starts.0);
            *episode = Episode::default();
        }
    }
}

pub(super) fn start<E: Environment>(
    event: On<Insert, Episode>,
    environment: Res<E>,
    mut starts: ResMut<Starts<E>>,
    mut systems: Query<&mut E::Dynamics>,
) {
    if let Ok(mut system) = systems.get_mut(event.entity) {
        environment.reset(&mut system, &mut starts.0);
    }
}
