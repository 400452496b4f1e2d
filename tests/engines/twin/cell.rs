//! One prop in all the games, and whether they agree on it.

use bevy::prelude::*;
use bevy_koopman::prelude::*;

use super::OURS;
use super::actions::Extras;
use crate::game::parts::Prop;
use crate::game::{Game, TOLERANCE};
use crate::twin_engine;

/// An engine may take a body back, or see a new scale, only so many ticks later.
const DELAY: u32 = 4;

pub struct Fault {
    pub is_of_motion: bool,
    pub report: String,
}

#[derive(Default)]
pub struct Cell {
    pub index: usize,
    pub props: Vec<Prop>,
    /// For each game that has the plugin.
    pub marks: Vec<Option<Entity>>,
    pub is_posed: bool,
    pub history: Vec<(u32, &'static str)>,
    /// The last tick on which the surrogate stepped it.
    pub swapped_at: Option<u32>,
    /// The farthest that ours has been from the plain game, and that any of the others has.
    errors: [f32; 2],
    spread: f32,
    unlike_settings: Option<String>,
}

impl Cell {
    pub fn new(index: usize, props: Vec<Prop>, marks: Vec<Option<Entity>>, is_posed: bool) -> Self {
        Self { index, props, marks, is_posed, ..default() }
    }

    pub fn has_had(&self, actions: &[&str]) -> bool {
        self.history.iter().any(|(_, name)| actions.contains(name))
    }

    /// After each tick. Returns whether it is swapped.
    pub fn watch(&mut self, games: &[Game]) -> bool {
        // What has been thrown at it must rebound alike too.
        let parts = |game: usize| {
            let extras = games[game].app.world().resource::<Extras>().0.get(&self.index);
            self.props[game].bodies.iter().chain(extras.into_iter().flatten().filter(|_| !self.is_posed))
        };
        let distance = |game: usize| {
            let pairs =
                parts(game).zip(parts(1)).flat_map(|pair| [(pair, Vec2::ZERO), (pair, Vec2::Y * 10.0)]);
            let apart = pairs.filter_map(|((&own, &plain), local)| {
                Some(games[game].point(own, local)?.distance(games[1].point(plain, local)?))
            });
            apart.map(|apart| if apart.is_nan() { f32::INFINITY } else { apart }).fold(0.0, f32::max)
        };
        let errors = OURS.map(distance);
        self.spread = (OURS[1] + 1..games.len()).map(distance).fold(self.spread, f32::max);
        self.errors = [0, 1].map(|ours| self.errors[ours].max(errors[ours]));

        // A `Jointed` entity without bodies goes on by itself.
        let mark = self.marks[0].filter(|_| !self.has_had(&["unmark"]));
        let is_swapped = mark.is_some_and(|mark| games[0].app.world().get::<OnSurrogate>(mark).is_some());
        self.swapped_at = is_swapped.then_some(games[0].tick - 1).or(self.swapped_at);
        // Looking them up is slow, and a lost edit stays lost.
        if games[0].tick.is_multiple_of(8) && self.unlike_settings.is_none() {
            self.unlike_settings = self.compare_settings(games);
        }
        is_swapped
    }

    fn compare_settings(&self, games: &[Game]) -> Option<String> {
        let is_past = |tick: u32| tick + DELAY < games[0].tick;
        self.history.last().is_none_or(|&(tick, _)| is_past(tick)).then_some(())?;
        let is_paused =
            games[0].app.world().resource::<super::actions::Paused>().0 || self.has_had(&["pause"]);
        let is_awake = self.swapped_at.is_none_or(is_past) && !is_paused;
        (0..self.props[0].bodies.len()).find_map(|body| {
            let settings = [0, 1]
                .map(|game| twin_engine::settings(&games[game], self.props[game].bodies[body], is_awake));
            (settings[0] != settings[1])
                .then(|| format!("the engine has, with the plugin and without: {settings:?}"))
        })
    }

    /// At the end of its life.
    pub fn fault(&self) -> Option<Fault> {
        let Self { index, is_posed, history, swapped_at, errors, spread, .. } = self;
        let error = errors[0].min(errors[1]);
        let is_off = error > 1.5 * TOLERANCE + 4.0 * spread;
        let fault = is_off.then(|| format!("it is {error} px off, where chaos gives {spread} px"));
        let fault = self.unlike_settings.clone().or(fault)?;
        let bodies = self.props[0].bodies.len();
        let report = format!(
            "cell {index} of {bodies} bodies, posed {is_posed}, last swapped at {swapped_at:?}, after {history:?}: {fault}"
        );
        Some(Fault { is_of_motion: self.unlike_settings.is_none(), report })
    }
}
