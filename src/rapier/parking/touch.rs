//! How near a parked prop is to anything that it would collide with.
//!
//! A prop measures the gap to its surroundings, and then moves unchecked until it has used that up.
//! Whatever moves in Rapier meanwhile narrows the gaps of the props that it comes near.

use bevy::prelude::*;
use bevy_rapier2d::parry::bounding_volume::{Aabb, BoundingVolume};
use bevy_rapier2d::rapier::prelude as raw;

use super::state::{ParkedCollider, ParkingRecord, ParkingState};
use crate::mechanism::plane::BodyState;
use crate::props::parked::{Parked, ParkedId, TICKS_AHEAD};
use crate::rapier::convert::{ContextSets, entity_of, raw_pose, state_of};
use crate::rapier::survey::reach;

/// Boxes that leave this share of the room wanted will do in place of the shapes, whose distance is dear.
const BOXES_SUFFICE: f32 = 0.5;
/// A body at the top of its bounce is about to move, so it counts for this share of a tick's fall in speed.
const COMING_FALL: f32 = 0.25;
/// A look gives at most half its range as slack, and boxes may halve that, so it must reach this far.
const RANGE_PER_SLACK: f32 = 4.0;
/// A prop may use up this share of a gap, since a parked neighbour may come the other half of the way.
pub(super) const OWN_SHARE: f32 = 0.5;

/// In steps of one body on Rapier: what it costs to look around, to compare two colliders' boxes, and to measure the
/// distance to a neighbour's collider.
const LOOK_COST: f32 = 1.0;
const PAIR_COST: f32 = 0.04;
const NEIGHBOUR_COST: f32 = 0.8;

/// A collider where it really is, which for a parked or a teleported one is not where Rapier has it.
#[derive(Clone, Copy)]
pub(super) struct Solid<'a> {
    collider: &'a raw::Collider,
    solver_groups: raw::InteractionGroups,
    pose: raw::Pose,
    pub bounds: Aabb,
    /// How far it may get before it is looked at again.
    pub reach: f32,
}

impl<'a> Solid<'a> {
    fn at(
        collider: &'a raw::Collider,
        solver_groups: raw::InteractionGroups,
        pose: raw::Pose,
        reach: f32,
    ) -> Self {
        let reach = collider.contact_skin() + if reach.is_finite() { reach } else { 0.0 };
        Self { collider, solver_groups, pose, bounds: collider.shape().compute_aabb(&pose), reach }
    }

    fn parked(sets: ContextSets<'a>, own: &ParkedCollider, states: &[BodyState]) -> Option<Self> {
        let collider = sets.colliders.get(own.handle).filter(|collider| !collider.is_sensor())?;
        Some(Self::at(collider, own.solver_groups, raw_pose(states[own.body].pose) * own.offset, 0.0))
    }

    /// One that Rapier steps, or that stands still.
    pub fn in_rapier(sets: ContextSets<'a>, collider: &'a raw::Collider, elapsed: f32) -> Self {
        let (Some(body), Some(offset)) =
            (collider.parent().and_then(|body| sets.bodies.get(body)), collider.position_wrt_parent())
        else {
            return Self::at(collider, collider.solver_groups(), *collider.position(), 0.0);
        };
        let mut solid = Self::at(collider, collider.solver_groups(), *body.position() * *offset, 0.0);
        if !body.is_fixed() && !body.is_sleeping() {
            let arm =
                solid.bounds.center().distance(body.center_of_mass()) + solid.bounds.half_extents().length();
            let pull = (sets.configuration.gravity * body.gravity_scale()
                + body.user_force() * body.mass_properties().effective_inv_mass)
                .length();
            let speed = body.linvel().length()
                + body.angvel().abs() * arm
                + if body.is_dynamic() { pull * elapsed } else { 0.0 };
            let sent = body.next_position().translation.distance(body.translation())
                + arm
                    * (body.next_position().rotation.re - body.rotation().re)
                        .hypot(body.next_position().rotation.im - body.rotation().im);
            let reach = TICKS_AHEAD * (speed * elapsed).max(sent);
            solid.reach += if reach.is_finite() { reach } else { 0.0 };
        }
        solid
    }

    pub fn is_fixed(&self, sets: ContextSets) -> bool {
        self.collider.parent().and_then(|body| sets.bodies.get(body)).is_none_or(raw::RigidBody::is_fixed)
    }

    /// How far a parked collider may move before `other` could touch it, up to about `enough`.
    fn room(&self, other: &Self, sets: ContextSets, enough: f32) -> f32 {
        let apart = (self.bounds.mins - other.bounds.maxs)
            .max(other.bounds.mins - self.bounds.maxs)
            .max(Vec2::ZERO)
            .length();
        let margin = self.reach + other.reach;
        if apart - margin >= enough
            || !sets.collide(self.collider, self.solver_groups, other.collider, other.solver_groups)
        {
            return enough;
        }
        if apart - margin >= BOXES_SUFFICE * enough {
            return apart - margin;
        }
        let exact = bevy_rapier2d::parry::query::distance(
            &self.pose,
            self.collider.shape(),
            &other.pose,
            other.collider.shape(),
        );
        // Not every pair of shapes has a distance, but every shape has one from a point.
        let rough = |_| {
            other.collider.shape().distance_to_point(&other.pose, self.bounds.center(), true)
                - self.bounds.half_extents().length()
        };
        (exact.unwrap_or_else(rough).max(apart) - margin).min(enough)
    }
}

