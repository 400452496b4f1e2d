//! Works out what a prop is, and which variant.

use bevy::prelude::*;

use super::marks::requests;
use super::waiting::LookResult;
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Force};
use crate::mechanism::skeleton::Skeleton;
use crate::props::approximate::Approximate;
use crate::props::bakery::Bakery;
use crate::props::candidate::{LastSurvey, Past};
use crate::props::decorative::wearer::wearer_of;
use crate::props::engine::{Engine, Observation};
use crate::props::parked::Surveyed;
use crate::props::survey::{Members, Mount};
use crate::props::variant::{Promise, Sample};

/// A force above this share of a body's weight decides where the prop rests, if it stays.
const HEAVY_LOAD: f32 = 0.5;
/// It has stayed after so many ticks, and after twice as many for each time that it has changed.
const STEADY_TICKS: u32 = 512;
const MOST_DOUBLINGS: u32 = 5;

struct Reading {
    blueprint: Blueprint,
    mount: Mount,
    members: Members,
    marks: Vec<Entity>,
}

pub(super) struct Surveyor<'a> {
    pub now: u32,
    pub observation: &'a mut Observation,
    /// The work done, in bodies.
    pub effort: &'a mut usize,
}

impl Surveyor<'_> {
    fn read<E: Engine>(&mut self, world: &World, entity: Entity) -> Result<Reading, Obstacle> {
        let is_decorative =
            |body: Entity| world.get::<Approximate>(body).is_none_or(|mark| mark.is_decorative());
        let wearer = is_decorative(entity).then(|| wearer_of::<E>(world, entity)).flatten();
        let mut survey = E::survey(world, entity, wearer)?;
        *self.effort += survey.bodies.len();
        let is_decorative = survey.members.bodies.iter().all(|&body| is_decorative(body));
        let inexact = survey.inexact.take().or(wearer.map(|_| Obstacle::NoAnchor));
        if let Some(obstacle) = inexact.filter(|_| !is_decorative) {
            return Err(obstacle);
        }
        let (mut blueprint, mount, members) = survey.into_tree().ok_or(Obstacle::NoAnchor)?.into_blueprint();
        if is_decorative {
            // Its model knows no contact, and works at any angle.
            blueprint.bodies.iter_mut().for_each(|body| body.shapes.clear());
            blueprint.tilt = 0.0;
        }
        let marks =
            members.bodies.iter().copied().filter(|&body| world.get::<Approximate>(body).is_some()).collect();
        Ok(Reading { blueprint, mount, members, marks })
    }

    pub fn survey<E: Engine>(
        &mut self,
        world: &mut World,
        entity: Entity,
        mut earlier: Option<Box<LastSurvey>>,
    ) -> Result<Box<LastSurvey>, LookResult> {
        let Reading { mut blueprint, mount, members, marks } = self.read::<E>(world, entity)?;
        let requests = requests(world, &marks).filter(|_| marks[0] == entity).ok_or(LookResult::Follows)?;
        if matches!(requests.promise, Promise::Within(distance) if distance.is_nan() || distance <= 0.0) {
            return Err(Obstacle::BadTolerance.into());
        }
        E::observe(world, &members, self.observation).ok_or(LookResult::Again)?;
        let frame = BodyState { pose: mount.frame(self.observation.anchor), ..default() };
        // Decorative props know other props by this.
        members.bodies.iter().for_each(|&body| _ = world.entity_mut(body).insert_if_new(Surveyed));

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
        let has_settled = earlier
            .as_ref()
            .map_or(ticks_to_load != Some(1), |earlier| earlier.description.matches(&description));
        let kept = earlier.filter(|_| has_settled).map(|earlier| (earlier.variant, earlier.looks));
        let (mut variant, mut looks) = kept.unwrap_or_default();
        if variant.take_if(|variant| !variant.keeps(requests.promise)).is_some() {
            looks = default();
        }
        if variant.is_none() && has_settled && !requests.physics {
            let skeleton = Skeleton::of(&blueprint);
            let sample = Sample {
                blueprint,
                description: &description,
                skeleton,
                frame: &frame,
                states: &self.observation.states,
            };
            variant = Some(world.resource_mut::<Bakery>().claim(sample, requests.promise, past.finest)?);
            past.variants += 1;
            past.variant_since = self.now;
        }
        let surveyed_at = self.now;
        Ok(Box::new(LastSurvey {
            members,
            mount,
            description,
            variant,
            marks,
            requests,
            surveyed_at,
            is_stale: false,
            loads,
            looks,
            past,
        }))
    }

    /// Nobody watches a prop that is on physics, so it may have been edited since its survey.
    pub fn check_unchanged<E: Engine>(
        &mut self,
        world: &World,
        entity: Entity,
        last_survey: &mut LastSurvey,
    ) -> Result<(), LookResult> {
        if last_survey.surveyed_at == self.now {
            return Ok(());
        }
        last_survey.is_stale = true;
        let Reading { mut blueprint, members, marks, .. } = self.read::<E>(world, entity)?;
        blueprint.bodies.iter_mut().zip(&last_survey.loads).for_each(|(body, &load)| body.load = load);
        last_survey.is_stale = members != last_survey.members
            || marks != last_survey.marks
            || !requests(world, &marks).is_some_and(|requests| last_survey.meets(requests))
            || !blueprint.description().matches(&last_survey.description);
        if last_survey.is_stale { Err(LookResult::Again) } else { Ok(()) }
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
        STEADY_TICKS << past.force_changes.min(MOST_DOUBLINGS)
    })
}
