//! Counts, ends and restarts episodes. The reflected paths are those that saved scenes hold.

use std::marker::PhantomData;

use bevy::prelude::*;

use super::environment::Environment;
use crate::base::Random;
use crate::surrogate::Strays;

/// How an episode ended.
#[derive(Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[type_path = "bevy_koopman::rl::environment"]
#[non_exhaustive]
pub enum Ending {
    /// The task ended, so nothing more could have been earned.
    Terminated,
    /// Time ran out, or the model diverged. The final state keeps its value.
    Truncated,
}

/// Makes an entity play episodes of its kind's [`Environment`]. Inserting it resets the entity.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_koopman::rl::environment"]
pub struct Episode {
    pub(super) steps: u32,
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

/// Truncates the episodes in which a model has diverged, unless they have just ended.
pub(super) fn cut_short<E: Environment>(
    environment: Res<E>,
    strays: Res<Strays<E::Dynamics>>,
    players: Query<(&E::Dynamics, &Episode)>,
    mut ended: ResMut<Messages<EpisodeEnded<E>>>,
) {
    for &entity in &strays.lost {
        if let Ok((system, &episode)) = players.get(entity)
            && episode.steps < environment.time_limit()
            && !environment.judge(system).terminated
        {
            ended.write(EpisodeEnded {
                entity,
                ending: Ending::Truncated,
                episode,
                final_state: system.clone(),
            });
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
