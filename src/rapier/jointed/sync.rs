//! Keeps a component's state and its bodies in agreement, whichever backend steps it.

use bevy::prelude::*;
use bevy_rapier2d::prelude::RapierRigidBodySet;

use super::components::{Jointed, Unsurveyed};
use super::posing::{ParkedRig, RigPoses};
use super::rig::Rig;
use super::survey::with_status;
use crate::props::WhileSwapped;
use crate::props::parked::{Parked, ParkedId, ParkedProp};
use crate::rapier::convert::put_off_sleep;
use crate::rapier::layout::Body;
use crate::rapier::parking::{ParkingState, park};
use crate::surrogate::binding::Models;
use crate::surrogate::slot::Slot;
use crate::surrogate::{AdapterConsent, OnPhysics, OnSurrogate, Reason, SurrogateStatus};

/// A rig has no tolerance of its own to move its colliders by. This one is in metres.
const TOLERANCE: f32 = 0.01;
const BROKEN: &str = "one of its bodies or anchors is gone";
const PUSHED: &str = "a force acted on it that is none of its inputs; apply those only to what is `OnPhysics`, and \
                      insert its Bodies again once the force is gone";
/// Rapier takes half a second to put a body to sleep, so it is kept awake only every so many ticks.
const KEEP_AWAKE_PERIOD: u32 = 4;

/// Before anything is stepped: notes the states that the game has given swapped rigs.
pub(super) fn follow_swapped<D: Jointed>(
    rigs: Query<(&D, &ParkedRig), With<OnSurrogate>>,
    poses: ResMut<RigPoses>,
    mut parked: ResMut<Parked>,
    mut parking: ResMut<ParkingState>,
) {
    let poses = poses.into_inner();
    rigs.iter().for_each(|(system, rig)| poses.follow(rig.place, system.coordinates().as_ref()));
    poses.teleport(&mut parked, &mut parking);
}

/// Before physics: wakes the parked rigs that have left the surrogate, or are to be solid no more.
pub(super) fn review_parked<D: Jointed>(
    mut access: ParamSet<(
        Query<(Entity, &ParkedRig, &WhileSwapped, Has<OnSurrogate>), With<D>>,
        Query<(&D, &mut ParkedRig, &WhileSwapped, Has<OnSurrogate>)>,
    )>,
    mut parked: ResMut<Parked>,
    mut parking: ResMut<ParkingState>,
    mut poses: ResMut<RigPoses>,
    mut due: Local<Vec<Entity>>,
) {
    for (entities, records, modes, is_swapped) in access.p0().contiguous_iter().into_iter().flatten() {
        let is_due = |&row: &usize| !is_swapped || records[row].mode != modes[row];
        due.extend((0..entities.len()).filter(is_due).map(|row| entities[row]));
    }
    let mut rigs = access.p1();
    for entity in due.drain(..) {
        let Ok((system, mut rig, &mode, is_swapped)) = rigs.get_mut(entity) else { continue };
        let prop = &mut parked.props[rig.id as usize];
        if is_swapped && (prop.mode == WhileSwapped::Collidable) == (mode == WhileSwapped::Collidable) {
            prop.mode = mode;
            rig.mode = mode;
            continue;
        }
        parked.to_wake.push((rig.id as usize, Reason::Requested));
        if !is_swapped {
            poses.follow(rig.place, system.coordinates().as_ref());
        }
    }
    poses.teleport(&mut parked, &mut parking);
}

/// Before physics: notes the states that the game has given the others, and parks those that have swapped.
pub(super) fn prepare<D: Jointed>(
    mut commands: Commands,
    mut rigs: Query<(Entity, &D, &mut Rig, &WhileSwapped, Has<OnSurrogate>), Without<ParkedRig>>,
) {
    for (entity, system, mut rig, &mode, is_swapped) in &mut rigs {
        if is_swapped {
            let prop = ParkedProp {
                is_bare: rig.colliders.is_empty(),
                ..ParkedProp::new(entity, on_wake::<D>, mode, TOLERANCE * rig.units_per_meter)
            };
            commands.queue(move |world: &mut World| {
                // Physics then takes the step that the surrogate has just taken.
                if let Err(reason) = park_rig(world, prop) {
                    hand_back::<D>(world, entity, reason);
                }
            });
        } else {
            rig.bypass_change_detection().follow(system.coordinates().as_ref());
        }
    }
}

/// Just before Rapier's step: moves the bodies of those whose states were set.
pub(super) fn place<D: Jointed>(
    mut rigs: Query<&mut Rig, (With<D>, OnPhysics)>,
    mut sets: Query<&mut RapierRigidBodySet>,
) {
    for mut rig in rigs.iter_mut().filter(|rig| rig.misplaced) {
        if let Ok(mut set) = sets.get_mut(rig.members.world) {
            rig.place(&mut set.bodies);
        }
    }
}

