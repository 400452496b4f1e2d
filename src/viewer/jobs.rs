//! The pipeline, live: each job runs in the background, and hands back a new set of results.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bevy::prelude::*;

use super::game::Game;
use super::runner::Runner;
use crate::base::{Error, Progress, Result};
use crate::envs::CartPoleTask;
use crate::experiment::planner::PlannerBench;
use crate::experiment::scene::task::Task;
use crate::experiment::timing::{model_alone, race};
use crate::experiment::training::Event;
use crate::experiment::{Experiment, Scene, built_in};
use crate::koopman::compress::heat_map::HeatMap;
use crate::koopman::{ClusteredStep, Form, Hierarchy, Linkage, Model};
use crate::prelude::*;
use crate::trajectory::Trajectories;

/// The steps over which the shown error is measured.
pub const HORIZON: usize = 20;
/// Where the game saves, unless it is told otherwise.
pub const FOLDER: &str = "koopman_game";

#[derive(Clone, Debug, PartialEq)]
pub enum Job {
    Train,
    Record,
    Fit,
    /// Train, record and fit, for a scene that nothing built in fits.
    Everything,
    Save(PathBuf),
    Load(PathBuf),
    /// Only brings the chosen model up to date.
    Choose,
    LearnRopes,
    /// The carts' model for a player, who may swing the pole all the way round.
    LearnCircle,
    LearnSwing,
    TimePlanner,
}

