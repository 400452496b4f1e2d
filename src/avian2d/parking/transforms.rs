//! Spares parked bodies Avian's conversions between `Transform` and `Position`.
//!
//! Those go through angles, which costs more than a model's whole step. So parked bodies and their fixed anchors
//! take a short cut, and Avian's own function is called on everything else.

use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::physics_transform::{ApplyPosToTransform, position_to_transform, transform_to_position};
use avian2d::prelude::*;
use avian2d::schedule::LastPhysicsTick;
use bevy::ecs::system::SystemChangeTick;
use bevy::prelude::*;

use crate::avian2d::convert::pose_from;
use crate::props::parked::Part;

/// In radians. A `Transform` that is turned no further than this from its body differs only by rounding.
const TURN_ROUNDING: f32 = 1e-4;

type TakesShortCut = (With<Part>, With<RigidBody>, Without<SolverBody>, Without<ChildOf>);
type TakesLongWay = Or<(Without<Part>, Without<RigidBody>, With<SolverBody>, With<ChildOf>)>;
type HasMoved = Or<(Changed<Position>, Changed<Rotation>)>;
type Placed = (&'static mut Transform, &'static Position, &'static Rotation, Option<&'static ChildOf>);

type Parent = (&'static GlobalTransform, Option<&'static Position>, Option<&'static Rotation>);

pub(super) fn read_transforms(
    mut bodies: ParamSet<(
        Query<(&GlobalTransform, &Position, &Rotation), TakesShortCut>,
        Query<(&GlobalTransform, &mut Position, &mut Rotation), TakesLongWay>,
        Query<(&GlobalTransform, &mut Position, &mut Rotation)>,
    )>,
    unit: Res<PhysicsLengthUnit>,
    last_step: Res<LastPhysicsTick>,
    ticks: SystemChangeTick,
) {
    let is_in_place = |(global, position, rotation): (&GlobalTransform, &Position, &Rotation)| {
        let axis = global.affine().x_axis.xy();
        let heading = Vec2::new(rotation.cos, rotation.sin);
        global.translation().xy() == position.0
            && axis.perp_dot(heading).abs() < TURN_ROUNDING * axis.dot(heading)
    };
    if bodies.p0().iter().fold(true, |all, body| all & is_in_place(body)) {
        transform_to_position(bodies.p1().transmute_lens().query(), unit, last_step, ticks);
    } else {
        transform_to_position(bodies.p2(), unit, last_step, ticks);
    }
}

pub(super) fn write_transforms(
    mut bodies: ParamSet<(
        Query<(&mut Transform, &Position, &Rotation), (TakesShortCut, HasMoved)>,
        Query<Placed, (TakesLongWay, Or<(With<RigidBody>, With<ApplyPosToTransform>)>)>,
    )>,
    parents: Query<Parent, With<Children>>,
) {
    bodies.p0().iter_mut().for_each(|(transform, position, rotation)| {
        let transform = transform.into_inner();
        transform.translation = position.0.extend(transform.translation.z);
        transform.rotation = pose_from(position, rotation).turn.quat();
    });
    position_to_transform(bodies.p1().transmute_lens_filtered().query(), parents);
}
