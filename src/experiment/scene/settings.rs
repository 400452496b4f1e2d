//! How a scene wants to be trained, recorded and fitted.

use serde::{Deserialize, Serialize};

use crate::rl::{Bins, PpoSettings};

pub(crate) enum Algorithm {
    QLearning(AgentSettings),
    Ppo(PpoSettings),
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

/// What a pruned model is made of, and must meet.
#[derive(Clone, Copy)]
pub(crate) struct ModelTargets {
    pub degree: usize,
    /// A baked model has checks of its own instead.
    pub tolerance: Option<f64>,
    pub horizon: usize,
}
