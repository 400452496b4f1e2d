//! Random props and random things done to them, with the plugin and on the plain engine, tick by tick.
//!
//! Every few ticks the plain game is set to the state of ours. A third game is set a little off it,
//! and shows how far chaos alone takes two runs apart. The engine's own settings must agree exactly.
//!
//! `TWIN_TICKS=100000000 cargo test --release --test suite twin` runs so many prop-ticks, and
//! `TWIN_SEED` draws others. The clock stands still while models are baked, so a run can be repeated.

#[path = "twin/actions.rs"]
pub mod actions;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use actions::*;
use bevy::app::MainScheduleOrder;
use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::Random;
use bevy_koopman::prelude::*;

use crate::game::parts::{Chain, Prop, at, place};
use crate::game::{Game, Role, STEP, Scene, Stepping, TOLERANCE, scenes};
use crate::{engine, twin_engine};

/// One row, so that nothing which comes loose falls on another prop.
const CELLS: usize = 40;
const WINDOW: u32 = 12;
/// The ticks of one game, after which another is drawn.
const GAME_TICKS: u32 = 5_000;

/// For so many ticks a game gets models for its props.
const OPENING_TICKS: u32 = 24;
/// In a long run, one game of so many goes on baking for so many ticks, so that edited props swap too.
const BAKING_GAMES: (u64, u32) = (41, 240);
/// The others share their models, with this many games in a row.
const GAMES_ON_ONE_CACHE: u64 = 128;
const QUICK_PROP_TICKS_A_GAME: u64 = 80_000;

fn is_quick() -> bool {
    std::env::var_os("TWIN_TICKS").is_none()
}

/// How the props are handed to the plugin.
pub struct Spelling<'a> {
    pub setup: fn(&mut App),
    /// Takes one of the prop's bodies too, and returns the entity that has its status.
    pub mark: &'a dyn Fn(&mut World, &Prop, WhileSwapped, Entity) -> Entity,
    pub unmark: fn(&mut EntityWorldMut),
    /// How many of the builds are drawn from.
    pub builds: usize,
    pub steppings: &'a [Stepping],
}

/// Just before the engine's step, and just after.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct Around(usize);

/// What the game will do in each of its schedules.
#[derive(Resource, Default)]
struct Agenda([Vec<Arc<dyn Fn(&mut World) + Send + Sync>>; 5]);

pub fn setup(app: &mut App) {
    let act = |slot: usize| {
        move |world: &mut World| {
            std::mem::take(&mut world.resource_mut::<Agenda>().0[slot]).iter().for_each(|act| act(world))
        }
    };
    let physics = twin_engine::arrange(app, [Around(0), Around(1)]);
    app.init_resource::<Agenda>()
        .init_resource::<Paused>()
        .init_resource::<Extras>()
        .add_systems(PreUpdate, (act(0), walk).chain())
        .add_systems(physics, (act(1).in_set(Around(0)), act(2).in_set(Around(1))))
        .add_systems(Update, act(3))
        .add_systems(FixedFirst, act(4));
}

/// One of a few builds, each in a few sizes.
fn random_prop(world: &mut World, cell: usize, builds: usize, random: &mut Random) -> Prop {
    let lamp = Chain { angle: random.between(-0.4, 0.4), ..Chain::lamp(0) };
    let length = [80.0, 80.0, 80.0, 60.0][random.below(4)];
    let prop = match random.below(builds) {
        0 => Chain { length, ..lamp }.spawn(world, place(cell)),
        1 => Chain { links: 1, length, ..lamp }.spawn(world, place(cell)),
        2 => scenes::weight(world, cell, scenes::SPRING, 125.0),
        3 => scenes::sign(world, cell),
        4 => scenes::blade(world, cell),
        _ => {
            let wearer =
                (engine::MOVED_BY_POSITION, at(place(cell), 0.0), Walks(Vec2::X * random.between(-0.3, 0.3)));
            let wearer = world.spawn(wearer).id();
            Chain { links: 1, ..lamp }.hang(world, (wearer, Vec2::ZERO), place(cell))
        }
    };
    // The engine's sleeping is an error of its own.
    world.insert_batch(prop.bodies.iter().map(|&body| (body, engine::sleepless())));
    prop
}

