//! One prop in all three games, and whether they agree on it.

use std::collections::VecDeque;

use bevy::prelude::*;
use bevy_koopman::prelude::*;

use super::WINDOW;
use super::actions::Extras;
use crate::game::parts::{Prop, place};
use crate::game::{Game, TOLERANCE};
use crate::twin_engine;

/// After these, a contact decides where a prop goes, and the last bit decides the contact. Rapier looks at one
/// again only every few pixels, and its character controller may stall at a body without pushing it.
const SHOVES: [&str; 3] = ["walk into it", "push with a platform", "take its body"];

#[derive(Default)]
pub struct Tally {
    pub swapped_ticks: u64,
    /// The windows in which a shove parted our game from the plain one, and those in which it parted the third.
    pub partings: [u32; 2],
}

#[derive(Default)]
pub struct Cell {
    pub index: usize,
    pub props: Vec<Prop>,
    pub mark: Option<Entity>,
    pub is_posed: bool,
    /// The tick at which it gives way to a new prop.
    pub ends: u32,
    /// The last at which it was spawned, or the games were levelled.
    pub set_at: u32,
    pub history: Vec<(u32, &'static str)>,
    /// The farthest that chaos has taken it in this window.
    pub spread: f32,
    /// The last tick on which the surrogate stepped it.
    pub swapped_at: Option<u32>,
    /// Whether this window is among the tally's partings.
    pub parted: [bool; 2],
    /// It has swapped after a shove, and must not be blamed for what that did.
    pub needs_levelling: bool,
    /// Its last ticks, for the report of a fault.
    pub trace: VecDeque<Moment>,
}

/// A prop's worst body in one tick.
#[derive(Clone, Copy, Default)]
pub struct Moment {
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
    pub fn extras(&self, game: &Game) -> impl Iterator<Item = Entity> {
        game.app.world().resource::<Extras>().0.get(&self.index).cloned().into_iter().flatten()
    }

    /// After each tick.
    pub fn check(&mut self, games: &[Game; 3], tally: &mut Tally) -> Result<(), String> {
        let Moment { tick, is_swapped, error, .. } = self.measure(games);
        let was_swapped = self.trace.iter().nth_back(1).is_some_and(|moment| moment.is_swapped);
        self.needs_levelling = is_swapped && !was_swapped && self.was_shoved();
        self.swapped_at = (is_swapped && !self.needs_levelling).then_some(tick).or(self.swapped_at);
        tally.swapped_ticks += u64::from(is_swapped);
        let allowed = match self.swapped_at.map(|last| tick / WINDOW - last / WINDOW) {
            Some(0 | 1) if self.swapped_at != Some(tick) && self.was_shoved() => {
                self.count_partings(error, tally);
                f32::INFINITY
            }
            Some(0) => 1.5 * TOLERANCE + 4.0 * self.spread,
            Some(1) => 5.0 * TOLERANCE + 4.0 * self.spread,
            _ => f32::INFINITY,
        };
        let fault = match error <= allowed {
            false => Some(format!("it is {error} px off, where chaos gives {} px", self.spread)),
            // Looking them up is slow, and a lost edit stays lost.
            true => games[0].tick.is_multiple_of(3).then(|| self.unlike_settings(games)).flatten(),
        };
        fault.map_or(Ok(()), |fault| Err(self.report(&games[0], &fault)))
    }

    /// Whether the engine's solver has blown it up. Its pieces would hit the other props.
    pub fn is_wrecked(&self) -> bool {
        let is_wild = |motion: &[f32; 6]| motion[3].hypot(motion[4]) > 2_500.0;
        self.trace.back().is_some_and(|moment| moment.motions.iter().any(is_wild))
    }

    pub fn is_being_shoved(&self) -> bool {
        self.was_shoved() && self.trace.back().is_some_and(|moment| !moment.is_swapped)
    }

    fn was_shoved(&self) -> bool {
        self.has_had(&SHOVES)
            || (self.props[0].bodies.len() > 1 && self.has_had(twin_engine::SHOVES_OF_NEIGHBOURS))
    }

    /// Whether the engine may have yet to take in a new pose. The games cannot be levelled until it has.
    pub fn has_pending_pose(&self, tick: u32) -> bool {
        self.history
            .iter()
            .any(|&(done_at, name)| twin_engine::SEEN_LATE.contains(&name) && tick <= done_at + 2)
    }

