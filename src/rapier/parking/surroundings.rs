//! Notices what is about to act on parked props from outside: anchors, parents, gravity, new joints,
//! and whatever comes near.

use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;
use bevy_rapier2d::parry::bounding_volume::BoundingVolume;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::state::{ParkedContext, ParkingRecord, ParkingState};
use super::touch::{Clearance, ClearanceQuery, Solid};
use crate::props::parked::{Parked, ParkedId, ParkedProp, is_like_in_size};
use crate::rapier::convert::{ContextSets, entity_of, pose_of, substeps_of};
use crate::surrogate::Reason;

/// A later look reaches at least so many margins, so that a prop which has sped up still finds room.
const MIN_MARGINS_IN_RANGE: f32 = 4.0;

/// What it costs to see whether a collider that moves is near a prop, in steps of one body on Rapier.
const MOVER_COST: f32 = 0.13;
/// And what it then costs for each of that prop's colliders, with the pairs that their roomy boxes make in Rapier.
const APPROACH_COST: f32 = 0.2;
/// What it costs to see that a collider has not been changed.
const SCAN_COST: f32 = 0.005;

type Linked<T> = (&'static T, &'static RapierContextEntityLink);
type Reshaped = Or<(
    Changed<GlobalTransform>,
    Changed<RapierColliderHandle>,
    Changed<Collider>,
    Changed<CollisionGroups>,
    Changed<SolverGroups>,
    Changed<ActiveCollisionTypes>,
    Changed<ContactSkin>,
)>;

#[derive(SystemParam)]
pub(in crate::rapier) struct Surroundings<'w, 's> {
    world: &'w World,
    colliders: Query<'w, 's, Linked<RapierColliderHandle>, Reshaped>,
    bodies: Query<
        'w,
        's,
        Linked<RapierRigidBodyHandle>,
        (Or<(Changed<GlobalTransform>, Changed<RigidBody>)>, With<Children>),
    >,
    retyped: Query<'w, 's, Linked<RapierRigidBodyHandle>, Changed<RigidBody>>,
    joints: Query<
        'w,
        's,
        (Entity, Linked<RapierImpulseJointHandle>),
        Or<(Changed<ImpulseJoint>, Changed<RapierImpulseJointHandle>)>,
    >,
    multibodies: Query<'w, 's, (Entity, &'static MultibodyJoint), Changed<RapierMultibodyJointHandle>>,
    mass_changes: MessageReader<'w, 's, MassModifiedMessage>,
}

/// Once Rapier has read the game's edits: queues a wake for every prop that this tick may disturb.
pub(super) fn notice(world: &mut World, state: &mut SystemState<Surroundings>) {
    with_parking(world, state, |mut surroundings, parking, parked| {
        surroundings.notice_contexts(parking, parked);
        surroundings.notice_attachments(parking, parked);
        surroundings.follow_anchors(parking, parked);
        surroundings.notice_touches(parking, parked);
    });
}

/// While nothing is parked: what has happened so far must not be held against a prop that is parked next.
pub(super) fn forget(world: &World, state: &mut SystemState<Surroundings>) {
    if let Ok(mut surroundings) = state.get(world) {
        surroundings.mass_changes.clear();
    }
}

/// Before then: queues a wake for those that what is already moving may touch.
pub(super) fn foresee(world: &mut World, state: &mut SystemState<Surroundings>) {
    with_parking(world, state, |surroundings, parking, parked| surroundings.notice_touches(parking, parked));
}

/// They are out of the world for the moment, so that they can be written while the world is read.
fn with_parking(
    world: &mut World,
    state: &mut SystemState<Surroundings>,
    work: impl FnOnce(Surroundings, &mut ParkingState, &mut Parked),
) {
    let mut parking = std::mem::take(&mut *world.resource_mut::<ParkingState>());
    let mut parked = std::mem::take(&mut *world.resource_mut::<Parked>());
    if let Ok(surroundings) = state.get(world) {
        work(surroundings, &mut parking, &mut parked);
    }
    *world.resource_mut() = parking;
    *world.resource_mut() = parked;
}

impl Surroundings<'_, '_> {
    /// A context whose gravity or solver has changed, or that has stopped while others go on.
    fn notice_contexts(&self, parking: &mut ParkingState, parked: &mut Parked) {
        let substeps = substeps_of(*self.world.resource());
        parking.contexts.retain_mut(|known| {
            let context = known.entity;
            let keeps_time = parking.pace.elapsed == 0.0 || parking.in_step.contains(&context);
            let now = ContextSets::of(self.world, context).map(|sets| ParkedContext::of(sets, substeps));
            let now = now.filter(|now| keeps_time && now.solver == known.solver);
            let records = parking.records.iter().enumerate().take_while(|_| now != Some(*known));
            for (id, _) in
                records.filter(|(_, record)| record.as_ref().is_some_and(|own| own.context == context))
            {
                match now {
                    Some(now) => parked.set_gravity(id, now.gravity),
                    None => parked.to_wake.push((id, Reason::Disturbed)),
                }
            }
            now.map(|now| *known = now).is_some()
        });
    }