impl Job {
    fn scene(&self, game: &Game) -> Scene {
        match self {
            Self::LearnRopes => game.ropes.clone(),
            Self::LearnSwing | Self::TimePlanner => game.swing.clone(),
            Self::LearnCircle => Scene {
                task: Task::CartPole(game.cart_task.whole_circle()),
                model: default(),
                ..game.carts.clone()
            },
            _ => game.carts.clone(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Choice {
    pub form: Form,
    pub ratio: (f64, f64),
}

/// The chosen model, measured.
pub struct ModelSummary {
    pub choice: Choice,
    pub model: Model,
    /// On a fresh recording, relative to the standard deviation.
    pub error: f64,
    pub step_ns: f64,
    /// K and K'.
    pub maps: [HeatMap; 2],
}

#[derive(Clone, Default)]
pub struct JobResults {
    pub policy: Option<Arc<Policy>>,
    pub data: Option<Arc<Trajectories>>,
    /// The full model and the pruned one.
    models: Option<Arc<(Model, Model)>>,
    test: Option<Arc<Trajectories>>,
    pub summary: Option<Arc<ModelSummary>>,
    pub ropes: Option<Arc<Model>>,
    pub circle: Option<Arc<Model>>,
    pub swing: Option<Arc<Model>>,
    pub planner_bench: Option<PlannerBench>,
}

#[derive(Resource)]
pub struct BackgroundJobs {
    pub results: JobResults,
    pub choice: Choice,
    /// Started as soon as nothing else is running.
    pub requests: Vec<Job>,
    pub runner: Runner<(JobResults, String)>,
    /// That of the last training.
    pub curve: Vec<(u64, f64)>,
    pub message: String,
    pub folder: String,
    pub cart_model: Handle<KoopmanModel>,
    pub rope_model: Handle<KoopmanModel>,
    pub circle_model: Handle<KoopmanModel>,
    pub swing_model: Handle<KoopmanModel>,
    /// So that training or recording again gives something new.
    jobs_started: u64,
}

impl BackgroundJobs {
    pub fn new(game: &Game) -> Result<Self> {
        let built_in = |job: Job| Ok::<_, Error>(job.scene(game).built_in_model()?.map(Arc::new));
        let (ropes, circle, swing) =
            (built_in(Job::LearnRopes)?, built_in(Job::LearnCircle)?, built_in(Job::LearnSwing)?);
        let mut results = JobResults { ropes, circle, swing, ..default() };
        // The last is started first.
        let mut requests = Vec::from_iter(results.circle.is_none().then_some(Job::LearnCircle));
        if let Some(pruned) = game.carts.built_in_model()?.filter(|_| game.carts.has_built_in_physics()) {
            let (policy, full) = built_in::cart_pole_policy_and_full_model()?;
            (results.policy, results.models) = (Some(Arc::new(policy)), Some(Arc::new((full, pruned))));
        }
        requests.push(if results.models.is_some() { Job::Choose } else { Job::Everything });
        requests.extend(results.ropes.is_none().then_some(Job::LearnRopes));
        requests.extend(results.swing.is_none().then_some(Job::LearnSwing));
        Ok(Self {
            results,
            choice: Choice { form: Form::Pruned, ratio: game.carts.model.ratio },
            requests,
            runner: default(),
            curve: default(),
            message: String::new(),
            folder: FOLDER.into(),
            cart_model: default(),
            rope_model: default(),
            circle_model: default(),
            swing_model: default(),
            jobs_started: 0,
        })
    }

    /// Forgets all that was learned of the old scenes.
    pub fn start_over(&mut self, game: &Game, models: &mut Assets<KoopmanModel>) -> Result<()> {
        Self { results: self.results, requests: self.requests, runner: self.runner, .. } = Self::new(game)?;
        for handle in [&self.cart_model, &self.rope_model, &self.circle_model, &self.swing_model] {
            models.remove_untracked(handle);
        }
        self.publish(models);
        Ok(())
    }

    fn publish(&self, models: &mut Assets<KoopmanModel>) {
        let results = &self.results;
        let carts = results
            .summary
            .as_ref()
            .map(|summary| &summary.model)
            .or(results.models.as_ref().map(|models| &models.1));
        let others = [
            (&self.rope_model, &results.ropes),
            (&self.circle_model, &results.circle),
            (&self.swing_model, &results.swing),
        ];
        for (handle, model) in others
            .map(|(handle, model)| (handle, model.as_deref()))
            .into_iter()
            .chain([(&self.cart_model, carts)])
        {
            if let Some(Err(error)) = model.map(|model| models.insert(handle, model.clone().into())) {
                warn!("a model could not be put to use: {error}");
            }
        }
    }
}

pub fn plugin(app: &mut App) {
    let world = app.world_mut();
    world.resource_scope(|world, mut jobs: Mut<BackgroundJobs>| {
        let mut models = world.resource_mut::<Assets<KoopmanModel>>();
        (jobs.cart_model, jobs.rope_model) = (models.reserve_handle(), models.reserve_handle());
        (jobs.circle_model, jobs.swing_model) = (models.reserve_handle(), models.reserve_handle());
        jobs.publish(&mut models);
    });
    let policy = world.resource::<BackgroundJobs>().results.policy.as_deref().cloned();
    let bins = crate::experiment::scene::settings::AgentSettings::default().bins;
    if let Some(policy) = policy.or_else(|| Policy::new(bins, 2).ok()) {
        app.add_ppo(Ppo::<CartPoleTask>::playing(policy.clone()));
        app.add_q_learning(QLearning::<CartPoleTask>::playing(policy.clone()));
        hand_over(app.world_mut(), policy);
    }
    app.add_systems(Update, (finish_job, start_job).chain());
}

/// Lets a table or a network drive the carts.
fn hand_over(world: &mut World, policy: Policy) {
    world.remove_resource::<QLearning<CartPoleTask>>();
    world.remove_resource::<Ppo<CartPoleTask>>();
    match policy.layer_sizes() {
        None => world.insert_resource(QLearning::<CartPoleTask>::playing(policy)),
        Some(_) => world.insert_resource(Ppo::<CartPoleTask>::playing(policy)),
    }
}

fn finish_job(
    mut commands: Commands,
    mut jobs: ResMut<BackgroundJobs>,
    mut models: ResMut<Assets<KoopmanModel>>,
) {
    if let Some(curve) = Some(jobs.runner.news().curve).filter(|curve| !curve.is_empty()) {
        jobs.curve = curve;
    }
    let Some(outcome) = jobs.runner.take_outcome() else { return };
    match outcome {
        Ok((results, message)) => {
            if let Some(policy) = results.policy.as_deref() {
                let policy = policy.clone();
                commands.queue(|world: &mut World| hand_over(world, policy));
            }
            jobs.results = results;
            if !message.is_empty() {
                jobs.message = message;
            }
            jobs.publish(&mut models);
        }
        Err(error) => {
            jobs.message = format!("Stopped: {error}");
            // Otherwise a choice that fails would be tried for ever.
            jobs.choice = jobs.results.summary.as_ref().map_or(jobs.choice, |summary| summary.choice);
        }
    }
}

fn start_job(mut jobs: ResMut<BackgroundJobs>, game: Res<Game>) {
    if jobs.runner.progress().is_some() {
        return;
    }
    let outdated = jobs.results.summary.as_ref().is_some_and(|summary| summary.choice != jobs.choice);
    let Some(job) = jobs.requests.pop().or(outdated.then_some(Job::Choose)) else { return };
    jobs.jobs_started += 1;
    let experiment = Experiment::new(job.scene(&game)).seed(game.seed.wrapping_add(jobs.jobs_started));
    let (results, choice) = (jobs.results.clone(), jobs.choice);
    jobs.runner = Runner::start(move |progress, watch| {
        let mut worker = Worker { experiment: experiment.progress(progress), progress, results };
        let message = worker.run(&job, watch)?;
        if !matches!(job, Job::LearnRopes | Job::LearnCircle | Job::LearnSwing | Job::TimePlanner) {
            worker.measure(choice)?;
        }
        Ok((worker.results, message))
    });
}

struct Worker<'a> {
    experiment: Experiment,
    progress: &'a Progress,
    results: JobResults,
}

impl Worker<'_> {
    fn run(&mut self, job: &Job, watch: &mut dyn FnMut(Event)) -> Result<String> {
        match job {
            Job::Train => self.train(watch),
            Job::Record => self.record().map(|data| format!("Recorded {} steps.", data.pairs())),
            Job::Fit => self.fit(),
            Job::Everything => self.train(watch).and_then(|_| self.fit()),
            Job::Save(folder) => self.save(folder),
            Job::Load(folder) => self.load(folder),
            Job::Choose => Ok(String::new()),
            Job::LearnRopes => {
                self.results.ropes = Some(Arc::new(self.experiment.model()?));
                Ok("Learned the ropes.".into())
            }
            Job::LearnCircle | Job::LearnSwing => {
                let model =
                    if *job == Job::LearnCircle { &mut self.results.circle } else { &mut self.results.swing };
                *model = Some(Arc::new(self.experiment.model()?));
                Ok("Learned the whole circle.".into())
            }
            Job::TimePlanner => {
                let bench =
                    self.results.swing.as_ref().map(|model| self.experiment.bench_planner(Some(model)));
                self.results.planner_bench = bench.transpose()?;
                Ok(String::new())
            }
        }
    }

    fn train(&mut self, watch: &mut dyn FnMut(Event)) -> Result<String> {
        let trained = self.experiment.train_watched(None, watch)?;
        self.progress.check()?;
        let message = format!("Trained for {} steps; the new agent drives.", trained.policy.steps_trained());
        self.results.policy = Some(Arc::new(trained.policy));
        Ok(message)
    }

    fn record(&mut self) -> Result<Arc<Trajectories>> {
        let data = Arc::new(self.experiment.record_for_model(self.results.policy.as_deref())?);
        Ok(self.results.data.insert(data).clone())
    }

    fn fit(&mut self) -> Result<String> {
        let data = self.results.data.clone().map_or_else(|| self.record(), Ok)?;
        let (full, pruned) = self.experiment.fit_and_prune(&data)?;
        let message = format!("Fitted {} terms, and pruned them to {}.", full.terms(), pruned.terms());
        (self.results.models, self.results.summary) = (Some(Arc::new((full, pruned))), None);
        Ok(message)
    }

    /// The same files as `koopman run` writes, so that either can be loaded.
    fn save(&self, folder: &Path) -> Result<String> {
        let (Some(policy), Some(models)) = (&self.results.policy, &self.results.models) else {
            return Err(Error::Invalid("there is nothing to save yet".into()));
        };
        policy.save(folder.join("policy.ron"))?;
        models.0.save(folder.join("full_model.ron"))?;
        models.1.save(folder.join("model.ron"))?;
        self.results.data.as_ref().map_or(Ok(()), |data| data.save(folder.join("trajectories.csv")))?;
        Ok(format!("Saved to {}.", folder.display()))
    }

    fn load(&mut self, folder: &Path) -> Result<String> {
        let signature = self.experiment.scene().signature();
        let policy = Policy::load(folder.join("policy.ron"))?;
        policy.check_fits(&self.experiment.scene().spaces())?;
        let models = (Model::load(folder.join("full_model.ron"))?, Model::load(folder.join("model.ron"))?);
        models.0.check_can_step(&signature).and(models.1.check_can_step(&signature))?;
        let recording = Some(folder.join("trajectories.csv")).filter(|path| path.exists());
        self.results.data = recording
            .map(|path| models.0.columns().read([path]))
            .transpose()?
            .map(|loaded| Arc::new(loaded.trajectories));
        (self.results.policy, self.results.models, self.results.summary) =
            (Some(Arc::new(policy)), Some(Arc::new(models)), None);
        Ok(format!("Loaded {}.", folder.display()))
    }

    fn measure(&mut self, choice: Choice) -> Result<()> {
        let current = self.results.summary.as_ref().is_some_and(|summary| summary.choice == choice);
        let Some((full, pruned)) = self.results.models.as_deref().filter(|_| !current) else { return Ok(()) };
        let record = || {
            self.experiment
                .record_for_test(self.results.policy.as_deref())
                .map(|recording| Arc::new(recording.data))
        };
        let test = self.results.test.clone().map_or_else(record, Ok)?;
        let hierarchy = Hierarchy::of(full, Linkage::Single)?;
        let clustered = hierarchy.cut(choice.ratio.0, choice.ratio.1, ClusteredStep::After)?;
        let maps = HeatMap::pair(&hierarchy, &clustered, 512);
        let model = match choice.form {
            Form::Full => full.clone(),
            Form::Clustered => clustered,
            _ => pruned.clone(),
        };
        let step_ns = race(&mut [model_alone(&model, 1_024)], 5, self.progress)?[0];
        let error = model.score(&test, HORIZON)?.relative;
        (self.results.summary, self.results.test) =
            (Some(Arc::new(ModelSummary { choice, model, error, step_ns, maps })), Some(test));
        Ok(())
    }
}
