//! What is being played, and the clock that steps it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bevy::ecs::schedule::SingleThreadedExecutor;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::base::Result;
use crate::base::statistics::median;
use crate::envs::{CartPole, CartPolePlugin, CartPoleTask, Rope, RopePlugin, RopeTask};
use crate::experiment::Scene;
use crate::experiment::scene::task::Task;
use crate::prelude::*;
use crate::surrogate::KoopmanDiagnosticsPlugin;

/// The ticks that plots look back on.
pub const HISTORY: usize = 400;
const FIRST_TASK: &str = "reacher";
/// A model that was fitted on slower data is shown faster than life.
const LONGEST_TICK: f64 = 0.25;
const LEVEL_TIME_STEP: f64 = 1.0 / 60.0;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum View {
    Compare,
    Crowd,
    Ropes,
    Matrix,
    #[serde(rename = "swing-up")]
    SwingUp,
    Level,
    Tasks,
}

impl View {
    pub const ALL: [Self; 7] =
        [Self::Compare, Self::Crowd, Self::Ropes, Self::Matrix, Self::SwingUp, Self::Level, Self::Tasks];

    pub fn title(self) -> &'static str {
        ["Compare", "Crowd", "Ropes", "Matrix", "Swing-up", "Level", "Tasks"][self as usize]
    }

    pub fn is_field(self) -> bool {
        matches!(self, Self::Crowd | Self::Ropes)
    }
}

#[derive(Resource)]
pub struct Game {
    pub carts: Scene,
    pub cart_task: CartPoleTask,
    pub crowd_size: usize,
    pub ropes: Scene,
    pub rope_task: RopeTask,
    pub swing: Scene,
    pub swing_task: CartPoleTask,
    /// The task on show in its view, and that of the scene file.
    pub described: Scene,
    pub described_name: String,
    pub own_task: Option<(String, Scene)>,
    pub shows_crowd: bool,
    /// What is wrong with the scene file, or with its task.
    pub mistake: Option<String>,
    pub level_props: usize,
    pub seed: u64,
    pub view: View,
    /// The backend that the player has asked for.
    pub backend: Backend,
    pub paused: bool,
    pub speed: f32,
    pub zoom: f32,
    /// The view whose entities are in the world; `None` to spawn them afresh.
    pub spawned: Option<View>,
    pub ticks: u64,
    pub starts: u64,
    /// The microseconds that recent ticks took, with the backend that stepped most entities.
    pub tick_times: VecDeque<(f64, Backend)>,
    /// The median of the latest ticks on physics, and on the surrogate.
    pub typical_times: [Option<f64>; 2],
    pub on_surrogate: usize,
}

impl Game {
    pub fn new(seed: u64) -> Result<Self> {
        let swing = Scene::swing_up();
        Ok(Self {
            carts: Scene::cart_pole(),
            cart_task: CartPoleTask::default(),
            crowd_size: Scene::crowd().count,
            ropes: Scene::rope(),
            rope_task: RopeTask::default(),
            swing_task: swing.cart_pole_task()?.clone(),
            swing,
            described: Scene::built_in(FIRST_TASK)?,
            described_name: FIRST_TASK.into(),
            own_task: None,
            shows_crowd: false,
            mistake: None,
            level_props: 0,
            seed,
            view: View::Compare,
            backend: Backend::Physics,
            paused: false,
            speed: 1.0,
            zoom: 1.0,
            spawned: None,
            ticks: 0,
            starts: 0,
            tick_times: VecDeque::new(),
            typical_times: [None; 2],
            on_surrogate: 0,
        })
    }

    /// The scene replaces the built-in one of its sort, and its view is shown.
    pub fn take_scene(&mut self, name: String, scene: Scene) {
        self.spawned = None;
        match scene.task.clone() {
            Task::CartPole(task)
                if task.start_degrees != 0.0 && scene.agent.is_none() && scene.count == 1 =>
            {
                self.swing_task = task;
                self.swing = scene;
                self.view = View::SwingUp;
            }
            Task::CartPole(task) => {
                self.cart_task = task;
                self.view = if scene.count > 1 { View::Crowd } else { View::Compare };
                self.crowd_size = if scene.count > 1 { scene.count } else { self.crowd_size };
                self.carts = Scene { agent: scene.agent.clone().or(Scene::cart_pole().agent), ..scene };
            }
            Task::Rope(task) => {
                self.rope_task = task;
                self.ropes = scene;
                self.view = View::Ropes;
            }
            Task::Described(_) => {
                self.own_task =
                    Some((name.clone(), scene.clone())).filter(|_| Scene::built_in(&name).is_err());
                self.show_task(name, scene);
            }
        }
    }

    pub fn show_task(&mut self, name: String, scene: Scene) {
        self.described_name = name;
        self.described = scene;
        self.view = View::Tasks;
        self.spawned = None;
        self.paused &= self.mistake.take().is_none();
    }

    pub fn scene(&self) -> &Scene {
        match self.view {
            View::Ropes => &self.ropes,
            View::SwingUp => &self.swing,
            View::Tasks => &self.described,
            _ => &self.carts,
        }
    }

    /// The cart-pole that is on show.
    pub fn task(&self) -> &CartPoleTask {
        if self.view == View::SwingUp { &self.swing_task } else { &self.cart_task }
    }

