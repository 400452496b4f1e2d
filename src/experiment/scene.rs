pub(crate) mod file;
mod ranges;
pub(crate) mod settings;
pub(crate) mod task;

use std::any::Any;
use std::path::Path;
use std::sync::Arc;

use bevy::prelude::{App, Commands, Entity};

use crate::base::{Error, Result, ensure, files, limits};
use crate::envs::rules::Rules;
use crate::envs::{CartPoleTask, GameTask};
use crate::rl::{Policy, PpoSettings, Spaces};
use file::{Description, FORMAT, HerdTask, SceneFile, VERSION};
use settings::{AgentSettings, ModelSettings, ModelTargets, RecordingSettings};
use task::{Learner, PassMark, SceneTask};

const TIME_STEP: f64 = 0.02;

/// A system to simulate, and how to train, record and fit on it. `docs/formats.md` lists the fields.
#[derive(Clone, Debug)]
pub struct Scene {
    pub(crate) time_step: f64,
    /// Those of the cart-pole or the rope.
    pub(crate) substeps: usize,
    pub(crate) count: usize,
    pub(crate) task: Arc<dyn SceneTask>,
    pub(crate) agent: Option<AgentSettings>,
    pub(crate) ppo: Option<PpoSettings>,
    pub(crate) recording: RecordingSettings,
    pub(crate) model: ModelSettings,
}

impl PartialEq for Scene {
    fn eq(&self, other: &Self) -> bool {
        self.to_file() == other.to_file() && (!self.is_of_game() || Arc::ptr_eq(&self.task, &other.task))
    }
}

