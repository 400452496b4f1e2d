use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bevy::ecs::schedule::SingleThreadedExecutor;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::koopman::Model;
use bevy_koopman::prelude::*;
use bevy_koopman::trajectory::Trajectories;
use bevy_rapier2d::prelude::*;

pub const STEP: f32 = 0.02;

/// Every change of backend so far.
#[derive(Resource, Default)]
pub struct Changes(pub Vec<(Backend, Reason)>);

/// An app in which each update after the first is one fixed step.
pub fn plain_app() -> App {
    let step = Duration::from_millis(20);
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, TransformPlugin))
        .insert_resource(Time::<Fixed>::from_duration(step))
        .insert_resource(TimeUpdateStrategy::ManualDuration(step))
        .init_resource::<Changes>()
        .add_observer(|change: On<BackendChanged>, mut changes: ResMut<Changes>| {
            changes.0.push((change.backend, change.reason.clone()))
        });
    app
}

pub fn rapier_app(pixels_per_meter: f32) -> App {
    let mut app = plain_app();
    app.insert_resource(TimestepMode::Fixed { dt: STEP, substeps: 1 });
    app.add_plugins(
        RapierPhysicsPlugin::<NoUserData>::pixels_per_meter(pixels_per_meter).in_fixed_schedule(),
    );
    app
}

pub trait Driven {
    /// Runs start-up, with every schedule on one thread for speed.
    fn start(&mut self);
    fn tick(&mut self, ticks: usize);
    /// Ticks until the condition holds, which a background task may take a while to bring about.
    fn tick_until(&mut self, condition: impl Fn(&App) -> bool);
    /// The same, but the clock stands still while this kind is fitted, so every machine takes as many ticks.
    fn learn_until<D: Dynamics>(&mut self, condition: impl Fn(&App) -> bool);
    fn model(&mut self, model: &Model) -> Surrogate;
    fn of<T: Component>(&self, entity: Entity) -> &T;
    fn edit<T: Component<Mutability = bevy::ecs::component::Mutable>>(
        &mut self,
        entity: Entity,
    ) -> Mut<'_, T>;
    fn is_swapped(&self, entity: Entity) -> bool;
    fn state_of<D: Dynamics>(&self, entity: Entity) -> Vec<f32>;
    fn reason(&self, entity: Entity) -> Reason;
    fn changes(&self) -> &[(Backend, Reason)];
    fn recorded<D: Dynamics>(&mut self) -> Trajectories;
    fn count<T: Component>(&mut self) -> usize;
}

impl Driven for App {
    fn start(&mut self) {
        for (_, schedule) in self.world_mut().resource_mut::<Schedules>().iter_mut() {
            schedule.set_executor(SingleThreadedExecutor::new());
        }
        self.finish();
        self.update();
    }

    fn tick(&mut self, ticks: usize) {
        (0..ticks).for_each(|_| self.update());
    }

    fn tick_until(&mut self, condition: impl Fn(&App) -> bool) {
        wait_for("the app", || {
            self.update();
            condition(self).then_some(())
        });
    }

    fn learn_until<D: Dynamics>(&mut self, condition: impl Fn(&App) -> bool) {
        let mut ticks = (0..20_000).map(|_| {
            self.update();
            self.world().resource::<Learner<D>>().wait_for_fit();
            condition(self)
        });
        assert!(ticks.any(|holds| holds), "nothing came of learning");
    }

    fn model(&mut self, model: &Model) -> Surrogate {
        Surrogate(self.world_mut().resource_mut::<Assets<KoopmanModel>>().add(model.clone()))
    }

    fn of<T: Component>(&self, entity: Entity) -> &T {
        self.world().get(entity).unwrap()
    }

    fn edit<T: Component<Mutability = bevy::ecs::component::Mutable>>(
        &mut self,
        entity: Entity,
    ) -> Mut<'_, T> {
        self.world_mut().get_mut(entity).unwrap()
    }

    fn is_swapped(&self, entity: Entity) -> bool {
        self.world().entity(entity).contains::<OnSurrogate>()
    }

    fn state_of<D: Dynamics>(&self, entity: Entity) -> Vec<f32> {
        self.of::<D>(entity).state().as_ref().to_vec()
    }

    fn reason(&self, entity: Entity) -> Reason {
        self.of::<SurrogateStatus>(entity).reason().clone()
    }

    fn changes(&self) -> &[(Backend, Reason)] {
        &self.world().resource::<Changes>().0
    }

    fn recorded<D: Dynamics>(&mut self) -> Trajectories {
        self.world_mut().resource_mut::<Recorder<D>>().take().unwrap()
    }

    fn count<T: Component>(&mut self) -> usize {
        self.world_mut().query::<&T>().iter(self.world()).count()
    }
}

/// The deadline only stops a hang.
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn assert_close(first: &[f32], second: &[f32], tolerance: f32) {
    assert!(
        first.len() == second.len() && first.iter().zip(second).all(|(a, b)| (a - b).abs() <= tolerance),
        "{first:?} is not within {tolerance} of {second:?}"
    );
}

/// The least of a few tries, since a thread that waits for the compute pool also runs other tests' tasks.
pub fn fewest_allocations(mut work: impl FnMut()) -> u64 {
    (0..5).map(|_| allocation_counter::measure(&mut work).count_total).min().unwrap()
}

pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A scratch folder in which to run `koopman`.
pub struct Folder(pub tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> std::process::Command {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_koopman"));
        command.current_dir(self.0.path()).args(arguments.split_whitespace());
        command
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        let output = self.command(arguments).arg("--json").output().unwrap();
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, arguments: &str, status: i32, cause: &str) {
        assert_fails(&self.command(arguments).output().unwrap(), status, cause);
    }
}

#[track_caller]
pub fn assert_fails(output: &std::process::Output, status: i32, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(status) && message.contains(cause) && output.stdout.is_empty(),
        "{}: {message}",
        output.status
    );
}

/// Episodes of a map with two variables, from random starts within ±1.
pub fn orbits(seed: u64, episodes: usize, steps: usize, map: impl Fn([f64; 2]) -> [f64; 2]) -> Trajectories {
    let mut random = bevy_koopman::Random::new(seed);
    let mut data = Trajectories::new(Signature::new(["x", "y"]).with_time_step(0.02)).unwrap();
    for _ in 0..episodes {
        let start = [(); 2].map(|()| f64::from(random.between(-1.0, 1.0)));
        data.push(
            std::iter::successors(Some(start), |&state| Some(map(state))).take(steps + 1).flatten().collect(),
            Vec::new(),
        )
        .unwrap();
    }
    data
}

/// A semi-implicit step of a pendulum.
pub fn swing([angle, rate]: [f64; 2]) -> [f64; 2] {
    let rate = rate - 0.1 * angle.sin();
    [angle + 0.1 * rate, rate]
}

/// The scenes that describe a mechanism and a task.
pub const TASKS: [&str; 7] =
    ["pendulum", "acrobot", "reacher", "double_cart_pole", "crane", "swimmer", "drone"];

pub fn shipped_scene(name: &str) -> bevy_koopman::experiment::Scene {
    bevy_koopman::experiment::Scene::load(project_file(&format!("scenes/{name}.ron"))).unwrap()
}