/// Whether Rapier may report `other` touching a parked collider, without pushing them apart.
fn is_sensed_by(own: &raw::Collider, solver_groups: raw::InteractionGroups, other: &raw::Collider) -> bool {
    let is_reported = !(own.active_events() | other.active_events()).is_empty();
    own.collision_groups().test(other.collision_groups())
        && (other.is_sensor() || (is_reported && !solver_groups.test(other.solver_groups())))
}

/// What a look around a prop found.
pub(super) struct Clearance {
    pub slack: f32,
    pub bounds: Option<Aabb>,
    pub near_sensor: bool,
    /// The parked props that are near, and how far each may move.
    pub neighbours: Vec<(ParkedId, f32)>,
    /// The collider that leaves the least room.
    pub nearest: Option<Entity>,
    /// How many colliders of dynamic bodies are in range, and could touch it.
    pub loose: usize,
    /// Of the look, in steps of one body.
    pub cost: f32,
}

pub(super) struct ClearanceQuery<'a> {
    pub parking: &'a ParkingState,
    pub parked: &'a Parked,
    pub sets: ContextSets<'a>,
}

impl<'a> ClearanceQuery<'a> {
    fn solids(
        &self,
        colliders: &'a [ParkedCollider],
        states: &'a [BodyState],
    ) -> impl Iterator<Item = Solid<'a>> + use<'a> {
        let sets = self.sets;
        colliders.iter().filter_map(move |own| Solid::parked(sets, own, states))
    }

    /// Measures the room around a prop's colliders, up to `range`. `only_fixed` overlooks all that moves.
    pub fn around(
        &self,
        colliders: &'a [ParkedCollider],
        states: &'a [BodyState],
        range: f32,
        only_fixed: bool,
    ) -> Clearance {
        let parking = self.parking;
        let sets = self.sets;
        let own = self.solids(colliders, states).collect::<Vec<_>>();
        let Some(bounds) = own.iter().map(|solid| solid.bounds).reduce(|all, one| all.merged(&one)) else {
            return Clearance {
                slack: f32::INFINITY,
                bounds: None,
                near_sensor: true,
                neighbours: Vec::new(),
                nearest: None,
                loose: 0,
                cost: 0.0,
            };
        };
        let slack = OWN_SHARE * range;
        let near_sensor = own.len() < colliders.len();
        let mut clearance = Clearance {
            slack,
            bounds: Some(bounds),
            near_sensor,
            neighbours: Vec::new(),
            nearest: None,
            loose: 0,
            cost: LOOK_COST,
        };
        let room = |other: &Solid, enough: f32| {
            own.iter().fold(enough, |room, own| own.room(other, sets, enough).min(room))
        };
        self.for_each_within(bounds.loosened(range), |handle, other| {
            if colliders.iter().any(|own| own.handle == handle) {
                return;
            }
            let slack = clearance.slack;
            clearance.cost += PAIR_COST * own.len() as f32;
            clearance.near_sensor |=
                own.iter().any(|own| is_sensed_by(own.collider, own.solver_groups, other));
            let is_dynamic =
                other.parent().and_then(|body| sets.bodies.get(body)).is_some_and(raw::RigidBody::is_dynamic);
            clearance.loose +=
                usize::from(is_dynamic && own[0].collider.collision_groups().test(other.collision_groups()));
            match parking.owners.get(&entity_of(other.user_data)) {
                _ if other.is_sensor() => {}
                None => {
                    let other = Solid::in_rapier(sets, other, parking.pace.elapsed);
                    if other.collider.is_enabled() && (!only_fixed || other.is_fixed(sets)) {
                        clearance.slack = room(&other, clearance.slack);
                    }
                }
                Some(_) if only_fixed => {}
                Some(&id) => {
                    let half = self.parked_solid(id, handle).map(|other| OWN_SHARE * room(&other, range));
                    if let Some(half) = half.filter(|&half| half < OWN_SHARE * range) {
                        clearance.slack = clearance.slack.min(half);
                        clearance.neighbours.push((id, half));
                        clearance.cost += NEIGHBOUR_COST;
                    }
                }
            }
            if clearance.slack < slack {
                clearance.nearest = Some(entity_of(other.user_data));
            }
        });
        clearance
    }