impl Scene {
    /// Reads a scene file. The path of a fitted model starts at the scene's folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        files::load(path.as_ref(), |text| Self::read(text, files::folder_of(path.as_ref())))
    }

    /// Reads the text of a scene file. The path of a fitted model starts at the working folder.
    pub fn from_ron(text: &str) -> Result<Self> {
        Self::read(text, Path::new(""))
    }

    /// A mechanism of your own game, and a task for it. Nothing is trained until an [`Experiment`](super::Experiment) is.
    ///
    /// `plugin` adds the systems that push the mechanism to a headless app, and Rapier as your game sets it up; without
    /// that, Rapier's defaults hold. `spawn` makes one mechanism, and returns its dynamic bodies. A step is one tick of
    /// `Time<Fixed>`.
    pub fn of_game<Bodies: IntoIterator<Item = Entity>>(
        plugin: impl Fn(&mut App) + Send + Sync + 'static,
        spawn: impl Fn(&mut Commands) -> Bodies + Send + Sync + 'static,
        task: impl GameTask,
    ) -> Result<Self> {
        let time_limit = task.time_limit();
        let pass_mark = task.pass_mark();
        ensure!(time_limit > 0, "`time_limit` must be above 0, and is 0");
        let rules =
            Rules::of_game(plugin, move |commands| spawn(commands).into_iter().collect(), Arc::new(task))?;
        Ok(Self {
            time_step: rules.signature.time_step().unwrap_or(TIME_STEP),
            substeps: 1,
            count: 1,
            task: Arc::new(HerdTask { rules: Arc::new(rules), time_limit, pass_mark, description: None }),
            agent: None,
            ppo: None,
            recording: RecordingSettings::default(),
            model: ModelSettings::default(),
        })
    }

    fn is_of_game(&self) -> bool {
        self.task_as::<HerdTask>().is_some_and(|task| task.description.is_none())
    }

    /// The same scene, whose agent is trained by PPO with these settings.
    pub fn with_ppo(self, settings: PpoSettings) -> Self {
        Self { ppo: Some(settings), ..self }
    }

    fn read(text: &str, folder: &Path) -> Result<Self> {
        let mut file: SceneFile = files::parse_ron(text, FORMAT, VERSION)?;
        let substeps = file.substeps.unwrap_or(1 + usize::from(file.rope.is_some()));
        let mut time_step = file.time_step.unwrap_or(TIME_STEP);
        ranges::check_file(&file, time_step, substeps)?;
        let task: Arc<dyn SceneTask> = match (file.cart_pole.take(), file.rope.take(), file.task.take()) {
            (Some(task), ..) => Arc::new(task),
            (_, Some(task), _) => Arc::new(task),
            (.., task) => {
                let task = task.ok_or_else(|| {
                    Error::Invalid("the scene needs a `task`, with a `reward` and a `time_limit`".into())
                })?;
                let rules = match (&file.mechanism, &file.fitted) {
                    (Some(mechanism), _) => {
                        Rules::of_mechanism(mechanism, &file.parameters, &task, time_step, file.substeps)
                    }
                    (None, Some(fitted)) => {
                        Rules::of_fitted(fitted, &file.parameters, &task, folder, file.time_step)
                    }
                    (None, None) => return Err(Error::Invalid(ranges::ONE_SYSTEM.into())),
                };
                let (rules, warnings) = rules.map_err(|mistake| Error::Invalid(mistake.in_text(text)))?;
                time_step = rules.signature.time_step().unwrap_or(time_step);
                // So that the scene still finds its model when it is saved elsewhere.
                if let Some(fitted) = &mut file.fitted {
                    let path = fitted.model_path(folder);
                    fitted.model.value =
                        std::path::absolute(&path).map_err(|error| Error::io("read", &path, error))?;
                }
                Arc::new(HerdTask {
                    rules: Arc::new(rules),
                    time_limit: task.time_limit.value,
                    pass_mark: task.pass_mark.as_ref().map(|mark| mark.value),
                    description: Some(Description {
                        substeps: file.substeps,
                        warnings: warnings.into_iter().map(|warning| warning.in_text(text)).collect(),
                        parameters: file.parameters,
                        mechanism: file.mechanism,
                        fitted: file.fitted,
                        task,
                    }),
                })
            }
        };
        let SceneFile { count, agent, ppo, recording, model, .. } = file;
        let scene =
            Self { time_step, substeps, count: count.unwrap_or(1), task, agent, ppo, recording, model };
        ranges::check_targets(scene.model_targets())?;
        ensure!(scene.time_limit() > 0, "`time_limit` must be above 0, and is 0");
        scene.check_episodes(scene.recording.episodes).map(|()| scene)
    }

    /// Writes a scene file, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let text = self.to_ron()?;
        files::save(path.as_ref(), |file| file.write_all(text.as_bytes()))
    }

    /// The text of its file.
    pub fn to_ron(&self) -> Result<String> {
        ensure!(!self.is_of_game(), "a game's own task is code, and cannot be saved as a scene file");
        files::text_of(|text| files::write_ron(text, &self.to_file(), 3))
    }

    fn to_file(&self) -> SceneFile {
        let mut file = SceneFile {
            format: Some(FORMAT.into()),
            version: VERSION,
            time_step: Some(self.time_step),
            substeps: Some(self.substeps),
            count: Some(self.count),
            agent: self.agent.clone(),
            ppo: self.ppo.clone(),
            recording: self.recording.clone(),
            model: self.model.clone(),
            ..SceneFile::default()
        };
        self.task.write(&mut file);
        file
    }

    /// The scene's own, or else its task's.
    pub(crate) fn model_targets(&self) -> ModelTargets {
        let usual = self.task.model_targets();
        ModelTargets {
            degree: self.model.degree.unwrap_or(usual.degree),
            tolerance: self.model.tolerance.or(usual.tolerance),
            horizon: self.model.horizon.unwrap_or(usual.horizon),
        }
    }

    /// Its task, if that is a `T`.
    pub(crate) fn task_as<T: SceneTask>(&self) -> Option<&T> {
        (&*self.task as &dyn Any).downcast_ref()
    }

    /// Whether it spells its task out, and so always has an agent.
    pub(crate) fn is_described(&self) -> bool {
        self.task_as::<HerdTask>().is_some()
    }

    /// The file of its fitted model.
    #[cfg(feature = "cli")]
    pub(crate) fn model_file(&self) -> Option<&std::path::PathBuf> {
        Some(&self.task_as::<HerdTask>()?.description.as_ref()?.fitted.as_ref()?.model.value)
    }

    pub(crate) fn is_whole_circle(&self) -> bool {
        self.task_as().is_some_and(CartPoleTask::needs_whole_circle)
    }

    /// The cart-pole's constants and rules, or an error for a scene of another system.
    pub fn cart_pole_task(&self) -> Result<&CartPoleTask> {
        self.task_as().ok_or_else(|| Error::Invalid("this needs a cart-pole scene".into()))
    }

    /// The same scene, with episodes truncated after this many steps.
    pub fn with_time_limit(self, steps: std::num::NonZeroU32) -> Self {
        Self { task: self.task.with_time_limit(steps.get()), ..self }
    }

    /// The steps after which an episode is truncated.
    pub fn time_limit(&self) -> u32 {
        self.task.time_limit()
    }

    /// Whether Rapier steps it, and not a fitted model.
    pub fn has_engine(&self) -> bool {
        self.task.has_engine()
    }

    /// The mean return at which the task counts as learned, if it says.
    pub fn pass_mark(&self) -> Option<f64> {
        self.mark().mean_return
    }

    pub(crate) fn mark(&self) -> PassMark {
        self.task.pass_mark(self.agent.clone().unwrap_or_default().target)
    }

    /// What its agents observe and set, and how often.
    pub fn spaces(&self) -> Spaces {
        let spaces = self.task.spaces();
        if self.is_described() { spaces } else { spaces.every(Some(self.time_step)) }
    }

    pub(crate) fn check_episodes(&self, episodes: usize) -> Result<()> {
        ensure!(episodes > 0, "the number of episodes must be at least 1");
        let steps = (episodes as u64).saturating_mul(self.time_limit().into());
        limits::check("steps (episodes times the time limit)", steps, limits::EPISODE_STEPS)
    }

    pub(crate) fn has_actions(&self) -> bool {
        !self.task.spaces().actuators().is_empty()
    }

    pub(crate) fn check_has_actions(&self) -> Result<()> {
        ensure!(
            self.has_actions(),
            "this scene has no actions, so it has no agent, and takes no policy or planner"
        );
        Ok(())
    }

    /// The learner that goes on from `start`, or the scene's own for a new policy.
    pub(crate) fn learner(&self, start: Option<&Policy>) -> Result<Learner> {
        self.check_has_actions()?;
        let agent = self.agent.clone().unwrap_or_default();
        let is_table = match start {
            Some(policy) => {
                policy.check_fits(&self.task.spaces()).map(|()| policy.layer_sizes().is_none())?
            }
            None => self.ppo.is_none() && self.task.suits_table(&agent),
        };
        Ok(if is_table {
            Learner::QLearning(agent)
        } else {
            Learner::Ppo(self.ppo.clone().unwrap_or_default())
        })
    }
}
