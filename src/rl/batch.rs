//! Many environments that a learner outside the app resets and steps.

mod edits;
mod entities;
pub(crate) mod players;

use std::time::Duration;

use bevy::app::PluginsState;
use bevy::ecs::message::message_update_system;
use bevy::ecs::schedule::SingleThreadedExecutor;
use bevy::prelude::*;
use bevy::tasks::{ComputeTaskPool, TaskPool};
pub use edits::Snapshot;
use entities::Entities;
use players::{Backing, Players, StepResults};

use super::environment::Environment;
use super::episode::Starts;
use super::sketch::Sketch;
use super::spaces::Spaces;
use super::task::Task;
use crate::base::{Error, Random, Result, ensure, limits};
use crate::koopman::Model;
use crate::surrogate::{Dynamics, KoopmanPlugin, KoopmanSystems};
use crate::trajectory::Signature;

/// When an environment whose episode has ended starts its next. The names are Gymnasium's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Autoreset {
    /// The step that ends an episode gives its last observation. The next step ignores that environment's action,
    /// and gives its new start with no reward.
    #[default]
    NextStep,
    /// The step that ends an episode gives the new start, and [`Batch::final_observations`] has the last one.
    SameStep,
    /// No step is taken until [`Batch::reset_some`] has started it again.
    Disabled,
}

/// Copies of a [`Task`], an [`Environment`] or a scene's task, stepped from outside with slices.
///
/// Each slice holds the environments one after another.
///
/// ```
/// # use bevy::prelude::*;
/// # use bevy_koopman::prelude::*;
/// # use bevy_koopman::rl::Batch;
/// # fn play<E: Environment<Dynamics: Default>>(app: App) -> bevy_koopman::Result<()> {
/// // `app` has the environment, and the systems that step it.
/// let mut batch = Batch::new::<E, _>(app, 0.02, 256, E::Dynamics::default)?;
/// let mut observations = vec![0.0; 256 * batch.signature().state().len()];
/// let (mut rewards, mut terminated, mut truncated) = ([0.0; 256], [false; 256], [false; 256]);
/// batch.reset(Some(7), &mut observations)?;
/// batch.step(&[1; 256], &mut observations, &mut rewards, &mut terminated, &mut truncated)?;
/// # Ok(()) }
/// ```
pub struct Batch {
    players: Box<dyn Players>,
    signature: Signature,
    spaces: Spaces,
    count: usize,
    /// How many numbered actions there are, where those need not be listed in `spaces`.
    numbered_actions: Option<usize>,
    /// The largest size of each of the task's observations.
    reaches: Vec<f32>,
    /// For each number that is shown, its place among those.
    order: Vec<usize>,
    backing: Backing,
    autoreset: Autoreset,
    is_started: bool,
    /// For each environment, a range for each state variable or for none. Empty until there are any.
    start_ranges: Vec<Vec<(f32, f32)>>,
    /// All the coming starts follow from this, so that a copy needs no more. Until one is given, they are the task's.
    seed: Option<u64>,
    random: Random,
    artist: Box<dyn Fn(&[f32]) -> Sketch + Send + Sync>,
    /// The task's own, as they are now.
    observations: Vec<f32>,
    final_observations: Vec<f32>,
    actions: Vec<f32>,
    untrusted: Vec<bool>,
    /// Each of these two is empty if the task has no such thing.
    hints: Vec<f32>,
    successes: Vec<bool>,
    /// The environments whose episodes have ended, and have not started again.
    over: Vec<usize>,
    ended: Vec<usize>,
}

impl Batch {
    /// Takes over an app that has had [`add_environment`](super::RlApp::add_environment), and no entities
    /// for it yet. `spawn` gives each of the `count` entities its components.
    ///
    /// The app is updated once. After that only [`KoopmanPlugin`]'s schedule runs, with `Time` advancing by
    /// `time_step` seconds.
    pub fn new<E: Environment, B: Bundle>(
        app: App,
        time_step: f64,
        count: usize,
        spawn: impl Fn() -> B + Send + Sync + 'static,
    ) -> Result<Self> {
        let numbered_actions = app.world().get_resource::<E>().map(E::actions);
        let batch =
            Self::with_commands::<E>(app, time_step, count, move |entity| _ = entity.insert(spawn()))?;
        Ok(Self { numbered_actions, ..batch })
    }