    /// The seconds in a tick, and Rapier's substeps.
    pub fn pace(&self) -> (f64, usize) {
        if self.view == View::Level {
            (LEVEL_TIME_STEP, 1)
        } else {
            (self.scene().time_step, self.scene().substeps)
        }
    }

    pub fn population(&self) -> usize {
        match self.view {
            View::Crowd => self.crowd_size,
            View::Ropes => self.ropes.count,
            View::Level => self.level_props,
            View::SwingUp => 1,
            View::Compare | View::Matrix | View::Tasks => 2,
        }
    }

    /// The backend that steps most of a field.
    pub fn majority(&self) -> Backend {
        if 2 * self.on_surrogate > self.population() { Backend::Surrogate } else { Backend::Physics }
    }

    pub fn swap(&mut self) {
        self.backend = other(self.backend);
    }
}

pub fn other(backend: Backend) -> Backend {
    if backend == Backend::Physics { Backend::Surrogate } else { Backend::Physics }
}

pub fn backend_of(on_surrogate: bool) -> Backend {
    if on_surrogate { Backend::Surrogate } else { Backend::Physics }
}

/// Goes when the view changes.
#[derive(Component, Clone)]
pub struct InView;

/// An entity's state before the last tick, so that frames between ticks can be drawn.
#[derive(Component, Clone, Default)]
pub struct Previous<D>(pub D);

/// Triggered when a view's entities should be spawned.
#[derive(Event)]
pub struct Enter(pub View);

#[derive(Resource)]
struct TickStart(Instant);

pub fn plugin(app: &mut App) {
    let game = app.world().resource::<Game>();
    let (seed, carts, ropes) = (game.seed, game.cart_task.clone(), game.rope_task.clone());
    app.insert_resource(TimestepMode::Fixed { dt: 0.02, substeps: 1 })
        .insert_resource(TickStart(Instant::now()))
        .add_plugins((
            RapierPhysicsPlugin::<NoUserData>::default().in_fixed_schedule(),
            KoopmanPlugin::default(),
            KoopmanDiagnosticsPlugin,
        ))
        .add_plugins((CartPolePlugin::new(carts, seed), RopePlugin::new(ropes, seed)))
        .add_systems(Update, (change_view, set_clock).chain())
        .add_systems(
            FixedPreUpdate,
            (remember::<CartPole>, remember::<Rope>, |mut start: ResMut<TickStart>| start.0 = Instant::now())
                .chain(),
        )
        .add_systems(FixedPostUpdate, time_tick);
    // Threads cost more to wake than these systems take to run.
    let single_threaded = |schedule: &mut Schedule| {
        schedule.set_executor(SingleThreadedExecutor::new());
    };
    app.edit_schedule(FixedUpdate, single_threaded);
    app.edit_schedule(FixedPreUpdate, single_threaded);
    app.edit_schedule(FixedPostUpdate, single_threaded);
}

fn change_view(
    mut commands: Commands,
    mut game: ResMut<Game>,
    old: Query<Entity, With<InView>>,
    mut fixed: ResMut<Time<Fixed>>,
    mut mode: ResMut<TimestepMode>,
) {
    if game.spawned == Some(game.view) {
        return;
    }
    old.iter().for_each(|entity| commands.entity(entity).despawn());
    let (time_step, substeps) = game.pace();
    fixed.set_timestep_seconds(if game.view == View::Tasks {
        time_step.clamp(1e-3, LONGEST_TICK)
    } else {
        time_step
    });
    *mode = TimestepMode::Fixed { dt: time_step as f32, substeps };
    commands.insert_resource(game.task().clone());
    commands.insert_resource(game.rope_task.clone());
    commands.trigger(Enter(game.view));
    game.tick_times.clear();
    (game.spawned, game.typical_times, game.starts) = (Some(game.view), [None; 2], game.starts + 1);
}

fn set_clock(game: Res<Game>, mut time: ResMut<Time<Virtual>>) {
    time.set_relative_speed(if game.paused { 0.0 } else { game.speed });
    // A field on Rapier may not keep up. It then runs slow, and the window stays alive.
    time.set_max_delta(Duration::from_millis(if game.view.is_field() || game.view == View::Level {
        50
    } else {
        200
    }));
}

fn remember<D: Dynamics + Clone>(mut systems: Query<(&D, &mut Previous<D>)>) {
    systems.iter_mut().for_each(|(system, mut previous)| previous.0 = system.clone());
}

fn time_tick(start: Res<TickStart>, mut game: ResMut<Game>, swapped: Query<(), With<OnSurrogate>>) {
    const TYPICAL_OF: usize = 25;
    let time = start.0.elapsed().as_secs_f64() * 1e6;
    game.ticks += 1;
    game.on_surrogate = swapped.iter().len();
    let backend = game.majority();
    if game.tick_times.len() == HISTORY {
        game.tick_times.pop_front();
    }
    game.tick_times.push_back((time, backend));
    let latest: Vec<f64> = game
        .tick_times
        .iter()
        .rev()
        .take(TYPICAL_OF)
        .take_while(|tick| tick.1 == backend)
        .map(|tick| tick.0)
        .collect();
    // The first ticks after a swap carry its one-off cost, and those that nobody asked for are the start-up's.
    if latest.len() >= 5 && backend == game.backend {
        game.typical_times[usize::from(backend == Backend::Surrogate)] = median(latest);
    }
}