/// The place of one prop in all three games.
#[derive(Default)]
struct Cell {
    props: Vec<Prop>,
    mark: Option<Entity>,
    is_posed: bool,
    /// The tick at which it gives way to a new prop.
    ends: u32,
    history: Vec<(u32, &'static str)>,
    /// The farthest that chaos has taken it in this window.
    spread: f32,
    /// The last tick on which the surrogate stepped it.
    swapped_at: Option<u32>,
    /// Whether a shove has parted our game from the plain one in this window, and the third game.
    parted: [bool; 2],
    needs_levelling: bool,
    /// Its last ticks, for the report of a fault.
    trace: VecDeque<Moment>,
}

/// A prop's worst body in one tick.
#[derive(Clone, Copy, Default)]
struct Moment {
    tick: u32,
    is_swapped: bool,
    body: usize,
    error: f32,
    /// Its place in the cell and its velocities, with the plugin and without.
    motions: [[f32; 6]; 2],
    /// The same of the newest thing beside it.
    beside: Option<[[f32; 6]; 2]>,
}

impl std::fmt::Display for Moment {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { tick, is_swapped, body, error, motions: [ours, plain], beside } = self;
        let backend = if *is_swapped { "surrogate" } else { "engine" };
        write!(
            formatter,
            "\n  {tick} on the {backend}, body {body} is {error:.2} off: {ours:.2?} {plain:.2?}"
        )?;
        beside.map_or(Ok(()), |beside| write!(formatter, " beside {beside:.2?}"))
    }
}

impl Cell {
    /// How many windows ago it was last swapped, if that can still show.
    fn windows_since_swap(&self, tick: u32) -> Option<u32> {
        Some(tick / WINDOW - self.swapped_at? / WINDOW).filter(|&windows| windows < 2)
    }

    /// Whether it has woken for a kinematic body, or into a collider that has lost its own. What that does to it turns on the last bit: Rapier's character
    /// controller, for one, may stall at a body without pushing it. So such windows are judged by their number.
    fn is_shoved(&self, tick: u32) -> bool {
        self.swapped_at != Some(tick) && self.windows_since_swap(tick).is_some() && self.was_pushed()
    }

    fn was_pushed(&self) -> bool {
        self.history
            .iter()
            .any(|(_, name)| ["walk into it", "push with a platform", "take its body"].contains(name))
    }

    fn allowed_error(&self, tick: u32) -> f32 {
        match self.windows_since_swap(tick).filter(|_| !self.is_shoved(tick)) {
            Some(0) => 1.5 * TOLERANCE + 4.0 * self.spread,
            Some(_) => 5.0 * TOLERANCE + 4.0 * self.spread,
            None => f32::INFINITY,
        }
    }
}

struct Trial<'a> {
    /// Ours, plain, and plain but a little off.
    games: [Game; 3],
    cells: Vec<Cell>,
    spelling: &'a Spelling<'a>,
    random: Random,
    /// The tick at which an interlude ends.
    interlude: Option<(u32, Interlude)>,
    swapped_ticks: u64,
    /// How many windows were parted so.
    partings: [u32; 2],
    /// The last tick in which the bakery works.
    bakes_until: u32,
}

impl<'a> Trial<'a> {
    fn new(seed: u64, spelling: &'a Spelling, caches: &Path) -> Self {
        let stepping = spelling.steppings[seed as usize % spelling.steppings.len()];
        let scene = Scene { count: 0, setup, script: |_| {}, stepping, ..scenes::LAMPS };
        let (plugin, series) = (engine::SurrogatePlugin::default(), seed / GAMES_ON_ONE_CACHE);
        let (plugin, bakes_until) = if seed % BAKING_GAMES.0 == BAKING_GAMES.0 - 1 {
            (plugin.with_seed(seed), BAKING_GAMES.1)
        } else {
            let cache = caches.join(format!("{series}-{}", seed as usize % spelling.steppings.len()));
            (plugin.with_seed(series).with_cache(cache), OPENING_TICKS)
        };
        let ours = Game::with(Scene { setup: spelling.setup, ..scene }, Role::Ours, plugin);
        Self {
            games: [ours, Game::new(scene, Role::Plain), Game::new(scene, Role::Plain)],
            cells: (0..CELLS).map(|_| default()).collect(),
            spelling,
            random: Random::new(seed),
            interlude: None,
            swapped_ticks: 0,
            partings: [0; 2],
            bakes_until,
        }
    }

