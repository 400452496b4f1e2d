//! Several games, and the same random things done in each.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bevy::app::MainScheduleOrder;
use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::Random;
use bevy_koopman::prelude::*;

use super::actions::*;
use super::cell::{Cell, Fault};
use super::{Agenda, CELLS, EVENTFUL, GAMES, INNER_POINTS, LIFE, OURS, OUTER_POINTS, Spelling, setup};
use crate::game::parts::{Chain, Prop, at, place};
use crate::game::{Game, Role, STEP, Scene, Stepping, scenes};
use crate::{engine, twin_engine};

/// For so many ticks a game gets models for its props.
const OPENING_TICKS: u32 = 24;
/// In a long run, one game of so many goes on baking for so many ticks, so that edited props swap too.
const BAKING_GAMES: (u64, u32) = (41, 240);
/// The others share their models, with this many games in a row.
const GAMES_ON_ONE_CACHE: u64 = 128;

#[derive(Clone, Copy)]
pub enum Build {
    Lamp,
    Rod,
    Spring,
    Sign,
    Blade,
    Worn,
}

const BUILDS: [Build; 6] = [Build::Lamp, Build::Rod, Build::Spring, Build::Sign, Build::Blade, Build::Worn];

/// How far the games that are a hair off start from the plain one, in pixels a second, and put things, in pixels. Both
/// are well within what a model may be off by.
const HAIR_SPEED: f32 = 2.0;
const HAIR_WIDTH: f32 = 0.3;

fn hair(game: usize, random: &mut Random) -> Vec2 {
    f32::from(game > 1) * Vec2::from_angle(random.between(0.0, std::f32::consts::TAU))
}

/// One of these builds, each in a few sizes.
pub fn random_prop(world: &mut World, cell: usize, builds: &[Build], random: &mut Random) -> Prop {
    let lamp = Chain { angle: random.between(-0.4, 0.4), ..Chain::lamp(0) };
    let length = [80.0, 80.0, 80.0, 60.0][random.below(4)];
    match builds[random.below(builds.len())] {
        Build::Lamp => Chain { length, ..lamp }.spawn(world, place(cell)),
        Build::Rod => Chain { links: 1, length, ..lamp }.spawn(world, place(cell)),
        Build::Spring => scenes::weight(world, cell, scenes::SPRING, 125.0),
        Build::Sign => scenes::sign(world, cell),
        Build::Blade => scenes::blade(world, cell),
        Build::Worn => {
            let wearer =
                (engine::MOVED_BY_POSITION, at(place(cell), 0.0), Walks(Vec2::X * random.between(-0.3, 0.3)));
            let wearer = world.spawn(wearer).id();
            Chain { links: 1, ..lamp }.hang(world, (wearer, Vec2::ZERO), place(cell))
        }
    }
}

pub struct Trial<'a> {
    games: Vec<Game>,
    cells: Vec<Cell>,
    spelling: &'a Spelling<'a>,
    random: Random,
    /// The tick at which an interlude ends.
    interlude: Option<(u32, Interlude)>,
    pub swapped_ticks: u64,
    /// The last tick in which the bakery works.
    bakes_until: u32,
}

impl<'a> Trial<'a> {
    pub fn new(seed: u64, spelling: &'a Spelling, caches: &Path) -> Self {
        let stepping = spelling.steppings[seed as usize % spelling.steppings.len()];
        let scene = Scene { count: 0, setup, script: |_| {}, stepping, ..scenes::LAMPS };
        let (plugin, series) = (engine::SurrogatePlugin::default(), seed / GAMES_ON_ONE_CACHE);
        let (plugin, bakes_until) = if seed % BAKING_GAMES.0 == BAKING_GAMES.0 - 1 {
            (plugin.with_seed(seed), BAKING_GAMES.1)
        } else {
            let cache = caches.join(format!("{series}-{}", seed as usize % spelling.steppings.len()));
            (plugin.with_seed(series).with_cache(cache), OPENING_TICKS)
        };
        let game = |number: usize| match OURS.contains(&number) {
            true => Game::with(Scene { setup: spelling.setup, ..scene }, Role::Ours, plugin.clone()),
            false => Game::new(scene, Role::Plain),
        };
        Self {
            games: (0..GAMES).map(game).collect(),
            cells: (0..CELLS).map(|_| default()).collect(),
            spelling,
            random: Random::new(seed),
            interlude: None,
            swapped_ticks: 0,
            bakes_until,
        }
    }

