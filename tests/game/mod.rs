//! Small games that run with the plugin and without it. The tests and the frame benchmark share them.
//!
//! Lengths are in pixels, 100 to the metre, and a tick is 1/64 s.

pub mod level;
pub mod looks;
pub mod parts;
pub mod scenes;

use std::time::Duration;

use bevy::ecs::schedule::SingleThreadedExecutor;
use bevy::math::DVec2;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::prelude::*;
use parts::Prop;

use crate::engine::{self, SurrogatePlugin};

pub const HZ: u32 = 64;
pub const STEP: f32 = 1.0 / HZ as f32;
pub const TOLERANCE: f32 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// With the plugin, and `Approximate` on each prop.
    Ours,
    /// Without it: the game as it was, and the rival for time.
    Plain,
    /// Without it and without sleeping: the reference for error.
    Awake,
}

/// Where and how the engine steps.
#[derive(Resource, Clone, Copy, Debug, PartialEq)]
pub enum Stepping {
    Fixed {
        substeps: usize,
    },
    /// In `PostUpdate`, as Rapier does by default.
    Variable,
    Interpolated,
}

/// The tick that is about to run.
#[derive(Resource, Default)]
pub struct Tick(pub u32);

#[derive(Clone, Copy)]
pub struct Scene {
    pub count: usize,
    pub build: fn(&mut World, usize) -> Prop,
    /// What the game does before each frame.
    pub script: fn(&mut Game),
    pub setup: fn(&mut App),
    pub stepping: Stepping,
    pub mark: Approximate,
    pub mode: WhileSwapped,
    pub multi_threaded: bool,
}

impl Scene {
    pub const fn of(count: usize, build: fn(&mut World, usize) -> Prop, script: fn(&mut Game)) -> Self {
        let stepping = Stepping::Fixed { substeps: 1 };
        Self {
            count,
            build,
            script,
            setup: |_| {},
            stepping,
            mark: Approximate::within(TOLERANCE),
            mode: WhileSwapped::Collidable,
            multi_threaded: false,
        }
    }

    pub const fn decorative(self) -> Self {
        Self { mark: Approximate::decorative(), ..self }
    }
}

pub struct Game {
    pub app: App,
    pub role: Role,
    pub scene: Scene,
    pub props: Vec<Prop>,
    pub tick: u32,
}

impl Game {
    pub fn new(scene: Scene, role: Role) -> Self {
        Self::with(scene, role, SurrogatePlugin::default())
    }

    pub fn with(scene: Scene, role: Role, plugin: SurrogatePlugin) -> Self {
        Self::with_plugins(scene, role, plugin, |_: &mut App| {})
    }

