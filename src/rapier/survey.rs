//! Reads a prop out of Rapier's own sets. They, not the components, are what Rapier steps: a removed
//! `Damping`, for one, goes on acting.

use bevy::prelude::*;
use bevy_rapier2d::parry::shape::{Shape as RawShape, TypedShape};
use bevy_rapier2d::prelude::{RapierContextEntityLink, RigidBody, RigidBodyDisabled, TimestepMode};
use bevy_rapier2d::rapier::prelude as raw;

use super::convert::{
    BODY_AXES, ContextSets, JOINT_AXES, entity_of, filter_of, force_on, pose_of, solver_settings, state_of,
    substeps_of,
};
use crate::bake::Obstacle;
use crate::mechanism::blueprint::{Axis, Body, Holder, Joint, JointEnd, Mobility, Motor, Shape};
use crate::mechanism::layout::ANGLE;
use crate::mechanism::plane::Force;
use crate::props::engine::Observation;
use crate::props::parked::Part;
use crate::props::survey::{Anchor, Members, Survey};

/// The dynamic bodies that joints connect to `seeds`, which come first. `wearer` is one that counts as an anchor.
pub(super) fn survey(
    world: &World,
    seeds: &[Entity],
    wearer: Option<Entity>,
    most_bodies: usize,
) -> Result<Survey, Obstacle> {
    let first = *seeds.first().ok_or(Obstacle::NotDynamic)?;
    if seeds.iter().any(|&seed| world.get::<RigidBody>(seed) != Some(&RigidBody::Dynamic)) {
        return Err(Obstacle::NotDynamic);
    }
    let context = world.get::<RapierContextEntityLink>(first).ok_or(Obstacle::NotInEngine)?.0;
    let sets = ContextSets::of(world, context).ok_or(Obstacle::NotInEngine)?;
    let seeds = seeds.iter().map(|&seed| sets.body(world, seed).map(|(handle, _)| handle));
    let graph = Graph::explore(
        world,
        sets,
        seeds.collect::<Option<_>>().ok_or(Obstacle::NotInEngine)?,
        wearer,
        most_bodies,
    )?;
    let entities = |handles: &[raw::RigidBodyHandle]| {
        handles.iter().map(|&handle| entity_of(sets.bodies[handle].user_data)).collect()
    };
    let members =
        Members { world: context, bodies: entities(&graph.bodies), anchors: entities(&graph.anchors) };
    members.check_hierarchy(world)?;
    if members.bodies.iter().any(|&body| world.get::<RapierContextEntityLink>(body).is_none()) {
        return Err(Obstacle::NotInEngine);
    }

    let joints: Vec<Joint> = graph.joints.iter().map(|joint| graph.joint(joint)).collect();
    let bodies =
        (0..graph.bodies.len()).map(|body| graph.body(sets, body, &joints)).collect::<Result<_, _>>()?;
    let anchor = |&handle: &raw::RigidBodyHandle| {
        let mobility = match sets.bodies[handle].body_type() {
            raw::RigidBodyType::KinematicPositionBased => Mobility::ByPosition,
            raw::RigidBodyType::Fixed => Mobility::Fixed,
            _ => Mobility::ByVelocity,
        };
        Anchor { pose: pose_of(sets.bodies[handle].position()), mobility }
    };
    let substeps = substeps_of(world.get_resource().copied().unwrap_or(TimestepMode::default()));
    let solver = solver_settings(substeps, &sets.simulation.integration_parameters).into();
    let anchors = graph.anchors.iter().map(anchor).collect();
    let inexact = graph.has_hooked_pair(sets).then_some(Obstacle::Hooks);
    Ok(Survey { members, bodies, joints, anchors, gravity: sets.configuration.gravity, solver, inexact })
}

/// Rapier itself disables a body whose motion is not finite.
fn why_disabled(world: &World, body: Entity) -> Obstacle {
    let is_linked = world.get::<RapierContextEntityLink>(body).is_some()
        && world.get::<Part>(body).is_none_or(|part| part.prop().is_none());
    let is_asked = world.get::<RigidBodyDisabled>(body).is_some();
    if is_linked && !is_asked { Obstacle::NotFinite } else { Obstacle::Disabled }
}

