//! Many environments that a learner outside the app resets and steps.

mod edits;

use bevy::prelude::*;
pub use edits::Snapshot;

use super::entities::Entities;
use super::environment::Environment;
use super::sketch::Sketch;
use super::spaces::Spaces;
use super::vector_env::{Backing, Transitions, VectorEnv};
use crate::base::{Error, Random, Result, ensure, limits};
use crate::koopman::Model;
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

/// Copies of an [`Environment`] or a scene's task, stepped from outside with slices.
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
/// let mut observations = vec![0.0; 256 * batch.spaces().observations().len()];
/// let (mut rewards, mut terminated, mut truncated) = ([0.0; 256], [false; 256], [false; 256]);
/// batch.reset(Some(7), &mut observations)?;
/// batch.step(&[1.0; 256], &mut observations, &mut rewards, &mut terminated, &mut truncated)?;
/// # Ok(()) }
/// ```
pub struct Batch {
    environments: Box<dyn VectorEnv>,
    signature: Signature,
    spaces: Spaces,
    count: usize,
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
    /// Its observations are the task's own, as they are now.
    last: Transitions,
    has_success: bool,
    final_observations: Vec<f32>,
    actions: Vec<f32>,
    /// The environments whose episodes have ended, and have not started again.
    over: Vec<usize>,
}

/// What a batch's task tells of itself, beside its spaces.
pub(crate) struct Traits {
    /// Takes an environment's column.
    pub artist: Box<dyn Fn(&[f32]) -> Sketch + Send + Sync>,
    /// The largest size of each observation.
    pub reaches: Vec<f32>,
    pub has_hint: bool,
    pub has_success: bool,
}

impl Batch {
    /// Takes over an app that has had [`add_environment`](super::RlApp::add_environment), and no entities
    /// for it yet. `spawn` gives each of the `count` entities its components.
    ///
    /// The app is updated once. After that only [`KoopmanPlugin`](crate::surrogate::KoopmanPlugin)'s schedule runs, with `Time` advancing by
    /// `time_step` seconds.
    pub fn new<E: Environment, B: Bundle>(
        app: App,
        time_step: f64,
        count: usize,
        spawn: impl Fn() -> B + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::with_commands::<E>(app, time_step, count, move |entity| _ = entity.insert(spawn()))
    }

    /// The same for entities that need more of their own, such as [`Bodies`](crate::rapier::Bodies).
    pub fn with_commands<E: Environment>(
        app: App,
        time_step: f64,
        count: usize,
        spawn: impl Fn(&mut EntityCommands) + Send + Sync + 'static,
    ) -> Result<Self> {
        limits::check_environments(count, false)?;
        let entities = Entities::<E>::new(app, time_step, spawn)?;
        let (signature, spaces) = (entities.signature.clone(), entities.spaces.clone());
        let traits = Traits {
            artist: Box::new(|_| Sketch::default()),
            reaches: vec![f32::INFINITY; spaces.observations().len()],
            has_hint: true,
            has_success: false,
        };
        Ok(Self::of(Box::new(entities), signature, spaces, count, traits))
    }

    pub(crate) fn of(
        environments: Box<dyn VectorEnv>,
        signature: Signature,
        spaces: Spaces,
        count: usize,
        Traits { artist, reaches, has_hint, has_success }: Traits,
    ) -> Self {
        Self {
            environments,
            signature,
            spaces,
            count,
            order: (0..reaches.len()).collect(),
            last: Transitions::new(count, reaches.len(), has_hint),
            reaches,
            backing: Backing::default(),
            autoreset: Autoreset::default(),
            is_started: false,
            start_ranges: Vec::new(),
            seed: None,
            random: Random::new(0),
            artist,
            has_success,
            final_observations: Vec::new(),
            actions: Vec::new(),
            over: Vec::new(),
        }
    }

    /// Steps on `model` alone. Takes effect at the next [`reset`](Self::reset).
    ///
    /// Where it has seen no data, [`untrusted`](Self::untrusted) says so. Entities are stepped on until it diverges,
    /// and a scene's mechanism no farther. Then the episode is truncated.
    pub fn on_surrogate(mut self, model: Model) -> Result<Self> {
        self.backing.model = Some(model);
        self.environments.set_backing(&self.backing)?;
        Ok(Self { is_started: false, ..self })
    }

    #[cfg(feature = "rapier")]
    pub(crate) fn backed_by(self, backing: Backing) -> Self {
        Self { backing, ..self }
    }

    /// Lets physics step an environment while it is outside its model's region, which is slower and truer.
    /// A scene's mechanism does so by default, on its equations.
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

    /// How many environments physics is stepping.
    pub fn on_physics(&mut self) -> usize {
        self.environments.on_physics()
    }

    /// For each environment, whether its last step was one that the model could not be trusted with.
    pub fn untrusted(&self) -> &[bool] {
        &self.last.untrusted
    }