    fn renew(&mut self, index: usize) {
        let (seed, cell) = (self.random.seed(), &mut self.cells[index]);
        cell.mark.into_iter().for_each(|mark| engine::despawn(self.games[0].world(), mark));
        let mut props = Vec::new();
        for (number, game) in self.games.iter_mut().enumerate() {
            let world = game.world();
            let old = cell
                .props
                .get(number)
                .into_iter()
                .flat_map(|prop| prop.bodies.iter().copied().chain([prop.anchor]));
            let extras = world.resource_mut::<Extras>().0.remove(&index);
            old.chain(extras.into_iter().flatten()).for_each(|entity| engine::despawn(world, entity));
            props.push(random_prop(world, index, self.spelling.builds, &mut Random::new(seed)));
        }
        let (is_posed, body) =
            (self.random.chance(0.25), props[0].bodies[self.random.below(props[0].bodies.len())]);
        let mode = if is_posed { WhileSwapped::Posed } else { WhileSwapped::Collidable };
        let mark = (self.spelling.mark)(self.games[0].world(), &props[0], mode, body);
        *cell = Cell { props, mark: Some(mark), is_posed, ends: self.games[0].tick + 400, ..default() };
    }

    fn act_on(&mut self, index: usize) {
        let (cell, random, tick) = (&mut self.cells[index], &mut self.random, self.games[0].tick);
        let (lists, is_lasting) = match random.below(10) {
            0..3 => ([LASTING, twin_engine::LASTING], true),
            3..5 if !cell.is_posed => ([TOUCHING, twin_engine::TOUCHING], false),
            _ => ([PASSING, twin_engine::PASSING], false),
        };
        let (list, unmark) = (lists.concat(), self.spelling.unmark);
        let (name, act) = list[random.below(list.len())];
        if cell.is_posed
            && ["hang a player on it", "cut", "despawn", "disable its joint", "freeze", "take its body"]
                .contains(&name)
            && cell.props[0].bodies.len() > 1
        {
            // What comes loose would pass through it.
            return;
        }
        if cell.history.iter().any(|(_, done)| *done == "disable") {
            // Plain Rapier panics on an edit to the joint of a disabled body.
            return;
        }
        if is_lasting {
            cell.ends = cell.ends.min(tick + 80);
        }
        cell.history.push((tick, name));
        let (body, slot) = (random.below(cell.props[0].bodies.len()), random.below(5));
        let amount = Vec2::new(random.between(-1.0, 1.0), random.between(-1.0, 1.0));
        let spot = self.games[0].point(cell.props[0].bodies[body], Vec2::ZERO).unwrap_or(place(index));
        for (number, (game, prop)) in self.games.iter_mut().zip(cell.props.clone()).enumerate() {
            let mark = cell.mark.filter(|_| number == 0).unwrap_or(Entity::PLACEHOLDER);
            let act = move |world: &mut World| {
                act(&mut Target {
                    world,
                    cell: index,
                    body: prop.bodies[body],
                    prop: prop.clone(),
                    mark,
                    unmark,
                    spot,
                    amount,
                })
            };
            game.world().resource_mut::<Agenda>().0[slot].push(Arc::new(act));
        }
    }

