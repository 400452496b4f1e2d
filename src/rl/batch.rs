//! Many environments that a learner outside the app resets and steps.

mod players;

use std::time::Duration;

use bevy::app::PluginsState;
use bevy::ecs::message::message_update_system;
use bevy::ecs::schedule::{InternedScheduleLabel, SingleThreadedExecutor};
use bevy::prelude::*;
use bevy::tasks::{ComputeTaskPool, TaskPool};
use players::{Observations, Players, PlayersOf, StepResults};

use super::environment::Environment;
use super::episode::Starts;
use crate::base::{Error, Result, ensure, limits};
use crate::koopman::Model;
use crate::surrogate::{Dynamics, KoopmanModel, KoopmanPlugin, KoopmanSystems, NoFallback, Surrogate};
use crate::trajectory::Signature;

/// Copies of an [`Environment`], stepped from outside with slices, by the app's own systems.
///
/// The step that ends an episode gives its last state. The next step ignores that environment's action, and
/// gives its new start with no reward. Gymnasium calls this `NEXT_STEP`.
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
    world: World,
    players: Box<dyn Players>,
    schedule: InternedScheduleLabel,
    signature: Signature,
    count: usize,
    actions: usize,
    /// For each observed number, its place in the state.
    order: Vec<usize>,
    surrogate: Option<Surrogate>,
    falls_back: bool,
    is_started: bool,
}

impl Batch {
    /// Takes over an app that has had [`add_environment`](super::RlApp::add_environment), and no entities
    /// for it yet. `spawn` gives each of the `count` entities its components.
    ///
    /// The app is updated once. After that only [`KoopmanPlugin`]'s schedule runs, with `Time` advancing by
    /// `time_step` seconds.
    pub fn new<E: Environment, B: Bundle>(
        mut app: App,
        time_step: f64,
        count: usize,
        spawn: impl Fn() -> B + Send + Sync + 'static,
    ) -> Result<Self> {
        ensure!(count > 0, "the number of environments must be at least 1");
        limits::check("environments", count, limits::ENVIRONMENTS)?;
        let step = Duration::try_from_secs_f64(time_step).unwrap_or_default();
        ensure!(!step.is_zero(), "the time step must be positive, and is {time_step}");
        ensure!(app.world().contains_resource::<Starts<E>>(), "the app needs add_environment for this task");
        let schedule = KoopmanPlugin::schedule(&mut app);
        make_headless(&mut app, step);
        // An `App` cannot go to another thread, and its world can.
        let mut world = std::mem::take(app.world_mut());
        let probe = world.spawn(spawn()).id();
        let signature = world.get::<E::Dynamics>(probe).map(Dynamics::signature).ok_or_else(|| {
            Error::Invalid(format!("the spawned entities need a {}", ShortName::of::<E::Dynamics>()))
        })?;
        world.despawn(probe);
        signature.validate()?;
        let players = PlayersOf::<E>::new(&mut world, spawn);
        Ok(Self {
            actions: world.resource::<E>().actions(),
            order: (0..signature.state().len()).collect(),
            signature: signature.with_time_step(time_step),
            players: Box::new(players),
            world,
            schedule,
            count,
            surrogate: None,
            falls_back: false,
            is_started: false,
        })
    }

    /// Steps on `model` alone, also where it has seen no data. Takes effect at the next [`reset`](Self::reset).
    pub fn on_surrogate(mut self, model: Model) -> Result<Self> {
        model.check_can_step(&self.signature)?;
        self.surrogate = Some(Surrogate(self.world.resource_mut::<Assets<KoopmanModel>>().add(model)));
        Ok(Self { is_started: false, ..self })
    }

    /// Lets physics step an environment while it is outside its model's region, which is slower and truer.
    pub fn falling_back(self, falls_back: bool) -> Self {
        Self { falls_back, is_started: false, ..self }
    }

    /// Observes these state variables, in this order. The default is all, in the signature's order.
    pub fn observing(self, names: &[&str]) -> Result<Self> {
        let state = self.signature.state();
        let place = |name: &&str| {
            state.iter().position(|known| known == name).ok_or_else(|| {
                Error::Invalid(format!("`{name}` is not a state variable; they are {}", state.join(", ")))
            })
        };
        ensure!(!names.is_empty(), "an observation needs at least one variable");
        Ok(Self { order: names.iter().map(place).collect::<Result<_>>()?, ..self })
    }

    /// The state variables and the time step.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The number of environments.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The numbers in one environment's observation.
    fn width(&self) -> usize {
        self.order.len()
    }

    /// How many actions there are.
    pub fn actions(&self) -> usize {
        self.actions
    }

    /// How many environments physics is stepping.
    pub fn on_physics(&mut self) -> usize {
        self.players.on_physics(&mut self.world)
    }

    /// Starts new episodes, and writes their observations one after another.
    ///
    /// With a seed the entities are made anew, so that nothing an engine remembers changes what follows.
    pub fn reset(&mut self, seed: Option<u64>, observations: &mut [f32]) -> Result<()> {
        self.check_length("observations", observations.len(), self.width())?;
        if seed.is_some() || !self.is_started {
            self.players.respawn(&mut self.world, self.count, seed);
            if let Some(surrogate) = &self.surrogate {
                for &entity in self.players.entities() {
                    let mut player = self.world.entity_mut(entity);
                    player.insert(surrogate.clone());
                    if !self.falls_back {
                        player.insert(NoFallback);
                    }
                }
            }
            self.is_started = true;
        }
        self.players.restart(&mut self.world, Observations { values: observations, order: &self.order });
        Ok(())
    }

    /// Puts the environments in the states that these observations show.
    pub fn place(&mut self, observations: &[f32]) -> Result<()> {
        self.check_started()?;
        self.check_length("observations", observations.len(), self.width())?;
        ensure!(observations.iter().all(|value| value.is_finite()), "a state must be finite");
        self.players.place(&mut self.world, observations, &self.order);
        Ok(())
    }

    /// Takes one action in each environment, and writes what came of it. After an error nothing has moved.
    pub fn step(
        &mut self,
        actions: &[u32],
        observations: &mut [f32],
        rewards: &mut [f32],
        terminated: &mut [bool],
        truncated: &mut [bool],
    ) -> Result<()> {
        self.check_started()?;
        self.check_length("actions", actions.len(), 1)?;
        self.check_length("observations", observations.len(), self.width())?;
        self.check_length("rewards", rewards.len(), 1)?;
        self.check_length("terminations", terminated.len(), 1)?;
        self.check_length("truncations", truncated.len(), 1)?;
        let (highest, known) = (actions.iter().fold(0, |highest, &action| action.max(highest)), self.actions);
        ensure!(
            (highest as usize) < known,
            "there is no action {highest}; they are 0 to {}",
            known.max(1) - 1
        );

        self.players.act(&mut self.world, actions);
        let mut time = self.world.resource_mut::<Time>();
        let step = time.delta();
        time.advance_by(step);
        self.world.run_schedule(self.schedule);
        let observations = Observations { values: observations, order: &self.order };
        self.players.report(&mut self.world, StepResults { observations, rewards, terminated, truncated });
        self.world.clear_trackers();
        Ok(())
    }

    fn check_started(&self) -> Result<()> {
        ensure!(self.is_started, "the environments have not been reset yet");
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