/// Whether its parent is scaled more along one axis than the other.
pub(super) fn is_skewed(world: &World, body: Entity) -> bool {
    const ROUNDING: f32 = 1e-3;
    let parent = world.get::<ChildOf>(body).and_then(|parent| world.get::<GlobalTransform>(parent.parent()));
    let has_colliders = raw_body(world, body).is_some_and(|(_, _, raw)| !raw.colliders().is_empty());
    has_colliders
        && parent
            .map(GlobalTransform::scale)
            .is_some_and(|scale| ((scale.x / scale.y).abs() - 1.0).abs() > ROUNDING)
}

fn raw_body(world: &World, body: Entity) -> Option<(ContextSets<'_>, raw::RigidBodyHandle, &raw::RigidBody)> {
    let sets = ContextSets::of(world, world.get::<RapierContextEntityLink>(body)?.0)?;
    sets.body(world, body).map(|(handle, raw)| (sets, handle, raw))
}

/// Rapier weighs a changed body only as it steps.
fn weighed(sets: ContextSets, body: &raw::RigidBody) -> raw::RigidBody {
    let mut body = body.clone();
    body.recompute_mass_properties_from_colliders(sets.colliders);
    body
}

pub(super) fn mass(world: &World, body: Entity) -> Option<f32> {
    let (sets, _, raw) = raw_body(world, body)?;
    raw.is_dynamic().then(|| weighed(sets, raw).mass())
}

pub(super) fn jointed(world: &World, body: Entity) -> Option<Vec<Entity>> {
    let (sets, handle, _) = raw_body(world, body)?;
    let joints = sets.joints.impulse_joints.attached_enabled_joints(handle);
    let others = joints.map(|(first, second, ..)| &sets.bodies[if first == handle { second } else { first }]);
    // Another prop on the same wearer may just have been parked.
    Some(others.filter(|other| other.is_enabled()).map(|other| entity_of(other.user_data)).collect())
}

pub(super) fn contact(world: &World, members: &Members) -> Option<Entity> {
    let sets = ContextSets::of(world, members.world)?;
    let touching = sets.simulation.integration_parameters.allowed_linear_error();
    let handles =
        members.bodies.iter().filter_map(|&body| sets.body(world, body)).flat_map(|(_, raw)| raw.colliders());
    let outsider = |handle: raw::ColliderHandle, pair: &raw::ContactPair| {
        let own = sets.colliders.get(handle)?;
        let other =
            sets.colliders.get(if pair.collider1 == handle { pair.collider2 } else { pair.collider1 })?;
        let is_ours = other
            .parent()
            .and_then(|body| sets.bodies.get(body))
            .is_some_and(|body| members.bodies.contains(&entity_of(body.user_data)));
        let touches = pair.find_deepest_contact().is_some_and(|(_, contact)| contact.dist < touching);
        (touches && !is_ours && sets.collide(own, own.solver_groups(), other, other.solver_groups()))
            .then(|| entity_of(other.user_data))
    };
    handles.copied().find_map(|handle| {
        let pairs = sets.simulation.narrow_phase.contact_pairs_with(handle);
        pairs.filter(|pair| pair.has_any_active_contact()).find_map(|pair| outsider(handle, pair))
    })
}

pub(super) fn observe(world: &World, members: &Members, observation: &mut Observation) -> Option<()> {
    let sets = ContextSets::of(world, members.world)?;
    observation.states.clear();
    observation.forces.clear();
    observation.asleep = false;
    for &entity in &members.bodies {
        let (_, body) = sets.body(world, entity)?;
        observation.states.push(state_of(body));
        observation.forces.push(force_on(body));
        observation.asleep |= body.is_sleeping();
    }
    observation.anchor = members
        .anchors
        .first()
        .map_or(Some(default()), |&anchor| Some(pose_of(sets.body(world, anchor)?.1.position())))?;
    Some(())
}

struct Graph<'w> {
    bodies: Vec<raw::RigidBodyHandle>,
    anchors: Vec<raw::RigidBodyHandle>,
    joints: Vec<&'w raw::ImpulseJoint>,
}

