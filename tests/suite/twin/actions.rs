//! Everything that a game can do to a prop, drawn at random.

use std::sync::Arc;

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::game::parts::{Prop, at, body, hinge};

/// What an action is done to, in one of the games.
pub struct Target<'w> {
    pub world: &'w mut World,
    pub cell: usize,
    pub prop: Prop,
    /// The entity that has the prop's status.
    pub mark: Entity,
    pub body: Entity,
    /// Where that body is in the game with the plugin, so that all games put things in one place.
    pub spot: Vec2,
    /// Between −1 and 1.
    pub amount: Vec2,
}

/// Something that was spawned beside a prop, and goes with it.
#[derive(Component, Clone, Copy)]
pub struct Extra {
    pub cell: usize,
    /// Counts up, so that all games list their extras in one order.
    pub number: usize,
}

#[derive(Resource, Default)]
struct Spawned(usize);

/// Moves a character controller, or a kinematic body, by this much on each tick.
#[derive(Component)]
pub struct Walks(pub Vec2);

pub fn walk(mut walkers: Query<(&Walks, &mut Transform, Option<&mut KinematicCharacterController>)>) {
    for (walks, mut pose, controller) in &mut walkers {
        match controller {
            Some(mut controller) => controller.translation = Some(walks.0),
            None => pose.translation += walks.0.extend(0.0),
        }
    }
}

impl Target<'_> {
    fn insert_on(&mut self, entity: Entity, bundle: impl Bundle) {
        _ = self.world.get_entity_mut(entity).map(|mut entity| _ = entity.insert(bundle));
    }

    fn insert(&mut self, bundle: impl Bundle) {
        self.insert_on(self.body, bundle);
    }

    fn remove<B: Bundle>(&mut self) {
        _ = self.world.get_entity_mut(self.body).map(|mut entity| _ = entity.remove::<B>());
    }

    fn toggle<T: Component>(&mut self, component: T) {
        if self.world.get::<T>(self.body).is_some() { self.remove::<T>() } else { self.insert(component) }
    }

    fn edit_on<T: Component<Mutability = bevy::ecs::component::Mutable>>(
        &mut self,
        entity: Entity,
        edit: impl FnOnce(&mut T, Vec2),
    ) {
        _ = self.world.get_mut::<T>(entity).map(|mut component| edit(&mut component, self.amount));
    }

    fn edit<T: Component<Mutability = bevy::ecs::component::Mutable>>(
        &mut self,
        edit: impl FnOnce(&mut T, Vec2),
    ) {
        self.edit_on(self.body, edit);
    }

    fn edit_joint(&mut self, edit: impl FnOnce(&mut GenericJoint, Vec2)) {
        self.edit(|joint: &mut ImpulseJoint, amount| edit(joint.data.as_mut(), amount));
    }

    fn spawn(&mut self, bundle: impl Bundle) -> Entity {
        let mut spawned = self.world.get_resource_or_init::<Spawned>();
        spawned.0 += 1;
        let extra = Extra { cell: self.cell, number: spawned.0 };
        self.world.spawn((bundle, extra)).id()
    }

    fn attach(&mut self, bundle: impl Bundle) {
        if self.world.get_entity(self.body).is_ok() {
            let child = self.spawn(bundle);
            self.world.entity_mut(self.body).add_child(child);
        }
    }

    fn child(&self) -> Entity {
        self.world
            .get::<Children>(self.body)
            .and_then(|children| children.first().copied())
            .unwrap_or(self.body)
    }

    /// A place to one side of the body, and the way back to it.
    fn beside(&self, distance: f32) -> (Transform, Vec2) {
        let side = Vec2::X * self.amount.x.signum();
        (at(self.spot + side * distance, 0.0), -side)
    }
}

