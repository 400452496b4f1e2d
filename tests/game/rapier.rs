//! What the games need of an engine, on Rapier. `avian.rs` has the same names.

use bevy::prelude::*;
pub use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

use crate::game::parts::{Joint, Motor};
use crate::game::{STEP, Stepping};

pub const FIXED: RigidBody = RigidBody::Fixed;
pub const MOVED_BY_POSITION: RigidBody = RigidBody::KinematicPositionBased;
pub const MOVED_BY_VELOCITY: RigidBody = RigidBody::KinematicVelocityBased;
/// What a game's systems run before.
pub const STEP_BEGINS: PhysicsSet = PhysicsSet::SyncBackend;
pub type Push = ExternalForce;

pub fn install(app: &mut App, stepping: Stepping) {
    let rapier = RapierPhysicsPlugin::<NoUserData>::pixels_per_meter(100.0);
    match stepping {
        Stepping::Fixed { substeps } => app
            .insert_resource(TimestepMode::Fixed { dt: STEP, substeps })
            .add_plugins(rapier.in_fixed_schedule()),
        Stepping::Variable => app.add_plugins(rapier),
        Stepping::Interpolated => app
            .insert_resource(TimestepMode::Interpolated { dt: 0.02, time_scale: 1.0, substeps: 1 })
            .add_plugins(rapier),
    };
}

/// A system that could read the engine's own state.
pub fn add_reader(app: &mut App) {
    app.add_systems(Update, |_: ReadRapierContext| {});
}

pub fn set_gravity(world: &mut World, gravity: Vec2) {
    world
        .query::<&mut RapierConfiguration>()
        .iter_mut(world)
        .for_each(|mut configuration| configuration.gravity = gravity);
}

pub fn cuboid(half_width: f32, half_height: f32) -> Collider {
    Collider::cuboid(half_width, half_height)
}

pub fn ball(radius: f32) -> Collider {
    Collider::ball(radius)
}

pub fn weighing(collider: Collider, mass: f32) -> impl Bundle {
    (collider, ColliderMassProperties::Mass(mass))
}

pub fn body(collider: Collider, mass: f32, damping: f32, pose: Transform) -> impl Bundle {
    let damping = Damping { linear_damping: damping, angular_damping: damping };
    (
        RigidBody::Dynamic,
        weighing(collider, mass),
        pose,
        damping,
        Velocity::zero(),
        ExternalImpulse::default(),
    )
}

pub fn sleepless() -> impl Bundle<Effect: bevy::ecs::bundle::NoBundleEffect> {
    Sleeping::disabled()
}

pub fn moving(linear: Vec2, angular: f32) -> impl Bundle {
    Velocity { linear, angular }
}

pub fn pushing(force: Vec2) -> Push {
    ExternalForce { force, torque: 0.0 }
}

pub fn kick(world: &mut World, body: Entity, impulse: Vec2) {
    world.get_mut::<ExternalImpulse>(body).into_iter().for_each(|mut push| push.impulse = impulse);
}

/// A body's first joint goes on the body, and any more on children of it.
pub fn join(
    world: &mut World,
    (parent, on_parent): (Entity, Vec2),
    (child, on_child): (Entity, Vec2),
    joint: Joint,
) {
    let mut data: TypedJoint = match joint {
        Joint::Hinge { limits, motor } => {
            let mut hinge = RevoluteJoint::new();
            hinge.set_contacts_enabled(false);
            limits.map(|limits| hinge.set_limits(limits));
            motor.map(|motor| match motor {
                Motor::Spring(stiffness, damping) => {
                    hinge.set_motor_model(MotorModel::ForceBased).set_motor_position(0.0, stiffness, damping)
                }
                Motor::Turning(speed, grip) => hinge.set_motor_velocity(speed, grip),
            });
            hinge.into()
        }
        Joint::Slider(stiffness, damping) => PrismaticJointBuilder::new(Vec2::Y)
            .motor_model(MotorModel::ForceBased)
            .motor_position(0.0, stiffness, damping)
            .into(),
        Joint::Spring { length, stiffness, damping } => {
            SpringJointBuilder::new(length, stiffness, damping).into()
        }
        Joint::Rope(length) => RopeJointBuilder::new(length).into(),
    };
    data.as_mut().set_local_anchor1(on_parent).set_local_anchor2(on_child);
    match world.get::<ImpulseJoint>(child) {
        None => _ = world.entity_mut(child).insert(ImpulseJoint::new(parent, data)),
        Some(_) => _ = world.spawn((ImpulseJoint::new(parent, data), ChildOf(child))),
    }
}

pub fn capsule(half_height: f32, radius: f32) -> Collider {
    Collider::capsule_y(half_height, radius)
}

/// Both are sets of bits.
pub fn layers(own: u32, touches: u32) -> CollisionGroups {
    CollisionGroups::new(Group::from_bits_retain(own), Group::from_bits_retain(touches))
}

pub fn sensing() -> impl Bundle {
    (Sensor, ActiveEvents::COLLISION_EVENTS)
}

pub fn upright() -> impl Bundle {
    LockedAxes::ROTATION_LOCKED
}

pub fn velocity(world: &mut World, body: Entity) -> Option<Mut<'_, Vec2>> {
    world.get_mut::<Velocity>(body).map(|velocity| velocity.map_unchanged(|velocity| &mut velocity.linear))
}

pub fn despawn(world: &mut World, entity: Entity) {
    _ = world.try_despawn(entity);
}
