use bevy::prelude::*;

use super::spaces::{Actuator, Spaces};
use crate::base::{Random, Result, ensure};
use crate::surrogate::Dynamics;

/// A task set on a system: how an episode starts, what an action does, what is seen, and what a state earns.
///
/// What an episode needs beside the physical state, such as its goal, is kept in further fields of the component.
pub trait Environment: Resource {
    /// The component that holds each entity's state.
    type Dynamics: Dynamics + Clone;

    /// Names the observation and the actuators.
    fn spaces(&self) -> Spaces;

    /// An episode is truncated after this many steps.
    fn time_limit(&self) -> u32;

    /// Puts the system in a starting state.
    fn reset(&self, system: &mut Self::Dynamics, random: &mut Random);

    /// Sets the system's input for the coming step, from one value for each actuator.
    fn act(&self, system: &mut Self::Dynamics, actions: &[f32]);

    /// One number for each observation. By default they are the state.
    #[inline]
    fn observe(&self, system: &Self::Dynamics) -> impl IntoIterator<Item = f32> {
        let state = system.state();
        (0..state.as_ref().len()).map(move |variable| state.as_ref()[variable])
    }

    /// Judges the state after a step.
    fn judge(&self, system: &Self::Dynamics) -> Outcome;

    /// Added to that step's reward for learners and planners, and never to a return. It gives a distant reward a slope.
    fn hint(&self, _system: &Self::Dynamics) -> f32 {
        0.0
    }

    /// The most that a step can earn, if that is above zero. A new Q-table then expects that everywhere, and is led by
    /// this optimism in the hint's place.
    fn max_reward(&self) -> Option<f32> {
        None
    }
}

#[inline(always)]
pub(super) fn write_observation<E: Environment>(environment: &E, system: &E::Dynamics, row: &mut [f32]) {
    environment.observe(system).into_iter().zip(row).for_each(|(value, seen)| *seen = value);
}

/// The environment's spaces, if they name all that it observes of this system.
pub(super) fn checked_spaces<E: Environment>(environment: &E, system: &E::Dynamics) -> Result<Spaces> {
    let spaces = environment.spaces();
    let named = spaces.observations().len();
    let given = environment.observe(system).into_iter().count();
    ensure!(named > 0, "an observation needs at least one variable");
    ensure!(named == given, "`spaces` names {named} observations, and `observe` gives {given}");
    spaces.actuators().iter().try_for_each(Actuator::validate)?;
    Ok(spaces)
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
