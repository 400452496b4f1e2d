//! The tasks: those that a scene file describes, a game's own, and the cart-pole and the rope.
//!
//! The last two use the crate's public API alone, as a game would.
//! Their bodies have no colliders and all stand at the origin, so any number of them share a world
//! without touching, at full f32 precision. An entity gets its bodies when it first needs physics:
//! one that lives on the surrogate never has any.

pub(crate) mod artist;
pub(crate) mod baking;
mod cart_pole;
pub(crate) mod convergence;
pub(crate) mod description;
pub(crate) mod exploration;
mod game;
mod rope;
pub(crate) mod rules;
pub(crate) mod simd_env;

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

pub use cart_pole::{CartPole, CartPolePlugin, CartPoleTask};
pub use game::GameTask;
pub use rope::{Rope, RopePlugin, RopeTask};

/// Makes a body go when its environment does. A parent would cost transform propagation.
#[derive(Component, Clone)]
#[relationship(relationship_target = Parts)]
struct OwnedBy(Entity);

#[derive(Component)]
#[relationship_target(relationship = OwnedBy, linked_spawn)]
struct Parts(Vec<Entity>);

/// A thin rod of uniform density, centred on its origin.
fn rod(mass: f32, length: f32) -> impl Bundle {
    let properties = MassProperties {
        local_center_of_mass: Vec2::ZERO,
        mass,
        principal_inertia: mass * length * length / 12.0,
    };
    (RigidBody::Dynamic, AdditionalMassProperties::MassProperties(properties))
}

/// Rapier's worlds. An environment's bodies go into the default one, or the one that it links to.
#[derive(SystemParam)]
struct Worlds<'w, 's> {
    configurations: Query<'w, 's, &'static RapierConfiguration>,
    default: Query<'w, 's, Entity, With<DefaultRapierContext>>,
    links: Query<'w, 's, &'static RapierContextEntityLink>,
}

impl Worlds<'_, '_> {
    /// Puts a body into its environment's world, under this gravity whatever the world's is.
    fn placement(
        &self,
        environment: Entity,
        gravity: f32,
    ) -> Option<(OwnedBy, RapierContextEntityLink, GravityScale, Transform)> {
        let world =
            self.links.get(environment).map(|link| link.0).ok().or_else(|| self.default.single().ok())?;
        let pull = -self.configurations.get(world).ok()?.gravity.y;
        let scale = GravityScale(if pull == 0.0 { 1.0 } else { gravity / pull });
        Some((OwnedBy(environment), RapierContextEntityLink(world), scale, Transform::default()))
    }
}
