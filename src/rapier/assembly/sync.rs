//! Keeps an assembly's state and its bodies in agreement, whichever backend steps it.

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::Jointed;
use super::posing::{AssemblyPoses, ParkedAssembly};
use super::rig::{Forces, Motion, Rig, Unsuitable, world_transform};
use super::sleep::RawBodies;
use crate::mechanism::plane::{BodyState, Pose};
use crate::props::WhileSwapped;
use crate::props::parked::{Parked, ParkedId, ParkedProp};
use crate::rapier::parking::{ParkingState, park};
use crate::surrogate::binding::Models;
use crate::surrogate::slot::Slot;
use crate::surrogate::{OnPhysics, OnSurrogate, Reason, SurrogateStatus};

/// An assembly has no tolerance of its own to move its colliders by. This one is in metres.
const TOLERANCE: f32 = 0.01;
const BROKEN: &str = "one of its bodies or anchors is gone";
/// A push within this many ticks of a swap shows that the game applies its inputs on both backends.
const AT_ONCE: u32 = 64;
/// Rapier takes half a second to put a body to sleep, so it is kept awake only every so many ticks.
const KEEP_AWAKE_PERIOD: u32 = 4;

type Parts<'w, 's> =
    Query<'w, 's, (&'static mut Transform, Option<&'static mut Velocity>, Option<&'static ChildOf>)>;

#[inline]
fn in_world(parts: &Parts, entity: Entity) -> Option<Transform> {
    world_transform(entity, &|entity| {
        parts.get(entity).ok().map(|(transform, _, parent)| (*transform, parent.map(ChildOf::parent)))
    })
}

/// Turns a child's `Transform`, which holds its pose in the world, into one under its parent.
#[inline(never)]
fn make_local(parts: &mut Parts, body: Entity, parent: Entity) -> Option<()> {
    let outer = in_world(parts, parent).unwrap_or_default();
    let mut transform = parts.get_mut(body).ok()?.0;
    let local = outer.rotation.inverse() * (transform.translation - outer.translation) / outer.scale;
    transform.translation = local.with_z(transform.translation.z);
    transform.rotation = outer.rotation.inverse() * transform.rotation;
    Some(())
}

#[derive(SystemParam)]
pub(super) struct Placement<'w, 's> {
    parts: Parts<'w, 's>,
    globals: Query<'w, 's, &'static mut GlobalTransform>,
    motions: Local<'s, Vec<Motion>>,
}

impl Placement<'_, '_> {
    #[inline]
    fn follow_anchors(&self, rig: &mut Rig) -> Option<bool> {
        rig.follow_anchors(|anchor| in_world(&self.parts, anchor).map(|transform| Pose::of(&transform)))
    }

    /// Moves the bodies to the coordinates. `None` if a body is gone.
    #[inline]
    fn write(&mut self, rig: &Rig, coordinates: &[f32]) -> Option<()> {
        let parts = &mut self.parts;
        rig.place(coordinates, &mut self.motions, |link, motion| {
            let (mut transform, velocity, parent) = parts.get_mut(link.body).ok()?;
            if let Some(mut velocity) = velocity {
                *velocity = Velocity { linear: link.state(motion).linear, angular: motion.angular };
            }
            let transform = &mut *transform;
            transform.translation.x = motion.pose.position.x;
            transform.translation.y = motion.pose.position.y;
            transform.rotation = motion.pose.turn.quat();
            parent.map(ChildOf::parent).map_or(Some(()), |parent| make_local(parts, link.body, parent))
        })
    }

    /// Rapier sees a teleport only as a change of `GlobalTransform`. Its own propagation misses
    /// children, and a return to the pose of the frame before.
    fn announce(&mut self, rig: &Rig) {
        for link in &rig.links {
            if let (Some(transform), Ok(mut global)) =
                (in_world(&self.parts, link.body), self.globals.get_mut(link.body))
            {
                *global = transform.into();
            }
        }
    }

    /// Whether nothing has written to the bodies since this system last ran. A child may move without that.
    fn is_unchanged(&mut self, rig: &Rig) -> bool {
        rig.bodies().all(|body| {
            self.parts.get_mut(body).is_ok_and(|(transform, velocity, parent)| {
                parent.is_none()
                    && !transform.is_changed()
                    && velocity.is_some_and(|velocity| !velocity.is_changed())
            })
        })
    }

    /// Reads the bodies into `rig.synced`. `None` if a body is gone.
    fn read(&mut self, rig: &mut Rig) -> Option<()> {
        self.motions.clear();
        for link in &rig.links {
            let (transform, velocity, parent) = self.parts.get(link.body).ok()?;
            let pose =
                Pose::of(&if parent.is_some() { in_world(&self.parts, link.body)? } else { *transform });
            let Velocity { linear, angular } = velocity.copied().unwrap_or_default();
            self.motions.push(link.motion(BodyState { pose, linear, angular }));
        }
        let mut coordinates = std::mem::take(&mut rig.synced);
        rig.read(&self.motions, &mut coordinates);
        rig.synced = coordinates;
        Some(())
    }
}

fn give_up(commands: &mut Commands, entity: Entity, status: &mut SurrogateStatus, slot: &mut Slot) {
    warn!("the assembly {entity} stays on physics: {BROKEN}");
    status.block(slot, BROKEN.into());
    commands.entity(entity).try_remove::<(Rig, ParkedAssembly)>().try_insert(Unsuitable);
}

impl Rig {
    /// Notes a state that the game has set.
    #[inline]
    pub fn follow(&mut self, coordinates: &[f32]) {
        if coordinates != self.synced
            && coordinates.len() == self.width
            && coordinates.iter().all(|value| value.is_finite())
        {
            coordinates.clone_into(&mut self.synced);
            self.misplaced = true;
        }
    }
}

/// Before physics: wakes the parked assemblies that have left the surrogate, or are to be solid no more.
pub(super) fn review_parked<D: Jointed>(
    mut access: ParamSet<(
        Query<(Entity, &ParkedAssembly, &WhileSwapped, Has<OnSurrogate>), With<D>>,
        Query<(&D, &mut ParkedAssembly, &WhileSwapped, Has<OnSurrogate>)>,
    )>,
    mut parked: ResMut<Parked>,
    mut parking: ResMut<ParkingState>,
    mut poses: ResMut<AssemblyPoses>,
    mut due: Local<Vec<Entity>>,
) {
    for (entities, records, modes, is_swapped) in access.p0().contiguous_iter().into_iter().flatten() {
        let is_due = |&row: &usize| !is_swapped || records[row].mode != modes[row];
        due.extend((0..entities.len()).filter(is_due).map(|row| entities[row]));
    }
    let mut assemblies = access.p1();
    for entity in due.drain(..) {
        let Ok((system, mut assembly, &mode, is_swapped)) = assemblies.get_mut(entity) else { continue };
        let id = assembly.id as usize;
        let place = assembly.place;
        let prop = &mut parked.props[id];
        if is_swapped && (prop.mode == WhileSwapped::Collidable) == (mode == WhileSwapped::Collidable) {
            prop.mode = mode;
            assembly.mode = mode;
            continue;
        }
        parked.to_wake.push((id, Reason::Requested));
        if !is_swapped {
            poses.follow(place, system.coordinates().as_ref());
        }
    }
    poses.teleport(&mut parked, &mut parking);
}

/// Before physics: moves the bodies of the others if their states were set, and parks those that have swapped.
pub(super) fn prepare<D: Jointed>(
    mut commands: Commands,
    mut assemblies: Query<
        (Entity, &D, &mut Rig, &WhileSwapped, (&mut SurrogateStatus, &mut Slot), Has<OnSurrogate>),
        Without<ParkedAssembly>,
    >,
    mut placement: Placement,
) {
    for (entity, system, mut rig, &mode, (mut status, mut slot), swapped) in &mut assemblies {
        let rig = rig.bypass_change_detection();
        if !swapped {
            rig.follow(system.coordinates().as_ref());
        }
        let misplaced = std::mem::take(&mut rig.misplaced);
        if misplaced {
            match placement
                .follow_anchors(rig)
                .and_then(|moved| placement.write(rig, &rig.synced).map(|()| moved))
            {
                None => give_up(&mut commands, entity, &mut status, &mut slot),
                Some(true) => status.disturb(&mut slot, Reason::Disturbed),
                Some(false) => {}
            }
            placement.announce(rig);
        }
        if swapped {
            let has_inputs = !system.signature().input_columns().is_empty();
            let prop = ParkedProp {
                has_inputs,
                is_bare: rig.colliders.is_empty(),
                expects_pushes: rig.checks.forces == Forces::FollowInput,
                ..ParkedProp::new(entity, on_wake::<D>, mode, TOLERANCE * rig.units_per_meter)
            };
            commands.queue(move |world: &mut World| park_assembly::<D>(world, prop, misplaced));
        }
    }
}

/// If it cannot be parked after all, physics takes the step that the surrogate has just taken.
fn park_assembly<D: Jointed>(world: &mut World, prop: ParkedProp, misplaced: bool) {
    let entity = prop.owner;
    let mode = prop.mode;
    let is_calm = world.get::<SurrogateStatus>(entity).is_some_and(|status| !status.disturbed);
    let members =
        world.get_mut::<Rig>(entity).and_then(|mut rig| rig.checks.members.take()).filter(|_| is_calm);
    match members.map_or(Err(Reason::Disturbed), |members| {
        park(world, &members, prop, misplaced).map_err(|hindrance| hindrance.reason)
    }) {
        Err(reason) => hand_back::<D>(world, entity, reason),
        Ok(id) => world.resource_scope(|world, mut poses: Mut<AssemblyPoses>| {
            let Some(rig) = world.get::<Rig>(entity) else { return };
            let place = poses.insert(id, rig, misplaced, world.resource(), world.resource());
            let follows_input = rig.checks.forces == Forces::FollowInput;
            let mut entity = world.entity_mut(entity);
            entity.insert(ParkedAssembly { id: id as u32, place, mode, follows_input });
            entity.get_mut::<Rig>().into_iter().for_each(|mut rig| rig.parked = Some(id));
            if misplaced {
                world.resource_scope(|world, mut parked: Mut<Parked>| {
                    poses.teleport(&mut parked, &mut world.resource_mut())
                });
            }
        }),
    }
}

fn hand_back<D: Jointed>(world: &mut World, entity: Entity, reason: Reason) {
    if world.get::<OnSurrogate>(entity).is_some() {
        let now = world.resource::<Models<D>>().ticks;
        SurrogateStatus::leave(world, entity, reason, now);
        world.get_mut::<SurrogateStatus>(entity).into_iter().for_each(|mut status| status.disturbed = true);
    }
}

fn on_wake<D: Jointed>(world: &mut World, id: ParkedId, prop: &ParkedProp, reason: Reason) {
    let now = world.resource::<Models<D>>().ticks;
    let stay = world.get::<SurrogateStatus>(prop.owner).map_or(0, |status| status.ticks_on_surrogate(now));
    let was_swapped = world.get::<OnSurrogate>(prop.owner).is_some();
    let synced = world.resource_mut::<AssemblyPoses>().remove(id);
    // It may have been given other bodies since.
    let is_ours = |owner: &EntityWorldMut| owner.get::<Rig>().is_some_and(|rig| rig.parked == Some(id));
    let Some(mut owner) = world.get_entity_mut(prop.owner).ok().filter(is_ours) else { return };
    let Some(mut rig) = owner.remove::<ParkedAssembly>().get_mut::<Rig>() else { return };
    rig.parked = None;
    rig.synced = synced;
    if was_swapped && prop.pushed && prop.has_inputs && !prop.expects_pushes {
        let again_at_once = rig.checks.forces == Forces::Cleared && stay < AT_ONCE;
        rig.checks.forces = if again_at_once { Forces::FollowInput } else { Forces::Suspect };
    }
    hand_back::<D>(world, prop.owner, reason);
}

/// After Rapier's step: moves parked bodies to the state that the surrogate has come to.
pub(super) fn pose<D: Jointed>(
    assemblies: Query<(&D, &ParkedAssembly), With<OnSurrogate>>,
    mut parked: ResMut<Parked>,
    parking: Res<ParkingState>,
    poses: ResMut<AssemblyPoses>,
) {
    if parking.has_stepped() {
        let poses = poses.into_inner();
        assemblies
            .iter()
            .for_each(|(system, assembly)| poses.follow(assembly.place, system.coordinates().as_ref()));
        poses.pose(&mut parked);
    }
}

/// A run condition may have kept Rapier from stepping. Then the surrogate's step is taken back, and
/// nothing is learned from the standing still.
pub(super) fn notice_skipped_step<D: Jointed>(
    parking: Res<ParkingState>,
    poses: Res<AssemblyPoses>,
    mut assemblies: Query<(
        &mut D,
        (Option<&ParkedAssembly>, &Rig),
        &mut SurrogateStatus,
        &mut Slot,
        Has<OnSurrogate>,
    )>,
) {
    if parking.has_stepped() {
        return;
    }
    for (mut system, (assembly, rig), mut status, mut slot, swapped) in &mut assemblies {
        let synced =
            assembly.map_or_else(|| rig.synced.clone(), |assembly| poses.coordinates(assembly.place));
        if swapped && synced.len() == rig.width {
            system.set_coordinates(&synced);
        }
        status.disturb(&mut slot, Reason::Disturbed);
    }
}

/// After physics: takes the state from the bodies.
pub(super) fn read_back<D: Jointed>(
    mut commands: Commands,
    mut assemblies: Query<(Entity, &mut D, &mut Rig, &mut SurrogateStatus, &mut Slot), OnPhysics>,
    mut placement: Placement,
    mut raw_bodies: RawBodies,
    models: Res<Models<D>>,
) {
    for (entity, mut system, mut rig, mut status, mut slot) in &mut assemblies {
        let rig = rig.bypass_change_detection();
        if rig.parked.is_some() {
            continue;
        }
        if !rig.has_centers_of_mass
            || (!rig.checks.may_sleep && models.ticks.is_multiple_of(KEEP_AWAKE_PERIOD))
        {
            rig.has_centers_of_mass = raw_bodies.tend(rig).is_some();
        }
        let moved = placement.follow_anchors(rig);
        let may_be_as_it_was = status.is_asleep && !status.disturbed && moved == Some(false);
        if may_be_as_it_was && system.coordinates().as_ref() == rig.synced && placement.is_unchanged(rig) {
            continue;
        }
        let Some(moved) = moved.filter(|_| placement.read(rig).is_some()) else {
            give_up(&mut commands, entity, &mut status, &mut slot);
            continue;
        };
        if moved {
            status.disturb(&mut slot, Reason::Disturbed);
        }
        raw_bodies.notice_sleep(rig, &placement.motions, status.bypass_change_detection());
        system.set_coordinates(&rig.synced);
        // A conversion that rounds must not look like the game's doing.
        system.coordinates().as_ref().clone_into(&mut rig.synced);
    }
}