pub type Action = (&'static str, fn(&mut Target));

/// These leave the prop as it was built.
pub const PASSING: &[Action] = &[
    ("kick", |to| to.edit(|push: &mut ExternalImpulse, amount| push.impulse = 120.0 * amount)),
    ("twist", |to| to.insert(ExternalImpulse { torque_impulse: 1_500.0 * to.amount.x, ..default() })),
    ("speed up", |to| to.edit(|velocity: &mut Velocity, amount| velocity.linear += 100.0 * amount)),
    ("stop", |to| to.insert(Velocity::zero())),
    ("nudge", |to| to.edit(|pose: &mut Transform, amount| pose.translation += amount.extend(0.0))),
    ("sort by depth", |to| to.edit(|pose: &mut Transform, amount| pose.translation.z = amount.x)),
    ("write the same damping", |to| to.edit(|_: &mut Damping, _| {})),
    ("write the same joint", |to| to.edit_joint(|_, _| {})),
    ("write the same collider", |to| to.edit(|_: &mut Collider, _| {})),
    ("push", |to| to.insert(ExternalForce { force: Vec2::X * 300.0 * to.amount.x, torque: 0.0 })),
    ("stop pushing", |to| to.edit(|push: &mut ExternalForce, _| *push = default())),
    ("add a sprite", |to| to.attach(Transform::default())),
    ("wake", |to| _ = to.world.get_entity_mut(to.mark).map(bevy_koopman::rapier::wake)),
    ("choose a backend", |to| {
        to.edit_on(to.mark, |backend, amount| {
            *backend = if amount.x > 0.5 { Backend::Physics } else { Backend::Surrogate }
        })
    }),
    ("sense it", |to| {
        _ = to.spawn((Collider::ball(40.0), Sensor, ActiveEvents::COLLISION_EVENTS, at(to.spot, 0.0)))
    }),
    ("build a wall", |to| _ = to.spawn((Collider::cuboid(4.0, 8.0), to.beside(30.0 + 10.0 * to.amount.y).0))),
];

/// These touch it with what moves, which a `Posed` prop does not feel.
pub const TOUCHING: &[Action] = &[
    ("throw a ball", |to| {
        let (start, towards) = to.beside(70.0);
        let ball = to.spawn(body(Collider::ball(6.0), 0.5, 0.0, start));
        to.insert_on(
            ball,
            (
                GravityScale(0.0),
                Velocity::linear(towards * (350.0 + 200.0 * to.amount.y)),
                Sleeping::disabled(),
            ),
        );
    }),
    ("push with a platform", |to| {
        let (start, towards) = to.beside(40.0);
        to.spawn((RigidBody::KinematicPositionBased, Collider::ball(8.0), start, Walks(1.5 * towards)));
    }),
    ("walk into it", |to| {
        let (start, towards) = to.beside(40.0);
        let controller = KinematicCharacterController { custom_mass: Some(1.0), ..default() };
        to.spawn((
            RigidBody::KinematicPositionBased,
            Collider::ball(8.0),
            start,
            controller,
            Walks(1.5 * towards),
        ));
    }),
];

/// These make it another prop.
pub const LASTING: &[Action] = &[
    ("damp", |to| to.edit(|damping: &mut Damping, _| damping.linear_damping = 8.0)),
    ("forget damping", |to| to.remove::<Damping>()),
    ("forget a force", |to| to.remove::<ExternalForce>()),
    ("lighten", |to| to.insert(GravityScale(0.3))),
    ("lock", |to| to.insert(LockedAxes::ROTATION_LOCKED)),
    ("weigh down", |to| {
        to.edit(|mass: &mut ColliderMassProperties, _| *mass = ColliderMassProperties::Mass(4.0))
    }),
    ("add mass", |to| to.insert(AdditionalMassProperties::Mass(2.0))),
    ("reshape", |to| to.insert(Collider::ball(3.0))),
    ("scale", |to| to.edit(|pose: &mut Transform, _| pose.scale = Vec3::splat(0.7))),
    ("take its collider", |to| to.remove::<Collider>()),
    ("make a sensor", |to| to.toggle(Sensor)),
    ("disable its collider", |to| to.toggle(ColliderDisabled)),
    ("regroup", |to| to.insert(CollisionGroups::new(Group::GROUP_2, Group::GROUP_2))),
    ("regroup for the solver", |to| to.insert(SolverGroups::new(Group::GROUP_2, Group::GROUP_2))),
    ("make bouncy", |to| to.insert((Restitution::coefficient(0.7), Friction::coefficient(0.1)))),
    ("dominate", |to| to.insert((Dominance::group(3), Ccd::enabled()))),
    ("solve more", |to| to.insert(AdditionalSolverIterations(2))),
    ("freeze", |to| {
        to.edit(|kind: &mut RigidBody, _| {
            *kind = if *kind == RigidBody::Fixed { RigidBody::Dynamic } else { RigidBody::Fixed }
        })
    }),
    ("disable", |to| to.toggle(RigidBodyDisabled)),
    ("take its body", |to| to.remove::<RigidBody>()),
    ("despawn", |to| _ = to.world.try_despawn(to.body)),
    ("hang a collider on it", |to| {
        to.attach((Collider::ball(3.0), ColliderMassProperties::Mass(2.0), at(Vec2::X * 9.0, 0.0)))
    }),
    ("move its child", |to| to.edit_on(to.child(), |pose: &mut Transform, _| pose.translation.x += 2.0)),
    ("despawn its child", |to| _ = to.world.try_despawn(to.child())),
    ("give it a parent", |to| {
        let parent = to.spawn(Transform::default());
        to.insert(ChildOf(parent));
    }),
    ("cut", |to| to.remove::<ImpulseJoint>()),
    ("disable its joint", |to| to.edit_joint(|joint, _| joint.raw.set_enabled(!joint.raw.is_enabled()))),
    ("lengthen its joint", |to| {
        to.edit_joint(|joint, _| _ = joint.set_local_anchor2(joint.local_anchor2() * 1.02))
    }),
    ("start a motor", |to| {
        to.edit_joint(|joint, _| _ = joint.set_motor_position(JointAxis::AngX, 0.3, 200.0, 20.0))
    }),
    ("limit", |to| to.edit_joint(|joint, _| _ = joint.set_limits(JointAxis::AngX, [-0.9, 0.9]))),
    ("tie it to a post", |to| {
        let post = to.spawn((RigidBody::Fixed, to.beside(30.0).0));
        to.attach(ImpulseJoint::new(post, SpringJointBuilder::new(10.0, 30.0, 1.0)));
    }),
    ("tie a post to it", |to| {
        _ = to.spawn((
            RigidBody::Fixed,
            to.beside(30.0).0,
            ImpulseJoint::new(to.body, SpringJointBuilder::new(10.0, 30.0, 1.0)),
        ))
    }),
    ("hang a player on it", |to| {
        let grip = ImpulseJoint::new(to.body, hinge(Vec2::ZERO, Vec2::ZERO));
        to.spawn((body(Collider::ball(1.0), 2.0, 0.5, at(to.spot, 0.0)), grip, Sleeping::disabled()));
    }),
    ("move its anchor", |to| {
        to.edit_on(to.prop.anchor, |pose: &mut Transform, amount| pose.translation += amount.extend(0.0))
    }),
    ("turn its anchor", |to| {
        to.edit_on(to.prop.anchor, |pose: &mut Transform, amount| pose.rotate_z(0.05 * amount.x))
    }),
    ("walk its anchor", |to| {
        to.insert_on(to.prop.anchor, (RigidBody::KinematicPositionBased, Walks(to.amount * 0.8)))
    }),
    ("drop its anchor", |to| {
        to.insert_on(
            to.prop.anchor,
            (RigidBody::Dynamic, AdditionalMassProperties::Mass(1.0), Velocity::zero()),
        )
    }),
    ("despawn its anchor", |to| _ = to.world.try_despawn(to.prop.anchor)),
    ("unmark", |to| {
        _ = to.world.get_entity_mut(to.mark).map(|mut mark| _ = mark.remove::<(Approximate, Bodies)>())
    }),
];

/// Whether the game lets `PhysicsSet::StepSimulation` run.
#[derive(Resource, Default)]
pub struct Paused(pub bool);

pub type WorldAction = (&'static str, Arc<dyn Fn(&mut World) + Send + Sync>);

fn configure(world: &mut World, edit: impl Fn(&mut RapierConfiguration)) {
    world
        .query::<&mut RapierConfiguration>()
        .iter_mut(world)
        .for_each(|mut configuration| edit(&mut configuration));
}

/// Something that is done to the whole game, and what undoes it.
pub fn interlude(random: &mut Random) -> [WorldAction; 2] {
    let pair = |name, act: fn(&mut World, bool)| {
        [true, false].map(|on| (name, Arc::new(move |world: &mut World| act(world, on)) as _))
    };
    match random.below(4) {
        0 => pair("pause", |world, on| {
            configure(world, |configuration| configuration.physics_pipeline_active = !on)
        }),
        1 => pair("pause by a condition", |world, on| world.resource_mut::<Paused>().0 = on),
        2 => pair("tilt gravity", |world, on| {
            configure(world, |configuration| configuration.gravity.x = if on { 300.0 } else { 0.0 })
        }),
        _ => pair("slow motion", |world, on| {
            let factor = if on { 0.5 } else { 2.0 };
            match &mut *world.resource_mut::<TimestepMode>() {
                TimestepMode::Fixed { dt, .. } => *dt *= factor,
                TimestepMode::Variable { time_scale, .. } | TimestepMode::Interpolated { time_scale, .. } => {
                    *time_scale *= factor
                }
            }
        }),
    }
}