    fn interrupt(&mut self) {
        let tick = self.games[0].tick;
        let ((name, act), on) = match self.interlude.take_if(|(end, _)| *end == tick) {
            Some((_, interlude)) => (interlude, false),
            None if self.interlude.is_none() && self.random.chance(0.002) => {
                let interlude = [INTERLUDES, twin_engine::INTERLUDES].concat()[self.random.below(4)];
                self.interlude = Some((tick + 1 + self.random.below(20) as u32, interlude));
                (interlude, true)
            }
            None => return,
        };
        self.cells.iter_mut().for_each(|cell| cell.history.push((tick, name)));
        for game in &mut self.games {
            game.world().resource_mut::<Agenda>().0[0].push(Arc::new(move |world| act(world, on)));
        }
    }

    /// Each game's entities in one cell, in the same order.
    fn entities(&self, index: usize) -> [Vec<Entity>; 3] {
        std::array::from_fn(|game| {
            let prop = &self.cells[index].props[game];
            prop.bodies
                .iter()
                .copied()
                .chain([prop.anchor])
                .chain(extras(self.games[game].app.world(), index))
                .collect()
        })
    }

    /// Sets the plain games' moving bodies to the state of ours.
    fn align(&mut self, index: usize) {
        let (all, own) = (self.entities(index), self.cells[index].props[0].bodies.len() + 1);
        let has_just_woken = self.has_just_woken_for_contact(index);
        // What has strayed could reach another cell.
        for row in own..all[0].len() {
            let is_root = self.games[0].app.world().get::<ChildOf>(all[0][row]).is_none();
            let strays = |point: Vec2| point != Vec2::ZERO && point.distance(place(index)) > 450.0;
            if is_root && self.games[0].point(all[0][row], Vec2::ZERO).is_some_and(strays) {
                self.games
                    .iter_mut()
                    .zip(&all)
                    .for_each(|(game, all)| engine::despawn(game.world(), all[row]));
            }
        }
        // Being set disturbs an engine a little, so what moves beside our prop is set to its own state too.
        for (number, others) in all.iter().enumerate() {
            let skipped = if number == 0 { own } else { 0 };
            for (&ours, &other) in all[0].iter().zip(others).skip(skipped) {
                let Ok(ours) = self.games[0].app.world().get_entity(ours) else { continue };
                let (Some(mut pose), (linear, angular)) =
                    (twin_engine::pose_of(ours), engine::velocity_of(ours))
                else {
                    continue;
                };
                let mut jitter = |size: f32| {
                    Vec2::from([(); 2].map(|()| f32::from(number == 2) * self.random.between(-size, size)))
                };
                pose.translation += jitter(0.05).extend(0.0);
                let velocity = engine::moving(linear + jitter(2.0), angular);
                let mut other = self.games[number].world().entity_mut(other);
                twin_engine::place(other.insert(velocity), pose);
                if number == 2 && has_just_woken {
                    // Like ours, it no longer remembers its contacts. Rapier looks at one again only after some pixels.
                    other.get_mut::<engine::prelude::Collider>().iter_mut().for_each(Mut::set_changed);
                }
            }
        }
        (self.cells[index].spread, self.cells[index].parted) = default();
    }

    /// From there on the engine steps it in all games. A character controller can turn a hundredth of a pixel
    /// into many, so the games start level.
    fn has_just_woken_for_contact(&self, index: usize) -> bool {
        let (cell, ours) = (&self.cells[index], &self.games[0]);
        let status = cell.mark.and_then(|mark| ours.app.world().get::<SurrogateStatus>(mark));
        cell.swapped_at.is_some_and(|tick| tick + 2 == ours.tick)
            && status.is_some_and(|status| *status.reason() == Reason::Contact)
    }