    /// The same for any [`Task`], and for entities that need more of their own, such as the bodies of an assembly.
    pub fn with_commands<T: Task>(
        mut app: App,
        time_step: f64,
        count: usize,
        spawn: impl Fn(&mut EntityCommands) + Send + Sync + 'static,
    ) -> Result<Self> {
        ensure!(count > 0, "the number of environments must be at least 1");
        limits::check("environments", count, limits::ENVIRONMENTS)?;
        let step = Duration::try_from_secs_f64(time_step).unwrap_or_default();
        ensure!(!step.is_zero(), "the time step must be positive, and is {time_step}");
        ensure!(app.world().contains_resource::<Starts<T>>(), "the app needs add_environment for this task");
        let schedule = KoopmanPlugin::schedule(&mut app);
        make_headless(&mut app, step);
        // An `App` cannot go to another thread, and its world can.
        let (entities, trial) = Entities::<T>::new(std::mem::take(app.world_mut()), schedule, count, spawn)?;
        let signature = trial.signature().with_time_step(time_step);
        signature.validate()?;
        let spaces = entities.task().spaces(&trial).every(Some(time_step));
        ensure!(!spaces.observations().is_empty(), "an observation needs at least one variable");
        Ok(Self::of(Box::new(entities), signature, spaces, count))
    }

    pub(crate) fn of(players: Box<dyn Players>, signature: Signature, spaces: Spaces, count: usize) -> Self {
        let width = spaces.observations().len();
        Self {
            players,
            signature,
            spaces,
            count,
            numbered_actions: None,
            reaches: vec![f32::INFINITY; width],
            order: (0..width).collect(),
            backing: Backing::default(),
            autoreset: Autoreset::default(),
            is_started: false,
            start_ranges: Vec::new(),
            seed: None,
            random: Random::new(0),
            artist: Box::new(|_| Sketch::default()),
            observations: vec![0.0; count * width],
            final_observations: Vec::new(),
            actions: Vec::new(),
            untrusted: vec![false; count],
            hints: Vec::new(),
            successes: Vec::new(),
            over: Vec::new(),
            ended: Vec::new(),
        }
    }

    /// `artist` takes an environment's column, and `reaches` has the largest size of each observation.
    #[cfg(feature = "rapier")]
    pub(crate) fn described_by(
        self,
        artist: impl Fn(&[f32]) -> Sketch + Send + Sync + 'static,
        reaches: Vec<f32>,
    ) -> Self {
        Self { artist: Box::new(artist), reaches, ..self }
    }

    #[cfg(feature = "rapier")]
    pub(crate) fn backed_by(self, backing: Backing) -> Self {
        Self { backing, ..self }
    }

    #[cfg(feature = "rapier")]
    pub(crate) fn reporting(self, has_hint: bool, has_success: bool) -> Self {
        let hints = vec![0.0; usize::from(has_hint) * self.count];
        Self { hints, successes: vec![false; usize::from(has_success) * self.count], ..self }
    }

    /// Steps on `model` alone. Takes effect at the next [`reset`](Self::reset).
    ///
    /// Where it has seen no data, [`untrusted`](Self::untrusted) says so. Entities are stepped on until it diverges,
    /// and a scene's mechanism no farther. Then the episode is truncated.
    pub fn on_surrogate(mut self, model: Model) -> Result<Self> {
        model.check_can_step(&self.signature)?;
        self.backing.model = Some(model);
        Ok(Self { is_started: false, ..self })
    }

    /// Lets physics step an environment while it is outside its model's region, which is slower and truer.
    /// A scene's mechanism does so by default.
    pub fn falling_back(mut self, falls_back: bool) -> Self {
        self.backing.falls_back = falls_back;
        Self { is_started: false, ..self }
    }

    /// Sets when an episode that has ended is followed by the next.
    pub fn autoreset(self, autoreset: Autoreset) -> Self {
        Self { autoreset, is_started: false, ..self }
    }

