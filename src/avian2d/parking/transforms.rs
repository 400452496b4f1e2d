//! Spares parked bodies Avian's conversions between `Transform` and `Position`.
//!
//! Those go through angles, which costs more than a model's whole step. So each is switched off for the length
//! of its set, parked bodies take a short cut, and Avian's own function is called on everything else.

use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::physics_transform::{
    ApplyPosToTransform, PhysicsTransformConfig, PhysicsTransformSystems, position_to_transform,
    transform_to_position,
};
use avian2d::prelude::*;
use avian2d::schedule::LastPhysicsTick;
use bevy::ecs::schedule::IntoSystemSet;
use bevy::ecs::system::SystemChangeTick;
use bevy::prelude::*;

use crate::avian2d::convert::pose_from;
use crate::props::parked::{Parked, Part};

type TakesShortCut = (With<Part>, With<RigidBody>, Without<SolverBody>, Without<ChildOf>);
type TakesLongWay = Or<(Without<Part>, Without<RigidBody>, With<SolverBody>, With<ChildOf>)>;
type HasMoved = Or<(Changed<Position>, Changed<Rotation>)>;
type Placed = (&'static mut Transform, &'static Position, &'static Rotation, Option<&'static ChildOf>);

type Parent = (&'static GlobalTransform, Option<&'static Position>, Option<&'static Rotation>);

/// The game's settings, while others stand in for them.
#[derive(Resource, Default)]
struct SetAside(Option<PhysicsTransformConfig>);

pub(super) fn install(app: &mut App) {
    app.init_resource::<SetAside>().add_systems(PreStartup, join_avian);
}

/// This waits for start-up, so that plugins can come in any order.
fn join_avian(mut schedules: ResMut<Schedules>) {
    use PhysicsTransformSystems::{PositionToTransform, Propagate, TransformToPosition};
    let avians = transform_to_position.into_system_set();
    let found = schedules.iter_mut().find(|(_, schedule)| schedule.graph().system_sets.contains(avians));
    let Some((_, schedule)) = found else { return };
    let reading =
        (read_transforms.after(Propagate).before(TransformToPosition), restore.after(TransformToPosition));
    let writing = (write_transforms.before(PositionToTransform), restore.after(PositionToTransform));
    schedule.add_systems((
        reading.in_set(PhysicsSystems::Prepare).ambiguous_with_all(),
        writing.in_set(PhysicsSystems::Writeback).ambiguous_with_all(),
    ));
}

fn restore(mut config: ResMut<PhysicsTransformConfig>, mut aside: ResMut<SetAside>) {
    if let Some(settings) = aside.0.take() {
        *config.bypass_change_detection() = settings;
    }
}

fn read_transforms(
    (mut config, mut aside, parked): (ResMut<PhysicsTransformConfig>, ResMut<SetAside>, Res<Parked>),
    mut bodies: ParamSet<(
        Query<(&GlobalTransform, &Position, &Rotation), TakesShortCut>,
        Query<(&GlobalTransform, &mut Position, &mut Rotation), TakesLongWay>,
    )>,
    (unit, last_step, ticks): (Res<PhysicsLengthUnit>, Res<LastPhysicsTick>, SystemChangeTick),
) {
    let is_in_place = |(global, position, rotation): (&GlobalTransform, &Position, &Rotation)| {
        let (axis, heading) = (global.affine().x_axis.xy(), Vec2::new(rotation.cos, rotation.sin));
        global.translation().xy() == position.0 && axis.perp_dot(heading).abs() < 1e-4 * axis.dot(heading)
    };
    // If the game has moved one, Avian looks at all.
    if config.transform_to_position && !parked.props.is_empty() && bodies.p0().iter().all(is_in_place) {
        aside.0 = Some(config.clone());
        config.bypass_change_detection().transform_to_position = false;
        transform_to_position(bodies.p1().transmute_lens().query(), unit, last_step, ticks);
    }
}

fn write_transforms(
    (mut config, mut aside, parked): (ResMut<PhysicsTransformConfig>, ResMut<SetAside>, Res<Parked>),
    mut bodies: ParamSet<(
        Query<(&mut Transform, &Position, &Rotation), (TakesShortCut, HasMoved)>,
        Query<Placed, (TakesLongWay, Or<(With<RigidBody>, With<ApplyPosToTransform>)>)>,
    )>,
    parents: Query<Parent, With<Children>>,
) {
    if !config.position_to_transform || parked.props.is_empty() {
        return;
    }
    aside.0 = Some(config.clone());
    config.bypass_change_detection().position_to_transform = false;
    bodies.p0().iter_mut().for_each(|(transform, position, rotation)| {
        let transform = transform.into_inner();
        transform.translation = position.0.extend(transform.translation.z);
        transform.rotation = pose_from(position, rotation).turn.quat();
    });
    position_to_transform(bodies.p1().transmute_lens_filtered().query(), parents);
}
