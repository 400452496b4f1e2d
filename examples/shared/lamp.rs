//! An ordinary Rapier scene that knows nothing of surrogates: a lamp on two swinging arms.

use std::time::Duration;

use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_rapier2d::prelude::*;

/// A game without a window, in which each `update` is one tick of 1/64 s.
pub fn game() -> App {
    let mut app = App::new();
    app.add_plugins((
        MinimalPlugins,
        TransformPlugin,
        AssetPlugin::default(),
        bevy::log::LogPlugin::default(),
    ))
    .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_secs_f64(1.0 / 64.0)))
    .insert_resource(TimestepMode::Fixed { dt: 1.0 / 64.0, substeps: 1 })
    .add_plugins(RapierPhysicsPlugin::<NoUserData>::pixels_per_meter(100.0).in_fixed_schedule());
    app
}

/// Hangs a lamp at `hook`, with its arms at these angles, and returns the arms.
pub fn spawn_lamp(commands: &mut Commands, hook: Vec2, angles: [f32; 2]) -> [Entity; 2] {
    let half = Vec2::Y * 40.0;
    let mut above = commands.spawn((RigidBody::Fixed, Transform::from_translation(hook.extend(0.0)))).id();
    let (mut joint_at, mut anchor) = (hook, Vec2::ZERO);
    angles.map(|angle| {
        let down = Vec2::from_angle(angle).rotate(-half);
        let mut hinge = RevoluteJointBuilder::new().local_anchor1(anchor).local_anchor2(half).build();
        hinge.set_contacts_enabled(false);
        let pose = Transform::from_translation((joint_at + down).extend(0.0))
            .with_rotation(Quat::from_rotation_z(angle));
        let air = Damping { linear_damping: 0.1, angular_damping: 0.1 };
        above = commands
            .spawn((
                RigidBody::Dynamic,
                Collider::cuboid(3.0, half.y),
                air,
                pose,
                ImpulseJoint::new(above, hinge),
            ))
            .id();
        (joint_at, anchor) = (joint_at + 2.0 * down, -half);
        above
    })
}