    /// Shows these of the task's observations, in this order. The default is all.
    pub fn observing(self, names: &[&str]) -> Result<Self> {
        let known = self.spaces.observations();
        let place = |name: &&str| {
            known.iter().position(|known| known == name).ok_or_else(|| {
                Error::Invalid(format!("`{name}` is not an observation; they are {}", known.join(", ")))
            })
        };
        ensure!(!names.is_empty(), "an observation needs at least one variable");
        Ok(Self { order: names.iter().map(place).collect::<Result<_>>()?, ..self })
    }

    /// The state variables and the time step.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// What it shows of each environment, and the actuators.
    pub fn spaces(&self) -> Spaces {
        self.spaces.showing(&self.order)
    }

    /// The largest size that each number of an observation can have; infinite where that is not known.
    pub fn observation_bounds(&self) -> Vec<f32> {
        self.order.iter().map(|&place| self.reaches[place]).collect()
    }

    /// The number of environments.
    pub fn count(&self) -> usize {
        self.count
    }

    /// How many actions there are: the values of the first actuator, or 0 if it is continuous.
    pub fn actions(&self) -> usize {
        let listed = self.spaces.actuators().first().map_or(1, |actuator| actuator.values().len());
        self.numbered_actions.unwrap_or(listed)
    }

    /// How many environments physics is stepping.
    pub fn on_physics(&mut self) -> usize {
        self.players.on_physics()
    }

    /// For each environment, whether its last step was one that the model could not be trusted with.
    pub fn untrusted(&self) -> &[bool] {
        &self.untrusted
    }

    /// If the scene has a `hint`, that of each environment's last step. A learner should add it to the reward.
    pub fn hints(&self) -> Option<&[f32]> {
        Some(&self.hints[..]).filter(|hints| !hints.is_empty())
    }

    /// If the scene has a `success`, whether it held after each environment's last step.
    pub fn successes(&self) -> Option<&[bool]> {
        Some(&self.successes[..]).filter(|successes| !successes.is_empty())
    }

    /// With [`Autoreset::SameStep`], the observations as the last step left them, before any new start.
    pub fn final_observations(&self) -> &[f32] {
        &self.final_observations
    }

    /// Starts new episodes, and writes their observations.
    ///
    /// With a seed the environments are made anew, so that nothing an engine remembers changes what follows. Every
    /// entity that has been spawned since the batch was made goes with them.
    pub fn reset(&mut self, seed: Option<u64>, observations: &mut [f32]) -> Result<()> {
        self.check_length("observations", observations.len(), self.order.len())?;
        if seed.is_some() || !self.is_started {
            self.renew()?;
        }
        self.reset_some(&vec![true; self.count], seed, observations)
    }

    fn renew(&mut self) -> Result<()> {
        self.players.renew(Some(&self.backing).filter(|_| !self.is_started))?;
        self.is_started = true;
        Ok(())
    }

    /// Starts new episodes where `mask` is true, and writes all the observations. A seed is for all later starts too.
    pub fn reset_some(&mut self, mask: &[bool], seed: Option<u64>, observations: &mut [f32]) -> Result<()> {
        self.check_started()?;
        self.check_length("the mask", mask.len(), 1)?;
        self.check_length("observations", observations.len(), self.order.len())?;
        self.seed = seed.or(self.seed);
        self.draw_anew();
        self.over.retain(|&environment| !mask[environment]);
        self.restart(&(0..self.count).filter(|&environment| mask[environment]).collect::<Vec<_>>())?;
        self.show(observations);
        Ok(())
    }

    /// Starts a new episode wherever there is a seed, as a batch of that environment alone would, and writes all the
    /// observations. Later starts follow from all the seeds.
    pub fn reset_each(&mut self, seeds: &[Option<u64>], observations: &mut [f32]) -> Result<()> {
        self.check_length("seeds", seeds.len(), 1)?;
        self.check_length("observations", observations.len(), self.order.len())?;
        if seeds.iter().all(Option::is_some) {
            self.renew()?;
        }
        self.check_started()?;
        self.over.retain(|&environment| seeds[environment].is_none());
        let mut later = None;
        for (environment, &seed) in seeds.iter().enumerate().filter(|(_, seed)| seed.is_some()) {
            self.seed = seed;
            self.draw_anew();
            self.restart(&[environment])?;
            later = self.seed.map(|own| own ^ later.map_or(0, |later| Random::new(later).seed()));
        }
        self.seed = later.or(self.seed);
        self.show(observations);
        Ok(())
    }

