//! Reads a prop out of Avian's components and its graph of joints.

use avian2d::dynamics::solver::joint_graph::JointGraph;
use avian2d::parry::shape::Shape as RawShape;
use avian2d::prelude::*;
use bevy::ecs::entity_disabling::Disabled;
use bevy::prelude::*;

use super::convert::{Attached, pose_from, solver_settings, state_of};
use super::joints::AnyJoint;
use crate::bake::Obstacle;
use crate::base::limits;
use crate::mechanism::blueprint::{Body, Holder, Joint, Mobility, Shape};
use crate::mechanism::plane::{Force, Pose};
use crate::props::survey::{Anchor, Members, Survey};

/// A convex shape counts as its outermost points in this many directions, which is within 2 % of a circle.
const DIRECTIONS: usize = 16;

/// The dynamic bodies that joints connect to `seed`. `wearer` is one that counts as an anchor.
pub(super) fn survey(
    world: &World,
    seed: Entity,
    wearer: Option<Entity>,
    mobility: impl Fn(Entity) -> Option<Mobility>,
) -> Result<Survey, Obstacle> {
    if world.get::<RigidBody>(seed) != Some(&RigidBody::Dynamic) {
        return Err(Obstacle::NotDynamic);
    }
    let members = explore(world, seed, wearer)?;
    members.check_hierarchy(world)?;
    let holder = |entity: Entity| {
        let place = |list: &[Entity]| list.iter().position(|&known| known == entity);
        place(&members.bodies).map(Holder::Body).or_else(|| place(&members.anchors).map(Holder::Anchor))
    };
    let joint = |(rank, entity): (usize, Entity)| {
        let entity = world.get_entity(entity).map_err(|_| Obstacle::NotInEngine)?;
        if entity.contains::<JointForces>() {
            return Err(Obstacle::Unsupported("JointForces"));
        }
        let own =
            AnyJoint::on(entity).ok_or(Obstacle::Unsupported("a joint that is not one of Avian's own"))?;
        let holders = holder(own.bodies()[0]).zip(holder(own.bodies()[1]));
        holders.and_then(|holders| own.describe(entity, holders.into(), rank)).ok_or(Obstacle::NotInEngine)
    };
    let joints: Vec<Joint> =
        joints_of(world, &members.bodies).into_iter().enumerate().map(joint).collect::<Result<_, _>>()?;
    let bodies: Vec<Body> = (0..members.bodies.len())
        .map(|index| body(world, &members, index, &joints))
        .collect::<Result<_, _>>()?;
    let anchor = |&entity: &Entity| {
        Some(Anchor { pose: state_of(world.entity(entity))?.pose, mobility: mobility(entity)? })
    };
    let anchors = members.anchors.iter().map(anchor).collect::<Option<_>>().ok_or(Obstacle::NotInEngine)?;
    let gravity = world.resource::<Gravity>().0;
    let solver = solver_settings(world).into();
    let inexact = has_hooked_pair(world, &members, &bodies).then_some(Obstacle::Hooks);
    let inexact = inexact.or_else(|| shares_damping(world, &members).then_some(Obstacle::SharedDamping));
    Ok(Survey { members, bodies, joints, anchors, gravity, solver, inexact })
}

/// Whether a hook has a say in a contact between two of the bodies.
fn has_hooked_pair(world: &World, members: &Members, bodies: &[Body]) -> bool {
    let touching = members.bodies.iter().zip(bodies).filter(|(_, body)| !body.shapes.is_empty());
    let mut colliders = touching.flat_map(|(&entity, _)| Attached::all_on(world, entity));
    colliders.any(|own| own.entity.get::<ActiveCollisionHooks>().is_some_and(|hooks| !hooks.is_empty()))
}

/// Avian damps all joints to static bodies against one stand-in, which each of them sets turning for the next.
fn shares_damping(world: &World, members: &Members) -> bool {
    let graph = world.resource::<JointGraph>();
    let uses_stand_in = |joint: Entity| {
        let is_static = |body: Entity| world.get(body) == Some(&RigidBody::Static);
        world.get::<JointDamping>(joint).is_some_and(|damping| damping.angular > 0.0)
            && graph.get(joint).is_some_and(|edge| is_static(edge.body1) || is_static(edge.body2))
    };
    let own = joints_of(world, &members.bodies);
    let has_others = || {
        let mut damped = world.try_query_filtered::<Entity, With<JointDamping>>()?;
        Some(damped.iter(world).any(|joint| !own.contains(&joint) && uses_stand_in(joint)))
    };
    own.iter().any(|&joint| uses_stand_in(joint)) && has_others() == Some(true)
}

