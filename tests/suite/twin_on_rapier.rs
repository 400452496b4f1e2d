//! The twin test's side that names Rapier, and its run on a `Jointed` kind.

use std::fmt::Debug;

use bevy::ecs::schedule::{InternedScheduleLabel, ScheduleLabel};
use bevy::prelude::*;
use bevy_koopman::koopman::{Edmd, Model};
use bevy_koopman::prelude::*;
pub use bevy_rapier2d::prelude;
use bevy_rapier2d::prelude::*;

use crate::engine::{MOVED_BY_POSITION, ball};
use crate::game::parts::{self, Prop};
use crate::game::{Game, Role, Scene, Stepping, scenes};
use crate::jointed::Crane;
use crate::twin::actions::{Action, Interlude, Paused, Target, Walks};
use crate::twin::{self, Spelling};

pub const QUICK_GAMES: usize = 4;

pub fn velocity_of(body: EntityRef) -> (Vec2, f32) {
    body.get::<Velocity>().map_or_else(default, |velocity| (velocity.linear, velocity.angular))
}

pub const LEVELS_FOR_EACH_BAKE: usize = 3;
pub const HOOKED: ActiveHooks = ActiveHooks::FILTER_CONTACT_PAIRS;
/// After the first, Rapier writes its own over it.
pub const POINTS_THAT_KEEP_A_VELOCITY: usize = 1;

pub fn clone_body(world: &mut World, body: Entity) -> Entity {
    world.entity_mut(body).clone_and_spawn_with_opt_out(|cloner| {
        cloner.deny::<(RapierRigidBodyHandle, RapierColliderHandle, RapierImpulseJointHandle, ImpulseJoint)>();
    })
}

/// Rapier registers its own.
pub fn register_for_saving(registry: &mut bevy::reflect::TypeRegistry) {
    registry.register::<Transform>();
}