    pub fn has_had(&self, actions: &[&str]) -> bool {
        self.history.iter().any(|(_, name)| actions.contains(name))
    }

    fn measure(&mut self, games: &[Game; 3]) -> Moment {
        let (mut error, mut worst) = (0.0, 0);
        for body in 0..self.props[0].bodies.len() {
            for local in [Vec2::ZERO, Vec2::Y * 10.0] {
                let [ours, plain, off] =
                    [0, 1, 2].map(|game| games[game].point(self.props[game].bodies[body], local));
                let apart =
                    |own: Option<Vec2>| own.zip(plain).map_or(0.0, |(own, plain)| own.distance(plain));
                self.spread = self.spread.max(apart(off));
                if apart(ours) > error || apart(ours).is_nan() {
                    (error, worst) = (apart(ours), body);
                }
            }
        }
        // An assembly without bodies goes on by itself.
        let mark = self.mark.filter(|_| !self.has_had(&["unmark"]));
        let newest = |game: &Game| Some(self.motion_of(game, self.extras(game).last()?));
        let moment = Moment {
            tick: games[0].tick - 1,
            is_swapped: mark.is_some_and(|mark| games[0].app.world().get::<OnSurrogate>(mark).is_some()),
            body: worst,
            error,
            motions: [0, 1].map(|game| self.motion_of(&games[game], self.props[game].bodies[worst])),
            beside: newest(&games[0]).zip(newest(&games[1])).map(Into::into),
        };
        self.trace.pop_front_if(|first| first.tick + 2 * WINDOW <= moment.tick);
        self.trace.push_back(moment);
        moment
    }

    fn motion_of(&self, game: &Game, body: Entity) -> [f32; 6] {
        let Ok(body) = game.app.world().get_entity(body) else { return default() };
        let (pose, (linear, angular)) =
            (body.get::<GlobalTransform>().copied().unwrap_or_default(), twin_engine::velocity_of(body));
        let (position, angle) =
            (pose.translation().xy() - place(self.index), pose.affine().x_axis.xy().to_angle());
        [position.x, position.y, angle, linear.x, linear.y, angular]
    }

    fn count_partings(&mut self, error: f32, tally: &mut Tally) {
        // Of the colliders near it, Rapier's character controller pushes only the last in its tree, and parking
        // reorders the tree.
        if self.has_had(&["walk into it"]) && self.props[0].bodies.len() > 1 {
            return;
        }
        for (game, distance) in [error, self.spread].into_iter().enumerate() {
            if distance > 1.5 * TOLERANCE && self.spread.is_finite() {
                tally.partings[game] += u32::from(!std::mem::replace(&mut self.parted[game], true));
            }
        }
    }

    fn unlike_settings(&self, games: &[Game; 3]) -> Option<String> {
        // Rapier sees a new scale a frame late unless something else in the hierarchy has just moved.
        self.history
            .last()
            .is_none_or(|&(tick, name)| {
                !["scale", "hang a collider on it"].contains(&name) || tick + 2 < games[0].tick
            })
            .then_some(())?;
        // An engine may take a body back only in its next step.
        let is_long_ago = |tick: u32| tick + 2 * WINDOW < games[0].tick;
        let is_awake = self.trace.iter().all(|moment| !moment.is_swapped)
            && self.history.last().is_none_or(|&(tick, _)| is_long_ago(tick));
        (0..self.props[0].bodies.len()).find_map(|body| {
            let settings = [0, 1]
                .map(|game| twin_engine::settings(&games[game], self.props[game].bodies[body], is_awake));
            (settings[0] != settings[1])
                .then(|| format!("the engine has, with the plugin and without: {settings:?}"))
        })
    }

    fn report(&mut self, ours: &Game, fault: &str) -> String {
        // One fault is reported once.
        (self.ends, self.spread) = (0, f32::INFINITY);
        let status = self.mark.and_then(|mark| ours.app.world().get::<SurrogateStatus>(mark));
        format!(
            "tick {}, cell {} of {} bodies, posed {}, {:?}, after {:?}: {fault}{}",
            ours.tick - 1,
            self.index,
            self.props[0].bodies.len(),
            self.is_posed,
            status.map(|status| status.reason().to_string()),
            &self.history[self.history.len().saturating_sub(5)..],
            self.trace.iter().map(Moment::to_string).collect::<String>()
        )
    }
}