pub(super) fn jointed(world: &World, body: Entity) -> impl Iterator<Item = Entity> {
    world
        .resource::<JointGraph>()
        .joints_of(body)
        .map(move |edge| if edge.body1 == body { edge.body2 } else { edge.body1 })
}

/// A collider of no body among these that pushes one of them, or is about to.
pub(super) fn contact(world: &World, bodies: &[Entity]) -> Option<Entity> {
    let graph = world.resource::<ContactGraph>();
    let is_ours = |body: Option<Entity>| body.is_some_and(|body| bodies.contains(&body));
    let colliders = bodies
        .iter()
        .filter_map(|&body| world.get::<RigidBodyColliders>(body))
        .flat_map(|colliders| colliders.iter());
    let mut pairs = colliders.flat_map(|collider| graph.contact_pairs_with(collider));
    let pair = pairs.find(|pair| {
        pair.is_touching() && pair.generates_constraints() && is_ours(pair.body1) != is_ours(pair.body2)
    })?;
    Some(if is_ours(pair.body1) { pair.collider2 } else { pair.collider1 })
}

/// The joints that are switched on, oldest first, which is the order that Avian starts out solving them in.
pub(super) fn joints_of(world: &World, bodies: &[Entity]) -> Vec<Entity> {
    let graph = world.resource::<JointGraph>();
    let mut joints: Vec<Entity> =
        bodies.iter().flat_map(|&body| graph.joints_of(body)).map(|edge| edge.entity).collect();
    joints.sort_unstable_by_key(|joint| joint.index_u32());
    joints.dedup();
    joints
}

fn explore(world: &World, seed: Entity, wearer: Option<Entity>) -> Result<Members, Obstacle> {
    let mut members = Members { world: Entity::PLACEHOLDER, bodies: vec![seed], anchors: Vec::new() };
    let mut next = 0;
    while let Some(&body) = members.bodies.get(next) {
        next += 1;
        for other in jointed(world, body) {
            let entity = world.get_entity(other).map_err(|_| Obstacle::NotInEngine)?;
            if entity.contains::<RigidBodyDisabled>() || entity.contains::<Disabled>() {
                return Err(Obstacle::Disabled);
            }
            let is_dynamic = entity.get::<RigidBody>().ok_or(Obstacle::NotInEngine)?.is_dynamic();
            let list =
                if is_dynamic && wearer != Some(other) { &mut members.bodies } else { &mut members.anchors };
            list.extend((!list.contains(&other)).then_some(other));
        }
        if members.bodies.len() as u64 > limits::PROP_BODIES {
            return Err(Obstacle::TooManyBodies);
        }
    }
    Ok(members)
}

fn check_supported(body: EntityRef) -> Result<(), Obstacle> {
    let obstacles = [
        (body.contains::<RigidBodyDisabled>(), Obstacle::Disabled),
        (body.contains::<MaxLinearSpeed>(), Obstacle::Unsupported("MaxLinearSpeed")),
        (body.contains::<MaxAngularSpeed>(), Obstacle::Unsupported("MaxAngularSpeed")),
        (body.contains::<CustomVelocityIntegration>(), Obstacle::Unsupported("CustomVelocityIntegration")),
        (body.contains::<CustomPositionIntegration>(), Obstacle::Unsupported("CustomPositionIntegration")),
    ];
    obstacles.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, obstacle)| Err(obstacle))
}

