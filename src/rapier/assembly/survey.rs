//! Looks at a new assembly's bodies and joints, and builds its rig.

use std::marker::PhantomData;

use bevy::ecs::entity::EntityHashMap;
use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::{Bodies, Jointed};
use super::rig::{FreeAxes, Parent, PartOf, Restructured, Rig, RigLink, Unsuitable, world_transform};
use crate::mechanism::plane::{Pose, Turn};
use crate::surrogate::SurrogateStatus;
use crate::surrogate::slot::Slot;

#[derive(SystemParam)]
pub(super) struct BodyQueries<'w, 's> {
    bodies: Query<
        'w,
        's,
        (&'static RigidBody, Option<&'static LockedAxes>, Option<&'static AdditionalMassProperties>),
    >,
    links: Query<'w, 's, &'static RapierContextEntityLink>,
    impulse_joints: Query<'w, 's, (Entity, &'static ImpulseJoint)>,
    multibody_joints: Query<'w, 's, (Entity, &'static MultibodyJoint)>,
    configurations: Query<'w, 's, &'static RapierConfiguration>,
    colliders: Query<'w, 's, (), With<Collider>>,
    transforms: Query<'w, 's, &'static Transform>,
    parents: Query<'w, 's, &'static ChildOf>,
    children: Query<'w, 's, &'static Children>,
    contexts: Query<'w, 's, (Entity, &'static RapierContextSimulation, Has<DefaultRapierContext>)>,
}

/// A joint, seen from one of the bodies that it holds.
#[derive(Clone, Copy)]
struct JointSide {
    joint: Entity,
    other: Entity,
    in_other: Pose,
    in_body: Pose,
    /// What it leaves free; `None` if it cannot place this body.
    free: Option<FreeAxes>,
    multibody: bool,
}

pub(super) fn survey<D: Jointed>(
    mut commands: Commands,
    mut new: Query<
        (Entity, &mut D, &Bodies, &mut SurrogateStatus, &mut Slot),
        (Without<Rig>, Without<Unsuitable>),
    >,
    queries: BodyQueries,
) {
    if new.is_empty() {
        return;
    }
    let sides = queries.sides_of(new.iter().flat_map(|(_, _, bodies, ..)| bodies.iter().copied()));
    for (entity, mut system, bodies, mut status, mut slot) in &mut new {
        let checked = queries.rig(bodies, &sides).and_then(|rig| {
            system.name_coordinates(rig.names(bodies));
            match (system.coordinates().as_ref().len(), rig.width) {
                (_, 0) => Err("its joints leave nothing free to move".into()),
                (given, width) if given != 0 && given != width => Err(format!(
                    "its bodies have {width} coordinates and rates, and its component gives {given}"
                )),
                _ => Ok(rig),
            }
        });
        match checked {
            Ok(rig) => {
                for &body in bodies.iter() {
                    commands
                        .entity(body)
                        .try_insert(PartOf::<D>(entity, PhantomData))
                        .try_insert_if_new(Velocity::zero());
                }
                commands.entity(entity).try_insert(rig);
            }
            Err(problem) => {
                warn!("the assembly {entity} stays on physics: {problem}");
                status.block(&mut slot, problem);
                commands.entity(entity).try_insert(Unsuitable);
            }
        }
    }
}

/// Looks again once the bodies are awake. With other joints or gravity it is another system than the one that
/// its kind has learned, so it stays on physics until they are as before.
pub(super) fn survey_again<D: Jointed>(
    mut commands: Commands,
    mut changed: Query<
        (Entity, &Bodies, &mut Rig, &mut SurrogateStatus, &mut Slot),
        (With<D>, With<Restructured>),
    >,
    queries: BodyQueries,
) {
    if changed.is_empty() {
        return;
    }
    let sides = queries.sides_of(changed.iter().flat_map(|(_, bodies, ..)| bodies.iter().copied()));
    for (entity, bodies, mut rig, mut status, mut slot) in
        changed.iter_mut().filter(|(_, _, rig, ..)| rig.parked.is_none())
    {
        commands.entity(entity).try_remove::<Restructured>();
        match queries.rig(bodies, &sides) {
            Ok(fresh)
                if fresh.joints.len() == rig.joints.len()
                    && fresh.width == rig.width
                    && fresh.gravity == rig.gravity =>
            {
                rig.joints = fresh.joints;
                rig.colliders = fresh.colliders;
                rig.has_centers_of_mass = false;
                for (link, fresh) in rig.links.iter_mut().zip(fresh.links) {
                    if fresh.is_jointed && link.body == fresh.body && link.free == fresh.free {
                        *link = fresh;
                    }
                }
                rig.context = fresh.context;
                status.unblock(&mut slot);
            }
            Ok(_) => status.block(
                &mut slot,
                "its gravity or its joints have changed; undo that, or insert its Bodies again to accept it"
                    .into(),
            ),
            Err(problem) => status.block(&mut slot, problem),
        }
    }
}

impl BodyQueries<'_, '_> {
    /// A joint or collider belongs to the nearest body at or above it.
    fn body_of(&self, entity: Entity) -> Option<Entity> {
        std::iter::once(entity)
            .chain(self.parents.iter_ancestors(entity))
            .find(|&entity| self.bodies.contains(entity))
    }

    fn pose_of(&self, entity: Entity) -> Option<Pose> {
        let local = |entity| {
            Some((*self.transforms.get(entity).ok()?, self.parents.get(entity).ok().map(ChildOf::parent)))
        };
        world_transform(entity, &local).map(|transform| Pose::of(&transform))
    }

    fn sides_of(&self, bodies: impl Iterator<Item = Entity>) -> EntityHashMap<Vec<JointSide>> {
        let mut sides: EntityHashMap<Vec<JointSide>> = bodies.map(|body| (body, Vec::new())).collect();
        let impulse = self
            .impulse_joints
            .iter()
            .map(|(entity, joint)| (entity, joint.parent, joint.data.as_ref(), false));
        let multibody = self
            .multibody_joints
            .iter()
            .map(|(entity, joint)| (entity, joint.parent, joint.data.as_ref(), true));
        for (joint, first, data, multibody) in impulse.chain(multibody) {
            let Some(second) = self.body_of(joint) else { continue };
            let in_first = Pose { position: data.local_anchor1(), turn: Turn::by(data.local_basis1()) };
            let in_second = Pose { position: data.local_anchor2(), turn: Turn::by(data.local_basis2()) };
            let is_free = |axis| !data.locked_axes().contains(axis);
            let free = FreeAxes {
                x: is_free(JointAxesMask::LIN_X),
                y: is_free(JointAxesMask::LIN_Y),
                angle: is_free(JointAxesMask::ANG_X),
            };
            if let Some(sides) = sides.get_mut(&second) {
                sides.push(JointSide {
                    joint,
                    other: first,
                    in_other: in_first,
                    in_body: in_second,
                    free: Some(free),
                    multibody,
                });
            }
            if let Some(sides) = sides.get_mut(&first) {
                // A pin in a slot is not the same joint from the pin's side.
                let symmetric = !free.angle || free.x == free.y;
                sides.push(JointSide {
                    joint,
                    other: second,
                    in_other: in_second,
                    in_body: in_first,
                    free: symmetric.then_some(free),
                    multibody,
                });
            }
        }
        sides
    }

    fn check(&self, bodies: &[Entity], sides: &EntityHashMap<Vec<JointSide>>) -> Result<(), String> {
        let is_dynamic = |body: Entity| matches!(self.bodies.get(body), Ok((RigidBody::Dynamic, ..)));
        for (index, &body) in bodies.iter().enumerate() {
            if !is_dynamic(body) || !self.transforms.contains(body) {
                return Err(format!(
                    "{body} is not a dynamic rigid body with a Transform; list only the bodies that move"
                ));
            }
            if bodies[..index].contains(&body) {
                return Err(format!("{body} is listed twice"));
            }
            for side in &sides[&body] {
                if side.multibody {
                    return Err(format!(
                        "{body} has a multibody joint, which Rapier cannot safely take out; use an ImpulseJoint"
                    ));
                }
                if is_dynamic(side.other) && !bodies.contains(&side.other) {
                    return Err(format!(
                        "{body} is jointed to the dynamic body {}, which is not one of its Bodies",
                        side.other
                    ));
                }
            }
        }
        Ok(())
    }

    fn rig(&self, bodies: &[Entity], sides: &EntityHashMap<Vec<JointSide>>) -> Result<Rig, String> {
        self.check(bodies, sides)?;
        let links = self.links_outwards(bodies, sides);
        let mut joints: Vec<Entity> =
            bodies.iter().flat_map(|body| &sides[body]).map(|side| side.joint).collect();
        joints.sort();
        joints.dedup();
        let context = bodies.first().and_then(|&body| self.context_of(body));
        let configuration = context.and_then(|(entity, _)| self.configurations.get(entity).ok());
        Ok(Rig {
            width: 2 * links.iter().map(|link| link.free.count()).sum::<usize>(),
            links,
            joints,
            colliders: bodies.iter().flat_map(|&body| self.colliders_of(body)).collect(),
            context: context.map(|(entity, _)| entity),
            gravity: configuration.map_or(Vec2::ZERO, |configuration| configuration.gravity),
            units_per_meter: context
                .map_or(1.0, |(_, simulation)| simulation.integration_parameters.length_unit),
            ..default()
        })
    }

    /// Places the bodies one by one. Of the joints that reach a new body, the one that leaves it least free
    /// places it.
    fn links_outwards(&self, bodies: &[Entity], sides: &EntityHashMap<Vec<JointSide>>) -> Vec<RigLink> {
        let mut links: Vec<RigLink> = Vec::new();
        let mut left = bodies.to_vec();
        while let Some(&first) = left.first() {
            let mut link = left
                .iter()
                .flat_map(|&body| sides[&body].iter().map(move |side| (body, side)))
                .filter(|(_, side)| !left.contains(&side.other))
                .filter_map(|(body, side)| self.jointed(body, side, &links))
                .min_by_key(|link| link.free.count())
                .unwrap_or_else(|| self.unjointed(first));
            if let Ok((_, _, Some(AdditionalMassProperties::MassProperties(mass)))) =
                self.bodies.get(link.body)
            {
                link.center_of_mass = mass.local_center_of_mass;
            }
            left.retain(|&body| body != link.body);
            links.push(link);
        }
        links
    }

    fn colliders_of(&self, body: Entity) -> impl Iterator<Item = Entity> {
        std::iter::once(body)
            .chain(self.children.iter_descendants(body))
            .filter(move |&part| self.body_of(part) == Some(body) && self.colliders.contains(part))
    }

    fn context_of(&self, body: Entity) -> Option<(Entity, &RapierContextSimulation)> {
        // Rapier hands a link down to children only after this.
        let lineage = std::iter::once(body).chain(self.parents.iter_ancestors(body));
        let linked = self.links.iter_many(lineage).last().map(|link| link.0);
        self.contexts
            .iter()
            .find(|&(entity, _, is_default)| linked.map_or(is_default, |linked| linked == entity))
            .map(|(entity, simulation, _)| (entity, simulation))
    }

    fn jointed(&self, body: Entity, side: &JointSide, placed: &[RigLink]) -> Option<RigLink> {
        let parent = match placed.iter().position(|link| link.body == side.other) {
            Some(index) => Parent::Link(index as u32),
            None => Parent::Anchor(side.other, self.pose_of(side.other)?),
        };
        Some(RigLink {
            body,
            parent,
            in_parent: side.in_other,
            in_body: side.in_body,
            free: side.free?,
            is_jointed: true,
            center_of_mass: Vec2::ZERO,
        })
    }

    /// A body that no joint places moves along the world's axes from where it stands now.
    fn unjointed(&self, body: Entity) -> RigLink {
        let locked =
            self.bodies.get(body).ok().and_then(|(_, locked, ..)| locked.copied()).unwrap_or_default();
        let free = FreeAxes {
            x: !locked.contains(LockedAxes::TRANSLATION_LOCKED_X),
            y: !locked.contains(LockedAxes::TRANSLATION_LOCKED_Y),
            angle: !locked.contains(LockedAxes::ROTATION_LOCKED_Z),
        };
        let pose = self.pose_of(body).unwrap_or(Pose::ORIGIN);
        let start = Pose { turn: Turn::NONE, ..pose };
        let carrier = self
            .parents
            .get(body)
            .ok()
            .and_then(|parent| Some((parent.parent(), self.pose_of(parent.parent())?)));
        RigLink {
            body,
            parent: carrier.map_or(Parent::World, |(entity, pose)| Parent::Anchor(entity, pose)),
            in_parent: carrier.map_or(start, |(_, pose)| pose.inverse().then(start)),
            in_body: Pose { position: Vec2::ZERO, turn: pose.turn.inverse() },
            free,
            is_jointed: false,
            center_of_mass: Vec2::ZERO,
        }
    }
}