fn park_rig(world: &mut World, prop: ParkedProp) -> Result<(), Reason> {
    let (entity, mode) = (prop.owner, prop.mode);
    let is_cleared = |status: &SurrogateStatus| !status.disturbed && status.consent == AdapterConsent::Given;
    let rig = world.get::<Rig>(entity).filter(|_| world.get(entity).is_some_and(is_cleared));
    let (members, misplaced) =
        rig.map(|rig| (rig.members.clone(), rig.misplaced)).ok_or(Reason::Disturbed)?;
    let id = park(world, &members, prop, misplaced).map_err(|hindrance| hindrance.reason)?;
    world.resource_scope(|world, mut poses: Mut<RigPoses>| {
        let Some(rig) = world.get::<Rig>(entity) else { return };
        let place = poses.insert(id, rig, world.resource(), world.resource());
        if let Some(mut rig) =
            world.entity_mut(entity).insert(ParkedRig { id: id as u32, place, mode }).get_mut::<Rig>()
        {
            rig.parked = Some(id);
            rig.misplaced = false;
        }
        if misplaced {
            world.resource_scope(|world, mut parked: Mut<Parked>| {
                poses.teleport(&mut parked, &mut world.resource_mut())
            });
        }
    });
    Ok(())
}

fn hand_back<D: Jointed>(world: &mut World, entity: Entity, reason: Reason) {
    if world.get::<OnSurrogate>(entity).is_some() {
        let now = world.resource::<Models<D>>().ticks;
        SurrogateStatus::leave(world, entity, reason, now);
        with_status(world, entity, |status, _| status.disturbed = true);
    }
}

fn on_wake<D: Jointed>(world: &mut World, id: ParkedId, prop: &ParkedProp, reason: Reason) {
    let synced = world.resource_mut::<RigPoses>().remove(id);
    // It may have been given other bodies since.
    let is_ours = |owner: &EntityWorldMut| owner.get::<Rig>().is_some_and(|rig| rig.parked == Some(id));
    let Some(mut owner) = world.get_entity_mut(prop.owner).ok().filter(is_ours) else { return };
    let Some(mut rig) = owner.remove::<ParkedRig>().get_mut::<Rig>() else { return };
    rig.parked = None;
    rig.synced = synced;
    // Its inputs are forces too, so nothing would tell when a foreign one has gone.
    let has_inputs = |system: &D| !system.signature().input_columns().is_empty();
    let is_pushed = prop.pushed && owner.contains::<OnSurrogate>() && owner.get().is_some_and(has_inputs);
    hand_back::<D>(world, prop.owner, reason);
    if is_pushed {
        with_status(world, prop.owner, |status, slot| status.block(slot, PUSHED.into()));
    }
}

/// After Rapier's step: moves parked bodies to the state that the surrogate has come to.
pub(super) fn pose<D: Jointed>(
    rigs: Query<(&D, &ParkedRig), With<OnSurrogate>>,
    mut parked: ResMut<Parked>,
    parking: Res<ParkingState>,
    poses: ResMut<RigPoses>,
) {
    if parking.has_stepped() {
        let poses = poses.into_inner();
        rigs.iter().for_each(|(system, rig)| poses.follow(rig.place, system.coordinates().as_ref()));
        poses.pose(&mut parked);
    }
}

/// A run condition may have kept Rapier from stepping. Then the surrogate's step is taken back, and
/// nothing is learned from the standing still.
pub(super) fn notice_skipped_step<D: Jointed>(
    parking: Res<ParkingState>,
    poses: Res<RigPoses>,
    mut rigs: Query<
        (&mut D, Option<&ParkedRig>, &mut SurrogateStatus, &mut Slot, Has<OnSurrogate>),
        With<Rig>,
    >,
) {
    if parking.has_stepped() {
        return;
    }
    for (mut system, parked, mut status, mut slot, is_swapped) in &mut rigs {
        if let Some(parked) = parked.filter(|_| is_swapped) {
            system.set_coordinates(&poses.coordinates(parked.place));
        }
        status.disturb(&mut slot, Reason::Disturbed);
    }
}

/// After physics: takes the state from the bodies, and keeps them from dozing off, which would end their recording.
pub(super) fn read_back<D: Jointed>(
    mut commands: Commands,
    mut rigs: Query<
        (Entity, &mut D, &mut Rig, &mut SurrogateStatus, &mut Slot),
        (OnPhysics, Without<ParkedRig>),
    >,
    mut sets: Query<&mut RapierRigidBodySet>,
    models: Res<Models<D>>,
    mut scratch: Local<(Vec<Body>, Vec<f32>)>,
) {
    let (bodies, state) = &mut *scratch;
    for (entity, mut system, mut rig, mut status, mut slot) in &mut rigs {
        let rig = rig.bypass_change_detection();
        let Ok(mut set) = sets.get_mut(rig.members.world) else { continue };
        let Some((is_asleep, has_moved)) =
            rig.read(&set.bodies, bodies, state).zip(rig.have_anchors_moved(&set.bodies))
        else {
            warn!("{entity} stays on physics: {BROKEN}");
            status.block(&mut slot, BROKEN.into());
            commands.entity(entity).try_remove::<(Rig, Unsurveyed)>();
            continue;
        };
        if has_moved {
            status.disturb(&mut slot, Reason::Disturbed);
            commands.entity(entity).try_insert(Unsurveyed);
        }
        status.bypass_change_detection().is_asleep = is_asleep;
        if !rig.may_sleep && models.ticks.is_multiple_of(KEEP_AWAKE_PERIOD) {
            rig.handles.iter().for_each(|&body| put_off_sleep(&mut set.bodies, body));
        }
        system.set_coordinates(&rig.synced);
        // A conversion that rounds must not look like the game's doing.
        rig.synced.iter_mut().zip(system.coordinates().as_ref()).for_each(|(known, value)| *known = *value);
    }
}