    /// The hint of each environment's last step, unless its scene has none. A learner should add it to the reward.
    pub fn hints(&self) -> Option<&[f32]> {
        Some(&self.last.hints[..]).filter(|hints| !hints.is_empty())
    }

    /// If the scene has a `success`, whether it held after each environment's last step.
    pub fn successes(&self) -> Option<&[bool]> {
        self.has_success.then_some(&self.last.successes)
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
        if !self.is_started {
            self.environments.set_backing(&self.backing)?;
        }
        self.environments.renew(self.count);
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
            self.environments.reseed(self.random.seed());
            *seed = self.random.seed();
        }
    }

    /// A picture of one of a scene's environments. That of any other task is empty.
    #[doc(hidden)]
    pub fn sketch(&self, environment: usize) -> Result<Sketch> {
        self.check_started()?;
        self.check_environments(&[environment])?;
        Ok((self.artist)(&self.environments.column(environment)))
    }

    /// Takes a value for each actuator of each environment, and writes what came of it. An actuator takes the nearest
    /// value that it can.
    ///
    /// After an error in its arguments nothing has moved.
    pub fn step(
        &mut self,
        actions: &[f32],
        observations: &mut [f32],
        rewards: &mut [f32],
        terminated: &mut [bool],
        truncated: &mut [bool],
    ) -> Result<()> {
        self.check_length("observations", observations.len(), self.order.len())?;
        self.check_length("rewards", rewards.len(), 1)?;
        self.check_length("terminations", terminated.len(), 1)?;
        self.check_length("truncations", truncated.len(), 1)?;
        self.take_actions(actions)?;
        self.draw_anew();
        self.environments.step(&self.actions, &mut self.last)?;
        self.void_steps_after_endings();
        self.restart_over()?;
        rewards.copy_from_slice(&self.last.rewards);
        terminated.copy_from_slice(&self.last.terminated);
        truncated.copy_from_slice(&self.last.truncated);
        self.over.extend(
            self.last.ended.iter().filter(|&&environment| terminated[environment] | truncated[environment]),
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

    fn take_actions(&mut self, actions: &[f32]) -> Result<()> {
        self.check_started()?;
        self.check_length("actions", actions.len(), self.spaces.actuators().len())?;
        ensure!(
            !actions.iter().fold(false, |any, action| any | action.is_nan()),
            "an action must be a number, and is NaN"
        );
        if let (Autoreset::Disabled, Some(environment)) = (self.autoreset, self.over.first()) {
            return Err(Error::Invalid(format!(
                "the episode of environment {environment} has ended; reset it first"
            )));
        }
        self.spaces.snap(actions, &mut self.actions);
        Ok(())
    }

    /// Those steps were with an action meant for the last episode, and do not count.
    fn void_steps_after_endings(&mut self) {
        let Transitions { rewards, hints, terminated, truncated, untrusted, successes, .. } = &mut self.last;
        for &environment in &self.over {
            if let Some(hint) = hints.get_mut(environment) {
                *hint = 0.0;
            }
            rewards[environment] = 0.0;
            for flags in [&mut *terminated, truncated, untrusted, successes] {
                flags[environment] = false;
            }
        }
    }

    fn restart_over(&mut self) -> Result<()> {
        let mut over = std::mem::take(&mut self.over);
        self.restart(&over)?;
        over.clear();
        self.over = over;
        Ok(())
    }

    fn restart(&mut self, environments: &[usize]) -> Result<()> {
        self.environments.restart(environments, &mut self.last.observations)?;
        for &environment in environments {
            match self.start_ranges.get(environment).filter(|ranges| !ranges.is_empty()) {
                Some(ranges) => {
                    let state: Vec<f32> =
                        ranges.iter().map(|&(low, high)| self.random.between(low, high)).collect();
                    self.environments.set_state(environment, &state);
                    self.observe(environment)?;
                }
                None => self.check_observation(environment)?,
            }
        }
        Ok(())
    }

    fn observe(&mut self, environment: usize) -> Result<()> {
        let width = self.reaches.len();
        self.environments.observe(environment, &mut self.last.observations[environment * width..][..width]);
        self.check_observation(environment)
    }

    fn check_observation(&self, environment: usize) -> Result<()> {
        let observation = &self.last.observations[environment * self.reaches.len()..][..self.reaches.len()];
        let Some(place) = observation.iter().position(|value| !value.is_finite()) else { return Ok(()) };
        let what = format!("the observation `{}`", self.spaces.observations()[place]);
        Err(self.signature.not_a_number(&what, self.environments.state(environment)))
    }

    /// Rounding must not take a sine past its bound.
    fn show(&self, shown: &mut [f32]) {
        let is_whole = shown.len() == self.last.observations.len();
        if is_whole {
            shown.copy_from_slice(&self.last.observations);
        }
        for (column, &place) in self.order.iter().enumerate() {
            let own = self.last.observations[place..].iter().step_by(self.reaches.len());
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
