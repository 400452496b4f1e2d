//! An ordinary Rapier scene, a lamp on two swinging arms, and a component for its state.

use std::time::Duration;

use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

/// The angles of the arms, and then their rates.
#[derive(Component)]
pub struct Lamp(pub [f32; 4]);

impl Dynamics for Lamp {
    fn signature(&self) -> Signature {
        Signature::new(["angle_0", "angle_1", "angle_0_dot", "angle_1_dot"])
            .with_angles(["angle_0", "angle_1"])
    }

    fn state(&self) -> impl AsRef<[f32]> {
        self.0
    }

    fn set_state(&mut self, state: &[f32]) {
        self.0.copy_from_slice(state);
    }
}

impl Jointed for Lamp {}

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

/// Hangs two arms at `hook`. The lamp's state will place them.
pub fn spawn_arms(commands: &mut Commands, hook: Vec2) -> Bodies {
    let half = Vec2::Y * 40.0;
    let place = Transform::from_translation(hook.extend(0.0));
    let (mut above, mut anchor) = (commands.spawn((RigidBody::Fixed, place)).id(), Vec2::ZERO);
    Bodies::new([(); 2].map(|()| {
        let mut hinge = RevoluteJointBuilder::new().local_anchor1(anchor).local_anchor2(half).build();
        hinge.set_contacts_enabled(false);
        let arm = (RigidBody::Dynamic, Collider::cuboid(3.0, half.y), place, ImpulseJoint::new(above, hinge));
        above = commands.spawn((arm, Damping { linear_damping: 0.1, angular_damping: 0.1 })).id();
        anchor = -half;
        above
    }))
}
