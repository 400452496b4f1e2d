//! Works out what a prop is, and which variant.

use bevy::prelude::*;

use super::approximate::Approximate;
use super::bakery::Bakery;
use super::candidate::{LastSurvey, Past, Requests};
use super::engine::Engine;
use super::parked::{PropBody, WhileSwapped};
use super::survey::{Members, Mount};
use super::swap_check::{SwapCheck, Verdict};
use super::variant::{Promise, Sample, Variant};
use super::wearer::wearer_of;
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Force};
use crate::mechanism::skeleton::Skeleton;
use crate::surrogate::Backend;

/// A force above this share of a body's weight decides where the prop rests, if it stays.
const HEAVY_LOAD: f32 = 0.5;
/// It has stayed after so many ticks, and after twice as many for each time that it has changed.
const STEADY_TICKS: u32 = 512;
const MAX_DOUBLINGS: u32 = 5;

struct Reading {
    blueprint: Blueprint,
    mount: Mount,
    members: Members,
    marks: Vec<Entity>,
    gravity: Vec2,
}

/// What the marked ones among `bodies` ask for.
pub(super) fn requests(world: &World, bodies: &[Entity]) -> Option<Requests> {
    let of = |&body: &Entity| {
        let body = world.get_entity(body).ok()?;
        let approximate = body.get::<Approximate>()?;
        let mode = body.get().copied().unwrap_or(WhileSwapped::Collidable);
        let (promise, mode) = match approximate.is_decorative() {
            true if mode == WhileSwapped::Untouched => (Promise::Decorative, mode),
            true => (Promise::Decorative, WhileSwapped::Posed),
            false => (Promise::Within(approximate.distance()), mode),
        };
        Some(Requests { promise, mode, physics: body.get() == Some(&Backend::Physics) })
    };
    bodies.iter().filter_map(of).reduce(|first, second| Requests {
        promise: match [first.promise, second.promise] {
            [Promise::Within(first), Promise::Within(second)] => Promise::Within(first.min(second)),
            [Promise::Decorative, other] | [other, Promise::Decorative] => other,
        },
        mode: first.mode.strictest(second.mode),
        physics: first.physics || second.physics,
    })
}

/// The unmarked bodies that have been joined to a prop since it was whole, such as a hero who holds on to it.
fn guests(world: &World, bodies: &[Entity]) -> impl Iterator<Item = Entity> {
    let is_whole = bodies.iter().any(|&body| world.get::<PropBody>(body).is_some_and(|own| own.is_whole));
    let is_guest = move |&body: &Entity| {
        is_whole && world.get::<PropBody>(body).is_none() && world.get::<Approximate>(body).is_none()
    };
    bodies.iter().copied().filter(is_guest)
}

/// A prop is whole once two surveys have agreed on it.
fn enrol(world: &mut World, bodies: &[Entity], is_whole: bool) {
    let guests: Vec<Entity> = guests(world, bodies).collect();
    for &body in bodies.iter().filter(|body| !guests.contains(body)) {
        match world.get_mut::<PropBody>(body) {
            Some(mut own) => own.is_whole |= is_whole,
            None => _ = world.entity_mut(body).insert(PropBody { is_whole }),
        }
    }
}

impl SwapCheck {
    fn read<E: Engine>(&mut self, world: &World, entity: Entity) -> Result<Reading, Verdict> {
        let is_decorative =
            |body: Entity| world.get::<Approximate>(body).is_none_or(|mark| mark.is_decorative());
        let wearer = is_decorative(entity).then(|| wearer_of::<E>(world, entity)).flatten();
        let mut survey = E::survey(world, entity, wearer)?;
        self.effort += survey.bodies.len();
        let is_decorative = survey.members.bodies.iter().all(|&body| is_decorative(body));
        let inexact = survey.inexact.take().or(wearer.map(|_| Obstacle::NoAnchor));
        if let Some(obstacle) = inexact.filter(|_| !is_decorative) {
            return Err(obstacle.into());
        }
        if let Some(guest) = guests(world, &survey.members.bodies).find(|_| is_decorative) {
            return Err(Verdict::contact_with(guest));
        }
        let gravity = survey.gravity;
        let (mut blueprint, mount, members) = survey.into_tree().ok_or(Obstacle::NoAnchor)?.into_blueprint();
        if is_decorative {
            // Its model knows no contact, and works at any angle.
            blueprint.bodies.iter_mut().for_each(|body| body.shapes.clear());
            blueprint.tilt = 0.0;
            blueprint.gravity = Vec2::NEG_Y * gravity.length();
        }
        let marks =
            members.bodies.iter().copied().filter(|&body| world.get::<Approximate>(body).is_some()).collect();
        Ok(Reading { blueprint, mount, members, marks, gravity })
    }

