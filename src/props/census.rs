//! Counts the props of each build into the report, and warns of a build that hardly swaps.

use std::mem::{Discriminant, discriminant};
use std::sync::Arc;

use bevy::platform::collections::HashMap;
use bevy::prelude::*;

use super::candidate::SwapCandidate;
use super::parked::{Parked, Part};
use super::report::{BuildReport, PropReport};
use super::stopwatch::Stopwatch;
use crate::surrogate::{Reason, SurrogateStatus};

/// The ticks from one census to the next.
const PERIOD: u32 = 32;
/// A build gets its warning once less than this share of it has been swapped for so many seconds.
const HARDLY: f32 = 0.2;
const PATIENCE: f32 = 5.0;

#[derive(Resource)]
pub(super) struct Census {
    props: QueryState<(Entity, &'static SwapCandidate, &'static SurrogateStatus, Option<&'static Part>)>,
    /// By build, for how long it has hardly swapped. Minus infinity once it has had its warning.
    seconds_unswapped: HashMap<Arc<str>, f32>,
}

struct Count {
    build: Option<Arc<str>>,
    report: BuildReport,
    swapped: usize,
    /// Of those, the ones that are not at rest.
    moving: usize,
    reasons: Vec<ReasonCount>,
}

struct ReasonCount {
    kind: Discriminant<Reason>,
    props: usize,
    example: SurrogateStatus,
}

impl Count {
    fn commonest(&self) -> Option<&SurrogateStatus> {
        self.reasons.iter().max_by_key(|reason| reason.props).map(|reason| &reason.example)
    }
}

impl Census {
    pub fn new(world: &mut World) -> Self {
        Self { props: world.query(), seconds_unswapped: HashMap::new() }
    }

    pub fn take_if_due(world: &mut World, now: u32, elapsed: f32) {
        if !now.is_multiple_of(PERIOD) {
            return;
        }
        world.try_resource_scope(|world, mut census: Mut<Self>| {
            let counts = census.count(world);
            census.warn(&counts, PERIOD as f32 * elapsed);
            let mut stopwatch = world.resource_mut::<Stopwatch>();
            let own_seconds = stopwatch.take_own_seconds();
            let for_a_body = stopwatch.seconds_for_a_body();
            let all_bodies: usize = counts.iter().map(|count| count.report.props * count.report.bodies).sum();
            let report = |count: Count| {
                let BuildReport { bodies, props, .. } = count.report;
                let own_share = (props * bodies) as f32 / all_bodies.max(1) as f32;
                BuildReport {
                    commonest_reason: count.commonest().map(ToString::to_string).unwrap_or_default(),
                    share_swapped: count.swapped as f32 / props as f32,
                    seconds_saved: (count.moving * bodies) as f32 * for_a_body - own_share * own_seconds,
                    ..count.report
                }
            };
            let mut builds: Vec<BuildReport> = counts.into_iter().map(report).collect();
            builds.sort_by_key(|build| std::cmp::Reverse(build.props * build.bodies));
            world.resource_mut::<PropReport>().builds = builds;
        });
    }

    fn count(&mut self, world: &World) -> Vec<Count> {
        let parked = world.resource::<Parked>();
        let mut counts: Vec<Count> = Vec::new();
        for (entity, candidate, status, part) in self.props.iter(world) {
            let variant = candidate.last_survey.as_ref().and_then(|survey| survey.variant.as_deref());
            if candidate.last_survey.is_none() && !matches!(status.reason(), Reason::Refused(_)) {
                // Another of its prop's bodies speaks for it.
                continue;
            }
            let build = variant.map(|variant| &variant.build);
            let index = counts.iter().position(|count| count.build.as_ref() == build).unwrap_or(counts.len());
            if index == counts.len() {
                let report = BuildReport {
                    example: entity,
                    name: world.get::<Name>(entity).map_or_else(|| entity.to_string(), ToString::to_string),
                    bodies: variant.map_or(0, |variant| variant.blueprint.bodies.len()),
                    props: 0,
                    is_decorative: variant.is_some_and(|variant| variant.is_decorative),
                    share_swapped: 0.0,
                    commonest_reason: String::new(),
                    seconds_saved: 0.0,
                };
                counts.push(Count {
                    build: build.cloned(),
                    report,
                    swapped: 0,
                    moving: 0,
                    reasons: Vec::new(),
                });
            }
            let count = &mut counts[index];
            count.report.props += 1;
            if let Some(prop) = part.and_then(|part| parked.props.get(part.prop()?)) {
                count.swapped += 1;
                count.moving += usize::from(!prop.resting);
                continue;
            }
            let kind = discriminant(status.reason());
            match count.reasons.iter_mut().find(|reason| reason.kind == kind) {
                Some(reason) => reason.props += 1,
                None => count.reasons.push(ReasonCount { kind, props: 1, example: status.clone() }),
            }
        }
        counts
    }

    fn warn(&mut self, counts: &[Count], seconds: f32) {
        self.seconds_unswapped
            .retain(|build, _| counts.iter().any(|count| count.build.as_ref() == Some(build)));
        for count in counts {
            let Some(build) = &count.build else { continue };
            let BuildReport { name, props, bodies, .. } = &count.report;
            let hardly_swaps = (count.swapped as f32) < HARDLY * *props as f32;
            let trouble = count
                .commonest()
                .filter(|_| hardly_swaps)
                .and_then(|status| Some((status, cure(status.reason())?)));
            let waited = self.seconds_unswapped.entry(build.clone()).or_default();
            *waited = if trouble.is_some() { *waited + seconds } else { waited.min(0.0) };
            if let Some((status, cure)) = trouble.filter(|_| *waited > PATIENCE) {
                *waited = f32::NEG_INFINITY;
                warn!(
                    "the {props} prop(s) of {bodies} bodies like {name} hardly ever swap: {status}. {cure}"
                );
            }
        }
    }
}

/// `None` for what passes by itself, is asked for, or has had a warning of its own.
fn cure(reason: &Reason) -> Option<&'static str> {
    match reason {
        Reason::Contact | Reason::TooCostly => Some(
            "Give them collision groups that leave out the scenery and each other, or use Approximate::decorative()",
        ),
        Reason::OutsideRegion => Some(
            "They move too violently for the distance: allow a larger one, or use Approximate::decorative()",
        ),
        Reason::Disturbed => Some(
            "Push them with forces instead of editing them, or use Approximate::decorative(), which takes kicks",
        ),
        _ => None,
    }
}