fn body(world: &World, members: &Members, index: usize, joints: &[Joint]) -> Result<Body, Obstacle> {
    let entity = world.entity(members.bodies[index]);
    check_supported(entity)?;
    let mass = entity.get::<ComputedMass>().map_or(0.0, |mass| mass.value());
    let inertia = entity.get::<ComputedAngularInertia>().map_or(0.0, |inertia| inertia.value());
    let center_of_mass = entity.get::<ComputedCenterOfMass>().map_or(Vec2::ZERO, |center| center.0);
    if !(mass > 0.0 && mass.is_finite()) {
        return Err(if mass.is_nan() { Obstacle::NotFinite } else { Obstacle::Massless });
    }
    let locks = entity.get::<LockedAxes>().copied().unwrap_or_default();
    let turns = inertia > 0.0 && inertia.is_finite();
    let inertia = if turns { inertia } else { 0.0 };
    let solids = |body: Entity| Attached::all_on(world, body).filter(Attached::is_solid);
    let may_touch = |other: usize| {
        let is_apart = |joint: &Joint| {
            !joint.contacts
                && joint.ends_from(index).is_some_and(|(_, far)| far.holder == Holder::Body(other))
        };
        other != index && !joints.iter().any(is_apart)
    };
    let mut shapes = Vec::new();
    for own in solids(entity.id()) {
        let mut others = (0..members.bodies.len())
            .filter(|&other| may_touch(other))
            .flat_map(|other| solids(members.bodies[other]));
        if others.any(|other| other.layers.interacts_with(own.layers)) {
            add_shapes(
                &material(world, entity, &own),
                &**own.collider.shape_scaled(),
                own.offset,
                &mut shapes,
            );
        }
    }
    let collider_reach = Attached::all_on(world, entity.id()).map(|own| own.reach()).reduce(f32::max);
    let mut body = Body {
        mass,
        inertia,
        center_of_mass,
        linear_damping: entity.get::<LinearDamping>().map_or(0.0, |damping| damping.0),
        angular_damping: entity.get::<AngularDamping>().map_or(0.0, |damping| damping.0),
        gravity_scale: entity.get::<GravityScale>().map_or(1.0, |scale| scale.0),
        locked: [
            locks.is_translation_x_locked(),
            locks.is_translation_y_locked(),
            locks.is_rotation_locked() || !turns,
        ],
        dominance: entity.get::<Dominance>().map_or(0, |dominance| dominance.0),
        extra_iterations: 0,
        load: Force::default(),
        radius: 0.0,
        shapes,
    };
    body.set_radius(collider_reach, index, joints, world.resource::<PhysicsLengthUnit>().0);
    Ok(body)
}

/// A shape without points that has a collider's surface and layers.
fn material(world: &World, body: EntityRef, own: &Attached) -> Shape {
    let friction =
        own.entity.get::<Friction>().or(body.get()).copied().unwrap_or(world.resource::<DefaultFriction>().0);
    let restitution =
        own.entity.get::<Restitution>().copied().unwrap_or(world.resource::<DefaultRestitution>().0);
    Shape {
        points: Vec::new(),
        border: own.entity.get::<CollisionMargin>().or(body.get()).map_or(0.0, |margin| margin.0),
        friction: friction.dynamic_coefficient,
        restitution: restitution.coefficient,
        filter: vec![
            own.layers.memberships.0,
            own.layers.filters.0,
            friction.combine_rule as u32,
            restitution.combine_rule as u32,
        ],
    }
}

/// A shape that is not convex counts as its box.
fn add_shapes(material: &Shape, shape: &dyn RawShape, pose: Pose, shapes: &mut Vec<Shape>) {
    let point = |point: avian2d::parry::math::Vector| Vec2::new(point.x, point.y);
    let (mut points, border) = if let Some(ball) = shape.as_ball() {
        (vec![Vec2::ZERO], ball.radius)
    } else if let Some(capsule) = shape.as_capsule() {
        (vec![point(capsule.segment.a), point(capsule.segment.b)], capsule.radius)
    } else if let Some(compound) = shape.as_compound() {
        for (inner, part) in compound.shapes() {
            let inner =
                pose_from(&Position(point(inner.translation)), &Rotation::radians(inner.rotation.angle()));
            add_shapes(material, &**part, pose.then(inner), shapes);
        }
        return;
    } else if let Some(convex) = shape.as_support_map() {
        let spacing = std::f32::consts::TAU / DIRECTIONS as f32;
        let directions = (0..DIRECTIONS).map(|step| Vec2::from_angle((step as f32 + 0.5) * spacing));
        (
            directions
                .map(|direction| point(convex.local_support_point(direction.to_array().into())))
                .collect(),
            0.0,
        )
    } else {
        let bounds = shape.compute_local_aabb();
        let low = point(bounds.mins);
        let high = point(bounds.maxs);
        (vec![low, Vec2::new(high.x, low.y), high, Vec2::new(low.x, high.y)], 0.0)
    };
    points.dedup();
    points.iter_mut().for_each(|point| *point = pose.position + pose.turn.apply(*point));
    shapes.push(Shape { points, border: material.border + border, ..material.clone() });
}