    /// Makes the starts of the coming call depend on the seed alone, and moves that on.
    fn draw_anew(&mut self) {
        if let Some(seed) = &mut self.seed {
            self.random = Random::new(*seed);
            self.players.reseed(self.random.seed());
            *seed = self.random.seed();
        }
    }

    /// A picture of one of a scene's environments. That of any other task is empty.
    pub fn sketch(&self, environment: usize) -> Result<Sketch> {
        self.check_started()?;
        self.check_environments(&[environment])?;
        Ok((self.artist)(&self.players.column(environment)))
    }

    /// Takes one of the [`actions`](Self::actions) in each environment, and writes what came of it.
    ///
    /// After an error in its arguments nothing has moved.
    pub fn step(
        &mut self,
        actions: &[u32],
        observations: &mut [f32],
        rewards: &mut [f32],
        terminated: &mut [bool],
        truncated: &mut [bool],
    ) -> Result<()> {
        self.check_started()?;
        let known = self.actions();
        ensure!(
            known > 0 && self.spaces.actuators().len() <= 1,
            "this task's actions are not numbered; use step_values"
        );
        self.check_length("actions", actions.len(), 1)?;
        let highest = actions.iter().fold(0, |highest, &action| action.max(highest));
        ensure!((highest as usize) < known, "there is no action {highest}; they are 0 to {}", known - 1);
        self.actions.clear();
        match self.spaces.actuators().first() {
            Some(_) if self.numbered_actions.is_some() => {
                self.actions.extend(actions.iter().map(|&action| action as f32))
            }
            Some(actuator) => {
                self.actions.extend(actions.iter().map(|&action| actuator.values()[action as usize]))
            }
            None => {}
        }
        self.advance(observations, rewards, terminated, truncated)
    }

    /// The same with a value for each actuator, which takes the nearest that it can.
    pub fn step_values(
        &mut self,
        actions: &[f32],
        observations: &mut [f32],
        rewards: &mut [f32],
        terminated: &mut [bool],
        truncated: &mut [bool],
    ) -> Result<()> {
        self.check_started()?;
        let actuators = self.spaces.actuators();
        self.check_length("actions", actions.len(), actuators.len())?;
        ensure!(
            !actions.iter().fold(false, |any, action| any | action.is_nan()),
            "an action must be a number, and is NaN"
        );
        actions.clone_into(&mut self.actions);
        for (index, actuator) in actuators.iter().enumerate() {
            let own = self.actions[index..].iter_mut().step_by(actuators.len());
            own.for_each(|action| *action = actuator.nearest(*action));
        }
        self.advance(observations, rewards, terminated, truncated)
    }

    fn advance(
        &mut self,
        observations: &mut [f32],
        rewards: &mut [f32],
        terminated: &mut [bool],
        truncated: &mut [bool],
    ) -> Result<()> {
        self.check_length("observations", observations.len(), self.order.len())?;
        self.check_length("rewards", rewards.len(), 1)?;
        self.check_length("terminations", terminated.len(), 1)?;
        self.check_length("truncations", truncated.len(), 1)?;
        if let (Autoreset::Disabled, Some(environment)) = (self.autoreset, self.over.first()) {
            return Err(Error::Invalid(format!(
                "the episode of environment {environment} has ended; reset it first"
            )));
        }
        [&mut *terminated, &mut *truncated, &mut self.untrusted, &mut self.successes]
            .into_iter()
            .for_each(|flags| flags.fill(false));
        self.ended.clear();
        self.draw_anew();
        let results = StepResults {
            observations: &mut self.observations,
            rewards,
            terminated,
            truncated,
            untrusted: &mut self.untrusted,
            hints: &mut self.hints,
            successes: &mut self.successes,
            ended: &mut self.ended,
        };
        self.players.step(&self.actions, results)?;
        // The step that these took was with an action meant for their last episode, and does not count.
        for &environment in &self.over {
            if let Some(hint) = self.hints.get_mut(environment) {
                *hint = 0.0;
            }
            if let Some(success) = self.successes.get_mut(environment) {
                *success = false;
            }
            rewards[environment] = 0.0;
            terminated[environment] = false;
            truncated[environment] = false;
            self.untrusted[environment] = false;
        }
        self.restart_over()?;
        self.over.extend(
            self.ended.iter().filter(|&&environment| terminated[environment] | truncated[environment]),
        );
        if self.autoreset == Autoreset::SameStep {
            let mut last = std::mem::take(&mut self.final_observations);
            last.resize(observations.len(), 0.0);
            self.show(&mut last);
            self.final_observations = last;
            self.restart_over()?;
        }
        self.show(observations);
        Ok(())
    }