    fn tick(&mut self) -> Vec<String> {
        let tick = self.games[0].tick;
        // What a paused engine has been told does not show in the components.
        let is_paused = self.interlude.is_some_and(|(_, (name, _))| name.starts_with("pause"));
        for index in 0..CELLS {
            let is_quiet = self.games[0].app.world().resource::<Agenda>().0.iter().all(Vec::is_empty);
            if tick.is_multiple_of(WINDOW) && tick >= self.cells[index].ends && is_quiet {
                self.renew(index);
            } else if !is_paused
                && (tick.is_multiple_of(WINDOW)
                    || self.cells[index].needs_levelling
                    || self.has_just_woken_for_contact(index))
            {
                self.align(index);
            }
        }
        (0..CELLS).for_each(|index| {
            if self.random.chance(0.02) {
                self.act_on(index)
            }
        });
        self.interrupt();
        let jitter = if matches!(self.games[0].scene.stepping, Stepping::Fixed { .. }) {
            1.0
        } else {
            self.random.between(0.95, 1.05)
        };
        for game in &mut self.games {
            game.app
                .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_secs_f32(STEP * jitter)));
            game.play();
            game.app.update();
        }
        if tick <= self.bakes_until {
            self.games[0].finish_baking();
        }
        if tick == self.bakes_until {
            // The bakery starts its work there.
            self.games[0]
                .world()
                .resource_mut::<MainScheduleOrder>()
                .labels
                .retain(|label| *label != Last.intern());
        }
        (0..CELLS).filter_map(|index| self.check(index).err()).collect()
    }

    fn check(&mut self, index: usize) -> Result<(), String> {
        let (cell, [ours, plain, off]) = (&mut self.cells[index], &self.games);
        // An assembly without bodies goes on by itself.
        let mark = cell.mark.filter(|_| cell.history.iter().all(|(_, name)| *name != "unmark"));
        let is_swapped = mark.is_some_and(|mark| ours.app.world().get::<OnSurrogate>(mark).is_some());
        self.swapped_ticks += u64::from(is_swapped);
        // Rapier takes a body back in its next step.
        let is_long_ago = |tick: u32| tick + 2 * WINDOW < ours.tick;
        let is_awake = !is_swapped
            && cell.swapped_at.is_none_or(is_long_ago)
            && cell.history.last().is_none_or(|&(tick, _)| is_long_ago(tick));
        let mut fault = None;
        let (mut error, mut spread, mut worst) = (0.0, cell.spread, 0);
        for body in 0..cell.props[0].bodies.len() {
            let [our_body, plain_body, off_body] = [0, 1, 2].map(|game| cell.props[game].bodies[body]);
            for point in [Vec2::ZERO, Vec2::Y * 10.0] {
                let apart = |game: &Game, body| {
                    game.point(body, point)
                        .zip(plain.point(plain_body, point))
                        .map_or(0.0, |(own, plain)| own.distance(plain))
                };
                spread = spread.max(apart(off, off_body));
                let own = apart(ours, our_body);
                if own > error || own.is_nan() {
                    (error, worst) = (own, body);
                }
            }
            // Looking them up is slow, and a lost edit stays lost.
            if ours.tick.is_multiple_of(3) {
                let settings = [(ours, our_body), (plain, plain_body)]
                    .map(|(game, body)| twin_engine::settings(game, body, is_awake));
                fault = (settings[0] != settings[1])
                    .then(|| format!("the engine has, with the plugin and without: {settings:?}"))
                    .or(fault);
            }
        }
        cell.spread = spread;
        let motions =
            [0, 1].map(|game| motion_of(&self.games[game], cell.props[game].bodies[worst], place(index)));
        let newest =
            |game: &Game| Some(motion_of(game, extras(game.app.world(), index).last()?, place(index)));
        let beside = newest(ours).zip(newest(plain)).map(Into::into);
        cell.trace.pop_front_if(|first| first.tick + 2 * WINDOW < ours.tick);
        cell.trace.push_back(Moment { tick: ours.tick - 1, is_swapped, body: worst, error, motions, beside });
        // It swaps after the engine's step, so its first tick shows what a shove has done.
        cell.needs_levelling = is_swapped
            && cell.was_pushed()
            && !cell.trace.iter().nth_back(1).is_some_and(|moment| moment.is_swapped);
        cell.swapped_at = (is_swapped && !cell.needs_levelling).then_some(ours.tick - 1).or(cell.swapped_at);
        for (game, distance) in [error, spread].into_iter().enumerate().filter(|_| spread.is_finite()) {
            if distance > 1.5 * TOLERANCE && cell.is_shoved(ours.tick - 1) {
                self.partings[game] += u32::from(!std::mem::replace(&mut cell.parted[game], true));
            }
        }
        if error > cell.allowed_error(ours.tick - 1) || error.is_nan() {
            fault = Some(format!("it is {error} px off, where chaos gives {spread} px"));
        }
        let Some(fault) = fault else { return Ok(()) };
        // One fault is reported once.
        (cell.ends, cell.spread) = (0, f32::INFINITY);
        let status = cell
            .mark
            .and_then(|mark| ours.app.world().get::<SurrogateStatus>(mark))
            .map(|status| status.reason().to_string());
        let (tick, bodies, recent) = (
            ours.tick - 1,
            cell.props[0].bodies.len(),
            &cell.history[cell.history.len().saturating_sub(5)..],
        );
        Err(format!(
            "tick {tick}, cell {index} of {bodies} bodies, posed {}, {status:?}, after {recent:?}: {fault}{}",
            cell.is_posed,
            cell.trace.iter().map(Moment::to_string).collect::<String>()
        ))
    }
}