pub fn add_within_step(
    app: &mut App,
    physics: InternedScheduleLabel,
    systems: [impl Fn(&mut World) + Send + Sync + 'static; 3],
) {
    let [before_applying, before_step, after_step] = systems;
    app.add_systems(
        physics,
        (
            before_applying.after(RapierTransformPropagateSet).before(RapierBevyComponentApply),
            before_step.after(PhysicsSet::SyncBackend).before(PhysicsSet::StepSimulation),
            after_step.after(PhysicsSet::StepSimulation).before(PhysicsSet::Writeback),
        ),
    );
}

const MIRROR: Transform = Transform::from_scale(Vec3::new(-1.0, 1.0, 1.0));

fn mirror_parent(to: &mut Target) {
    let parent = to.spawn((MIRROR, GlobalTransform::from(MIRROR)));
    let is_plain = |body: EntityRef| {
        body.get() == Some(&RigidBody::Dynamic)
            && !body.contains::<ChildOf>()
            && body.get::<Transform>().is_some_and(|pose| pose.scale == Vec3::ONE)
    };
    if to.world.get_entity(to.body).is_ok_and(is_plain) {
        to.edit(|pose: &mut Transform, _| {
            pose.translation.x *= -1.0;
            pose.rotation = pose.rotation.inverse();
        });
        to.insert(ChildOf(parent));
    }
}

/// The schedule that the engine steps in. The sets are just before its step, and just after.
pub fn arrange(app: &mut App, around: [impl SystemSet; 2]) -> InternedScheduleLabel {
    let is_fixed = matches!(app.world().resource(), TimestepMode::Fixed { .. });
    let (physics, [before, after]) =
        (if is_fixed { FixedUpdate.intern() } else { PostUpdate.intern() }, around);
    let walk = |mut walkers: Query<(&Strides, &mut KinematicCharacterController)>| {
        walkers.iter_mut().for_each(|(strides, mut controller)| controller.translation = Some(strides.0))
    };
    app.configure_sets(physics, PhysicsSet::StepSimulation.run_if(|paused: Res<Paused>| !paused.0))
        .configure_sets(physics, before.after(KoopmanSystems::Surrogate).before(PhysicsSet::SyncBackend))
        .configure_sets(physics, after.after(PhysicsSet::Writeback).before(TransformSystems::Propagate))
        .add_systems(
            Startup,
            |mut commands: Commands, context: Single<Entity, With<DefaultRapierContext>>| {
                commands.insert_resource(Context(*context))
            },
        )
        // Rapier keeps a list of fixed colliders that goes stale, and then panics, with or without the plugin.
        .add_systems(
            physics,
            (|mut simulation: Single<&mut RapierContextSimulation>| simulation.ccd_solver = default())
                .in_set(PhysicsSet::SyncBackend),
        )
        .add_systems(RunFixedMainLoop, walk.in_set(RunFixedMainLoopSystems::BeforeFixedMainLoop));
    physics
}

#[derive(Resource)]
struct Context(Entity);

/// Moves a character controller by this much on each tick.
#[derive(Component)]
struct Strides(Vec2);

pub fn place(body: &mut EntityWorldMut, pose: Transform) {
    body.insert((pose, GlobalTransform::from(pose)));
}

/// What Rapier itself has of a body, apart from its motion and from what parking changes.
pub fn settings(game: &Game, body: Entity, is_awake: bool) -> Option<impl PartialEq + Debug + use<>> {
    let world = game.app.world();
    let context = world.entity(world.resource::<Context>().0);
    let (bodies, joints) =
        (context.get::<RapierRigidBodySet>()?, &context.get::<RapierContextJoints>()?.impulse_joints);
    let (colliders, handle) =
        (&context.get::<RapierContextColliders>()?.colliders, world.get::<RapierRigidBodyHandle>(body)?.0);
    let (body, sum) = (bodies.bodies.get(handle)?, |values: &[f32]| {
        values.iter().map(|&value| f64::from(value)).sum::<f64>()
    });
    let collider = |handle: &bevy_rapier2d::rapier::geometry::ColliderHandle| {
        let collider = &colliders[*handle];
        let place = collider.position_wrt_parent().map_or(0.0, |pose| pose.translation.element_sum());
        let flags = (collider.is_sensor() as u32 + collider.collision_groups().filter.bits() % 64) as f32;
        sum(&[collider.mass(), collider.volume(), collider.friction(), place, flags])
    };
    let joint = |(.., joint): (_, _, _, &bevy_rapier2d::rapier::dynamics::ImpulseJoint)| {
        let is_disabled = joint.data.enabled == bevy_rapier2d::rapier::dynamics::JointEnabled::Disabled;
        sum(&[
            1.0,
            joint.data.local_frame2.translation.y,
            joint.data.motors[2].stiffness,
            joint.data.limit_axes.bits().into(),
            is_disabled.into(),
        ])
    };
    let rounded = |sum: f64| (sum * 100.0).round() as i64;
    let parts = (
        rounded(body.colliders().iter().map(collider).sum()),
        rounded(joints.attached_joints(handle).map(joint).sum()),
    );
    let numbers = (
        body.linear_damping(),
        body.gravity_scale(),
        body.dominance_group(),
        body.additional_solver_iterations(),
    );
    // An awake body has all that parking borrowed.
    let is_solid = |&handle: &bevy_rapier2d::rapier::geometry::ColliderHandle| {
        colliders[handle].is_enabled() && !colliders[handle].solver_groups().filter.is_empty()
    };
    let as_awake = is_awake
        .then(|| (body.is_enabled(), body.colliders().iter().filter(|handle| is_solid(handle)).count()));
    Some((body.body_type(), body.locked_axes(), numbers, parts, as_awake))
}

fn edit_joint(to: &mut Target, edit: impl FnOnce(&mut GenericJoint)) {
    to.edit(|joint: &mut ImpulseJoint, _| edit(joint.data.as_mut()));
}

pub const PASSING: &[Action] = &[
    ("twist", |to| to.insert(ExternalImpulse { torque_impulse: 1_500.0 * to.amount.x, ..default() })),
    ("write the same damping", |to| to.edit(|_: &mut Damping, _| {})),
    ("write the same joint", |to| edit_joint(to, |_| {})),
    ("wake", |to| _ = to.world.get_entity_mut(to.mark).map(bevy_koopman::rapier::wake)),
    ("sense it", |to| {
        _ = to.spawn((ball(40.0), Sensor, ActiveEvents::COLLISION_EVENTS, parts::at(to.spot, 0.0)))
    }),
];

pub const TOUCHING: &[Action] = &[
    ("push with a platform", |to| {
        let (start, towards) = to.beside(40.0 + to.amount.y);
        to.spawn((MOVED_BY_POSITION, ball(8.0), start, Walks(1.5 * towards)));
    }),
    ("walk into it", |to| {
        let (start, towards) = to.beside(40.0 + to.amount.y);
        let controller = KinematicCharacterController { custom_mass: Some(1.0), ..default() };
        to.spawn((MOVED_BY_POSITION, ball(8.0), start, controller, Strides(1.5 * towards)));
    }),
];

pub const LASTING: &[Action] = &[
    ("damp", |to| to.edit(|damping: &mut Damping, _| damping.linear_damping = 8.0)),
    ("mirror its parent", mirror_parent),
    ("forget damping", |to| to.remove::<Damping>()),
    ("weigh down", |to| {
        to.edit(|mass: &mut ColliderMassProperties, _| *mass = ColliderMassProperties::Mass(4.0))
    }),
    ("make a sensor", |to| to.toggle(Sensor)),
    ("add mass", |to| to.insert(AdditionalMassProperties::Mass(2.0))),
    ("disable its collider", |to| to.toggle(ColliderDisabled)),
    ("regroup", |to| to.insert(CollisionGroups::new(Group::GROUP_2, Group::GROUP_2))),
    ("regroup for the solver", |to| to.insert(SolverGroups::new(Group::GROUP_2, Group::GROUP_2))),
    ("make bouncy", |to| to.insert((Restitution::coefficient(0.7), Friction::coefficient(0.1)))),
    ("dominate", |to| to.insert((Dominance::group(3), Ccd::enabled()))),
    ("solve more", |to| to.insert(AdditionalSolverIterations(2))),
    ("take its body", |to| to.remove::<RigidBody>()),
    ("cut", |to| to.remove::<ImpulseJoint>()),
    ("disable its joint", |to| edit_joint(to, |joint| joint.raw.set_enabled(!joint.raw.is_enabled()))),
    ("lengthen its joint", |to| {
        edit_joint(to, |joint| _ = joint.set_local_anchor2(joint.local_anchor2() * 1.02))
    }),
    ("start a motor", |to| {
        edit_joint(to, |joint| _ = joint.set_motor_position(JointAxis::AngX, 0.3, 200.0, 20.0))
    }),
    ("limit", |to| edit_joint(to, |joint| _ = joint.set_limits(JointAxis::AngX, [-0.9, 0.9]))),
    ("drop its anchor", |to| {
        to.insert_on(
            to.prop.anchor,
            (RigidBody::Dynamic, AdditionalMassProperties::Mass(1.0), Velocity::zero()),
        )
    }),
];

pub const INTERLUDES: [Interlude; 2] = [
    ("pause", |world, on| {
        let mut configurations = world.query::<&mut RapierConfiguration>();
        configurations
            .iter_mut(world)
            .for_each(|mut configuration| configuration.physics_pipeline_active = !on);
    }),
    ("slow motion", |world, on| {
        let (TimestepMode::Fixed { dt: pace, .. }
        | TimestepMode::Variable { time_scale: pace, .. }
        | TimestepMode::Interpolated { time_scale: pace, .. }) = &mut *world.resource_mut();
        *pace *= if on { 0.5 } else { 2.0 };
    }),
];

#[derive(Resource)]
struct LampModel(Surrogate);

fn lamp_model() -> Model {
    let setup = |app: &mut App| _ = app.add_rapier_surrogate::<Crane>();
    let script = |game: &mut Game| parts::kick(game, 3, Vec2::X * 120.0);
    let mut game = Game::new(Scene { count: 40, setup, script, ..scenes::LAMPS }, Role::Plain);
    for prop in game.props.clone() {
        game.world().spawn((Crane::of_hinges(prop.bodies.len()), Bodies::new(prop.bodies), Record));
    }
    game.run(600);
    Edmd::new(5).fit(&game.world().resource_mut::<Recorder<Crane>>().take().unwrap()).unwrap()
}

#[test]
fn rigs_end_as_they_would_without_the_plugin() {
    let model = lamp_model();
    let mark = |world: &mut World, prop: &Prop, mode: WhileSwapped, _| {
        if !world.contains_resource::<LampModel>() {
            let handle = world.resource_mut::<Assets<KoopmanModel>>().add(model.clone());
            world.insert_resource(LampModel(Surrogate(handle)));
        }
        let surrogate = world.resource::<LampModel>().0.clone();
        world
            .spawn((Crane::of_hinges(prop.bodies.len()), Bodies::new(prop.bodies.clone()), surrogate, mode))
            .id()
    };
    let setup = |app: &mut App| twin::setup(app.add_rapier_surrogate::<Crane>());
    let unmark = |mark: &mut EntityWorldMut| _ = mark.remove::<Bodies>();
    twin::run(&Spelling {
        setup,
        mark: &mark,
        unmark,
        builds: 1,
        steppings: &[Stepping::Fixed { substeps: 1 }],
        // It is stepped before Rapier's sets begin.
        writes_within_step: false,
    });
}
