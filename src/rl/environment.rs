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