impl<'w> Graph<'w> {
    fn explore(
        world: &World,
        sets: ContextSets<'w>,
        bodies: Vec<raw::RigidBodyHandle>,
        wearer: Option<Entity>,
        most_bodies: usize,
    ) -> Result<Self, Obstacle> {
        let mut graph = Self { bodies, anchors: Vec::new(), joints: Vec::new() };
        let mut next = 0;
        while let Some(&handle) = graph.bodies.get(next) {
            next += 1;
            if !sets.bodies[handle].is_enabled() {
                return Err(why_disabled(world, entity_of(sets.bodies[handle].user_data)));
            }
            if sets.joints.multibody_joints.rigid_body_link(handle).is_some() {
                return Err(Obstacle::Multibody);
            }
            for (first, second, _, joint) in sets.joints.impulse_joints.attached_enabled_joints(handle) {
                let other = if first == handle { second } else { first };
                let is_member = sets.bodies[other].is_dynamic()
                    && wearer != Some(entity_of(sets.bodies[other].user_data));
                let list = if is_member { &mut graph.bodies } else { &mut graph.anchors };
                if !list.contains(&other) {
                    list.push(other);
                }
                graph.joints.push(joint);
            }
            if graph.bodies.len() > most_bodies {
                return Err(Obstacle::TooManyBodies);
            }
        }
        // A joint between two of the bodies has been found from both.
        graph.joints.sort_by_key(|&joint| std::ptr::from_ref(joint));
        graph.joints.dedup_by_key(|joint| std::ptr::from_ref(*joint));
        Ok(graph)
    }

    /// Whether a hook has a say in a contact between two of the bodies.
    fn has_hooked_pair(&self, sets: ContextSets) -> bool {
        let hooks = raw::ActiveHooks::FILTER_CONTACT_PAIRS | raw::ActiveHooks::MODIFY_SOLVER_CONTACTS;
        let colliders = || {
            self.bodies
                .iter()
                .flat_map(|&body| sets.bodies[body].colliders())
                .filter_map(|&handle| sets.colliders.get(handle))
        };
        let mut hooked = colliders().filter(|own| own.active_hooks().intersects(hooks));
        hooked.any(|own| {
            colliders().any(|other| sets.collide(own, own.solver_groups(), other, other.solver_groups()))
        })
    }

    fn joint(&self, joint: &raw::ImpulseJoint) -> Joint {
        let data = &joint.data;
        let end = |handle: raw::RigidBodyHandle, frame: &raw::Pose| {
            let place = |list: &[raw::RigidBodyHandle]| list.iter().position(|&known| known == handle);
            let holder = place(&self.bodies)
                .map_or_else(|| Holder::Anchor(place(&self.anchors).unwrap_or(0)), Holder::Body);
            JointEnd { holder, frame: pose_of(frame) }
        };
        let axis = |index: usize| {
            let mask = JOINT_AXES[index];
            let limits = data.limits[index];
            let motor = data.motors[index];
            Axis {
                locked: data.locked_axes.contains(mask),
                limits: data.limit_axes.contains(mask).then_some([limits.min, limits.max]),
                motor: data.motor_axes.contains(mask).then_some(Motor {
                    position: motor.target_pos,
                    velocity: motor.target_vel,
                    stiffness: motor.stiffness,
                    damping: motor.damping,
                    most_force: motor.max_force,
                    by_force: motor.model == raw::MotorModel::ForceBased,
                }),
            }
        };
        Joint {
            ends: [end(joint.body1(), &data.local_frame1), end(joint.body2(), &data.local_frame2)],
            axes: std::array::from_fn(axis),
            by_distance: data.coupled_axes.contains(raw::JointAxesMask::LIN_AXES),
            contacts: data.contacts_enabled,
            softness: vec![data.softness.natural_frequency, data.softness.damping_ratio],
            // Rapier's order is private, changes with every contact, and moves a prop by about a tenth of a pixel.
            rank: 0,
        }
    }

