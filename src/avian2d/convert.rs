//! Between Avian's types and ours.

use avian2d::dynamics::solver::SolverConfig;
use avian2d::prelude::*;
use bevy::prelude::*;

use crate::mechanism::plane::{BodyState, Pose, Turn};

/// In radians: what a rotation may lose on its way to a turn and back.
const TURN_ROUNDING: f32 = 1e-5;

#[inline]
pub(super) fn pose_from(position: &Position, rotation: &Rotation) -> Pose {
    Pose { position: position.0, turn: Turn::towards(Vec2::new(rotation.cos, rotation.sin)) }
}

#[inline]
pub(super) fn rotation_of(turn: Turn) -> Rotation {
    let heading = turn.heading();
    Rotation { cos: heading.x, sin: heading.y }
}

/// Whether they differ only by the rounding between a `Rotation` and a turn.
#[inline]
pub(super) fn is_same_rotation(rotation: &Rotation, turn: Turn) -> bool {
    let heading = turn.heading();
    let other = Vec2::new(rotation.cos, rotation.sin);
    heading.perp_dot(other).abs() < TURN_ROUNDING && heading.dot(other) > 0.0
}

pub(super) fn state_of(body: EntityRef) -> Option<BodyState> {
    let pose = pose_from(body.get()?, body.get()?);
    Some(BodyState {
        pose,
        linear: body.get::<LinearVelocity>()?.0,
        angular: body.get::<AngularVelocity>()?.0,
    })
}

pub(super) fn components_of(state: &BodyState) -> impl Bundle {
    let pose = (Position(state.pose.position), rotation_of(state.pose.turn));
    (pose, LinearVelocity(state.linear), AngularVelocity(state.angular))
}

/// All but gravity and the step that decides how Avian moves a prop.
pub(super) type SolverSettings = [f32; 10];
pub(super) fn solver_settings(world: &World) -> SolverSettings {
    let solver = world.resource::<SolverConfig>();
    let contacts = world.resource::<NarrowPhaseConfig>();
    [
        world.resource::<SubstepCount>().0 as f32,
        world.resource::<PhysicsLengthUnit>().0,
        solver.contact_damping_ratio,
        solver.contact_frequency_factor,
        solver.max_overlap_solve_speed,
        solver.warm_start_coefficient,
        solver.restitution_threshold,
        solver.restitution_iterations as f32,
        contacts.default_speculative_margin,
        contacts.contact_tolerance,
    ]
}

pub(super) fn set_solver(world: &mut World, settings: &[f32]) {
    let &[substeps, unit, damping, frequency, speed, warmth, threshold, iterations, margin, tolerance] =
        settings
    else {
        return;
    };
    world.insert_resource(SubstepCount(substeps as u32));
    world.insert_resource(PhysicsLengthUnit(unit));
    world.insert_resource(NarrowPhaseConfig {
        default_speculative_margin: margin,
        contact_tolerance: tolerance,
        ..default()
    });
    world.insert_resource(SolverConfig {
        contact_damping_ratio: damping,
        contact_frequency_factor: frequency,
        max_overlap_solve_speed: speed,
        warm_start_coefficient: warmth,
        restitution_threshold: threshold,
        restitution_iterations: iterations as usize,
    });
}

/// A collider that is switched on, and where it is on its body.
#[derive(Clone, Copy)]
pub(super) struct Attached<'w> {
    pub entity: EntityRef<'w>,
    pub collider: &'w Collider,
    pub offset: Pose,
    pub layers: CollisionLayers,
}

impl<'w> Attached<'w> {
    pub fn all_on(world: &'w World, body: Entity) -> impl Iterator<Item = Self> {
        let colliders =
            world.get::<RigidBodyColliders>(body).into_iter().flat_map(|colliders| colliders.iter());
        colliders.filter(move |&collider| world.get::<ColliderDisabled>(collider).is_none()).filter_map(
            move |collider| {
                let entity = world.get_entity(collider).ok()?;
                let place = entity.get::<ColliderTransform>().filter(|_| collider != body);
                let offset = place
                    .map_or(Pose::ORIGIN, |place| pose_from(&Position(place.translation), &place.rotation));
                Some(Self {
                    entity,
                    collider: entity.get()?,
                    offset,
                    layers: entity.get().copied().unwrap_or_default(),
                })
            },
        )
    }

    pub fn is_solid(&self) -> bool {
        !self.entity.contains::<Sensor>()
    }

    /// How far it reaches from its body's origin.
    pub fn reach(&self) -> f32 {
        let bounds = self.collider.aabb(self.offset.position, rotation_of(self.offset.turn));
        let sphere = self.collider.shape_scaled().compute_local_bounding_sphere();
        let center =
            self.offset.then(Pose { position: Vec2::new(sphere.center.x, sphere.center.y), ..default() });
        (center.position.length() + sphere.radius).min(bounds.min.abs().max(bounds.max.abs()).length())
    }
}