    /// Joints and colliders of other entities that Rapier has just put on parked bodies.
    fn notice_attachments(&mut self, parking: &ParkingState, parked: &mut Parked) {
        let mut queue_wake = |entity: Entity| {
            parked.to_wake.extend(parking.owners.get(&entity).map(|&id| (id, Reason::Disturbed)))
        };
        // bevy_rapier panics if it is told of the mass of an entity without a link.
        self.mass_changes
            .read()
            .filter(|mass_change| self.world.get::<RapierContextEntityLink>(mass_change.0).is_none())
            .for_each(|mass_change| queue_wake(mass_change.0));
        for (entity, joint) in &self.multibodies {
            [entity, joint.parent].into_iter().for_each(&mut queue_wake);
        }
        let mut last = None::<ContextSets>;
        // A prop that has only just been parked is still linked, and its own joints are watched as edits.
        for (_, (handle, link)) in
            self.joints.iter().filter(|(entity, _)| !parking.owners.contains_key(entity))
        {
            last = last.filter(|sets| sets.context == link.0).or_else(|| ContextSets::of(self.world, link.0));
            let Some(sets) = last else { continue };
            let Some(joint) = sets.joints.impulse_joints.get(handle.0) else { continue };
            [joint.body1(), joint.body2()]
                .into_iter()
                .for_each(|end| queue_wake(entity_of(sets.bodies[end].user_data)));
        }
    }

    fn follow_anchors(&self, parking: &mut ParkingState, parked: &mut Parked) {
        for &ParkedContext { entity: context, .. } in
            parking.contexts.iter().filter(|_| parking.props_hanging_from_linked > 0)
        {
            let Some(sets) = ContextSets::of(self.world, context) else { continue };
            for (id, record) in parking.records.iter_mut().enumerate() {
                let hangs_from_linked =
                    |record: &&mut ParkingRecord| record.hangs_from_linked() && record.context == context;
                let Some(record) = record.as_mut().filter(hangs_from_linked) else { continue };
                let prop = &mut parked.props[id];
                if self.follow_parents(record, prop).is_none()
                    || (!prop.is_decorative() && follow(sets, record, prop, parking.pace.elapsed).is_none())
                {
                    parked.to_wake.push((id, Reason::Disturbed));
                }
            }
        }
    }

    /// A decorative prop goes where its anchor takes it, and is posed anew under a parent that has moved.
    fn follow_parents(&self, record: &mut ParkingRecord, prop: &mut ParkedProp) -> Option<()> {
        for (index, (parent, known)) in record.parent_transforms.iter_mut().enumerate() {
            let now: &GlobalTransform = self.world.get(*parent)?;
            if now != known {
                let is_alike = index > 0 || is_like_in_size(record.parent_scale, now.scale().y);
                if !(prop.is_decorative() && is_alike) {
                    return None;
                }
                *known = *now;
                prop.moved = true;
            }
        }
        Some(())
    }

    fn notice_touches(&self, parking: &mut ParkingState, parked: &mut Parked) {
        let appeared = std::mem::take(&mut parking.appeared);
        if parking.roaming.is_empty() {
            return;
        }
        for index in 0..parking.contexts.len() {
            let context = parking.contexts[index].entity;
            let Some(sets) = ContextSets::of(self.world, context) else { continue };
            parked.shared_cost +=
                SCAN_COST * sets.colliders.len().saturating_sub(parking.owners.len()) as f32;
            self.for_each_mover(sets, &appeared, |handle| {
                let Some(collider) = sets.colliders.get(handle) else { return };
                if !is_stepped(sets, collider) && !parking.owners.contains_key(&entity_of(collider.user_data))
                {
                    parking.unlisted.push((context, handle));
                }
                approach(parking, parked, sets, collider)
            });
            // A pause may last, with the game moving things all the while.
            parking.unlisted.sort_unstable_by_key(|(context, handle)| (*context, handle.into_raw_parts()));
            parking.unlisted.dedup();
            look_around(parking, parked, sets);
        }
    }

