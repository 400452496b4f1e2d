//! Reads a component's bodies and joints out of Rapier's sets.

use std::marker::PhantomData;

use bevy::prelude::*;
use bevy_rapier2d::prelude::{RapierRigidBodySet, Velocity};

use super::components::{Bodies, Jointed, Unsurveyed};
use super::rig::{Coordinate, PartOf, Rig};
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Description;
use crate::props::engine::Observation;
use crate::props::survey::{Members, Survey};
use crate::rapier::convert::ContextSets;
use crate::rapier::layout::Layout;
use crate::rapier::parking::ParkingState;
use crate::rapier::survey::{observe, survey};
use crate::surrogate::SurrogateStatus;
use crate::surrogate::slot::Slot;

pub(super) enum Unfit {
    /// Rapier does not have its bodies now.
    ForNow,
    Because(String),
}

impl From<Obstacle> for Unfit {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::NotInEngine | Obstacle::Disabled => Self::ForNow,
            Obstacle::NotDynamic => Self::Because("its Bodies must all be dynamic rigid bodies".into()),
            other => Self::Because(other.to_string()),
        }
    }
}

/// Once Rapier has taken in the game's edits, and before it steps.
pub(super) fn survey_changed<D: Jointed>(
    world: &mut World,
    changed: &mut QueryState<(Entity, Option<&Rig>), (With<D>, With<Unsurveyed>)>,
) {
    let is_awake = |(_, rig): &(Entity, Option<&Rig>)| rig.is_none_or(|rig| rig.parked.is_none());
    let due: Vec<Entity> = changed.iter(world).filter(is_awake).map(|(entity, _)| entity).collect();
    for entity in due {
        if renew::<D>(world, entity).is_some() {
            with_status(world, entity, SurrogateStatus::unblock);
        }
    }
}

pub(super) fn with_status(
    world: &mut World,
    entity: Entity,
    edit: impl FnOnce(&mut SurrogateStatus, &mut Slot),
) {
    let mut entity = world.entity_mut(entity);
    if let Ok((mut status, mut slot)) = entity.get_components_mut::<(&mut SurrogateStatus, &mut Slot)>() {
        edit(&mut status, &mut slot);
    }
}

/// Gives the entity a rig of its bodies as they are now, and returns what they are. If it can have none, its status
/// says why.
pub(super) fn renew<D: Jointed>(world: &mut World, entity: Entity) -> Option<Description> {
    let (mut rig, description) = match read::<D>(world, entity) {
        Ok(read) => read,
        Err(Unfit::ForNow) => return None,
        Err(Unfit::Because(problem)) => {
            warn!("{entity} stays on physics: {problem}");
            world.entity_mut(entity).remove::<Unsurveyed>();
            with_status(world, entity, |status, slot| status.block(slot, problem));
            return None;
        }
    };
    if let Some(mut known) = world.get_mut::<Rig>(entity) {
        *known = Rig {
            synced: known.synced.clone(),
            misplaced: known.misplaced,
            build: known.build.take(),
            ..rig
        };
    } else {
        rig.place(&mut world.get_mut::<RapierRigidBodySet>(rig.members.world)?.bodies);
        let mut placed = Observation::default();
        observe(world, &rig.members, &mut placed)?;
        for (&body, state) in rig.members.bodies.iter().zip(placed.states) {
            let velocity = Velocity { linear: state.linear, angular: state.angular };
            world.entity_mut(body).insert(PartOf::<D>(entity, PhantomData)).insert_if_new(velocity);
        }
        world.entity_mut(entity).insert(rig);
    }
    world.entity_mut(entity).remove::<Unsurveyed>();
    Some(description)
}

fn read<D: Jointed>(world: &World, entity: Entity) -> Result<(Rig, Description), Unfit> {
    let (system, bodies) = world.get::<D>(entity).zip(world.get::<Bodies>(entity)).ok_or(Unfit::ForNow)?;
    if let Some(twice) = (0..bodies.len()).find(|&place| bodies[..place].contains(&bodies[place])) {
        return Err(Unfit::Because(format!("{} is listed twice", bodies[twice])));
    }
    if bodies.first().is_some_and(|&body| world.resource::<ParkingState>().is_returning(world, body)) {
        return Err(Unfit::ForNow);
    }
    let survey = survey(world, bodies, None, usize::MAX)?;
    if let Some(other) = survey.members.bodies.get(bodies.len()) {
        return Err(Unfit::Because(format!(
            "it is jointed to the dynamic body {other}, which is not one of its Bodies"
        )));
    }
    let mut now = Observation::default();
    observe(world, &survey.members, &mut now).ok_or(Unfit::ForNow)?;
    let first_states = world.get::<Rig>(entity).map_or(&now.states, |rig| &rig.first_states).clone();
    let layout = Layout::of(&survey, &first_states, 0);
    let synced = system.coordinates().as_ref().to_vec();
    if synced.len() != layout.spawned.len() {
        let (width, given) = (layout.spawned.len(), synced.len());
        return Err(Unfit::Because(format!(
            "its joints leave {width} coordinates and rates, and its component gives {given}"
        )));
    }
    let sets = ContextSets::of(world, survey.members.world).ok_or(Unfit::ForNow)?;
    let handles = |entities: &[Entity]| -> Vec<_> {
        entities.iter().filter_map(|&entity| Some(sets.body(world, entity)?.0)).collect()
    };
    let poses = survey.anchors.iter().map(|anchor| anchor.pose);
    let rig = Rig {
        coordinates: Coordinate::all_of(&layout),
        members: Members {
            bodies: layout.seats.iter().map(|seat| bodies[seat.body]).collect(),
            ..survey.members.clone()
        },
        layout,
        handles: handles(bodies),
        first_states,
        anchors: handles(&survey.members.anchors).into_iter().zip(poses).collect(),
        colliders: handles(bodies)
            .into_iter()
            .flat_map(|body| sets.bodies[body].colliders())
            .copied()
            .collect(),
        units_per_meter: sets.simulation.integration_parameters.length_unit,
        misplaced: synced.iter().all(|value| value.is_finite()),
        synced,
        parked: None,
        build: None,
        is_unwatched: false,
        may_sleep: false,
    };
    Ok((rig, describe(survey, &now, !system.signature().input_columns().is_empty())))
}

/// All that a model of it depends on. Where there are inputs, forces and motors' targets are how those act.
fn describe(survey: Survey, now: &Observation, has_inputs: bool) -> Description {
    let (mut blueprint, ..) = survey.into_blueprint();
    blueprint.joints.sort_by_key(|joint| joint.ends.map(|end| end.holder.body()));
    if has_inputs {
        let axes = blueprint.joints.iter_mut().flat_map(|joint| &mut joint.axes);
        for motor in axes.filter_map(|axis| axis.motor.as_mut()) {
            motor.position = 0.0;
            motor.velocity = 0.0;
        }
    } else {
        blueprint.bodies.iter_mut().zip(&now.forces).for_each(|(body, &force)| body.load = force);
    }
    blueprint.description()
}
