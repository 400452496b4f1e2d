//! A scene as its file spells it.

use serde::{Deserialize, Serialize};

use super::settings::{AgentSettings, ModelSettings, RecordingSettings};
use crate::envs::description::located::{AsMap, Entries};
use crate::envs::description::{FittedFile, MechanismFile, TaskFile};
use crate::envs::{CartPoleTask, RopeTask};
use crate::rl::PpoSettings;

pub(super) const FORMAT: &str = "scene";
/// Version 2 adds `start_degrees` and `reward_degrees`. Version 3 adds `mechanism`, `fitted`, `parameters`, `task`
/// and `ppo`. Version 4 adds `armature`, `friction`, `Weld`, `forces`, and all that has to do with contact. Each reads as the next without those.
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
    #[serde(default, with = "AsMap", skip_serializing_if = "Vec::is_empty")]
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
