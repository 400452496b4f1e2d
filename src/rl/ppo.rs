//! PPO in the ECS: one network that all of a task's agents share.

mod adam;
pub(crate) mod learner;
mod odds;
mod settings;

use std::marker::PhantomData;

use bevy::ecs::entity::EntityHashMap;
use bevy::prelude::*;

use super::clock::Clock;
use super::environment::{Environment, checked_spaces, write_observation};
use super::episode::Episode;
use super::policy::Policy;
use super::policy::network::Scratch;
use super::q_learning::Agent;
use super::spaces::Spaces;
use crate::base::{Error, Random};
use learner::{Consequence, PpoLearner, Trail};
pub use settings::PpoSettings;

/// The network that all agents of task `T` share, and how it learns. It takes continuous and discrete actions.
///
/// It learns best from some dozens of entities. A tick in which it updates takes a millisecond or two longer.
#[derive(Resource)]
pub struct Ppo<T> {
    start: Option<Policy>,
    /// `None` if it only plays.
    settings: Option<PpoSettings>,
    random: Random,
    /// Known once an agent has been seen.
    readiness: Option<Result<Spaces, Error>>,
    learner: Option<PpoLearner>,
    deciders: Vec<Entity>,
    trails: EntityHashMap<Trail>,
    observations: Vec<f32>,
    actions: Vec<f32>,
    scratch: Scratch,
    task: PhantomData<T>,
}

impl<T> Ppo<T> {
    /// Trains a new policy.
    pub fn training(settings: PpoSettings) -> Self {
        Self {
            start: None,
            settings: Some(settings),
            random: Random::new(0),
            readiness: None,
            learner: None,
            deciders: Vec::new(),
            trails: default(),
            observations: Vec::new(),
            actions: Vec::new(),
            scratch: default(),
            task: PhantomData,
        }
    }

    /// Trains `policy` further.
    pub fn resuming(policy: Policy, settings: PpoSettings) -> Self {
        Self { start: Some(policy), ..Self::training(settings) }
    }

    /// Follows `policy` with no noise, and leaves it unchanged.
    pub fn playing(policy: Policy) -> Self {
        Self { settings: None, ..Self::resuming(policy, default()) }
    }

    /// Seeds a new network, and the noise.
    pub fn seed(self, seed: u64) -> Self {
        Self { random: Random::new(seed), ..self }
    }

    /// A copy of the policy as it is now. A new one exists once an agent has acted.
    pub fn policy(&self) -> Option<Policy> {
        self.learner.as_ref().map(PpoLearner::policy).or_else(|| self.start.clone())
    }

    /// Why the agents do nothing, if the policy or the settings do not fit the task.
    pub fn error(&self) -> Option<&Error> {
        self.readiness.as_ref()?.as_ref().err()
    }

    fn get_ready(&mut self, spaces: Spaces) -> Result<Spaces, Error> {
        if let Some(policy) = &self.start {
            policy.check(&spaces)?.iter().for_each(|difference| warn!("{difference}"));
        }
        if let Some(settings) = &self.settings {
            self.learner =
                Some(PpoLearner::new(spaces.clone(), self.start.as_ref(), settings, self.random.clone())?);
        }
        Ok(spaces)
    }
}

pub(super) fn decide<T: Environment>(
    task: Res<T>,
    If(ppo): If<ResMut<Ppo<T>>>,
    mut agents: Query<(Entity, &mut T::Dynamics), With<Agent>>,
    clock: Clock,
) {
    let ppo = ppo.into_inner();
    if ppo.readiness.is_none()
        && let Some((_, system)) = agents.iter().next()
    {
        let readiness = checked_spaces(&*task, system)
            .and_then(|spaces| ppo.get_ready(spaces.every(clock.time_step(system))));
        ppo.readiness = Some(readiness.inspect_err(|error| error!("the agents do nothing: {error}")));
    }
    let Some(Ok(spaces)) = &ppo.readiness else { return };
    ppo.deciders.clear();
    ppo.observations.clear();
    for (entity, system) in &agents {
        let first = ppo.observations.len();
        ppo.observations.resize(first + spaces.observations().len(), 0.0);
        write_observation(&*task, system, &mut ppo.observations[first..]);
        ppo.deciders.push(entity);
    }
    match (&mut ppo.learner, &ppo.start) {
        (Some(learner), _) => learner.decide(&ppo.observations, &mut ppo.actions),
        (None, Some(policy)) => policy.act_with(&ppo.observations, &mut ppo.actions, &mut ppo.scratch),
        (None, None) => return,
    }
    for ((_, mut system), actions) in agents.iter_mut().zip(ppo.actions.chunks(spaces.actuators().len())) {
        if actions.iter().all(|action| action.is_finite()) {
            task.act(&mut system, actions);
        }
    }
}

/// Runs before the reset, so the state is the step's own result.
pub(super) fn learn<T: Environment>(
    task: Res<T>,
    If(ppo): If<ResMut<Ppo<T>>>,
    agents: Query<(&T::Dynamics, &Episode), With<Agent>>,
) {
    let ppo = ppo.into_inner();
    let Some(learner) = &mut ppo.learner else { return };
    ppo.observations.resize(learner.spaces().observations().len(), 0.0);
    for (decision, entity) in ppo.deciders.drain(..).enumerate() {
        let Ok((system, episode)) = agents.get(entity) else { continue };
        let trail = ppo.trails.entry(entity).or_default();
        let outcome = task.judge(system);
        if episode.steps() <= 1 {
            *trail = Trail::default();
        }
        write_observation(&*task, system, &mut ppo.observations);
        let signal = outcome.reward + task.hint(system);
        learner.credit(
            decision,
            trail,
            Consequence { signal, reached: &ppo.observations, is_terminal: outcome.terminated },
        );
    }
    if ppo.trails.len() > 2 * agents.count() {
        ppo.trails.retain(|&entity, _| agents.contains(entity));
    }
    learner.update_if_due();
}
