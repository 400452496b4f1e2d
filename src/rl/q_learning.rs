use std::marker::PhantomData;

use bevy::prelude::*;

use super::clock::Clock;
use super::environment::{Environment, checked_spaces};
use super::episode::Episode;
use super::policy::Policy;
use super::spaces::Spaces;
use crate::base::{Error, Random};

/// Step sizes fall as 1/√visits, down to this.
const SMALLEST_STEP_SIZE: f32 = 0.01;

/// Lets the environment's [`QLearning`] or [`Ppo`](super::Ppo) choose this entity's actions, and learn from them.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[require(Episode)]
pub struct Agent {
    /// The table entry of the step under way.
    entry: Option<u32>,
}

/// The policy that all agents of environment `E` share, and how it explores and learns.
#[derive(Resource)]
pub struct QLearning<E> {
    policy: Policy,
    learning: bool,
    discount: f32,
    exploration: (f32, f32),
    exploration_steps: u64,
    random: Random,
    /// Whether the policy fits the environment, once an agent has been seen.
    fits: Option<Result<(), Error>>,
    environment: PhantomData<E>,
}

impl<E> QLearning<E> {
    /// Trains `policy` further, with a discount of 0.99, and random actions that fall from 50 % to
    /// 5 % over its first 500,000 steps.
    pub fn training(policy: Policy) -> Self {
        let random = Random::new(0);
        Self {
            policy,
            learning: true,
            discount: 0.99,
            exploration: (0.5, 0.05),
            exploration_steps: 500_000,
            random,
            fits: None,
            environment: PhantomData,
        }
    }

    /// Follows `policy` with no random actions, and leaves it unchanged.
    pub fn playing(policy: Policy) -> Self {
        Self { learning: false, ..Self::training(policy) }.exploration(0.0, 0.0, 0)
    }

    /// Sets γ, the weight of the next state's value, from 0 to 1.
    pub fn discount(mut self, discount: f32) -> Self {
        self.discount = discount.clamp(0.0, 1.0);
        self
    }

    /// Sets the share of random actions, which falls from `first` to `last` over the policy's
    /// first `steps` steps of training.
    pub fn exploration(mut self, first: f32, last: f32, steps: u64) -> Self {
        (self.exploration, self.exploration_steps) = ((first, last), steps);
        self
    }

    /// Seeds the random actions.
    pub fn seed(mut self, seed: u64) -> Self {
        self.random = Random::new(seed);
        self
    }

    /// The policy as it is now.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Why the agents do nothing, if the policy does not fit the environment.
    pub fn error(&self) -> Option<&Error> {
        self.fits.as_ref()?.as_ref().err()
    }

    fn get_ready(&mut self, spaces: Spaces) -> Result<(), Error> {
        let differences = self.policy.check(&spaces);
        let Some(table) = self.policy.table_mut() else {
            return Err(Error::Mismatch("the policy is a network; play it with Ppo or a Pilot".into()));
        };
        differences?.iter().for_each(|difference| warn!("{difference}"));
        if self.learning {
            table.set_time_step(spaces.time_step());
        }
        Ok(())
    }

    fn exploration_now(&self) -> f32 {
        let (first, last) = self.exploration;
        let done = (self.policy.steps_trained() as f32 + 1.0) / (self.exploration_steps as f32 + 1.0);
        first + (last - first) * done.min(1.0)
    }
}

pub(super) fn decide<E: Environment>(
    environment: Res<E>,
    If(learner): If<ResMut<QLearning<E>>>,
    mut agents: Query<(&mut E::Dynamics, &mut Agent)>,
    clock: Clock,
) {
    let (environment, learner) = (environment.into_inner(), learner.into_inner());
    if learner.fits.is_none() {
        let check = agents.iter().next().map(|(system, _)| {
            learner.get_ready(checked_spaces(environment, system)?.every(clock.time_step(system)))
        });
        learner.fits = check.map(|check| check.inspect_err(|error| error!("the agents do nothing: {error}")));
    }
    let Some(policy) = learner.policy.table().filter(|_| matches!(learner.fits, Some(Ok(())))) else {
        return;
    };
    let (exploration, actions, mut random) =
        (learner.exploration_now(), policy.table.actions, learner.random.clone());
    agents.iter_mut().for_each(|(mut system, mut agent)| {
        let cell = policy.cell(environment.observe(&system));
        let mut action = policy.best(cell).0;
        if exploration > 0.0 {
            action =
                std::hint::select_unpredictable(random.chance(exploration), random.below(actions), action);
        }
        agent.bypass_change_detection().entry = Some((cell * actions + action) as u32);
        environment.act(&mut system, &[action as i32 as f32]);
    });
    learner.random = random;
}

/// Runs before the reset, so the state is the step's own result.
pub(super) fn learn<E: Environment>(
    environment: Res<E>,
    If(learner): If<ResMut<QLearning<E>>>,
    mut agents: Query<(&E::Dynamics, &mut Agent)>,
) {
    let (environment, learner) = (environment.into_inner(), learner.into_inner());
    let Some(policy) = learner.policy.table_mut().filter(|_| learner.learning) else { return };
    let max_reward = environment.max_reward().filter(|&most| most > 0.0);
    agents.iter_mut().for_each(|(system, mut agent)| {
        let entry = agent.bypass_change_detection().entry.take().map(|entry| entry as usize);
        let Some(entry) = entry.filter(|&entry| entry < policy.table.values.len()) else { return };
        let outcome = environment.judge(system);
        let signal = match max_reward {
            None => outcome.reward + environment.hint(system),
            // What is missed, as a share of the best possible return. A termination misses all that was to come.
            Some(most) => {
                (1.0 - learner.discount) * (outcome.reward / most - 1.0)
                    - learner.discount * f32::from(outcome.terminated)
            }
        };
        // Truncation is not the task's doing, so only termination cuts off the future.
        let future = std::hint::select_unpredictable(
            outcome.terminated,
            0.0,
            policy.best(policy.cell(environment.observe(system))).1,
        );
        let table = &mut policy.table;
        let visits = table.visits[entry].saturating_add(1);
        let step_size = (visits as f32).sqrt().recip().max(SMALLEST_STEP_SIZE);
        let value =
            table.values[entry] + step_size * (signal + learner.discount * future - table.values[entry]);
        if value.is_finite() {
            (table.values[entry], table.visits[entry]) = (value, visits);
            table.steps_trained = table.steps_trained.saturating_add(1);
        }
    });
}
