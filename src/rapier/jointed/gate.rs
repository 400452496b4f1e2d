//! Clears a rig for its swap: it must touch nothing, and be built as its model's others are.
//!
//! A model comes with no blueprint. It is taken to be for the commonest one among the rigs that first get it.

use std::marker::PhantomData;
use std::sync::{Arc, Weak};

use bevy::platform::collections::HashMap;
use bevy::prelude::*;

use super::components::{Bodies, Jointed};
use super::rig::Rig;
use super::survey::{renew, with_status};
use crate::mechanism::blueprint::Description;
use crate::rapier::parking::is_clear;
use crate::surrogate::binding::EngineClock;
use crate::surrogate::{
    AdapterConsent, Backend, KoopmanModel, Learn, Learner, OnPhysics, Reason, Record, Surrogate,
    SurrogateStatus,
};

const UNLIKE: &str = "its masses, joints, gravity or forces differ from those that its model is for";
/// It swaps only if it is this many ticks of its own motion from any touch, lest it wake again at once.
const CLEAR_TICKS: f32 = 6.0;

/// The build that each model is for.
#[derive(Resource)]
pub(super) struct Builds<D>(HashMap<AssetId<KoopmanModel>, Weak<Description>>, PhantomData<D>);

impl<D> Default for Builds<D> {
    fn default() -> Self {
        Self(HashMap::new(), PhantomData)
    }
}

type Waiting<D> = (
    Entity,
    &'static D,
    Option<&'static mut Rig>,
    &'static mut SurrogateStatus,
    (&'static Backend, Option<&'static Surrogate>, Has<Learn>, Has<Record>),
);

pub(super) fn clear<D: Jointed>(
    mut commands: Commands,
    mut waiting: Query<Waiting<D>, (With<Bodies>, OnPhysics)>,
    assets: Res<Assets<KoopmanModel>>,
    learner: Res<Learner<D>>,
    clock: Res<EngineClock<D>>,
) {
    let mut due = Vec::new();
    for (entity, system, rig, mut status, (backend, surrogate, learns, is_recorded)) in &mut waiting {
        status.bypass_change_detection().consent = AdapterConsent::Needed;
        let Some(rig) = rig.map(Mut::into_inner) else { continue };
        let is_hopeless = status.is_ruled_out() || !matches!(clock.step, Some(Ok(_)));
        let has_failed = learns && surrogate.is_none() && learner.failure().is_some();
        rig.may_sleep = !is_recorded && (is_hopeless || has_failed || *status.reason() == Reason::Contact);
        rig.is_unwatched = has_failed && !is_recorded && !learner.is_learning();
        let is_ready = *backend == Backend::Surrogate && !is_hopeless && rig.parked.is_none();
        let Some(Surrogate(model)) = surrogate.filter(|model| is_ready && assets.contains(&model.0)) else {
            continue;
        };
        if status.is_asleep {
            // It may be far from its rest, where a model would set it moving.
            status.bypass_change_detection().consent = AdapterConsent::Withheld;
            SurrogateStatus::note(status, &Reason::Asleep);
        } else if status.is_calm() {
            rig.follow(system.coordinates().as_ref());
            due.push((entity, model.id()));
        }
    }
    if !due.is_empty() {
        commands.queue(|world: &mut World| examine::<D>(world, due));
    }
}

fn examine<D: Jointed>(world: &mut World, due: Vec<(Entity, AssetId<KoopmanModel>)>) {
    let describe = |(entity, model)| Some((entity, model, renew::<D>(world, entity)?));
    let examined: Vec<_> = due.into_iter().filter_map(describe).collect();
    world.resource_mut::<Builds<D>>().0.retain(|_, build| build.strong_count() > 0);
    for (entity, model, description) in &examined {
        let builds = &mut world.resource_mut::<Builds<D>>().into_inner().0;
        let build = builds.get(model).and_then(Weak::upgrade).unwrap_or_else(|| {
            let alike = examined.iter().filter(|(_, other, _)| other == model).map(|(.., own)| own);
            let build = Arc::new(commonest(description, alike).clone());
            builds.insert(*model, Arc::downgrade(&build));
            build
        });
        let is_alike = build.matches(description);
        let Some(mut rig) = world.get_mut::<Rig>(*entity) else { continue };
        rig.build = Some(build);
        let members = rig.members.clone();
        let is_clear = is_alike && is_clear(world, members.world, &members.bodies, CLEAR_TICKS);
        with_status(world, *entity, |status, slot| match (is_alike, is_clear) {
            (false, _) => status.disturb(slot, Reason::Refused(UNLIKE.into())),
            (true, false) => status.disturb(slot, Reason::Contact),
            (true, true) => status.consent = AdapterConsent::Given,
        });
    }
}

/// A majority is found in one pass by letting unlike pairs cancel (Boyer and Moore).
fn commonest<'a>(any: &'a Description, all: impl Iterator<Item = &'a Description>) -> &'a Description {
    let vote = |(leader, lead): (&'a Description, usize), next: &'a Description| match lead {
        0 => (next, 1),
        _ if leader.matches(next) => (leader, lead + 1),
        _ => (leader, lead - 1),
    };
    all.fold((any, 0), vote).0
}
