//! Many environments side by side, as every job and a batch see them. They may be entities, or rows of numbers.

use serde::{Deserialize, Serialize};

use super::plan_search::PlanSearch;
use crate::base::{Error, Random, Result};
use crate::koopman::Model;
use crate::koopman::step::kernel::{Kernel, KernelBatch};

/// What came of the last step, for each environment in turn.
#[derive(Default)]
pub(crate) struct Transitions {
    /// An episode that has ended shows its last state.
    pub observations: Vec<f32>,
    pub rewards: Vec<f32>,
    /// Empty unless they are wanted.
    pub hints: Vec<f32>,
    pub terminated: Vec<bool>,
    pub truncated: Vec<bool>,
    /// The model could not be trusted with the step, whoever then took it.
    pub untrusted: Vec<bool>,
    pub successes: Vec<bool>,
    /// The environments whose episodes have ended, and those of them whose step nothing could take.
    pub ended: Vec<usize>,
    pub lost: Vec<usize>,
}

impl Transitions {
    /// `width` is that of an observation.
    pub fn new(count: usize, width: usize, wants_hints: bool) -> Self {
        Self {
            observations: vec![0.0; count * width],
            rewards: vec![0.0; count],
            hints: vec![0.0; if wants_hints { count } else { 0 }],
            terminated: vec![false; count],
            truncated: vec![false; count],
            untrusted: vec![false; count],
            successes: vec![false; count],
            ..Self::default()
        }
    }

    pub fn clear_flags(&mut self) {
        for flags in [&mut self.terminated, &mut self.truncated, &mut self.untrusted, &mut self.successes] {
            flags.fill(false);
        }
        self.ended.clear();
        self.lost.clear();
    }
}

/// What steps the environments: a model, or else a scene's equations, or else the engine.
#[derive(Clone, Debug, Default)]
pub(crate) struct Backing {
    pub model: Option<Model>,
    /// Whether the steps that the model cannot be trusted with go to the equations, or without those to the engine.
    pub falls_back: bool,
    /// With the share of the environments that have MuJoCo's law of contact.
    pub equations: Option<f32>,
}

#[cfg(feature = "rapier")]
impl Backing {
    pub fn on_equations(mujoco_share: Option<f32>) -> Self {
        Self { equations: mujoco_share, ..Self::default() }
    }

    pub fn is_surrogate(&self) -> bool {
        self.model.is_some() || self.equations.is_some()
    }

    /// The same with each law of contact that it has. MuJoCo's is the harder to pass on, and comes first.
    pub fn laws(&self) -> Vec<Self> {
        match self.equations {
            Some(share) if share.fract() > 0.0 => [Some(1.0), Some(0.0)].map(Self::on_equations).into(),
            _ => vec![self.clone()],
        }
    }

    /// The same with Rapier's law everywhere, to be held against Rapier.
    pub fn like_rapier(&self) -> Self {
        Self { equations: self.equations.and(Some(0.0)), ..self.clone() }
    }
}

impl std::fmt::Display for Backing {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.model {
            Some(model) => write!(formatter, "a {} model of {} terms", model.form(), model.terms()),
            None => formatter.write_str(if self.equations.is_some() {
                "the scene's equations"
            } else {
                "the engine"
            }),
        }
    }
}

/// All that an environment's coming steps depend on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Memory {
    pub column: Vec<f32>,
    /// What is set in the place of each draw, or NaN.
    pub pins: Vec<f32>,
    pub steps: u32,
}

/// What a planner keeps from one decision to the next.
pub(crate) struct Foresight {
    /// Without one it looks ahead on a scene's equations.
    pub kernel: Option<Kernel>,
    pub batch: KernelBatch,
    pub search: PlanSearch,
}

#[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "some of this only the jobs ask for"))]
pub(crate) trait VectorEnv: Send + Sync {
    fn set_backing(&mut self, backing: &Backing) -> Result<()>;

    /// Makes so many anew, so that nothing an engine remembers changes what follows. Each must then be restarted.
    fn renew(&mut self, count: usize);

    fn reseed(&mut self, seed: u64);

    /// Starts new episodes in these, and writes their rows of `observations`.
    fn restart(&mut self, environments: &[usize], observations: &mut [f32]) -> Result<()>;

    /// One whose episode has ended may go on being stepped, to no purpose, until it is restarted or retired.
    fn step(&mut self, actions: &[f32], results: &mut Transitions) -> Result<()>;

    /// It is needed no more, until all are renewed.
    fn retire(&mut self, _environment: usize) {}

    /// A benchmark's whole tick: random actions, a step, and new starts.
    #[cfg(feature = "rapier")]
    fn tick_at_random(&mut self, random: &mut Random) -> Result<()>;

    /// From now on those ticks write the pose of every body, whoever steps it.
    #[cfg(feature = "rapier")]
    fn show_bodies(&mut self);

    /// How many the engine stepped last.
    fn on_physics(&mut self) -> usize;

    fn observe(&self, environment: usize, observation: &mut [f32]);

    /// An environment's state, the inputs of its last step, and whatever else a sketch of it needs.
    fn column(&self, environment: usize) -> Vec<f32>;

    /// This and the next are in the task's own units.
    fn state(&self, environment: usize) -> Vec<f32>;

    fn set_state(&mut self, environment: usize, state: &[f32]);

    /// Sets how many steps its episode has taken.
    fn set_steps(&mut self, environment: usize, steps: u32);

    fn memory(&self, environment: usize) -> Memory;

    /// But for its steps.
    fn recall(&mut self, environment: usize, memory: &Memory);

    /// Fails if a planner cannot look ahead on this model.
    fn planning_kernel(&self, model: &Model) -> Result<Kernel>;

    fn improve_plan(
        &self,
        environment: usize,
        plan: &mut Vec<f32>,
        foresight: &mut Foresight,
        random: &mut Random,
    );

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
