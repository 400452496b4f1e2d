//! The twin test's side that names Avian.

use std::fmt::Debug;

use avian2d::collider_tree::ColliderTreeProxyKey;
use avian2d::dynamics::solver::islands::{BodyIslandNode, PhysicsIslands};
use avian2d::dynamics::solver::solver_body::SolverBody;
pub use avian2d::prelude;
use avian2d::prelude::*;
use bevy::ecs::schedule::{InternedScheduleLabel, ScheduleLabel};
use bevy::prelude::*;

use crate::engine::{ball, joints_of, moving, with_forces};
use crate::game::parts;
use crate::game::{Game, Stepping};
use crate::twin::actions::{Action, Interlude, Paused, Target};

/// Each waits for its bakes, which take longer than on Rapier.
pub const QUICK_GAMES: usize = 2;

pub fn velocity_of(body: EntityRef) -> (Vec2, f32) {
    (
        body.get::<LinearVelocity>().map_or(Vec2::ZERO, |linear| linear.0),
        body.get::<AngularVelocity>().map_or(0.0, |angular| angular.0),
    )
}

pub const LEVELS_FOR_EACH_BAKE: usize = 9;
pub const HOOKED: ActiveCollisionHooks = ActiveCollisionHooks::FILTER_PAIRS;
pub const POINTS_THAT_KEEP_A_VELOCITY: usize = 3;

/// Avian's own places in its trees and islands must not be shared.
pub fn clone_body(world: &mut World, body: Entity) -> Entity {
    let copy = world.entity_mut(body).clone_and_spawn_with_opt_out(|cloner| {
        cloner.deny::<(
                BodyIslandNode,
                ColliderTreeProxyKey,
                RigidBodyColliders,
                ColliderOf,
                SolverBody,
                Collider,
            )>();
    });
    let collider = world.get::<Collider>(body).cloned();
    collider.into_iter().for_each(|collider| _ = world.entity_mut(copy).insert(collider));
    copy
}

pub fn register_for_saving(registry: &mut bevy::reflect::TypeRegistry) {
    registry.register::<Transform>();
    registry.register::<RigidBody>();
    registry.register::<LinearVelocity>();
    registry.register::<LinearDamping>();
    registry.register::<AngularDamping>();
    registry.register::<ColliderDisabled>();
    registry.register::<SleepingDisabled>();
}