    /// Replaces the last survey. That is kept only while a guest holds the prop.
    pub fn survey<'a, E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        memory: &'a mut Option<Box<LastSurvey>>,
    ) -> Result<&'a mut LastSurvey, Verdict> {
        let reading = self.read::<E>(world, entity);
        let mut earlier = memory.take_if(|_| !matches!(reading, Err(Verdict::NotNow(_))));
        if let Some(held) = memory {
            held.is_stale = true;
        }
        let Reading { mut blueprint, mount, members, marks, gravity } = reading?;
        let requests = requests(world, &marks).filter(|_| marks[0] == entity).ok_or(Verdict::Follows)?;
        if matches!(requests.promise, Promise::Within(distance) if distance.is_nan() || distance <= 0.0) {
            return Err(Obstacle::BadTolerance.into());
        }
        E::observe(world, &members, &mut self.observation).ok_or(Verdict::Again)?;
        let frame = BodyState { pose: mount.frame(self.observation.anchor), ..default() };
        enrol(world, &members.bodies, earlier.as_ref().is_some_and(|earlier| earlier.members == members));

        let forces = &self.observation.forces;
        let mut past = earlier.as_mut().map(|earlier| std::mem::take(&mut earlier.past)).unwrap_or_default();
        past.note_forces(forces, self.now);
        let ticks_to_load =
            (requests.promise != Promise::Decorative).then(|| ticks_to_load(&blueprint, &past)).flatten();
        let is_loaded = ticks_to_load.is_some_and(|ticks| self.now.wrapping_sub(past.forces_since) >= ticks);
        let in_frame =
            |force: &Force| Force { linear: frame.pose.turn.inverse().apply(force.linear), ..*force };
        let loads: Vec<Force> = forces.iter().filter(|_| is_loaded).map(in_frame).collect();
        blueprint.bodies.iter_mut().zip(&loads).for_each(|(body, &load)| body.load = load);

        // One that is edited all the time is not worth a bake for each edit.
        let description = blueprint.description();
        let promise = requests.promise;
        let is_same = |earlier: &LastSurvey| promise.takes_for_same(&earlier.description, &description);
        let has_settled = earlier.as_deref().map_or(ticks_to_load != Some(1), is_same);
        let kept = earlier.filter(|_| has_settled).map(|earlier| (earlier.variant, earlier.checks));
        let (mut variant, mut checks) = kept.unwrap_or_default();
        let serves = |variant: &Variant| {
            variant.keeps(promise) && promise.takes_for_same(&variant.description, &description)
        };
        if variant.take_if(|variant| !serves(variant)).is_some() {
            checks = default();
        }
        if variant.is_none() && has_settled && !requests.physics {
            let mut start = Vec::new();
            let skeleton = Skeleton::of(&blueprint);
            skeleton.read(&frame, &self.observation.states, &mut start);
            let sample = Sample { blueprint, description: &description, size: skeleton.size, start };
            let claim = variant.insert(world.resource_mut::<Bakery>().claim(sample, promise, past.finest)?);
            if past.build.replace(claim.build.clone()).is_some() {
                past.bakes = Some(past.bakes.map_or(default(), |wait| wait.after_swap(false)));
            }
            past.variant_since = self.now;
        }
        Ok(memory.insert(Box::new(LastSurvey {
            members,
            mount,
            description,
            variant,
            marks,
            requests,
            gravity,
            surveyed_at: self.now,
            is_stale: false,
            loads,
            checks,
            past,
        })))
    }

    /// The prop as it is now, if that is still what was surveyed. Nobody watches one that is on physics.
    pub fn confirm<E: Engine>(
        &mut self,
        world: &mut World,
        survey: &mut LastSurvey,
    ) -> Result<Blueprint, Verdict> {
        survey.is_stale = true;
        let Reading { mut blueprint, mount, members, marks, gravity } =
            self.read::<E>(world, survey.marks[0])?;
        blueprint.bodies.iter_mut().zip(&survey.loads).for_each(|(body, &load)| body.load = load);
        let is_same = members == survey.members
            && marks == survey.marks
            && requests(world, &marks).is_some_and(|requests| survey.meets(requests))
            && survey.requests.promise.takes_for_same(&survey.description, &blueprint.description());
        if !is_same {
            return Err(Verdict::Again);
        }
        enrol(world, &members.bodies, true);
        survey.is_stale = false;
        survey.mount = mount;
        survey.gravity = gravity;
        Ok(blueprint)
    }
}

/// For how long the forces on a prop must stay as they are to count as part of it. `None` if they are too light.
///
/// A force that changes is an input, and a gust is steady for seconds. But a balloon has no rest without its lift.
fn ticks_to_load(blueprint: &Blueprint, past: &Past) -> Option<u32> {
    let heavy = past.forces.iter().zip(&blueprint.bodies).filter_map(|(force, body)| {
        let weight = body.mass * body.gravity_scale * blueprint.gravity;
        (force.linear.length() > HEAVY_LOAD * weight.length())
            .then(|| -force.linear.dot(weight) >= HEAVY_LOAD * weight.length_squared())
    });
    let lifts = heavy.reduce(|any, lifts| any | lifts)?;
    Some(if lifts && past.force_changes == 0 {
        1
    } else {
        STEADY_TICKS << past.force_changes.min(MAX_DOUBLINGS)
    })
}