    fn body(&self, sets: ContextSets, index: usize, joints: &[Joint]) -> Result<Body, Obstacle> {
        let body = weighed(sets, &sets.bodies[self.bodies[index]]);
        let properties = body.mass_properties().local_mprops;
        let mass = properties.mass();
        let inertia = properties.principal_inertia();
        if !(mass > 0.0 && mass.is_finite()) {
            return Err(if properties.inv_mass.is_nan() { Obstacle::NotFinite } else { Obstacle::Massless });
        }
        let mut locked = BODY_AXES.map(|axis| body.locked_axes().contains(axis));
        locked[ANGLE] |= inertia == 0.0;
        let enabled = |body: raw::RigidBodyHandle| {
            sets.bodies[body]
                .colliders()
                .iter()
                .filter_map(|&handle| sets.colliders.get(handle))
                .filter(|collider| collider.is_enabled())
        };
        let mut shapes = Vec::new();
        for own in enabled(self.bodies[index]) {
            let mut others = self.bodies.iter().flat_map(|&other| enabled(other));
            if others.any(|other| sets.collide(own, own.solver_groups(), other, other.solver_groups())) {
                add_shapes(
                    own,
                    own.shape(),
                    own.position_wrt_parent().copied().unwrap_or_default(),
                    &mut shapes,
                );
            }
        }
        let mut described = Body {
            mass,
            inertia,
            center_of_mass: properties.local_com,
            linear_damping: body.linear_damping(),
            angular_damping: body.angular_damping(),
            gravity_scale: body.gravity_scale(),
            locked,
            dominance: body.dominance_group(),
            extra_iterations: body.additional_solver_iterations(),
            load: Force::default(),
            radius: 0.0,
            shapes,
        };
        let collider_reach = enabled(self.bodies[index]).map(reach).reduce(f32::max);
        described.set_radius(
            collider_reach,
            index,
            joints,
            sets.simulation.integration_parameters.length_unit,
        );
        Ok(described)
    }
}

/// How far a collider reaches from its body's origin.
pub(super) fn reach(collider: &raw::Collider) -> f32 {
    let sphere = collider.shape().compute_local_bounding_sphere();
    collider.position_wrt_parent().map_or(sphere.center, |pose| *pose * sphere.center).length()
        + sphere.radius
}

/// A shape that is not convex counts as its box, which can only make the twin touch itself sooner.
fn add_shapes(collider: &raw::Collider, shape: &dyn RawShape, pose: raw::Pose, shapes: &mut Vec<Shape>) {
    let corners = |half: Vec2| vec![-half, Vec2::new(half.x, -half.y), half, Vec2::new(-half.x, half.y)];
    let (points, border) = match shape.as_typed_shape() {
        TypedShape::Ball(ball) => (vec![Vec2::ZERO], ball.radius),
        TypedShape::Capsule(capsule) => (vec![capsule.segment.a, capsule.segment.b], capsule.radius),
        TypedShape::Segment(segment) => (vec![segment.a, segment.b], 0.0),
        TypedShape::Triangle(triangle) => (triangle.vertices().into(), 0.0),
        TypedShape::ConvexPolygon(polygon) => (polygon.points().into(), 0.0),
        TypedShape::RoundCuboid(round) => (corners(round.inner_shape.half_extents), round.border_radius),
        TypedShape::RoundTriangle(round) => (round.inner_shape.vertices().into(), round.border_radius),
        TypedShape::RoundConvexPolygon(round) => (round.inner_shape.points().into(), round.border_radius),
        TypedShape::Compound(compound) => {
            return compound
                .shapes()
                .iter()
                .for_each(|(inner, part)| add_shapes(collider, &**part, pose * *inner, shapes));
        }
        _ => {
            let bounds = shape.compute_local_aabb();
            (corners(bounds.half_extents()).into_iter().map(|corner| corner + bounds.center()).collect(), 0.0)
        }
    };
    shapes.push(Shape {
        points: points.into_iter().map(|point| pose * point).collect(),
        border: border + collider.contact_skin(),
        friction: collider.friction(),
        restitution: collider.restitution(),
        filter: filter_of(collider),
    });
}
