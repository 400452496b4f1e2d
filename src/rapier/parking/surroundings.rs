//! Notices what is about to act on parked props from outside: anchors, parents, gravity, new joints,
//! and whatever comes near.

use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;
use bevy_rapier2d::parry::bounding_volume::BoundingVolume;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::lot::{Berth, Lot};
use super::touch::{Clearance, Lookout, Solid};
use crate::props::parked::{Parked, ParkedId, ParkedProp};
use crate::props::plane::{Pose, Turn};
use crate::rapier::convert::{Sets, entity_of, pose_of, solver_settings, substeps_of};
use crate::surrogate::Reason;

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
    weighed: MessageReader<'w, 's, MassModifiedMessage>,
}

/// Once Rapier has read the game's edits: summons every prop that this tick may disturb.
pub(super) fn notice(world: &mut World, state: &mut SystemState<Surroundings>) {
    with_lot(world, state, |mut surroundings, lot, parked| {
        surroundings.notice_contexts(lot, parked);
        surroundings.notice_attachments(lot, parked);
        surroundings.follow_anchors(lot, parked);
        surroundings.notice_touches(lot, parked);
    });
}

/// Before then: summons those that what is already moving may touch.
pub(super) fn foresee(world: &mut World, state: &mut SystemState<Surroundings>) {
    with_lot(world, state, |surroundings, lot, parked| surroundings.notice_touches(lot, parked));
}

/// They are out of the world for the moment, so that they can be written while the world is read.
fn with_lot(
    world: &mut World,
    state: &mut SystemState<Surroundings>,
    work: impl FnOnce(Surroundings, &mut Lot, &mut Parked),
) {
    let mut lot = std::mem::take(&mut *world.resource_mut::<Lot>());
    let mut parked = std::mem::take(&mut *world.resource_mut::<Parked>());
    if let Ok(surroundings) = state.get(world) {
        work(surroundings, &mut lot, &mut parked);
    }
    (*world.resource_mut(), *world.resource_mut()) = (lot, parked);
}

impl Surroundings<'_, '_> {
    /// A context whose gravity or solver has changed, or that has stopped while others go on.
    fn notice_contexts(&self, lot: &mut Lot, parked: &mut Parked) {
        let substeps = substeps_of(*self.world.resource());
        lot.contexts.retain(|&(context, gravity, solver)| {
            let is_same = |sets: Sets| {
                (
                    sets.configuration.gravity,
                    solver_settings(substeps, &sets.simulation.integration_parameters),
                ) == (gravity, solver)
            };
            let stays = Sets::of(self.world, context).is_some_and(is_same)
                && (lot.pace.elapsed == 0.0 || lot.in_step.contains(&context));
            if !stays {
                let within = lot
                    .berths
                    .iter()
                    .enumerate()
                    .filter(|(_, berth)| berth.as_ref().is_some_and(|berth| berth.context == context));
                parked.summoned.extend(within.map(|(id, _)| (id, Reason::Disturbed)));
            }
            stays
        });
    }

    /// Joints and colliders of other entities that Rapier has just put on parked bodies.
    fn notice_attachments(&mut self, lot: &Lot, parked: &mut Parked) {
        let mut summon = |entity: Entity| {
            parked.summoned.extend(lot.owners.get(&entity).map(|&id| (id, Reason::Disturbed)))
        };
        // bevy_rapier panics if it is told of the mass of an entity without a link.
        self.weighed
            .read()
            .filter(|weighed| self.world.get::<RapierContextEntityLink>(weighed.0).is_none())
            .for_each(|weighed| summon(weighed.0));
        for (entity, joint) in &self.multibodies {
            [entity, joint.parent].into_iter().for_each(&mut summon);
        }
        let mut last = None::<(Entity, Sets)>;
        // A prop that has only just been parked is still linked, and its own joints are watched as edits.
        for (_, (handle, link)) in self.joints.iter().filter(|(entity, _)| !lot.owners.contains_key(entity)) {
            last = last
                .filter(|(context, _)| *context == link.0)
                .or_else(|| Some((link.0, Sets::of(self.world, link.0)?)));
            let Some((_, sets)) = last else { continue };
            let Some(joint) = sets.joints.impulse_joints.get(handle.0) else { continue };
            [joint.body1(), joint.body2()]
                .into_iter()
                .for_each(|end| summon(entity_of(sets.bodies[end].user_data)));
        }
    }