    fn restart_over(&mut self) -> Result<()> {
        let mut over = std::mem::take(&mut self.over);
        self.restart(&over)?;
        over.clear();
        self.over = over;
        Ok(())
    }

    fn restart(&mut self, environments: &[usize]) -> Result<()> {
        self.players.restart(environments, &mut self.observations, self.reaches.len());
        for &environment in environments {
            match self.start_ranges.get(environment).filter(|ranges| !ranges.is_empty()) {
                Some(ranges) => {
                    let state: Vec<f32> =
                        ranges.iter().map(|&(low, high)| self.random.between(low, high)).collect();
                    self.players.set_state(environment, &state);
                    self.observe(environment)?;
                }
                None => self.check_observation(environment)?,
            }
        }
        Ok(())
    }

    fn observe(&mut self, environment: usize) -> Result<()> {
        let width = self.reaches.len();
        self.players.observe(environment, &mut self.observations[environment * width..][..width]);
        self.check_observation(environment)
    }

    fn check_observation(&self, environment: usize) -> Result<()> {
        let observation = &self.observations[environment * self.reaches.len()..][..self.reaches.len()];
        let Some(place) = observation.iter().position(|value| !value.is_finite()) else { return Ok(()) };
        let what = format!("the observation `{}`", self.spaces.observations()[place]);
        Err(self.signature.not_a_number(&what, self.players.state(environment)))
    }

    /// Rounding must not take a sine past its bound.
    fn show(&self, shown: &mut [f32]) {
        let is_whole = shown.len() == self.observations.len();
        if is_whole {
            shown.copy_from_slice(&self.observations);
        }
        for (column, &place) in self.order.iter().enumerate() {
            let own = self.observations[place..].iter().step_by(self.reaches.len());
            let pairs = shown[column..].iter_mut().step_by(self.order.len()).zip(own);
            if self.reaches[place] == 1.0 {
                pairs.for_each(|(shown, own)| *shown = own.clamp(-1.0, 1.0));
            } else if !is_whole || column != place {
                pairs.for_each(|(shown, own)| *shown = *own);
            }
        }
    }

    fn check_started(&self) -> Result<()> {
        ensure!(self.is_started, "the environments have not been reset yet");
        Ok(())
    }

    fn check_environments(&self, environments: &[usize]) -> Result<()> {
        let highest = environments.iter().max().unwrap_or(&0);
        ensure!(*highest < self.count, "there is no environment {highest} among {}", self.count);
        Ok(())
    }

    fn check_length(&self, what: &str, given: usize, each: usize) -> Result<()> {
        let count = self.count;
        ensure!(
            given == count * each,
            "{count} environments need {} numbers for {what}, and got {given}",
            count * each
        );
        Ok(())
    }
}

/// Finishes an app whose steps are driven by hand, and updates it once.
pub(crate) fn make_headless(app: &mut App, step: Duration) {
    // Transform propagation needs the pool.
    ComputeTaskPool::get_or_init(TaskPool::new);
    let schedule = KoopmanPlugin::schedule(app);
    app.add_systems(schedule, message_update_system.before(KoopmanSystems::Observe));
    // Threads cost more to wake than these systems take to run. And inside a game, waiting for its
    // compute pool from a background task could deadlock.
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    let mut time = Time::<Fixed>::from_duration(step);
    time.advance_by(step);
    app.insert_resource(time.as_generic());
    if app.plugins_state() != PluginsState::Cleaned {
        app.finish();
        app.cleanup();
    }
    app.update();
    app.insert_resource(time.as_generic()).insert_resource(time);
}
