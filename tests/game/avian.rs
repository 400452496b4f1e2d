//! What the games need of an engine, on Avian. `rapier.rs` has the same names.

use std::f32::consts::TAU;

use avian2d::dynamics::solver::joint_graph::JointGraph;
use avian2d::prelude::*;
use bevy::prelude::*;
pub use bevy_koopman::avian2d::SurrogatePlugin;

use crate::game::parts::{Joint, Motor};
use crate::game::{STEP, Stepping};

pub const FIXED: RigidBody = RigidBody::Static;
pub const MOVED_BY_POSITION: RigidBody = RigidBody::Kinematic;
pub const MOVED_BY_VELOCITY: RigidBody = RigidBody::Kinematic;
/// What a game's systems run before.
pub const STEP_BEGINS: PhysicsSystems = PhysicsSystems::First;
pub type Push = ConstantForce;

/// The scenes' springs are in Rapier's terms. Avian's act once a substep, or on the inertia of two links.
const SUBSTEP: f32 = STEP / 6.0;
const HINGE_INERTIA: f32 = 17.0;

pub fn install(app: &mut App, stepping: Stepping) {
    let plugins = if stepping == Stepping::Variable {
        PhysicsPlugins::new(PostUpdate)
    } else {
        PhysicsPlugins::default()
    };
    let plugins = plugins.with_length_unit(100.0);
    match stepping {
        Stepping::Fixed { substeps } => {
            app.add_plugins(plugins).insert_resource(SubstepCount(6 * substeps as u32))
        }
        Stepping::Variable => app.add_plugins(plugins),
        Stepping::Interpolated => app
            .add_plugins(plugins.set(PhysicsInterpolationPlugin::interpolate_all()))
            .insert_resource(Time::<Fixed>::from_seconds(0.02)),
    };
    set_gravity(app.world_mut(), Vec2::NEG_Y * 981.0);
}

/// A system that could read the engine's own state.
pub fn add_reader(app: &mut App) {
    app.add_systems(Update, |_: SpatialQuery| {});
}

pub fn set_gravity(world: &mut World, gravity: Vec2) {
    world.insert_resource(Gravity(gravity));
}

pub fn cuboid(half_width: f32, half_height: f32) -> Collider {
    Collider::rectangle(2.0 * half_width, 2.0 * half_height)
}

pub fn ball(radius: f32) -> Collider {
    Collider::circle(radius)
}

pub fn weighing(collider: Collider, mass: f32) -> impl Bundle {
    (ColliderDensity(mass / collider.mass(1.0)), collider)
}

pub fn body(collider: Collider, mass: f32, damping: f32, pose: Transform) -> impl Bundle {
    (RigidBody::Dynamic, weighing(collider, mass), pose, LinearDamping(damping), AngularDamping(damping))
}

pub fn sleepless() -> impl Bundle<Effect: bevy::ecs::bundle::NoBundleEffect> {
    SleepingDisabled
}

pub fn moving(linear: Vec2, angular: f32) -> impl Bundle {
    (LinearVelocity(linear), AngularVelocity(angular))
}

pub fn pushing(force: Vec2) -> Push {
    ConstantForce(force)
}

pub fn with_forces(
    world: &mut World,
    body: Entity,
    apply: impl FnOnce(&mut <Forces as bevy::ecs::query::QueryData>::Item<'_, '_>),
) {
    if let Ok(mut body) = world.get_entity_mut(body)
        && let Ok(mut forces) = body.get_components_mut::<Forces>()
    {
        apply(&mut forces);
    }
}

pub fn kick(world: &mut World, body: Entity, impulse: Vec2) {
    with_forces(world, body, |forces| forces.apply_linear_impulse(impulse));
}

pub fn join(
    world: &mut World,
    (parent, on_parent): (Entity, Vec2),
    (child, on_child): (Entity, Vec2),
    joint: Joint,
) {
    let apart = |low, high| {
        DistanceJoint::new(parent, child)
            .with_local_anchor1(on_parent)
            .with_local_anchor2(on_child)
            .with_limits(low, high)
    };
    match joint {
        Joint::Hinge { limits, motor } => {
            let mut hinge =
                RevoluteJoint::new(parent, child).with_local_anchor1(on_parent).with_local_anchor2(on_child);
            hinge.angle_limit = limits.map(|[min, max]| AngleLimit { min, max });
            hinge.motor = motor.map_or(hinge.motor, |motor| match motor {
                Motor::Spring(stiffness, damping) => {
                    // Avian's other motors are explicit, and blow up at a blade's stiffness.
                    let rate = (stiffness / HINGE_INERTIA).sqrt();
                    AngularMotor::new(MotorModel::SpringDamper {
                        frequency: rate / TAU,
                        damping_ratio: damping / (2.0 * HINGE_INERTIA * rate),
                    })
                }
                Motor::Turning(speed, damping) => AngularMotor::new(MotorModel::AccelerationBased {
                    stiffness: 0.0,
                    damping: damping * SUBSTEP,
                })
                .with_target_velocity(speed),
            });
            world.spawn((JointCollisionDisabled, hinge))
        }
        Joint::Slider(stiffness, damping) => {
            let slider =
                PrismaticJoint::new(parent, child).with_local_anchor1(on_parent).with_local_anchor2(on_child);
            world.spawn(slider.with_slider_axis(Vec2::Y).with_motor(LinearMotor::new(
                MotorModel::ForceBased { stiffness: stiffness * SUBSTEP, damping: damping * SUBSTEP },
            )))
        }
        Joint::Spring { length, stiffness, damping } => world.spawn((
            apart(length, length).with_compliance(stiffness.recip()),
            JointDamping { linear: damping, angular: 0.0 },
        )),
        Joint::Rope(length) => world.spawn(apart(0.0, length)),
    };
}

pub fn capsule(half_height: f32, radius: f32) -> Collider {
    Collider::capsule(radius, 2.0 * half_height)
}

/// Both are sets of bits.
pub fn layers(own: u32, touches: u32) -> CollisionLayers {
    CollisionLayers::from_bits(own, touches)
}

pub fn sensing() -> impl Bundle {
    (Sensor, CollisionEventsEnabled)
}

pub fn upright() -> impl Bundle {
    LockedAxes::ROTATION_LOCKED
}

pub fn velocity(world: &mut World, body: Entity) -> Option<Mut<'_, Vec2>> {
    world.get_mut::<LinearVelocity>(body).map(|velocity| velocity.map_unchanged(|velocity| &mut velocity.0))
}

pub fn joints_of(world: &World, body: Entity) -> Vec<Entity> {
    world.resource::<JointGraph>().joints_of(body).map(|edge| edge.entity).collect()
}

/// Avian leaves it to the game to take a body's joints away with it.
pub fn despawn(world: &mut World, entity: Entity) {
    joints_of(world, entity).into_iter().chain([entity]).for_each(|entity| _ = world.try_despawn(entity));
}