    fn follow_anchors(&self, lot: &mut Lot, parked: &mut Parked) {
        for &(context, ..) in &lot.contexts {
            let Some(sets) = Sets::of(self.world, context) else { continue };
            for (id, berth) in lot.berths.iter_mut().enumerate() {
                let is_held = |berth: &&mut Berth| {
                    !(berth.anchors.is_empty() && berth.carriers.is_empty()) && berth.context == context
                };
                let Some(berth) = berth.as_mut().filter(is_held) else { continue };
                let is_carried =
                    |(parent, known): &(Entity, GlobalTransform)| self.world.get(*parent) != Some(known);
                if berth.carriers.iter().any(is_carried)
                    || follow(sets, berth, &mut parked.props[id], lot.pace.elapsed).is_none()
                {
                    parked.summoned.push((id, Reason::Disturbed));
                }
            }
        }
    }

    fn notice_touches(&self, lot: &mut Lot, parked: &mut Parked) {
        let appeared = std::mem::take(&mut lot.appeared);
        if lot.roaming.is_empty() {
            return;
        }
        for index in 0..lot.contexts.len() {
            let context = lot.contexts[index].0;
            let Some(sets) = Sets::of(self.world, context) else { continue };
            self.for_each_mover((context, sets), &appeared, |collider| {
                approach(lot, parked, (context, sets), collider)
            });
            look_around(lot, parked, (context, sets));
        }
    }

