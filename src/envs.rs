//! The two built-in systems. They use the crate's public API alone, as a game would.
//!
//! Their bodies have no colliders and all stand at the origin, so any number of them share a world
//! without touching, at full f32 precision. An entity gets its bodies when it first needs physics:
//! one that lives on the surrogate never has any.

mod cart_pole;
mod rope;

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

pub use cart_pole::{CartPole, CartPolePlugin, CartPoleTask};
pub use rope::{Rope, RopePlugin, RopeTask};

/// Makes a body go when its environment does. A parent would cost transform propagation.
#[derive(Component)]
#[relationship(relationship_target = Parts)]
struct OwnedBy(Entity);

#[derive(Component)]
#[relationship_target(relationship = OwnedBy, linked_spawn)]
struct Parts(Vec<Entity>);

/// A thin rod of uniform density, centred on its origin.
fn rod(owner: Entity, mass: f32, length: f32) -> impl Bundle {
    let properties = MassProperties {
        local_center_of_mass: Vec2::ZERO,
        mass,
        principal_inertia: mass * length * length / 12.0,
    };
    (
        OwnedBy(owner),
        RigidBody::Dynamic,
        Transform::default(),
        AdditionalMassProperties::MassProperties(properties),
    )
}

/// Gives a body the task's gravity, whatever that of Rapier's world is.
fn gravity_scale(
    gravity: f32,
    worlds: &Query<&RapierConfiguration, With<DefaultRapierContext>>,
) -> GravityScale {
    GravityScale(
        worlds
            .single()
            .ok()
            .filter(|world| world.gravity.y != 0.0)
            .map_or(1.0, |world| -gravity / world.gravity.y),
    )
}
