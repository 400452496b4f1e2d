//! Three games, and the same random things done in each.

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
use super::cell::{Cell, Tally};
use super::{Agenda, CELLS, INNER_POINTS, OUTER_POINTS, Spelling, WINDOW, setup};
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
    /// Ours, plain, and plain but a little off.
    games: [Game; 3],
    cells: Vec<Cell>,
    spelling: &'a Spelling<'a>,
    random: Random,
    /// The tick at which an interlude ends.
    interlude: Option<(u32, Interlude)>,
    pub tally: Tally,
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
        let ours = Game::with(Scene { setup: spelling.setup, ..scene }, Role::Ours, plugin);
        Self {
            games: [ours, Game::new(scene, Role::Plain), Game::new(scene, Role::Plain)],
            cells: (0..CELLS).map(|_| default()).collect(),
            spelling,
            random: Random::new(seed),
            interlude: None,
            tally: default(),
            bakes_until,
        }
    }

    fn renew(&mut self, index: usize) {
        let (seed, cell, tick) = (self.random.seed(), &mut self.cells[index], self.games[0].tick);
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
            let prop = random_prop(world, index, &BUILDS[..self.spelling.builds], &mut Random::new(seed));
            // The engine's sleeping is an error of its own.
            world.insert_batch(prop.bodies.iter().map(|&body| (body, engine::sleepless())));
            props.push(prop);
        }
        let (is_posed, body) =
            (self.random.chance(0.25), props[0].bodies[self.random.below(props[0].bodies.len())]);
        let mode = if is_posed { WhileSwapped::Posed } else { WhileSwapped::Collidable };
        let mark = (self.spelling.mark)(self.games[0].world(), &props[0], mode, body);
        *cell =
            Cell { index, props, mark: Some(mark), is_posed, set_at: tick, ends: tick + 400, ..default() };
    }

    fn act_on(&mut self, index: usize) {
        let is_paused = self.is_paused();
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
        if cell.set_at == tick || (twin_engine::SEEN_LATE.contains(&name) && cell.set_at + 1 == tick) {
            // An engine may ignore one of two poses that it is given between its steps.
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
        if is_lasting {
            cell.ends = cell.ends.min(tick + 80);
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

    fn is_paused(&self) -> bool {
        self.interlude.is_some_and(|(_, (name, _))| name.starts_with("pause"))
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
                .chain(self.cells[index].extras(&self.games[game]))
                .collect()
        })
    }

    /// Sets the plain games' moving bodies to the state of ours.
    fn align(&mut self, index: usize) {
        let (all, own) = (self.entities(index), self.cells[index].props[0].bodies.len() + 1);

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
                    (twin_engine::pose_of(ours), twin_engine::velocity_of(ours))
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
            }
        }
        self.forget_contacts(index, &all);
        let cell = &mut self.cells[index];
        (cell.spread, cell.parted, cell.set_at) = (0.0, [false; 2], self.games[0].tick);
    }

    /// Rapier looks at a contact again only after some pixels, or when a body is set, as those of the plain games are.
    fn forget_contacts(&mut self, index: usize, all: &[Vec<Entity>; 3]) {
        for (game, entities) in self.games.iter_mut().zip(all).filter(|_| self.cells[index].is_being_shoved())
        {
            for &entity in entities {
                game.world()
                    .get_mut::<twin_engine::prelude::Collider>(entity)
                    .iter_mut()
                    .for_each(Mut::set_changed);
            }
        }
    }

    /// From there on the engine steps it in all games. A character controller can turn a hundredth of a pixel
    /// into many, so the games start level.
    fn has_just_woken_for_contact(&self, index: usize) -> bool {
        let (cell, ours) = (&self.cells[index], &self.games[0]);
        let status = cell.mark.and_then(|mark| ours.app.world().get::<SurrogateStatus>(mark));
        cell.swapped_at.is_some_and(|tick| tick + 2 == ours.tick)
            && status.is_some_and(|status| *status.reason() == Reason::Contact)
    }

    pub fn tick(&mut self) -> Vec<String> {
        let tick = self.games[0].tick;
        // What a paused engine has been told does not show in the components.
        let is_paused = self.is_paused();
        for index in 0..CELLS {
            let is_quiet = self.games[0].app.world().resource::<Agenda>().0.iter().all(Vec::is_empty);
            let cell = &self.cells[index];
            if is_quiet && (cell.is_wrecked() || (tick.is_multiple_of(WINDOW) && tick >= cell.ends)) {
                self.renew(index);
            } else if !is_paused
                && !cell.has_pending_pose(tick)
                && (tick.is_multiple_of(WINDOW)
                    || self.cells[index].needs_levelling
                    || self.has_just_woken_for_contact(index))
            {
                self.align(index);
            }
        }
        if tick.is_multiple_of(WINDOW) {
            let props: Vec<&[Prop]> = self.cells.iter().map(|cell| &cell.props[..]).collect();
            twin_engine::level_solvers(&mut self.games, &props);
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
        self.cells.iter_mut().filter_map(|cell| cell.check(&self.games, &mut self.tally).err()).collect()
    }
}
