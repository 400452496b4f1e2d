mod environments;
mod file;
mod ranges;
pub(crate) mod settings;
pub(crate) mod task;

use std::path::Path;
use std::sync::Arc;

use bevy::prelude::{App, Commands, Entity};

use crate::base::{Error, Result, ensure, files, limits};
use crate::envs::rules::{Family, Rules};
use crate::envs::{CartPole, CartPoleTask, GameTask, Rope};
use crate::rl::{Environment, Policy, PpoSettings, Spaces};
use crate::surrogate::Dynamics;
use crate::trajectory::Signature;
use file::{FORMAT, SceneFile, VERSION};
use settings::{AgentSettings, Algorithm, ModelSettings, ModelTargets, RecordingSettings};
use task::{DescribedTask, PassMark, Task, TaskText};

const TIME_STEP: f64 = 0.02;

/// A system to simulate, and how to train, record and fit on it. `docs/formats.md` lists the fields.
#[derive(Clone, Debug)]
pub struct Scene {
    pub(crate) time_step: f64,
    /// Those of the cart-pole or the rope.
    pub(crate) substeps: usize,
    pub(crate) count: usize,
    pub(crate) task: Task,
    pub(crate) agent: Option<AgentSettings>,
    pub(crate) ppo: Option<PpoSettings>,
    pub(crate) recording: RecordingSettings,
    pub(crate) model: ModelSettings,
}

