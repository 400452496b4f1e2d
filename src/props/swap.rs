//! Decides when props with `Approximate` go to their models, and keeps their status.
//!
//! An adapter calls [`notice`] before its engine reads the game's edits, [`plan`] just before the
//! engine's step, and [`commit`] and [`swap_in`] after it.

mod checking;
mod marks;
mod waiting;

use bevy::prelude::*;
pub(crate) use marks::{notice, notice_return};

use super::approximate::{Approximate, PushesProps};
use super::bakery::Bakery;
use super::bakes::Bakes;
use super::candidate::{AT_ONCE, CHECKS_TO_SETTLE, SwapCandidate};
use super::counting::PropCounter;
use super::decorative::decor::Decor;
use super::engine::Engine;
use super::lending::Lendable;
use super::order::Settings;
use super::parked::{Pace, Parked};
use super::report::PropReport;
use super::stopwatch::Stopwatch;
use super::swap_check::SwapCheck;
use super::within::crowd::Crowds;
use super::within::swap_check::Within;
use crate::surrogate::{Backend, OnPhysics, OnSurrogate, SurrogateStatus, asset};

/// So many bodies are looked at in one tick, which keeps looking to a small part of a frame.
const MIN_BUDGET: usize = 192;
/// Or more, if those that are due would otherwise take longer than this many ticks.
const TICKS_TO_LOOK_AT_ALL: usize = 24;
/// A prop's first looks count for this many times less, since a level should start fast.
const NEWCOMERS_DISCOUNT: usize = 3;
/// A guess at the bodies of a prop that has not been surveyed.
const USUAL_BODIES: usize = 4;

struct Swapping {
    candidates: QueryState<(Entity, &'static mut SwapCandidate), (With<Approximate>, OnPhysics)>,
    /// Each with its ticks to look, which say how overdue it is.
    due: Vec<(i32, Entity)>,
    check: SwapCheck,
    /// A step of the engine's, and the ticks for which it has hardly changed.
    steady: Option<(f32, u32)>,
    counter: PropCounter,
    within: Within,
}

pub(crate) fn install<E: Engine>(app: &mut App, settings: Settings) {
    let world = app.world_mut();
    let swapping = Swapping {
        candidates: world.query_filtered(),
        due: Vec::new(),
        check: SwapCheck {
            pace: default(),
            pace_is_steady: false,
            now: 0,
            steps: 0,
            effort: 0,
            observation: default(),
            on_wake: waiting::on_wake,
        },
        steady: None,
        within: default(),
        counter: PropCounter::new(world),
    };
    app.insert_resource(Lendable::new(swapping))
        .insert_resource(Bakery::new::<E>(settings))
        .init_resource::<Crowds>()
        .init_resource::<Decor>()
        .init_resource::<Stopwatch>()
        .init_resource::<PropReport>()
        .register_type::<Approximate>()
        .register_type::<PushesProps>()
        .register_type::<Backend>()
        .register_type::<OnSurrogate>()
        .register_type::<SurrogateStatus>()
        .register_type::<PropReport>()
        .add_systems(Last, Bakery::tend.in_set(Tending));
    marks::observe(app);
    finish(app);
}

/// The game may have added its `AssetPlugin` after ours.
pub(crate) fn finish(app: &mut App) {
    asset::register::<Bakes>(app);
}

/// An adapter that looks at props in a frame without a tick does so before this.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tending;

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
    Lendable::lend(world, |world, swapping: &mut Swapping| {
        let Swapping { candidates, due, check, steady, within, counter } = swapping;
        let has_stepped = pace.elapsed > 0.0;
        check.pace = pace;
        check.pace_is_steady = is_steady(steady, pace.step);
        check.now = world.resource_mut::<Bakery>().count_tick();
        check.steps = check.steps.wrapping_add(has_stepped.into());
        within.audit.hold_if_due(world, check.now);
        due.clear();
        let mut has_arrivals = false;
        let mut bodies_due = 0;
        for (entity, mut candidate) in candidates.iter_mut(world) {
            let candidate = candidate.bypass_change_detection();
            let ticks = if candidate.awaits_step && has_stepped { AT_ONCE } else { candidate.ticks_to_check };
            candidate.ticks_to_check = ticks.saturating_sub(1);
            has_arrivals |= candidate.ticks_to_check > 0 && candidate.is_new();
            if candidate.ticks_to_check <= 0 {
                bodies_due +=
                    candidate.last_survey.as_ref().map_or(USUAL_BODIES, |own| own.members.bodies.len());
                due.push((candidate.ticks_to_check, entity));
            }
        }
        let mut budget = MIN_BUDGET.max(bodies_due / TICKS_TO_LOOK_AT_ALL);
        due.sort_unstable_by_key(|&(ticks, entity)| (ticks, entity.index_u32()));
        for &(_, entity) in due.iter() {
            let Some(mut candidate) = world.get_mut::<SwapCandidate>(entity) else { continue };
            if budget == 0 {
                has_arrivals |= candidate.is_new();
                continue;
            }
            let mut candidate = std::mem::take(candidate.bypass_change_detection());
            let outcome = checking::attempt::<E>(check, within, world, entity, &mut candidate);
            let discount = if candidate.checks < CHECKS_TO_SETTLE { NEWCOMERS_DISCOUNT } else { 1 };
            budget = budget.saturating_sub(std::mem::take(&mut check.effort).div_ceil(discount));
            waiting::after_check(world, entity, &mut candidate, outcome);
            has_arrivals |= candidate.is_new();
            world.get_mut::<SwapCandidate>(entity).map(|mut place| std::mem::replace(&mut *place, candidate));
        }
        world.resource_mut::<Bakery>().has_arrivals = has_arrivals;
        counter.take_if_due(world, check.now, pace.elapsed);
    });
}

/// A step that is still changing, as while slow motion sets in, is not worth a bake.
fn is_steady(steady: &mut Option<(f32, u32)>, step: f32) -> bool {
    const TICKS: u32 = 24;
    /// Just under one rounding of `UsualStep`, so that only jitter passes for the same step.
    const JITTER: f32 = 0.04;
    *steady = match *steady {
        None => (step > 0.0).then_some((step, TICKS)),
        Some((known, ticks)) if (step - known).abs() <= JITTER * known => {
            Some((known, ticks.saturating_add(1)))
        }
        Some(_) => Some((step, 0)),
    };
    steady.is_some_and(|(_, ticks)| ticks >= TICKS)
}

/// Lets `work` step the decorative props, if there are any. They are out of the world for the moment, so that they
/// can be written while the world is read.
pub(crate) fn with_decor(world: &mut World, work: impl FnOnce(&World, &mut Decor, &mut Parked)) {
    let Some(mut decor) = world.get_resource_mut::<Decor>().filter(|decor| !decor.is_empty()) else { return };
    let mut decor = std::mem::take(&mut *decor);
    let mut parked = std::mem::take(&mut *world.resource_mut::<Parked>());
    work(world, &mut decor, &mut parked);
    *world.resource_mut() = parked;
    *world.resource_mut() = decor;
}
