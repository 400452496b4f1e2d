mod ranges;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result, ensure, files, limits};
use crate::envs::{CartPoleTask, RopeTask};
use crate::rl::{Bins, Environment};

const FORMAT: &str = "scene";
/// Version 2 adds `start_degrees` and `reward_degrees`. Version 1 reads as a version 2 without them.
const VERSION: u32 = 2;

/// A system to simulate, and how to train, record and fit on it. `docs/formats.md` lists the fields.
#[derive(Clone, Debug, PartialEq)]
pub struct Scene {
    pub(crate) time_step: f64,
    pub(crate) substeps: usize,
    pub(crate) count: usize,
    pub(crate) task: Task,
    pub(crate) agent: Option<AgentSettings>,
    pub(crate) recording: RecordingSettings,
    pub(crate) model: ModelSettings,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Task {
    CartPole(CartPoleTask),
    Rope(RopeTask),
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Scene", deny_unknown_fields)]
struct SceneFile {
    format: Option<String>,
    version: u32,
    time_step: Option<f64>,
    substeps: Option<usize>,
    count: Option<usize>,
    cart_pole: Option<CartPoleTask>,
    rope: Option<RopeTask>,
    agent: Option<AgentSettings>,
    #[serde(default)]
    recording: RecordingSettings,
    #[serde(default)]
    model: ModelSettings,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AgentSettings {
    pub bins: Vec<Bins>,
    pub environments: usize,
    pub discount: f32,
    pub exploration: (f32, f32),
    pub exploration_steps: u64,
    pub target: f64,
    pub most_steps: u64,
}

impl Default for AgentSettings {
    fn default() -> Self {
        let bins = [("x", 2.4, 6), ("theta", 0.21, 12), ("x_dot", 2.0, 6), ("theta_dot", 2.0, 12)];
        Self {
            bins: bins.map(|(name, reach, count)| Bins::new(name, -reach, reach, count)).into(),
            environments: 128,
            discount: 0.99,
            exploration: (0.5, 0.05),
            exploration_steps: 500_000,
            target: 0.998,
            most_steps: 20_000_000,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RecordingSettings {
    pub episodes: usize,
    pub exploration: f32,
}

impl Default for RecordingSettings {
    fn default() -> Self {
        Self { episodes: 200, exploration: 0.3 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ModelSettings {
    pub degree: Option<usize>,
    pub ridge: f64,
    pub ratio: (f64, f64),
    pub tolerance: Option<f64>,
    pub horizon: Option<usize>,
}

impl Default for ModelSettings {
    fn default() -> Self {
        Self { degree: None, ridge: 1e-7, ratio: (0.4, 0.4), tolerance: None, horizon: None }
    }
}

impl Scene {
    /// Reads a scene file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        files::load(path.as_ref(), Self::from_ron)
    }

    /// Reads the text of a scene file.
    pub fn from_ron(text: &str) -> Result<Self> {
        let file: SceneFile = files::parse_ron(text, FORMAT, VERSION)?;
        let task = match (file.cart_pole, file.rope) {
            (Some(task), None) => Task::CartPole(task),
            (None, Some(task)) => Task::Rope(task),
            _ => return Err(Error::Invalid("a scene needs exactly one of `cart_pole` and `rope`".into())),
        };
        let plain = Self::of(task);
        let scene = Self {
            time_step: file.time_step.unwrap_or(plain.time_step),
            substeps: file.substeps.unwrap_or(plain.substeps),
            count: file.count.unwrap_or(plain.count),
            agent: file.agent,
            recording: file.recording,
            model: file.model,
            task: plain.task,
        };
        scene.validate().map(|()| scene)
    }

    /// Writes a scene file, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let (cart_pole, rope) = match self.task.clone() {
            Task::CartPole(task) => (Some(task), None),
            Task::Rope(task) => (None, Some(task)),
        };
        // The oldest version that holds the scene, so that earlier releases read all that they can.
        let needs_newest =
            cart_pole.as_ref().is_some_and(|task| task.start_degrees != 0.0 || task.reward_degrees.is_some());
        let file = SceneFile {
            format: Some(FORMAT.into()),
            version: if needs_newest { VERSION } else { 1 },
            time_step: Some(self.time_step),
            substeps: Some(self.substeps),
            count: Some(self.count),
            cart_pole,
            rope,
            agent: self.agent.clone(),
            recording: self.recording.clone(),
            model: self.model.clone(),
        };
        files::save_ron(path.as_ref(), &file, 3)
    }

    fn of(task: Task) -> Self {
        let substeps = if matches!(task, Task::Rope(_)) { 2 } else { 1 };
        Self {
            time_step: 0.02,
            substeps,
            count: 1,
            task,
            agent: None,
            recording: RecordingSettings::default(),
            model: ModelSettings::default(),
        }
    }

    /// The degree, tolerance and horizon of the model, with the system's own defaults.
    pub(crate) fn model_targets(&self) -> (usize, f64, usize) {
        let (degree, tolerance, horizon) = match self.task {
            Task::CartPole(_) if self.is_whole_circle() => (5, 3e-3, 20),
            Task::CartPole(_) => (5, 2.5e-4, 20),
            Task::Rope(_) => (3, 0.05, 300),
        };
        (
            self.model.degree.unwrap_or(degree),
            self.model.tolerance.unwrap_or(tolerance),
            self.model.horizon.unwrap_or(horizon),
        )
    }

    pub(crate) fn is_whole_circle(&self) -> bool {
        matches!(&self.task, Task::CartPole(task) if task.needs_whole_circle())
    }

    /// The cart-pole's constants and rules, or an error for a scene of another system.
    pub fn cart_pole_task(&self) -> Result<&CartPoleTask> {
        match &self.task {
            Task::CartPole(task) => Ok(task),
            Task::Rope(_) => {
                Err(Error::Invalid("this needs a cart-pole scene; a rope has no actions".into()))
            }
        }
    }

    /// The same scene, with episodes truncated after this many steps.
    pub fn with_time_limit(mut self, steps: std::num::NonZeroU32) -> Self {
        match &mut self.task {
            Task::CartPole(task) => task.time_limit = steps.get(),
            Task::Rope(task) => task.time_limit = steps.get(),
        }
        self
    }

    pub(crate) fn time_limit(&self) -> u32 {
        match &self.task {
            Task::CartPole(task) => task.time_limit(),
            Task::Rope(task) => task.time_limit(),
        }
    }

    pub(crate) fn check_episodes(&self, episodes: usize) -> Result<()> {
        ensure!(episodes > 0, "the number of episodes must be at least 1");
        let steps = (episodes as u64).saturating_mul(self.time_limit().into());
        limits::check("steps (episodes times the time limit)", steps, limits::EPISODE_STEPS)
    }

    /// The task and the settings of a scene with an agent.
    pub(crate) fn agent(&self) -> Result<(&CartPoleTask, &AgentSettings)> {
        match (&self.task, &self.agent) {
            (Task::CartPole(task), Some(agent)) => Ok((task, agent)),
            _ => Err(Error::Invalid(
                "this scene has no agent; a cart-pole scene gets one from `agent: ()`".into(),
            )),
        }
    }
}
