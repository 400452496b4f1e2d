use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result, ensure, files, limits};
use crate::envs::{CartPole, CartPoleTask, RopeTask};
use crate::rl::{Bins, Environment, Policy};
use crate::surrogate::Dynamics;

const FORMAT: &str = "scene";
const VERSION: u32 = 1;
const MOST_SUBSTEPS: u64 = 1_000;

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
        let file = SceneFile {
            format: Some(FORMAT.into()),
            version: VERSION,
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
            Task::CartPole(_) => (5, 2.5e-4, 20),
            Task::Rope(_) => (3, 0.05, 300),
        };
        (
            self.model.degree.unwrap_or(degree),
            self.model.tolerance.unwrap_or(tolerance),
            self.model.horizon.unwrap_or(horizon),
        )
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

    fn validate(&self) -> Result<()> {
        let (degree, tolerance, horizon) = self.model_targets();
        let mut positive = vec![
            ("time_step", self.time_step),
            ("substeps", self.substeps as f64),
            ("count", self.count as f64),
        ];
        positive.extend([("degree", degree as f64), ("tolerance", tolerance), ("horizon", horizon as f64)]);
        positive.extend([
            ("ratio", self.model.ratio.0.min(self.model.ratio.1)),
            ("time_limit", self.time_limit().into()),
        ]);
        let mut shares = vec![
            ("exploration", f64::from(self.recording.exploration)),
            ("ratio", self.model.ratio.0),
            ("ratio", self.model.ratio.1),
        ];
        let mut magnitudes = vec![("ridge", self.model.ridge)];
        let wide = |(name, value): (&'static str, f32)| (name, f64::from(value));
        match &self.task {
            Task::CartPole(task) => {
                let sizes = [
                    ("cart_mass", task.cart_mass),
                    ("pole_mass", task.pole_mass),
                    ("pole_length", task.pole_length),
                ];
                positive.extend(
                    sizes
                        .into_iter()
                        .chain([
                            ("force", task.force),
                            ("track_limit", task.track_limit),
                            ("fall_degrees", task.fall_degrees),
                        ])
                        .map(wide),
                );
                let spreads = <[f32; 4]>::from(task.start_spread).map(|spread| ("start_spread", spread));
                magnitudes.extend(spreads.into_iter().chain([("gravity", task.gravity)]).map(wide));
            }
            Task::Rope(task) => {
                ensure!(self.agent.is_none(), "a rope has no actions, so its scene cannot have an `agent`");
                let sizes = [
                    ("link_length", task.link_length),
                    ("link_mass", task.link_mass),
                    ("gravity", task.gravity),
                ];
                positive.extend(
                    sizes
                        .into_iter()
                        .chain([("gust_interval", task.gust_interval), ("gust_rise", task.gust_rise)])
                        .map(wide),
                );
                magnitudes.extend([("drag", task.drag), ("wind", task.wind)].map(wide));
            }
        }
        if let Some(agent) = &self.agent {
            positive.extend([
                ("environments", agent.environments as f64),
                ("most_steps", agent.most_steps.min(1) as f64),
            ]);
            shares.extend(
                [
                    ("discount", agent.discount),
                    ("exploration", agent.exploration.0),
                    ("exploration", agent.exploration.1),
                ]
                .map(wide),
            );
            shares.push(("target", agent.target));
            limits::check("environments on Rapier", agent.environments, limits::RAPIER_ENVIRONMENTS)?;
            Policy::new(agent.bins.clone(), 2)?.check_fits(CartPole::default().signature().state(), 2)?;
        }
        limits::check("environments on Rapier", self.count, limits::RAPIER_ENVIRONMENTS)?;
        limits::check("substeps", self.substeps, MOST_SUBSTEPS)?;
        // Far outside these, Rapier's f32 arithmetic breaks down.
        for (name, value) in positive {
            ensure!(
                (1e-9..=1e9).contains(&(value as f32)),
                "`{name}` must be above 0 (from 1e-9 to 1e9), and is {}",
                value as f32
            );
        }
        for (name, value) in magnitudes {
            ensure!((0.0..=1e9).contains(&value), "`{name}` must be from 0 to 1e9, and is {}", value as f32);
        }
        for (name, value) in shares {
            ensure!((0.0..=1.0).contains(&value), "`{name}` must be from 0 to 1, and is {}", value as f32);
        }
        ensure!(
            (1e-5..=10.0).contains(&self.time_step),
            "`time_step` must be from 0.00001 to 10 seconds, and is {}",
            self.time_step
        );
        self.check_episodes(self.recording.episodes)
    }
}
