//! Decides when props with `Approximate` go to their models, and keeps their status.
//!
//! An adapter calls [`notice`] before its engine reads the game's edits, [`plan`] just before the
//! engine's step, and [`commit`] and [`swap_in`] after it.

mod look;

use bevy::prelude::*;
use look::{Look, LookResult};

use super::approximate::Approximate;
use super::bakery::Bakery;
use super::candidate::{FAILURES_FORGIVEN, Requests, SwapCandidate};
use super::changes::UnseenTicks;
use super::crowd::Crowds;
use super::engine::Engine;
use super::order::Settings;
use super::parked::{Pace, Parked, ParkedProp, Part, WhileSwapped};
use crate::bake::STEPS_AFTER_KICK;
use crate::surrogate::{Backend, Backoff, OnPhysics, OnSurrogate, Reason, SurrogateStatus};

/// A swap and its return cost about as much as a few ticks in the engine, and must not come oftener.
const BACKOFF: Backoff = Backoff { least: STEPS_AFTER_KICK as u32, worthwhile: 24 };
/// So many bodies are looked at in one tick, which keeps looking to a small part of a frame.
const LEAST_BUDGET: usize = 192;
/// Or more, if those that are due would otherwise take longer than this many ticks.
const TICKS_TO_LOOK_AT_ALL: usize = 24;
/// A guess at the bodies of a prop that has not been surveyed.
const USUAL_BODIES: usize = 4;
/// The most ticks between looks, by how soon the answer may change.
const LONGEST_WAIT_FOR_NOW: u32 = 12;
const LONGEST_WAIT_OF_FOLLOWER: u32 = 64;
const LONGEST_WAIT_IF_REFUSED: u32 = 256;
/// The wait grows with the square of the failures, and by this many has passed all of those.
const MOST_FAILURES_COUNTED: u32 = 64;
/// That square is divided by this, so that the first few looks come on the next ticks.
const WAIT_DIVISOR: u32 = 4;
/// A wait is lengthened by up to one part in this many, lest props that were spawned together stay in step.
const SPREAD_DIVISOR: u32 = 3;

