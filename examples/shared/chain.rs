//! An ordinary game without a window, and a chain to put in it. Neither knows of this crate.

use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_rapier2d::prelude::*;

const LINK: f32 = 20.0;

/// Each `update` is a frame of 1/64 s. Rapier has its default schedule and step.
pub fn game() -> App {
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, TransformPlugin))
        .add_plugins(RapierPhysicsPlugin::<NoUserData>::pixels_per_meter(100.0))
        .insert_resource(TimeUpdateStrategy::FixedTimesteps(1));
    app
}

/// Hangs a chain from a new anchor at `hook`. Returns the anchor, and then the links from the top.
pub fn spawn_chain(commands: &mut Commands, anchor: RigidBody, hook: Vec2, links: usize) -> Vec<Entity> {
    let mut bodies = vec![commands.spawn((anchor, Transform::from_translation(hook.extend(0.0)))).id()];
    let half = Vec2::Y * LINK / 2.0;
    for link in 0..links {
        let above = if link == 0 { Vec2::ZERO } else { -half };
        let mut hinge = RevoluteJointBuilder::new().local_anchor1(above).local_anchor2(half).build();
        hinge.set_contacts_enabled(false);
        let place = hook - half * (2 * link + 1) as f32;
        let body = commands.spawn((
            (RigidBody::Dynamic, Collider::cuboid(2.0, half.y), ColliderMassProperties::Mass(1.0)),
            Damping { linear_damping: 1.5, angular_damping: 1.5 },
            Transform::from_translation(place.extend(0.0)),
            ImpulseJoint::new(bodies[link], hinge),
        ));
        bodies.push(body.id());
    }
    bodies
}