    /// The colliders that Rapier is moving, and those that the game has moved, made or changed.
    fn for_each_mover<'a>(
        &'a self,
        (context, sets): (Entity, Sets<'a>),
        appeared: &[Entity],
        mut visit: impl FnMut(&'a raw::Collider),
    ) {
        let is_active = |body: &raw::RigidBody| {
            body.is_enabled()
                && !body.is_fixed()
                && !body.is_sleeping()
                && body.effective_active_set_offset() != u32::MAX
        };
        let in_context = |link: &RapierContextEntityLink| link.0 == context;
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
        bodies
            .flat_map(raw::RigidBody::colliders)
            .filter_map(|&handle| sets.colliders.get(handle))
            .for_each(&mut visit);

        let changed = self.colliders.iter().filter(|(_, link)| in_context(link)).map(|(handle, _)| handle);
        let changed = changed
            .chain(appeared.iter().filter_map(|&entity| self.world.get::<RapierColliderHandle>(entity)));
        let is_visited = |collider: &&raw::Collider| {
            collider.parent().and_then(|body| sets.bodies.get(body)).is_some_and(is_active)
                && appeared.is_empty()
        };
        changed
            .filter_map(|handle| sets.colliders.get(handle.0))
            .filter(|collider| !is_visited(collider))
            .for_each(visit);
    }
}

/// Notes where a prop's first anchor is going. `None` if its anchors do what its model cannot follow.
fn follow(sets: Sets, berth: &mut Berth, prop: &mut ParkedProp, elapsed: f32) -> Option<()> {
    let mut first = None;
    for (handle, kind, known) in &mut berth.anchors {
        let body = sets.bodies.get(*handle).filter(|body| body.body_type() == *kind && body.is_enabled())?;
        let now = pose_of(body.position());
        let next = match kind {
            _ if elapsed == 0.0 => now,
            raw::RigidBodyType::KinematicPositionBased => pose_of(body.next_position()),
            raw::RigidBodyType::KinematicVelocityBased if body.is_moving() => {
                let (turn, center) = (Turn::by(body.angvel() * elapsed), body.center_of_mass());
                Pose {
                    position: center + body.linvel() * elapsed + turn.apply(now.position - center),
                    turn: turn.then(now.turn),
                }
            }
            _ => now,
        };
        let Some(first) = first else {
            first = Some(next);
            // One that is not where it was, or was going, has been teleported.
            let is_in_place = prop.is_same_place(now, *known) || prop.is_same_place(now, prop.anchor);
            (is_in_place && (prop.follows_anchor || next == now)).then_some(())?;
            *known = if prop.follows_anchor { now } else { *known };
            prop.send_anchor(next);
            continue;
        };
        prop.is_same_place(first.then(*known), next).then_some(())?;
    }
    Some(())
}

/// Narrows the slack of the props that a collider in Rapier may reach.
fn approach(lot: &mut Lot, parked: &Parked, (context, sets): (Entity, Sets), collider: &raw::Collider) {
    let other = Solid::in_rapier(sets, collider, lot.pace.elapsed);
    let (swept, mut narrowed) = (other.bounds.loosened(other.reach), Vec::new());
    for id in lot.roaming.meeting(&swept) {
        let minds = |berth: &&Berth| berth.context == context && (berth.is_solid || other.is_fixed(sets));
        if let Some(berth) = lot.berth(id).filter(minds)
            && !lot.owners.contains_key(&entity_of(collider.user_data))
        {
            let lookout = Lookout { lot, parked, sets };
            let room = if collider.is_sensor() { berth.slack } else { lookout.room_from(id, berth, &other) };
            let is_heard = lookout.is_heard_by(berth, collider);
            narrowed.extend((room < berth.slack || is_heard).then_some((id, room, is_heard)));
        }
    }
    for (id, room, is_heard) in narrowed {
        let Some(berth) = lot.berth_mut(id) else { continue };
        if room < berth.slack {
            (berth.slack, berth.newcomer) = (room, room);
        }
        berth.is_newly_heard |= is_heard;
    }
}

/// Looks around the props that have used up their slack, and summons those that have no room.
fn look_around(lot: &mut Lot, parked: &mut Parked, (context, sets): (Entity, Sets)) {
    for id in 0..lot.berths.len() {
        let Some(berth) = lot.berths[id].as_mut().filter(|berth| berth.context == context) else { continue };
        let (prop, newcomer) = (&parked.props[id], std::mem::replace(&mut berth.newcomer, f32::INFINITY));
        let is_newly_heard = std::mem::take(&mut berth.is_newly_heard);
        berth.is_heard |= is_newly_heard;
        if berth.slack >= prop.margin() {
            continue;
        }
        let Some(berth) = lot.berth(id) else { continue };
        let range = lot.roaming.range.unwrap_or_default().max(4.0 * prop.margin());
        let states = &parked.states[prop.bodies.clone()];
        let mut clearance = Lookout { lot, parked, sets }.around(
            &berth.colliders,
            states,
            range,
            !berth.is_solid,
            &mut Vec::new(),
        );
        (clearance.slack, clearance.is_heard) =
            (clearance.slack.min(newcomer), clearance.is_heard || is_newly_heard);
        let crowded = clearance.neighbours.iter().copied().chain([(id, clearance.slack)]);
        let crowded: Vec<_> = crowded.filter(|&(id, slack)| slack < parked.props[id].margin()).collect();
        parked.summoned.extend(crowded.into_iter().map(|(id, _)| (id, Reason::Contact)));
        lot.note_clearance(id, &clearance, parked.props[id].margin());
    }
}

impl Lot {
    pub(super) fn note_clearance(&mut self, id: ParkedId, clearance: &Clearance, margin: f32) {
        for &(id, slack) in &clearance.neighbours {
            self.berth_mut(id).into_iter().for_each(|berth| berth.slack = berth.slack.min(slack));
        }
        self.berth_mut(id)
            .into_iter()
            .for_each(|berth| (berth.slack, berth.is_heard) = (clearance.slack, clearance.is_heard));
        if let Some(bounds) = clearance.bounds {
            self.roaming.set(id, Some(bounds.loosened(clearance.slack.max(0.0) + margin)));
        }
    }
}
