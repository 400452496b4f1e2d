//! The sorts of task that a scene can have.

use std::sync::Arc;

use crate::envs::description::located::Entries;
use crate::envs::description::{FittedFile, MechanismFile, TaskFile};
use crate::envs::rules::Rules;
use crate::envs::{CartPoleTask, RopeTask};

#[derive(Clone, Debug)]
pub(crate) enum Task {
    CartPole(CartPoleTask),
    Rope(RopeTask),
    Described(DescribedTask),
}

/// A task that a scene file spells out, or a game's.
#[derive(Clone, Debug)]
pub(crate) struct DescribedTask {
    pub rules: Arc<Rules>,
    pub time_limit: u32,
    pub pass_mark: Option<f64>,
    /// A game's task has none.
    pub text: Option<Arc<TaskText>>,
}

/// A task as its file has it.
#[derive(Clone, Debug)]
pub(crate) struct TaskText {
    pub substeps: Option<usize>,
    /// What is allowed, and most likely not meant.
    pub warnings: Vec<String>,
    pub parameters: Entries,
    pub mechanism: Option<MechanismFile>,
    pub fitted: Option<FittedFile>,
    pub task: TaskFile,
}

impl DescribedTask {
    pub fn written(&self) -> Option<&TaskFile> {
        self.text.as_ref().map(|text| &text.task)
    }
}

/// What a policy must reach.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassMark {
    pub mean_return: Option<f64>,
    pub success_rate: Option<f64>,
}

impl Task {
    /// `share` is that of the best possible return, for a task that knows it.
    pub fn pass_mark(&self, share: f64) -> PassMark {
        match self {
            Self::CartPole(task) => {
                let can_be_perfect = task.start_degrees.abs() <= task.reward_degrees.unwrap_or(f32::INFINITY);
                PassMark {
                    mean_return: can_be_perfect.then(|| share * f64::from(task.time_limit)),
                    success_rate: None,
                }
            }
            Self::Rope(_) => PassMark::default(),
            Self::Described(task) => PassMark {
                mean_return: task.pass_mark,
                success_rate: task.written().and_then(|task| task.pass_rate.as_ref()).map(|rate| rate.value),
            },
        }
    }
}