    fn renew(&mut self, index: usize) {
        let (seed, cell) = (self.random.seed(), &mut self.cells[index]);
        let mut props = Vec::new();
        for (number, game) in self.games.iter_mut().enumerate() {
            let world = game.world();
            let old = cell
                .props
                .get(number)
                .into_iter()
                .flat_map(|prop| prop.bodies.iter().copied().chain([prop.anchor]));
            let extras = world.resource_mut::<Extras>().0.remove(&index);
            let mark = cell.marks.get(number).copied().flatten();
            mark.into_iter()
                .chain(old)
                .chain(extras.into_iter().flatten())
                .for_each(|entity| engine::despawn(world, entity));
            let prop = random_prop(world, index, &BUILDS[..self.spelling.builds], &mut Random::new(seed));
            if number == GAMES - 1 {
                world.insert_batch(prop.bodies.iter().map(|&body| (body, engine::sleepless())));
            }
            let hair = hair(number, &mut self.random);
            prop.bodies.iter().for_each(|&body| *engine::velocity(world, body).unwrap() = HAIR_SPEED * hair);
            props.push(prop);
        }
        let (is_posed, body) = (self.random.chance(0.25), self.random.below(props[0].bodies.len()));
        let mode = if is_posed { WhileSwapped::Posed } else { WhileSwapped::Collidable };
        let mark = |(game, prop): (&mut Game, &Prop)| {
            (game.role == Role::Ours)
                .then(|| (self.spelling.mark)(game.world(), prop, mode, prop.bodies[body]))
        };
        let marks = self.games.iter_mut().zip(&props).map(mark).collect();
        *cell = Cell::new(index, props, marks, is_posed);
    }

    fn act_on(&mut self, index: usize) {
        let is_paused = self.is_paused();
        let (cell, random, tick) = (&mut self.cells[index], &mut self.random, self.games[0].tick);
        let lists = match random.below(10) {
            0..3 => [LASTING, twin_engine::LASTING],
            3..5 if !cell.is_posed => [TOUCHING, twin_engine::TOUCHING],
            _ => [PASSING, twin_engine::PASSING],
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
        if name == "walk into it" && cell.props[0].bodies.len() > 1 {
            // Of the colliders near it, Rapier's character controller pushes only the last in its tree.
            return;
        }
        if cell.has_had(&["disable"]) {
            // Plain Rapier panics on an edit to the joint of a disabled body.
            return;
        }
        if cell.has_had(&["mirror its parent"]) && !WRITES.contains(&name) {
            // Plain Rapier negates the angle of such a body at any write to its `Transform`.
            return;
        }
        if name == "teleport" && cell.has_had(&["add a sprite", "hang a collider on it"]) {
            // Plain Rapier may lose the new pose of a body that has children.
            return;
        }
        if name == "disable" && is_paused && cell.swapped_at != tick.checked_sub(1) {
            // It panics too if a joint that it has never stepped holds a disabled body.
            return;
        }
        cell.history.push((tick, name));
        let body = random.below(cell.props[0].bodies.len());
        let inner_points = match name {
            "kick" | "twist" | "push" | "stop pushing" if self.spelling.writes_within_step => INNER_POINTS,
            "speed up" | "stop" if self.spelling.writes_within_step => {
                twin_engine::POINTS_THAT_KEEP_A_VELOCITY
            }
            _ => 0,
        };
        let slot = random.below(OUTER_POINTS + if is_paused { 0 } else { inner_points });
        let amount = Vec2::new(random.between(-1.0, 1.0), random.between(-1.0, 1.0));
        let spot = self.games[0].point(cell.props[0].bodies[body], Vec2::ZERO).unwrap_or(place(index));
        for (number, (game, prop)) in self.games.iter_mut().zip(cell.props.clone()).enumerate() {
            let mark = cell.marks[number].unwrap_or(Entity::PLACEHOLDER);
            let spot = spot + HAIR_WIDTH * hair(number, random);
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

    fn is_paused(&self) -> bool {
        self.interlude.is_some_and(|(_, (name, _))| name.starts_with("pause"))
    }

    fn interrupt(&mut self) {
        let tick = self.games[0].tick;
        let ((name, act), on) = match self.interlude.take_if(|(end, _)| *end == tick) {
            Some((_, interlude)) => (interlude, false),
            None if self.interlude.is_none()
                && EVENTFUL.contains(&(tick % LIFE))
                && self.random.chance(0.004) =>
            {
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

    /// Returns the faults of the props whose lives end.
    pub fn tick(&mut self) -> Vec<Fault> {
        let tick = self.games[0].tick;
        if tick.is_multiple_of(LIFE) {
            (0..CELLS).for_each(|index| self.renew(index));
        }
        for index in (0..CELLS).filter(|_| EVENTFUL.contains(&(tick % LIFE))) {
            if self.random.chance(0.04) {
                self.act_on(index)
            }
        }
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
        for ours in OURS.into_iter().filter(|_| tick <= self.bakes_until) {
            self.games[ours].finish_baking();
            if tick == self.bakes_until {
                // The bakery starts its work there.
                let mut order = self.games[ours].world().resource_mut::<MainScheduleOrder>();
                order.labels.retain(|label| *label != Last.intern());
            }
        }
        self.swapped_ticks +=
            self.cells.iter_mut().map(|cell| u64::from(cell.watch(&self.games))).sum::<u64>();
        self.cells.iter().filter(|_| (tick + 1).is_multiple_of(LIFE)).filter_map(Cell::fault).collect()
    }
}
