use bevy::prelude::*;

use super::environment::{Environment, Outcome};
use super::spaces::Spaces;
use crate::base::Random;
use crate::surrogate::Dynamics;

/// An [`Environment`] with more freedom: continuous actions or several at once, and an observation that need not
/// be the state. Every `Environment` is one.
///
/// What an episode needs beside the physical state, such as its goal, is kept in further fields of the component.
pub trait Task: Resource {
    /// The component that holds each entity's state.
    type System: Dynamics + Clone;

    /// Names the observation and the actuators. They are the same for every entity.
    fn spaces(&self, system: &Self::System) -> Spaces;

    /// An episode is truncated after this many steps.
    fn step_limit(&self) -> u32;

    /// Fills in one number for each observation. By default they are the state.
    #[inline]
    fn write_observation(&self, system: &Self::System, observation: &mut [f32]) {
        let state = system.state();
        // A copy whose length is known when it is compiled needs no call.
        match observation.get_mut(..state.as_ref().len()) {
            Some(seen) => seen.copy_from_slice(state.as_ref()),
            None => observation.copy_from_slice(&state.as_ref()[..observation.len()]),
        }
    }

    /// Sets the system's input for the coming step, from one value for each actuator.
    fn take_actions(&self, system: &mut Self::System, actions: &[f32]);

    /// Judges the state after a step.
    fn outcome(&self, system: &Self::System) -> Outcome;

    /// Puts the system in a starting state.
    fn restart(&self, system: &mut Self::System, random: &mut Random);

    /// A number that grows on the way to a distant reward. A planner adds it up in the reward's place, and
    /// [`Ppo`](super::Ppo) learns from it and the reward together.
    fn guidance(&self, _system: &Self::System, outcome: Outcome) -> f32 {
        outcome.reward
    }
}

impl<E: Environment> Task for E {
    type System = E::Dynamics;

    fn spaces(&self, system: &E::Dynamics) -> Spaces {
        Spaces::observing(system.signature().state()).with_numbered_actions(self.actions())
    }

    #[inline]
    fn step_limit(&self) -> u32 {
        self.time_limit()
    }

    #[inline]
    fn take_actions(&self, system: &mut E::Dynamics, actions: &[f32]) {
        let action = actions.first().copied().unwrap_or_default();
        // The narrow cast is the faster in a planner's loop.
        let fits_a_byte = self.actions() <= 1 << u8::BITS;
        self.act(system, if fits_a_byte { usize::from(action as u8) } else { action as usize });
    }

    #[inline]
    fn outcome(&self, system: &E::Dynamics) -> Outcome {
        self.judge(system)
    }

    #[inline]
    fn restart(&self, system: &mut E::Dynamics, random: &mut Random) {
        self.reset(system, random);
    }

    #[inline]
    fn guidance(&self, system: &E::Dynamics, outcome: Outcome) -> f32 {
        self.planning_signal(system, outcome)
    }
}
