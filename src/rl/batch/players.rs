//! What a batch needs of its environments, whether they are entities or a herd.

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result};
use crate::koopman::Model;

/// One entry for each environment, but for the observations. The flags come cleared.
pub(crate) struct StepResults<'a> {
    /// An episode that has ended shows its last state.
    pub observations: &'a mut Vec<f32>,
    pub rewards: &'a mut [f32],
    pub terminated: &'a mut [bool],
    pub truncated: &'a mut [bool],
    pub untrusted: &'a mut [bool],
    /// Each of these two is empty if the task has no such thing.
    #[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "only scenes have them"))]
    pub hints: &'a mut [f32],
    #[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "only scenes have them"))]
    pub successes: &'a mut [bool],
    /// The environments whose episodes have ended.
    pub ended: &'a mut Vec<usize>,
}

/// What steps the environments.
#[derive(Default)]
pub(crate) struct Backing {
    pub model: Option<Model>,
    pub falls_back: bool,
}

/// All that an environment's coming steps depend on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Memory {
    pub column: Vec<f32>,
    /// What is set in the place of each draw, or NaN.
    pub pins: Vec<f32>,
    pub steps: u32,
}

pub(crate) trait Players: Send + Sync {
    /// Makes them anew, so that nothing an engine remembers changes what follows. `changed` is the backing if that
    /// is new. Each must then be restarted.
    fn renew(&mut self, changed: Option<&Backing>) -> Result<()>;

    fn reseed(&mut self, seed: u64);

    /// Starts new episodes in these, and writes their rows of `observations`.
    fn restart(&mut self, environments: &[usize], observations: &mut [f32], width: usize);

    fn observe(&self, environment: usize, observation: &mut [f32]);

    /// An environment's state, and whatever else a sketch of it needs.
    fn column(&self, environment: usize) -> Vec<f32>;

    /// This and the next are in the task's own units.
    fn state(&self, environment: usize) -> Vec<f32> {
        self.column(environment)
    }

    fn set_state(&mut self, environment: usize, state: &[f32]);

    fn memory(&self, environment: usize) -> Memory;

    fn recall(&mut self, environment: usize, memory: &Memory);

    /// An environment whose episode has ended may or may not be stepped.
    fn step(&mut self, actions: &[f32], results: StepResults) -> Result<()>;

    fn on_physics(&mut self) -> usize;

    fn parameter_names(&self) -> Vec<&str> {
        Vec::new()
    }

    fn parameter(&self, name: &str) -> Result<Vec<f32>> {
        Err(no_parameter(name))
    }

    /// With NaN, the coming episodes draw it again.
    fn set_parameter(&mut self, _environment: usize, name: &str, _value: f32) -> Result<()> {
        Err(no_parameter(name))
    }
}

fn no_parameter(name: &str) -> Error {
    Error::Invalid(format!("there is no parameter `{name}`; only a scene that describes its task has any"))
}