    pub fn with_plugins(scene: Scene, role: Role, plugin: SurrogatePlugin, other: impl Plugin) -> Self {
        let mut app = App::new();
        app.add_plugins((MinimalPlugins, TransformPlugin, other))
            .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_secs_f32(STEP)))
            .init_resource::<Tick>();
        if role == Role::Ours {
            app.add_plugins(plugin);
        }
        engine::install(app.insert_resource(scene.stepping), scene.stepping);
        (scene.setup)(&mut app);
        app.finish();
        app.cleanup();
        for (_, schedule) in
            app.world_mut().resource_mut::<Schedules>().iter_mut().filter(|_| !scene.multi_threaded)
        {
            schedule.set_executor(SingleThreadedExecutor::new());
        }
        app.update();
        let mut game = Self { app, role, scene, props: Vec::new(), tick: 0 };
        for index in 0..scene.count {
            let prop = (scene.build)(game.world(), index);
            game.add(prop);
        }
        game
    }

    pub fn world(&mut self) -> &mut World {
        self.app.world_mut()
    }

    pub fn add(&mut self, prop: Prop) {
        self.mark(&prop);
        self.props.push(prop);
    }

    pub fn mark(&mut self, prop: &Prop) {
        let world = self.app.world_mut();
        match self.role {
            Role::Ours => _ = world.entity_mut(prop.bodies[0]).insert((self.scene.mark, self.scene.mode)),
            Role::Awake => world.insert_batch(prop.bodies.iter().map(|&body| (body, engine::sleepless()))),
            Role::Plain => {}
        }
    }

    /// Does what the game does before a frame.
    pub fn play(&mut self) {
        (self.scene.script)(self);
        self.app.world_mut().resource_mut::<Tick>().0 = self.tick;
        self.tick += 1;
    }

    /// Plays, and holds the clock while the bakery works, so that every run is the same.
    pub fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.play();
            self.app.update();
            self.app.world().get_resource().into_iter().for_each(Bakery::wait_for_bake);
            if self.tick.is_multiple_of(4) {
                self.finish_baking();
            }
        }
    }

    pub fn is_baking(&self) -> bool {
        self.app.world().get_resource().is_some_and(Bakery::is_busy)
    }

    pub fn finish_baking(&mut self) {
        while self.is_baking() {
            self.world().resource::<Bakery>().wait_for_bake();
            // Shipped bakes arrive through a system that is not in `Last`.
            if self.world().contains_resource::<AssetServer>() {
                bevy::asset::handle_internal_asset_events(self.world());
            }
            self.world().run_schedule(Last);
        }
    }

    pub fn bakes(&self) -> usize {
        self.app.world().resource::<Bakery>().bakes()
    }

    /// The share of its props that are swapped now.
    pub fn share(&self) -> f32 {
        (0..self.props.len()).filter(|&index| self.is_swapped(index)).count() as f32 / self.props.len() as f32
    }

    pub fn is_swapped(&self, index: usize) -> bool {
        self.app.world().get::<OnSurrogate>(self.props[index].bodies[0]).is_some()
    }

    pub fn reason(&self, index: usize) -> String {
        let status = self.app.world().get::<SurrogateStatus>(self.props[index].bodies[0]);
        status.map_or_else(String::new, |status| status.reason().to_string())
    }

    /// A point of a body, in the world.
    pub fn point(&self, body: Entity, local: Vec2) -> Option<Vec2> {
        Some(self.app.world().get::<GlobalTransform>(body)?.transform_point(local.extend(0.0)).xy())
    }

    pub fn tip(&self, index: usize) -> Vec2 {
        let (body, local) = self.props[index].tip;
        self.point(body, local).unwrap_or_default()
    }

    /// The tip as its anchor sees it, which is the part of its motion that a model supplies.
    pub fn tip_from_anchor(&self, index: usize) -> Vec2 {
        let anchor = self.app.world().get::<GlobalTransform>(self.props[index].anchor).copied();
        anchor.unwrap_or_default().affine().inverse().transform_point3(self.tip(index).extend(0.0)).xy()
    }
}

/// How a game with the plugin went beside the same game on the engine with sleeping off.
#[derive(Default)]
pub struct Comparison {
    squares: f64,
    swapped: u64,
    samples: u64,
    pub worst: f32,
    /// For each prop, where the engine had its tip while ours was swapped.
    motions: Vec<Spread>,
}

#[derive(Clone, Default)]
struct Spread {
    sum: DVec2,
    squares: f64,
    count: f64,
}

impl Spread {
    fn add(&mut self, point: Vec2) {
        self.sum += point.as_dvec2();
        self.squares += point.as_dvec2().length_squared();
        self.count += 1.0;
    }

    fn squares_about_mean(&self) -> f64 {
        self.squares - self.sum.length_squared() / self.count.max(1.0)
    }
}

impl std::fmt::Debug for Comparison {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{:.3} px off and {:.3} at worst, ", self.error(), self.worst)?;
        write!(formatter, "in {:.3} px of motion, with {:.2} swapped", self.motion(), self.share())
    }
}

impl Comparison {
    pub fn add(&mut self, ours: &Game, awake: &Game) {
        self.motions.resize(ours.props.len(), default());
        for index in 0..ours.props.len() {
            if ours.is_swapped(index) {
                self.motions[index].add(awake.tip_from_anchor(index));
            }
            let error = ours.tip(index).distance(awake.tip(index));
            self.squares += f64::from(error).powi(2);
            self.worst = self.worst.max(error);
            self.swapped += u64::from(ours.is_swapped(index));
            self.samples += 1;
        }
    }

    /// Runs both games for so many ticks.
    pub fn over(ticks: u32, ours: &mut Game, awake: &mut Game) -> Self {
        let mut comparison = Self::default();
        for _ in 0..ticks {
            ours.run(1);
            awake.run(1);
            comparison.add(ours, awake);
        }
        comparison
    }

    /// The RMS distance between the props' tips.
    pub fn error(&self) -> f64 {
        (self.squares / self.samples as f64).sqrt()
    }

    /// The least error of a model that held each prop still, on the ticks that were swapped.
    pub fn motion(&self) -> f64 {
        (self.motions.iter().map(Spread::squares_about_mean).sum::<f64>().max(0.0) / self.samples as f64)
            .sqrt()
    }

    /// The share of the props' ticks that were on the surrogate.
    pub fn share(&self) -> f64 {
        self.swapped as f64 / self.samples as f64
    }
}