    /// Visits the colliders that may lie in `bounds`.
    fn for_each_within(&self, bounds: Aabb, mut visit: impl FnMut(raw::ColliderHandle, &'a raw::Collider)) {
        let ContextSets { simulation, bodies, colliders, .. } = self.sets;
        let tree = simulation.broad_phase.as_query_pipeline(
            simulation.narrow_phase.query_dispatcher(),
            bodies,
            colliders,
            default(),
        );
        let listed = tree.intersect_aabb_conservative(bounds).map(|(handle, _)| handle);
        let is_near = |&(context, handle): &(Entity, raw::ColliderHandle)| {
            let collider = colliders.get(handle).filter(|_| context == self.sets.context)?;
            Solid::in_rapier(self.sets, collider, 0.0).bounds.intersects(&bounds).then_some(handle)
        };
        for handle in listed.chain(self.parking.unlisted.iter().filter_map(is_near)) {
            visit(handle, &colliders[handle]);
        }
    }

    /// A collider of a parked prop that others meet.
    fn parked_solid(&self, id: ParkedId, handle: raw::ColliderHandle) -> Option<Solid<'a>> {
        let record = self.parking.record(id).filter(|record| record.is_solid)?;
        let own = record.colliders.iter().find(|own| own.handle == handle)?;
        Solid::parked(self.sets, own, &self.parked.states[self.parked.props[id].bodies.clone()])
    }

    pub fn is_sensed_by(&self, record: &ParkingRecord, other: &raw::Collider) -> bool {
        record.colliders.iter().any(|own| {
            let collider = self.sets.colliders.get(own.handle);
            collider.is_some_and(|collider| is_sensed_by(collider, own.solver_groups, other))
        })
    }

    /// The room between a parked prop and one collider, up to the prop's slack.
    pub fn room_from(&self, id: ParkedId, record: &'a ParkingRecord, other: &Solid) -> f32 {
        let own = self.solids(&record.colliders, &self.parked.states[self.parked.props[id].bodies.clone()]);
        own.fold(record.slack, |room, own| own.room(other, self.sets, record.slack.max(0.0)).min(room))
    }
}

/// The enabled colliders of some bodies.
pub(super) fn colliders_of<'a>(
    sets: ContextSets,
    bodies: impl Iterator<Item = &'a raw::RigidBody>,
) -> Vec<ParkedCollider> {
    let handles =
        bodies.enumerate().flat_map(|(body, raw)| raw.colliders().iter().map(move |&handle| (body, handle)));
    let parked = |(body, handle)| {
        let collider = sets.colliders.get(handle).filter(|collider| collider.is_enabled())?;
        Some(ParkedCollider {
            handle,
            body,
            offset: *collider.position_wrt_parent()?,
            solver_groups: collider.solver_groups(),
            is_quiet: false,
        })
    };
    handles.filter_map(parked).collect()
}

/// How far the fastest point of some bodies moves in a tick.
pub(super) fn travel_of(
    sets: ContextSets,
    colliders: &[ParkedCollider],
    states: &[BodyState],
    elapsed: f32,
) -> f32 {
    let speed =
        |own: &ParkedCollider| states[own.body].speed(sets.colliders.get(own.handle).map_or(0.0, reach));
    (colliders.iter().map(speed).fold(0.0, f32::max)
        + COMING_FALL * sets.configuration.gravity.length() * elapsed)
        * elapsed
}

/// Whether awake bodies are more than so many ticks of their own motion from touching anything else.
pub(in crate::rapier) fn is_clear(world: &World, context: Entity, bodies: &[Entity], ticks: f32) -> bool {
    let parking = world.resource::<ParkingState>();
    let parked = world.resource::<Parked>();
    let Some(sets) = ContextSets::of(world, context) else { return false };
    let bodies = || bodies.iter().filter_map(|&body| Some(sets.body(world, body)?.1));
    let colliders = colliders_of(sets, bodies());
    if colliders.is_empty() {
        return true;
    }
    let states: Vec<_> = bodies().map(state_of).collect();
    let needed = ticks * travel_of(sets, &colliders, &states, parking.pace.elapsed)
        + sets.simulation.integration_parameters.allowed_linear_error();
    ClearanceQuery { parking, parked, sets }
        .around(&colliders, &states, RANGE_PER_SLACK * needed, false)
        .slack
        > needed
}

/// Queues a wake for the solid props that have a collider in `bounds` which passes `filter`.
pub(super) fn queue_within(
    parking: &ParkingState,
    parked: &mut Parked,
    sets: ContextSets,
    bounds: Aabb,
    filter: raw::QueryFilter,
    character: Entity,
) {
    for id in parking.roaming.meeting(&bounds) {
        let Some(record) =
            parking.record(id).filter(|record| record.is_solid && record.context == sets.context)
        else {
            continue;
        };
        let states = &parked.states[parked.props[id].bodies.clone()];
        let is_met = |own: &ParkedCollider| {
            let solid = Solid::parked(sets, own, states);
            solid.is_some_and(|solid| {
                solid.bounds.intersects(&bounds) && filter.test(sets.bodies, own.handle, solid.collider)
            })
        };
        if record.colliders.iter().any(is_met) {
            parked.threaten(id, Some(character));
        }
    }
}
