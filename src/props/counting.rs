//! Counts the props of each build into the report.

use std::mem::discriminant;
use std::sync::Arc;

use bevy::prelude::*;

use super::advice::Advisor;
use super::candidate::SwapCandidate;
use super::parked::{Parked, Part};
use super::report::{BuildReport, PropReport};
use super::stopwatch::Stopwatch;
use super::variant::Promise;
use crate::surrogate::{Reason, SurrogateStatus};

/// The ticks from one census to the next.
const PERIOD: u32 = 32;

pub(super) struct PropCounter {
    props: QueryState<(Entity, &'static SwapCandidate, &'static SurrogateStatus, Option<&'static Part>)>,
    advisor: Advisor,
}

struct Count<'w> {
    build: Option<&'w Arc<str>>,
    example: (Entity, &'w SwapCandidate),
    swapped: usize,
    /// Of those, the ones that are not at rest.
    moving: usize,
    /// One of the others for each reason, and how many have that.
    reasons: Vec<(&'w SurrogateStatus, usize)>,
}

impl PropCounter {
    pub fn new(world: &mut World) -> Self {
        Self { props: world.query(), advisor: default() }
    }

    pub fn take_if_due(&mut self, world: &mut World, now: u32, elapsed: f32) {
        if !now.is_multiple_of(PERIOD) {
            return;
        }
        let own_seconds = world.resource_mut::<Stopwatch>().take_own_seconds();
        let mut builds = Vec::new();
        for count in self.count(world) {
            let commonest = count.reasons.iter().max_by_key(|(_, props)| *props).map(|(status, _)| *status);
            let report = builds.push_mut(count.report(world, commonest));
            if let Some(build) = count.build {
                self.advisor.watch(world, build, report, commonest, PERIOD as f32 * elapsed);
            }
        }
        self.advisor.forget_unused();
        let bodies = |build: &BuildReport| build.props * build.bodies;
        let own_for_a_body = own_seconds / builds.iter().map(bodies).sum::<usize>().max(1) as f32;
        builds.iter_mut().for_each(|build| build.seconds_saved -= bodies(build) as f32 * own_for_a_body);
        builds.sort_by_key(|build| std::cmp::Reverse(bodies(build)));
        world.resource_mut::<PropReport>().builds = builds;
    }

    fn count<'w>(&mut self, world: &'w World) -> Vec<Count<'w>> {
        let parked = world.resource::<Parked>();
        let mut counts: Vec<Count> = Vec::new();
        for (entity, candidate, status, part) in self.props.iter(world) {
            if candidate.last_survey.is_none() && !matches!(status.reason(), Reason::Refused(_)) {
                // Another of its prop's bodies speaks for it.
                continue;
            }
            let build = candidate.last_survey.as_ref().and_then(|survey| survey.past.build.as_ref());
            let count = match counts.iter().position(|count| count.build == build) {
                Some(index) => &mut counts[index],
                None => {
                    let example = (entity, candidate);
                    counts.push_mut(Count { build, example, swapped: 0, moving: 0, reasons: Vec::new() })
                }
            };
            if let Some(prop) = part.and_then(|part| parked.props.get(part.prop()?)) {
                count.swapped += 1;
                count.moving += usize::from(!prop.resting);
                continue;
            }
            let kind = discriminant(status.reason());
            match count.reasons.iter_mut().find(|(known, _)| discriminant(known.reason()) == kind) {
                Some((_, props)) => *props += 1,
                None => count.reasons.push((status, 1)),
            }
        }
        counts
    }
}

impl Count<'_> {
    /// What it saves is before the plugin's own time.
    fn report(&self, world: &World, commonest: Option<&SurrogateStatus>) -> BuildReport {
        let (example, candidate) = self.example;
        let survey = self.build.and(candidate.last_survey.as_deref());
        let bodies = survey.map_or(0, |survey| survey.members.bodies.len());
        let props = self.swapped + self.reasons.iter().map(|(_, props)| props).sum::<usize>();
        BuildReport {
            example,
            name: world.get::<Name>(example).map_or_else(|| example.to_string(), ToString::to_string),
            bodies,
            props,
            is_decorative: survey.is_some_and(|survey| survey.requests.promise == Promise::Decorative),
            share_swapped: self.swapped as f32 / props as f32,
            commonest_reason: commonest.map(ToString::to_string).unwrap_or_default(),
            seconds_saved: (self.moving * bodies) as f32 * world.resource::<Stopwatch>().seconds_for_a_body(),
        }
    }
}