impl PartialEq for Scene {
    fn eq(&self, other: &Self) -> bool {
        let code = |scene: &Self| scene.of_a_game().map(|task| (Arc::as_ptr(&task.rules), task.time_limit));
        self.to_file() == other.to_file() && code(self) == code(other)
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
            task: Task::Described(DescribedTask {
                rules: Arc::new(rules),
                time_limit,
                pass_mark,
                text: None,
            }),
            agent: None,
            ppo: None,
            recording: RecordingSettings::default(),
            model: ModelSettings::default(),
        })
    }

    fn of_a_game(&self) -> Option<&DescribedTask> {
        self.described().filter(|task| task.text.is_none())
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
        let task = match (file.cart_pole.take(), file.rope.take(), file.task.take()) {
            (Some(task), ..) => Task::CartPole(task),
            (_, Some(task), _) => Task::Rope(task),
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
                Task::Described(DescribedTask {
                    rules: Arc::new(rules),
                    time_limit: task.time_limit.value,
                    pass_mark: task.pass_mark.as_ref().map(|mark| mark.value),
                    text: Some(Arc::new(TaskText {
                        substeps: file.substeps,
                        warnings: warnings.into_iter().map(|warning| warning.in_text(text)).collect(),
                        parameters: file.parameters,
                        mechanism: file.mechanism,
                        fitted: file.fitted,
                        task,
                    })),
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
        ensure!(self.of_a_game().is_none(), "a game's own task is code, and cannot be saved as a scene file");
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
        match &self.task {
            Task::CartPole(task) => file.cart_pole = Some(task.clone()),
            Task::Rope(task) => file.rope = Some(task.clone()),
            Task::Described(DescribedTask { text: None, .. }) => {}
            Task::Described(DescribedTask { text: Some(text), time_limit, .. }) => {
                let TaskText { substeps, parameters, mechanism, fitted, mut task, .. } =
                    TaskText::clone(text);
                task.time_limit.value = *time_limit;
                let time_step = self.signature().time_step();
                file = SceneFile {
                    time_step,
                    substeps,
                    parameters,
                    mechanism,
                    fitted,
                    task: Some(task),
                    ..file
                };
            }
        }
        file
    }

    /// The scene's own, or else its task's.
    pub(crate) fn model_targets(&self) -> ModelTargets {
        let usual = match self.task {
            Task::CartPole(_) if self.is_whole_circle() => {
                ModelTargets { degree: 5, tolerance: Some(3e-3), horizon: 20 }
            }
            Task::CartPole(_) => ModelTargets { degree: 5, tolerance: Some(2.5e-4), horizon: 20 },
            Task::Rope(_) => ModelTargets { degree: 3, tolerance: Some(0.05), horizon: 300 },
            Task::Described(_) => ModelTargets { degree: 1, tolerance: None, horizon: 20 },
        };
        ModelTargets {
            degree: self.model.degree.unwrap_or(usual.degree),
            tolerance: self.model.tolerance.or(usual.tolerance),
            horizon: self.model.horizon.unwrap_or(usual.horizon),
        }
    }

    pub(crate) fn described(&self) -> Option<&DescribedTask> {
        if let Task::Described(task) = &self.task { Some(task) } else { None }
    }

    pub(crate) fn family(&self) -> Option<&Family> {
        self.described()?.rules.family()
    }

    /// The file of its fitted model.
    #[cfg(feature = "cli")]
    pub(crate) fn model_file(&self) -> Option<&std::path::PathBuf> {
        Some(&self.described()?.text.as_ref()?.fitted.as_ref()?.model.value)
    }

    pub(crate) fn is_whole_circle(&self) -> bool {
        self.cart_pole_task().is_ok_and(CartPoleTask::needs_whole_circle)
    }

    /// The cart-pole's constants and rules, or an error for a scene of another system.
    pub fn cart_pole_task(&self) -> Result<&CartPoleTask> {
        match &self.task {
            Task::CartPole(task) => Ok(task),
            _ => Err(Error::Invalid("this needs a cart-pole scene".into())),
        }
    }

    /// The same scene, with episodes truncated after this many steps.
    pub fn with_time_limit(mut self, steps: std::num::NonZeroU32) -> Self {
        match &mut self.task {
            Task::CartPole(task) => task.time_limit = steps.get(),
            Task::Rope(task) => task.time_limit = steps.get(),
            Task::Described(task) => task.time_limit = steps.get(),
        }
        self
    }

    /// The steps after which an episode is truncated.
    pub fn time_limit(&self) -> u32 {
        match &self.task {
            Task::CartPole(task) => task.time_limit,
            Task::Rope(task) => task.time_limit,
            Task::Described(task) => task.time_limit,
        }
    }

    /// Whether Rapier steps it, and not a fitted model.
    pub fn has_engine(&self) -> bool {
        self.described().is_none_or(|task| task.rules.family().is_some())
    }

    pub(crate) fn has_success(&self) -> bool {
        self.described().and_then(DescribedTask::written).is_some_and(|task| task.success.is_some())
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
        match &self.task {
            Task::CartPole(task) => task.spaces().every(Some(self.time_step)),
            Task::Rope(task) => task.spaces().every(Some(self.time_step)),
            Task::Described(task) => task.rules.spaces.clone(),
        }
    }

    pub(crate) fn signature(&self) -> Signature {
        match &self.task {
            Task::CartPole(_) => CartPole::default().signature().with_time_step(self.time_step),
            Task::Rope(_) => Rope::default().signature().with_time_step(self.time_step),
            Task::Described(task) => task.rules.signature.clone(),
        }
    }

    pub(crate) fn check_episodes(&self, episodes: usize) -> Result<()> {
        ensure!(episodes > 0, "the number of episodes must be at least 1");
        let steps = (episodes as u64).saturating_mul(self.time_limit().into());
        limits::check("steps (episodes times the time limit)", steps, limits::EPISODE_STEPS)
    }

    pub(crate) fn has_actions(&self) -> bool {
        !self.spaces().actuators().is_empty()
    }

    pub(crate) fn check_has_actions(&self) -> Result<()> {
        ensure!(
            self.has_actions(),
            "this scene has no actions, so it has no agent, and takes no policy or planner"
        );
        Ok(())
    }

    /// The learner that goes on from `start`, or the scene's own for a new policy.
    pub(crate) fn algorithm(&self, start: Option<&Policy>) -> Result<Algorithm> {
        self.check_has_actions()?;
        let agent = self.agent.clone().unwrap_or_default();
        // The usual bins reach 12°, and see nothing of a pole that hangs. Bins of the scene's own are trusted to.
        let suits_table = |task: &CartPoleTask| {
            task.start_degrees.abs() <= CartPoleTask::default().fall_degrees
                || agent.bins != AgentSettings::default().bins
        };
        let is_table = match start {
            Some(policy) => policy.check_fits(&self.spaces()).map(|()| policy.layer_sizes().is_none())?,
            None => self.ppo.is_none() && self.cart_pole_task().is_ok_and(suits_table),
        };
        Ok(if is_table {
            Algorithm::QLearning(agent)
        } else {
            Algorithm::Ppo(self.ppo.clone().unwrap_or_default())
        })
    }
}
