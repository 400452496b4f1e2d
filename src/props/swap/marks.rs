//! Notices what the game does to `Approximate` and to the components beside it.

use bevy::ecs::entity_disabling::Disabled;
use bevy::prelude::*;

use crate::props::approximate::Approximate;
use crate::props::bakery::Bakery;
use crate::props::candidate::{CHECKS_TO_SETTLE, SwapCandidate};
use crate::props::changes::UnseenTicks;
use crate::props::lending::Lendable;
use crate::props::parked::{Parked, Part, WhileSwapped};
use crate::props::surveying::requests;
use crate::surrogate::{Backend, OnSurrogate, Reason, SurrogateStatus};

struct Marks(
    QueryState<(Entity, Ref<'static, Approximate>, Ref<'static, Backend>, Ref<'static, WhileSwapped>)>,
);

pub(super) fn observe(app: &mut App) {
    let marks = Marks(app.world_mut().query());
    app.insert_resource(Lendable::new(marks))
        .add_observer(|_: On<Add, Approximate>, mut bakery: ResMut<Bakery>| bakery.expect_arrival())
        .add_observer(unmark)
        .add_observer(disown_copied_status)
        .add_observer(notice_return::<Disabled>);
}

/// An observer: a prop that comes out of a pool has no wait to sit out.
pub(crate) fn notice_return<Off: Component>(
    event: On<Remove, Off>,
    mut candidates: Query<&mut SwapCandidate, Allow<Disabled>>,
) {
    if let Ok(mut candidate) = candidates.get_mut(event.entity) {
        candidate.start_over();
    }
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

/// A clone, or a body that is loaded from a scene, says what its original did. They come in any order.
fn disown_copied_status(
    event: On<Insert, (Approximate, OnSurrogate, SurrogateStatus)>,
    mut marks: Query<
        (&mut SurrogateStatus, &SwapCandidate, Option<&Part>, Has<OnSurrogate>),
        With<Approximate>,
    >,
    mut commands: Commands,
) {
    let Ok((mut status, candidate, part, says_swapped)) = marks.get_mut(event.entity) else { return };
    if part.is_some_and(|part| part.prop().is_some()) {
        return;
    }
    if says_swapped || candidate.checks == 0 {
        *status = default();
    }
    if says_swapped {
        commands.entity(event.entity).try_remove::<OnSurrogate>();
    }
}

/// Acts on the marks that the game has changed since this last ran.
pub(crate) fn notice(world: &mut World, since: UnseenTicks) {
    let mut changed = Vec::new();
    Lendable::lend(world, |world, marks: &mut Marks| {
        for (entities, approximate, backend, mode) in
            marks.0.query(world).contiguous_iter_inner().into_iter().flatten()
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
        let survey =
            world.get::<SwapCandidate>(leader).and_then(|candidate| candidate.last_survey.as_deref());
        let asked = survey
            .filter(|survey| survey.marks.contains(&entity))
            .and_then(|survey| requests(world, &survey.marks).filter(|&asked| survey.meets(asked)));
        world
            .resource_mut::<Parked>()
            .to_wake
            .extend(id.filter(|_| asked.is_none()).map(|id| (id, Reason::Requested)));
        let Some(candidate) = world.get_mut::<SwapCandidate>(leader).map(Mut::into_inner) else { continue };
        match (&mut candidate.last_survey, asked) {
            (Some(survey), Some(asked)) => survey.requests = asked,
            // One that has been given up on must not be surveyed for each change of its distance.
            (None, _) if candidate.refusals > CHECKS_TO_SETTLE => {}
            _ => candidate.start_over(),
        }
    }
}