    /// The colliders that Rapier is moving, and those that the game has moved, made or changed.
    fn for_each_mover(
        &self,
        sets: ContextSets,
        appeared: &[Entity],
        mut visit: impl FnMut(raw::ColliderHandle),
    ) {
        let in_context = |link: &RapierContextEntityLink| link.0 == sets.context;
        let changed = self
            .bodies
            .iter()
            .chain(&self.retyped)
            .filter(|(_, link)| in_context(link))
            .map(|(handle, _)| handle.0);
        let changed =
            changed.chain(appeared.iter().filter_map(|&entity| Some(sets.body(self.world, entity)?.0)));
        let bodies = sets
            .simulation
            .islands
            .active_bodies()
            .chain(changed)
            .filter_map(|handle| sets.bodies.get(handle));
        bodies.flat_map(raw::RigidBody::colliders).copied().for_each(&mut visit);

        let changed = self.colliders.iter().filter(|(_, link)| in_context(link)).map(|(handle, _)| handle);
        let changed = changed
            .chain(appeared.iter().filter_map(|&entity| self.world.get::<RapierColliderHandle>(entity)));
        let is_visited = |handle: raw::ColliderHandle| {
            appeared.is_empty()
                && sets.colliders.get(handle).is_some_and(|collider| is_stepped(sets, collider))
        };
        changed.map(|handle| handle.0).filter(|&handle| !is_visited(handle)).for_each(visit);
    }
}

fn is_stepped(sets: ContextSets, collider: &raw::Collider) -> bool {
    collider.parent().and_then(|body| sets.bodies.get(body)).is_some_and(|body| {
        body.is_enabled()
            && !body.is_fixed()
            && !body.is_sleeping()
            && body.effective_active_set_offset() != u32::MAX
    })
}

/// `None` if a prop's anchors do what its model cannot follow.
fn follow(sets: ContextSets, record: &mut ParkingRecord, prop: &mut ParkedProp, elapsed: f32) -> Option<()> {
    let first = record.anchors.first().and_then(|first| sets.bodies.get(first.0));
    if !prop.follow_anchors(record.anchor_steps(sets.bodies, elapsed)) {
        return None;
    }
    if let Some(first) = first.filter(|_| prop.follows_anchor) {
        record.anchors[0].2 = pose_of(first.position());
    }
    Some(())
}

/// Narrows the slack of the props that a collider in Rapier may reach.
fn approach(parking: &mut ParkingState, parked: &mut Parked, sets: ContextSets, collider: &raw::Collider) {
    parked.shared_cost += MOVER_COST;
    let other = Solid::in_rapier(sets, collider, parking.pace.elapsed);
    let swept = other.bounds.loosened(other.reach);
    let mut narrowed = Vec::new();
    for id in parking.roaming.meeting(&swept) {
        let minds = |record: &&ParkingRecord| {
            record.context == sets.context && (record.is_solid || other.is_fixed(sets))
        };
        if let Some(record) = parking.record(id).filter(minds)
            && !parking.owners.contains_key(&entity_of(collider.user_data))
        {
            let query = ClearanceQuery { parking, parked, sets };
            let room = if collider.is_sensor() { record.slack } else { query.room_from(id, record, &other) };
            let near_sensor = query.is_sensed_by(record, collider);
            parked.props[id].cost += APPROACH_COST * record.colliders.len() as f32;
            narrowed.extend((room < record.slack || near_sensor).then_some((id, room, near_sensor)));
        }
    }
    for (id, room, near_sensor) in narrowed {
        let Some(record) = parking.record_mut(id) else { continue };
        if room < record.slack {
            record.slack = room;
            record.room_from_movers = room;
            record.nearest_mover = Some(entity_of(collider.user_data));
        }
        record.newly_near_sensor |= near_sensor;
    }
}

/// Looks around the props that have used up their slack, and queues a wake for those that have no room.
fn look_around(parking: &mut ParkingState, parked: &mut Parked, sets: ContextSets) {
    for id in 0..parking.records.len() {
        let Some(record) = parking.records[id].as_mut().filter(|record| record.context == sets.context)
        else {
            continue;
        };
        let prop = &parked.props[id];
        let room_from_movers = std::mem::replace(&mut record.room_from_movers, f32::INFINITY);
        let newly_near_sensor = std::mem::take(&mut record.newly_near_sensor);
        record.near_sensor |= newly_near_sensor;
        if record.slack >= prop.margin() {
            continue;
        }
        let Some(record) = parking.record(id) else { continue };
        let range = parking.roaming.range.unwrap_or_default().max(MIN_MARGINS_IN_RANGE * prop.margin());
        let states = &parked.states[prop.bodies.clone()];
        let mut clearance = ClearanceQuery { parking, parked, sets }.around(
            &record.colliders,
            states,
            range,
            !record.is_solid,
        );
        if room_from_movers < clearance.slack {
            clearance.slack = room_from_movers;
            clearance.nearest = record.nearest_mover;
        }
        let owner = prop.owner;
        parked.props[id].cost += clearance.cost;
        clearance.near_sensor |= newly_near_sensor;
        let crowded = clearance.neighbours.iter().copied().chain([(id, clearance.slack)]);
        let crowded: Vec<_> = crowded.filter(|&(id, slack)| slack < parked.props[id].margin()).collect();
        for (other, _) in crowded {
            parked.threaten(other, if other == id { clearance.nearest } else { Some(owner) });
        }
        parking.note_clearance(id, &clearance, parked.props[id].margin());
    }
}

impl ParkingState {
    pub(super) fn note_clearance(&mut self, id: ParkedId, clearance: &Clearance, margin: f32) {
        for &(id, slack) in &clearance.neighbours {
            if let Some(record) = self.record_mut(id) {
                record.slack = record.slack.min(slack);
            }
        }
        if let Some(record) = self.record_mut(id) {
            record.slack = clearance.slack;
            record.near_sensor = clearance.near_sensor;
        }
        if let Some(bounds) = clearance.bounds {
            self.roaming.set(id, Some(bounds.loosened(clearance.slack.max(0.0) + margin)));
        }
    }
}
