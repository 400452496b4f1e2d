//! Keeps an assembly's state and its bodies in agreement, whichever backend steps it.

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::{Jointed, WhileSwapped};
use super::pose::{Motion, Pose, world_transform};
use super::rig::{Rig, Unsuitable};
use crate::surrogate::binding::Slot;
use crate::surrogate::{OnPhysics, OnSurrogate, Reason, SurrogateStatus};

const BROKEN: &str = "one of its bodies or anchors is gone";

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
                let linear = motion.linear + motion.angular * link.arm_of_mass(motion.pose.turn).perp();
                *velocity = Velocity { linear, angular: motion.angular };
            }
            let transform = &mut *transform;
            (transform.translation.x, transform.translation.y) = motion.pose.position.into();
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

    /// Reads the bodies into `rig.synced`. `None` if a body is gone.
    fn read(&mut self, rig: &mut Rig) -> Option<()> {
        self.motions.clear();
        for link in &rig.links {
            let (transform, velocity, parent) = self.parts.get(link.body).ok()?;
            let pose =
                Pose::of(&if parent.is_some() { in_world(&self.parts, link.body)? } else { *transform });
            let Velocity { linear, angular } = velocity.copied().unwrap_or_default();
            self.motions.push(Motion {
                pose,
                linear: linear - angular * link.arm_of_mass(pose.turn).perp(),
                angular,
            });
        }
        let mut coordinates = std::mem::take(&mut rig.synced);
        rig.read(&self.motions, &mut coordinates);
        rig.synced = coordinates;
        Some(())
    }
}

fn give_up(
    commands: &mut Commands,
    entity: Entity,
    rig: &Rig,
    status: &mut SurrogateStatus,
    slot: &mut Slot,
) {
    warn!("the assembly {entity} stays on physics: {BROKEN}");
    rig.wake(commands);
    status.block(slot, BROKEN.into());
    commands.entity(entity).try_remove::<Rig>().try_insert(Unsuitable);
}

/// Before physics: parks or wakes each assembly, and moves its bodies if its state was set.
pub(super) fn prepare<D: Jointed>(
    mut commands: Commands,
    mut assemblies: Query<(
        Entity,
        &D,
        &mut Rig,
        &WhileSwapped,
        &mut SurrogateStatus,
        &mut Slot,
        Has<OnSurrogate>,
    )>,
    mut placement: Placement,
) {
    for (entity, system, mut rig, &mode, mut status, mut slot, swapped) in &mut assemblies {
        let (rig, wanted) = (rig.bypass_change_detection(), swapped.then_some(mode));
        let was = rig.parked;
        if was != wanted {
            if rig.parked.take().is_some() {
                rig.wake(&mut commands);
            }
            if let Some(mode) = wanted {
                rig.park(&mut commands, mode);
            }
        }
        let coordinates = system.coordinates();
        let coordinates = coordinates.as_ref();
        let keep_edit = rig.edited && was != Some(WhileSwapped::Untouched);
        // An edit that came after the surrogate's step waits for the next tick's hand-back.
        rig.edited &= swapped;
        let moves = match (was, wanted) {
            (_, Some(mode)) => mode != WhileSwapped::Untouched && !keep_edit,
            (Some(_), None) => !keep_edit,
            (None, None) => coordinates != rig.synced,
        };
        if moves && coordinates.len() == rig.width && coordinates.iter().all(|value| value.is_finite()) {
            match placement
                .follow_anchors(rig)
                .and_then(|moved| placement.write(rig, coordinates).map(|()| moved))
            {
                None => give_up(&mut commands, entity, rig, &mut status, &mut slot),
                Some(true) => status.disturb(&mut slot, Reason::Disturbed),
                Some(false) => {}
            }
        }
        if (moves || was != wanted) && matches!(wanted, None | Some(WhileSwapped::Collidable)) {
            placement.announce(rig);
        }
    }
}

/// After physics: takes the state from the bodies.
pub(super) fn read_back<D: Jointed>(
    mut commands: Commands,
    mut assemblies: Query<(Entity, &mut D, &mut Rig, &mut SurrogateStatus, &mut Slot), OnPhysics>,
    mut placement: Placement,
    handles: Query<(&RapierRigidBodyHandle, &RapierContextEntityLink)>,
    sets: Query<&RapierRigidBodySet>,
) {
    for (entity, mut system, mut rig, mut status, mut slot) in &mut assemblies {
        let rig = rig.bypass_change_detection();
        if !rig.weighed {
            let center_of = |body: Entity| {
                let (handle, context) = handles.get(body).ok()?;
                Some(sets.get(context.0).ok()?.bodies.get(handle.0)?.local_center_of_mass())
            };
            rig.weighed = rig
                .links
                .iter_mut()
                .all(|link| center_of(link.body).map(|center| link.center_of_mass = center).is_some());
        }
        let Some(moved) = placement.follow_anchors(rig).filter(|_| placement.read(rig).is_some()) else {
            give_up(&mut commands, entity, rig, &mut status, &mut slot);
            continue;
        };
        if moved {
            status.disturb(&mut slot, Reason::Disturbed);
        }
        system.set_coordinates(&rig.synced);
        // A conversion that rounds must not look like the game's doing.
        system.coordinates().as_ref().clone_into(&mut rig.synced);
    }
}