pub fn add_within_step(
    app: &mut App,
    _: InternedScheduleLabel,
    systems: [impl Fn(&mut World) + Send + Sync + 'static; 3],
) {
    let sets = [PhysicsStepSystems::First, PhysicsStepSystems::NarrowPhase, PhysicsStepSystems::Finalize];
    for (system, set) in systems.into_iter().zip(sets) {
        app.add_systems(PhysicsSchedule, system.in_set(set).ambiguous_with_all());
    }
}

/// The schedule that the engine steps in. The sets are just before its step, and just after.
pub fn arrange(app: &mut App, [before, after]: [impl SystemSet; 2]) -> InternedScheduleLabel {
    let is_variable = *app.world().resource::<Stepping>() == Stepping::Variable;
    let physics = if is_variable { PostUpdate.intern() } else { FixedPostUpdate.intern() };
    let blow = |mut bodies: Query<(Forces, &Blown)>| {
        bodies.iter_mut().for_each(|(mut forces, blown)| forces.apply_force(blown.0))
    };
    // Plain Avian can corrupt an island that it splits, if a joint's fixed end has begun to move, and then panics.
    let keep_whole = |mut islands: ResMut<PhysicsIslands>| islands.split_candidate = None;
    app.add_systems(physics, keep_whole.in_set(PhysicsSystems::First))
        .configure_sets(physics, PhysicsSystems::StepSimulation.run_if(|paused: Res<Paused>| !paused.0))
        .configure_sets(physics, before.before(PhysicsSystems::First))
        .configure_sets(physics, after.after(PhysicsSystems::Last).before(TransformSystems::Propagate))
        .add_systems(
            physics,
            blow.in_set(PhysicsSystems::First)
                .run_if(|paused: Res<Paused>, time: Res<Time<Physics>>| !paused.0 && !time.is_paused()),
        );
    physics
}

/// Gets this force through `Forces` on each tick.
#[derive(Component)]
struct Blown(Vec2);

/// Beside a `ColliderDisabled` that is the game's own.
#[derive(Component)]
struct Hidden;

pub fn place(body: &mut EntityWorldMut, pose: Transform) {
    body.insert((Position(pose.translation.xy()), Rotation::from(pose.rotation)));
}

/// What Avian has worked out for a body, and the markers that parking borrows.
pub fn settings(game: &Game, body: Entity, is_awake: bool) -> Option<impl PartialEq + Debug + use<>> {
    let (world, entity) = (game.app.world(), game.app.world().get_entity(body).ok()?);
    let grams = entity.get::<ComputedMass>().map(|mass| (1e3 * mass.value()).round() as i64);
    let is_hidden = entity.contains::<ColliderDisabled>() && entity.contains::<Hidden>();
    let kind = entity.get::<RigidBody>().copied();
    let is_avians = entity.contains::<SolverBody>() || entity.contains::<Sleeping>();
    let markers = [is_avians, entity.contains::<ColliderDisabled>(), entity.contains::<SleepingDisabled>()];
    Some((kind, grams, joints_of(world, body).len(), is_hidden, is_awake.then_some(markers)))
}

/// The joint that holds the body.
fn own_joint(to: &Target) -> Entity {
    let holds =
        |&joint: &Entity| to.world.get::<RevoluteJoint>(joint).is_none_or(|hinge| hinge.body2 == to.body);
    let mut joints: Vec<Entity> = joints_of(to.world, to.body).into_iter().filter(holds).collect();
    joints.sort_by_key(|&joint| to.world.get::<RevoluteJoint>(joint).is_none());
    joints
        .first()
        .copied()
        .filter(|&first| joints.len() == 1 || to.world.get::<RevoluteJoint>(first).is_some())
        .unwrap_or(Entity::PLACEHOLDER)
}

fn edit_joint(to: &mut Target, edit: impl FnOnce(&mut RevoluteJoint)) {
    to.edit_on(own_joint(to), |joint: &mut RevoluteJoint, _| edit(joint));
}

pub const PASSING: &[Action] = &[
    ("twist", |to| {
        with_forces(to.world, to.body, |forces| forces.apply_angular_impulse(1_500.0 * to.amount.x))
    }),
    ("blow", |to| to.insert(Blown(Vec2::X * 300.0 * to.amount.x))),
    ("stop blowing", |to| to.remove::<Blown>()),
    ("shift its position", |to| to.edit(|position: &mut Position, amount| position.0 += amount)),
    ("write the same damping", |to| to.edit(|_: &mut LinearDamping, _| {})),
    ("write the same joint", |to| edit_joint(to, |_| {})),
    ("sense it", |to| _ = to.spawn((ball(40.0), Sensor, CollisionEventsEnabled, parts::at(to.spot, 0.0)))),
];

pub const TOUCHING: &[Action] = &[("push with a platform", |to| {
    let (start, towards) = to.beside(40.0 + to.amount.y);
    to.spawn((RigidBody::Kinematic, ball(8.0), start, moving(96.0 * towards, 0.0)));
})];

pub const LASTING: &[Action] = &[
    ("damp", |to| to.edit(|damping: &mut LinearDamping, _| damping.0 = 8.0)),
    ("forget damping", |to| to.remove::<AngularDamping>()),
    ("weigh down", |to| to.insert(Mass(4.0))),
    // A sensor has no mass, and a body without one keeps whatever its solver's jittering last gave it.
    ("make a sensor", |to| to.insert((Sensor, Mass(1.0), AngularInertia(300.0)))),
    ("make dense", |to| to.edit(|density: &mut ColliderDensity, _| density.0 *= 2.0)),
    ("accelerate", |to| {
        to.insert((ConstantLinearAcceleration(200.0 * to.amount), ConstantTorque(2_000.0 * to.amount.x)))
    }),
    ("thrust", |to| to.insert(ConstantLocalForce(Vec2::X * 300.0 * to.amount.x))),
    ("disable its collider", |to| to.insert((ColliderDisabled, Hidden))),
    ("regroup", |to| to.insert(CollisionLayers::from_bits(2, 2))),
    ("make bouncy", |to| to.insert((Restitution::new(0.7), Friction::new(0.1)))),
    // A joint between unequals blows up.
    ("dominate", |to| to.prop.bodies.clone().into_iter().for_each(|body| to.insert_on(body, Dominance(3)))),
    ("cap its speed", |to| to.insert(MaxLinearSpeed(20.0))),
    ("cut", |to| _ = to.world.try_despawn(own_joint(to))),
    ("disable its joint", |to| to.insert_on(own_joint(to), JointDisabled)),
    ("damp its joint", |to| to.insert_on(own_joint(to), JointDamping { linear: 0.0, angular: 8.0 })),
    ("soften its joint", |to| edit_joint(to, |joint| joint.point_compliance = 0.002)),
    ("start a motor", |to| {
        edit_joint(to, |joint| joint.motor = AngularMotor::default().with_target_position(0.3))
    }),
    ("limit", |to| edit_joint(to, |joint| joint.angle_limit = Some(AngleLimit { min: -0.9, max: 0.9 }))),
    ("drive its anchor", |to| {
        to.insert_on(to.prop.anchor, (RigidBody::Kinematic, moving(50.0 * to.amount, 0.0)))
    }),
];

pub const INTERLUDES: [Interlude; 2] = [
    ("pause", |world, on| {
        if on {
            world.resource_mut::<Time<Physics>>().pause()
        } else {
            world.resource_mut::<Time<Physics>>().unpause()
        }
    }),
    ("slow motion", |world, on| {
        world.resource_mut::<Time<Physics>>().set_relative_speed(if on { 0.5 } else { 1.0 })
    }),
];