type Marks = (Entity, Ref<'static, Approximate>, Ref<'static, Backend>, Ref<'static, WhileSwapped>);

#[derive(Resource)]
pub(crate) struct Swapping {
    candidates: QueryState<(Entity, &'static mut SwapCandidate), (With<Approximate>, OnPhysics)>,
    marks: QueryState<Marks>,
    due: Vec<DueProp>,
    look: Look,
    steady: Option<SteadyStep>,
}

struct DueProp {
    entity: Entity,
    ticks_to_look: i32,
    bodies: usize,
}

/// A step of the engine's, and the ticks for which it has hardly changed.
#[derive(Clone, Copy)]
struct SteadyStep {
    step: f32,
    ticks: u32,
}

pub(crate) fn install<E: Engine>(app: &mut App, settings: Settings) {
    let world = app.world_mut();
    let swapping = Swapping {
        candidates: world.query_filtered(),
        marks: world.query(),
        due: Vec::new(),
        look: default(),
        steady: None,
    };
    app.insert_resource(swapping)
        .insert_resource(Bakery::new::<E>(settings))
        .init_resource::<Crowds>()
        .register_type::<Approximate>()
        .register_type::<Backend>()
        .register_type::<OnSurrogate>()
        .register_type::<SurrogateStatus>()
        .add_observer(|_: On<Add, Approximate>, mut bakery: ResMut<Bakery>| bakery.expect_arrival())
        .add_observer(unmark)
        .add_systems(Last, |mut bakery: ResMut<Bakery>| bakery.tend());
}

fn unmark(
    event: On<Remove, Approximate>,
    mut commands: Commands,
    parts: Query<&Part>,
    mut parked: ResMut<Parked>,
) {
    parked
        .to_wake
        .extend(parts.get(event.entity).ok().and_then(|part| part.prop()).map(|id| (id, Reason::Requested)));
    commands.entity(event.entity).try_remove::<(OnSurrogate, SwapCandidate, SurrogateStatus)>();
}

/// What the marked ones among `bodies` ask for.
fn requests(world: &World, bodies: &[Entity]) -> Option<Requests> {
    let of = |&body: &Entity| {
        let body = world.get_entity(body).ok()?;
        Some(Requests {
            tolerance: body.get::<Approximate>()?.distance(),
            mode: body.get().copied().unwrap_or(WhileSwapped::Collidable),
            physics: body.get() == Some(&Backend::Physics),
        })
    };
    bodies.iter().filter_map(of).reduce(|first, second| Requests {
        tolerance: first.tolerance.min(second.tolerance),
        mode: first.mode.strictest(second.mode),
        physics: first.physics || second.physics,
    })
}

/// Acts on the marks that the game has changed since this last ran.
pub(crate) fn notice(world: &mut World, since: UnseenTicks) {
    let mut changed = Vec::new();
    world.try_resource_scope(|world, mut swapping: Mut<Swapping>| {
        for (entities, approximate, backend, mode) in
            swapping.marks.query(world).contiguous_iter_inner().into_iter().flatten()
        {
            for ticks in
                [approximate.changed_ticks_slice(), backend.changed_ticks_slice(), mode.changed_ticks_slice()]
            {
                since.find(ticks, |row| changed.push(entities[row]));
            }
        }
    });
    for entity in changed {
        let id = world.get::<Part>(entity).and_then(|part| part.prop());
        let leader = id.map_or(entity, |id| world.resource::<Parked>().props[id].owner);
        let survey = world.get::<SwapCandidate>(leader).and_then(|candidate| candidate.last_survey.as_ref());
        if survey.is_some_and(|survey| {
            survey.marks.contains(&entity) && requests(world, &survey.marks) == Some(survey.requests)
        }) {
            continue;
        }
        world.resource_mut::<Parked>().to_wake.extend(id.map(|id| (id, Reason::Requested)));
        if let Some(mut candidate) = world.get_mut::<SwapCandidate>(leader) {
            candidate.ticks_to_look = 0;
            candidate.last_survey.iter_mut().for_each(|survey| survey.is_stale = true);
        }
    }
}

pub(crate) fn plan(world: &mut World, pace: Pace) {
    world.try_resource_scope(|world, mut crowds: Mut<Crowds>| crowds.plan(pace, &mut world.resource_mut()));
}

pub(crate) fn commit(world: &mut World, pace: Pace) {
    world.try_resource_scope(|world, mut crowds: Mut<Crowds>| crowds.commit(pace, &mut world.resource_mut()));
}

pub(crate) fn catch_up(world: &mut World) {
    world.try_resource_scope(|world, mut crowds: Mut<Crowds>| crowds.catch_up(&mut world.resource_mut()));
}

/// Looks at the props that are due, and parks those that a model can take. `pace.elapsed` is zero
/// if the engine did not step, and then they are only surveyed.
pub(crate) fn swap_in<E: Engine>(world: &mut World, pace: Pace) {
    world.try_resource_scope(|world, swapping: Mut<Swapping>| {
        let Swapping { candidates, due, look, steady, .. } = swapping.into_inner();
        world.resource_mut::<Bakery>().count_tick();
        due.clear();
        let mut has_arrivals = false;
        for (entity, mut candidate) in candidates.iter_mut(world) {
            let candidate = candidate.bypass_change_detection();
            candidate.ticks_to_look = candidate.ticks_to_look.saturating_sub(1);
            has_arrivals |= candidate.ticks_to_look > 0 && candidate.is_new();
            if candidate.ticks_to_look <= 0 {
                let bodies =
                    candidate.last_survey.as_ref().map_or(USUAL_BODIES, |survey| survey.members.bodies.len());
                due.push(DueProp { entity, ticks_to_look: candidate.ticks_to_look, bodies });
            }
        }
        let mut budget =
            LEAST_BUDGET.max(due.iter().map(|prop| prop.bodies).sum::<usize>() / TICKS_TO_LOOK_AT_ALL);
        due.sort_unstable_by_key(|prop| (prop.ticks_to_look, prop.entity.index_u32()));
        look.begin(pace, is_steady(steady, pace.step), world.resource::<Bakery>().ticks());
        for &DueProp { entity, .. } in due.iter() {
            let Some(mut candidate) = world.get_mut::<SwapCandidate>(entity) else { continue };
            if budget == 0 {
                has_arrivals |= candidate.is_new();
                continue;
            }
            let mut candidate = std::mem::take(candidate.bypass_change_detection());
            let verdict = look.at::<E>(world, entity, &mut candidate);
            budget = budget.saturating_sub(look.take_effort());
            apply(world, entity, &mut candidate, verdict);
            candidate.looks = candidate.looks.saturating_add(1);
            has_arrivals |= candidate.is_new();
            world.get_mut::<SwapCandidate>(entity).map(|mut place| std::mem::replace(&mut *place, candidate));
        }
        world.resource_mut::<Bakery>().has_arrivals = has_arrivals;
    });
}

/// A step that is still changing, as while slow motion sets in, is not worth a bake.
fn is_steady(steady: &mut Option<SteadyStep>, step: f32) -> bool {
    const TICKS: u32 = 24;
    /// Just under one rounding of `UsualStep`, so that only jitter passes for the same step.
    const JITTER: f32 = 0.04;
    *steady = match *steady {
        None => (step > 0.0).then_some(SteadyStep { step, ticks: TICKS }),
        Some(known) if (step - known.step).abs() <= JITTER * known.step => {
            Some(SteadyStep { ticks: known.ticks.saturating_add(1), ..known })
        }
        Some(_) => Some(SteadyStep { step, ticks: 0 }),
    };
    steady.is_some_and(|known| known.ticks >= TICKS)
}

fn apply(world: &mut World, entity: Entity, candidate: &mut SwapCandidate, verdict: LookResult) {
    let marks = candidate.last_survey.as_ref().map_or(std::slice::from_ref(&entity), |survey| &survey.marks);
    let now = world.resource::<Bakery>().ticks();
    let (reason, longest) = match verdict {
        LookResult::Parked => {
            candidate.failures = 0;
            return marks.iter().for_each(|&mark| SurrogateStatus::enter(world, mark, now));
        }
        // Ahead of all that wait, or with many of those it would never get two looks in a row.
        LookResult::Again => return candidate.ticks_to_look = i32::MIN,
        LookResult::Follows => (None, LONGEST_WAIT_OF_FOLLOWER),
        LookResult::NotNow(reason) => (Some(reason), LONGEST_WAIT_FOR_NOW),
        LookResult::Never(obstacle) => {
            if candidate.failures == FAILURES_FORGIVEN {
                world.resource_mut::<Bakery>().warn_once(entity, obstacle.to_string());
            }
            (Some(Reason::Refused(obstacle.to_string())), LONGEST_WAIT_IF_REFUSED)
        }
    };
    candidate.failures = candidate.failures.saturating_add(1);
    let wait = (1 + candidate.failures.min(MOST_FAILURES_COUNTED).pow(2) / WAIT_DIVISOR).min(longest);
    candidate.ticks_to_look = (wait + entity.index_u32() % (1 + wait / SPREAD_DIVISOR)) as i32;
    for (&mark, reason) in marks.iter().flat_map(|mark| reason.iter().map(move |reason| (mark, reason))) {
        world
            .get_mut::<SurrogateStatus>(mark)
            .into_iter()
            .for_each(|status| SurrogateStatus::note(status, reason));
    }
}

fn on_wake(world: &mut World, id: usize, prop: &ParkedProp, reason: Reason) {
    world.resource_mut::<Crowds>().remove(id);
    let now = world.resource::<Bakery>().ticks();
    let mut wait = 0;
    for &mark in &prop.marks {
        wait = wait.max(SurrogateStatus::leave(world, mark, reason.clone(), now, BACKOFF));
    }
    if let Some(mut candidate) = world.get_mut::<SwapCandidate>(prop.owner) {
        candidate.ticks_to_look = wait as i32;
    }
}