fn motion_of(game: &Game, body: Entity, origin: Vec2) -> [f32; 6] {
    let Ok(body) = game.app.world().get_entity(body) else { return default() };
    let (pose, (linear, angular)) =
        (body.get::<GlobalTransform>().copied().unwrap_or_default(), engine::velocity_of(body));
    let (position, angle) = (pose.translation().xy() - origin, pose.affine().x_axis.xy().to_angle());
    [position.x, position.y, angle, linear.x, linear.y, angular]
}

fn extras(world: &World, cell: usize) -> impl Iterator<Item = Entity> {
    world.resource::<Extras>().0.get(&cell).into_iter().flatten().copied()
}

/// Each game has another of the spelling's ways of stepping.
pub fn run(spelling: &Spelling) {
    let setting =
        |name: &str, default: u64| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (share, first_seed) = (spelling.steppings.len() as u64, setting("TWIN_SEED", 0));
    let ticks = setting("TWIN_TICKS", 5 * QUICK_PROP_TICKS_A_GAME) * share / 5;
    let games = ticks.div_ceil(u64::from(GAME_TICKS) * CELLS as u64).max(share);
    let (mut faults, mut swapped, caches) = (0, 0, tempfile::tempdir().unwrap());
    let [mut ours, mut by_chance] = [0; 2];
    for seed in first_seed..first_seed + games {
        let mut trial = Trial::new(seed, spelling, caches.path());
        for _ in 0..ticks.div_ceil(games * CELLS as u64) {
            faults += trial.tick().iter().inspect(|fault| println!("seed {seed}, {fault}")).count();
        }
        swapped += trial.swapped_ticks;
        (ours, by_chance) = (ours + trial.partings[0], by_chance + trial.partings[1]);
    }
    println!("{ticks} prop-ticks, {swapped} of them on the surrogate, {faults} faults");
    println!("shoves parted the games {ours} times, and a twentieth of a pixel did so {by_chance} times");
    assert_eq!(faults, 0);
    assert!(f64::from(ours) <= f64::from(by_chance) + 3.0 * f64::from(ours + by_chance).sqrt());
    assert!(swapped > ticks / 8);
}

#[test]
fn props_end_as_they_would_without_the_plugin() {
    let mark = |world: &mut World, _: &Prop, mode: WhileSwapped, body: Entity| {
        world.entity_mut(body).insert((Approximate::within(TOLERANCE), mode)).id()
    };
    let steppings = &[
        Stepping::Fixed { substeps: 1 },
        Stepping::Interpolated,
        Stepping::Variable,
        Stepping::Fixed { substeps: 2 },
    ];
    let steppings = if is_quick() { &steppings[..twin_engine::QUICK_GAMES] } else { steppings };
    run(&Spelling {
        setup,
        mark: &mark,
        unmark: |mark| _ = mark.remove::<Approximate>(),
        builds: 6,
        steppings,
    });
}
