//! A scene as its file spells it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::settings::{AgentSettings, ModelSettings, RecordingSettings};
use crate::envs::description::located::Entries;
use crate::envs::description::{FittedFile, MechanismFile, TaskFile};
use crate::envs::rules::Rules;
use crate::envs::{CartPoleTask, RopeTask};
use crate::rl::PpoSettings;

pub(super) const FORMAT: &str = "scene";
/// Version 2 adds `start_degrees` and `reward_degrees`. Version 3 adds `mechanism`, `fitted`, `parameters`, `task`
/// and `ppo`. Version 4 adds `armature`, `friction` and `Weld`. Each reads as the next without those.
pub(super) const VERSION: u32 = 4;

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Scene", deny_unknown_fields)]
pub(crate) struct SceneFile {
    pub format: Option<String>,
    pub version: u32,
    pub time_step: Option<f64>,
    pub substeps: Option<usize>,
    pub count: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cart_pole: Option<CartPoleTask>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rope: Option<RopeTask>,
    #[serde(default, skip_serializing_if = "Entries::is_empty")]
    pub parameters: Entries,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mechanism: Option<MechanismFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fitted: Option<FittedFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task: Option<TaskFile>,
    pub agent: Option<AgentSettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ppo: Option<PpoSettings>,
    #[serde(default)]
    pub recording: RecordingSettings,
    #[serde(default)]
    pub model: ModelSettings,
}

/// A task whose environments are a herd.
#[derive(Clone, Debug)]
pub(crate) struct HerdTask {
    pub rules: Arc<Rules>,
    pub time_limit: u32,
    pub pass_mark: Option<f64>,
    /// A game's task has none.
    pub description: Option<Description>,
}

/// A task as a scene spells it out.
#[derive(Clone, Debug)]
pub(crate) struct Description {
    pub substeps: Option<usize>,
    /// What is allowed, and most likely not meant.
    pub warnings: Vec<String>,
    pub parameters: Entries,
    pub mechanism: Option<MechanismFile>,
    pub fitted: Option<FittedFile>,
    pub task: TaskFile,
}

impl HerdTask {
    pub fn written(&self) -> Option<&TaskFile> {
        self.description.as_ref().map(|description| &description.task)
    }
}
