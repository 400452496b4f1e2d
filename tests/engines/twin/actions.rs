//! Everything that a game can do to a prop, drawn at random. Each engine adds what only it has.

use bevy::platform::collections::HashMap;
use bevy::prelude::*;
use bevy_koopman::prelude::*;

use crate::copies::save_and_load;
use crate::engine::{self, FIXED, MOVED_BY_POSITION, Push, ball, cuboid, moving, pushing, sleepless};
use crate::game::parts::{HINGE, Joint, Prop, at, body, join};
use crate::twin_engine::prelude::*;
use crate::twin_engine::{self, velocity_of};

/// What an action is done to, in one of the games.
pub struct Target<'w> {
    pub world: &'w mut World,
    pub cell: usize,
    pub prop: Prop,
    /// The entity that has the prop's status.
    pub mark: Entity,
    pub unmark: fn(&mut EntityWorldMut),
    pub body: Entity,
    /// Where that body is in the game with the plugin, so that all games put things in one place.
    pub spot: Vec2,
    /// Between −1 and 1.
    pub amount: Vec2,
}

/// What was spawned beside each cell's prop and goes with it, oldest first.
#[derive(Resource, Default)]
pub struct Extras(pub HashMap<usize, Vec<Entity>>);

/// Moves a kinematic body by this much on each tick.
#[derive(Component)]
pub struct Walks(pub Vec2);

pub fn walk(mut walkers: Query<(&Walks, &mut Transform)>) {
    walkers.iter_mut().for_each(|(walks, mut pose)| pose.translation += walks.0.extend(0.0));
}

impl Target<'_> {
    pub fn insert_on(&mut self, entity: Entity, bundle: impl Bundle) {
        _ = self.world.get_entity_mut(entity).map(|mut entity| _ = entity.insert(bundle));
    }

    pub fn insert(&mut self, bundle: impl Bundle) {
        self.insert_on(self.body, bundle);
    }

    pub fn remove<B: Bundle>(&mut self) {
        _ = self.world.get_entity_mut(self.body).map(|mut entity| _ = entity.remove::<B>());
    }

    pub fn toggle<T: Component>(&mut self, component: T) {
        if self.world.get::<T>(self.body).is_some() { self.remove::<T>() } else { self.insert(component) }
    }

    pub fn edit_on<T: Component<Mutability = bevy::ecs::component::Mutable>>(
        &mut self,
        entity: Entity,
        edit: impl FnOnce(&mut T, Vec2),
    ) {
        _ = self.world.get_mut::<T>(entity).map(|mut component| edit(&mut component, self.amount));
    }

    pub fn edit<T: Component<Mutability = bevy::ecs::component::Mutable>>(
        &mut self,
        edit: impl FnOnce(&mut T, Vec2),
    ) {
        self.edit_on(self.body, edit);
    }

    pub fn spawn(&mut self, bundle: impl Bundle) -> Entity {
        let entity = self.world.spawn(bundle).id();
        self.world.resource_mut::<Extras>().0.entry(self.cell).or_default().push(entity);
        entity
    }

    fn attach(&mut self, bundle: impl Bundle) {
        if self.world.get_entity(self.body).is_ok() {
            let child = self.spawn(bundle);
            self.world.entity_mut(self.body).add_child(child);
        }
    }

    /// Joins the body, if it is still one, to something new.
    fn join_to(&mut self, other: impl Bundle, joint: Joint, is_parent: bool) {
        // Avian panics on a joint between two bodies that it does not move.
        if self.world.get(self.body) == Some(&RigidBody::Dynamic)
            && self.world.get::<RigidBodyDisabled>(self.body).is_none()
        {
            let ends = [self.body, self.spawn(other)].map(|end| (end, Vec2::ZERO));
            join(self.world, ends[usize::from(!is_parent)], ends[usize::from(is_parent)], joint);
        }
    }

    /// The copy is put out of the way, where it falls. It meets nothing, since Avian may not move a body so new.
    fn copy(&mut self, copy: fn(&mut World, Entity) -> Entity) {
        if self
            .world
            .get_entity(self.body)
            .is_ok_and(|body| body.get() == Some(&RigidBody::Dynamic) && !body.contains::<ChildOf>())
        {
            let copy = copy(self.world, self.body);
            let pose = at(self.spot + Vec2::new(250.0 * self.amount.x.signum(), -200.0), 0.0);
            twin_engine::place(self.world.entity_mut(copy).insert((pose, engine::layers(1, 0))), pose);
            self.world.resource_mut::<Extras>().0.entry(self.cell).or_default().push(copy);
        }
    }

    fn child(&self) -> Entity {
        self.world
            .get::<Children>(self.body)
            .and_then(|children| children.first().copied())
            .unwrap_or(self.body)
    }

    /// A place to one side of the body, and the way back to it.
    pub fn beside(&self, distance: f32) -> (Transform, Vec2) {
        let side = Vec2::X * self.amount.x.signum();
        (at(self.spot + side * distance, 0.0), -side)
    }
}

pub type Action = (&'static str, fn(&mut Target));

const TIE: Joint = Joint::Spring { length: 10.0, stiffness: 30.0, damping: 1.0 };

pub const WRITES: [&str; 6] = ["kick", "twist", "push", "stop pushing", "speed up", "stop"];

/// These leave the prop as it was built.
pub const PASSING: &[Action] = &[
    ("kick", |to| engine::kick(to.world, to.body, 120.0 * to.amount)),
    ("speed up", |to| {
        let (linear, angular) = to.world.get_entity(to.body).map(velocity_of).unwrap_or_default();
        to.insert(moving(linear + 100.0 * to.amount, angular));
    }),
    ("stop", |to| to.insert(moving(Vec2::ZERO, 0.0))),
    ("nudge", |to| to.edit(|pose: &mut Transform, amount| pose.translation += amount.extend(0.0))),
    ("sort by depth", |to| to.edit(|pose: &mut Transform, amount| pose.translation.z = amount.x)),
    ("write the same collider", |to| to.edit(|_: &mut Collider, _| {})),
    ("push", |to| to.insert(pushing(Vec2::X * 300.0 * to.amount.x))),
    ("stop pushing", |to| to.edit(|push: &mut Push, _| *push = default())),
    ("clone", |to| to.copy(twin_engine::clone_body)),
    ("save and load", |to| to.copy(save_and_load)),
    ("add a sprite", |to| to.attach(Transform::default())),
    ("choose a backend", |to| {
        to.edit_on(to.mark, |backend, amount| {
            *backend = if amount.x > 0.5 { Backend::Physics } else { Backend::Surrogate }
        })
    }),
    ("build a wall", |to| _ = to.spawn((FIXED, cuboid(4.0, 8.0), to.beside(30.0 + 10.0 * to.amount.y).0))),
];

/// These touch it with what moves, which a `Posed` prop does not feel.
pub const TOUCHING: &[Action] = &[("throw a ball", |to| {
    let (start, towards) = to.beside(70.0);
    let ball = to.spawn(body(ball(6.0), 0.5, 0.0, start));
    to.insert_on(
        ball,
        (GravityScale(0.0), moving(towards * (350.0 + 200.0 * to.amount.y), 0.0), sleepless()),
    );
})];

/// These make it another prop.
pub const LASTING: &[Action] = &[
    ("forget a force", |to| to.remove::<Push>()),
    ("lighten", |to| to.insert(GravityScale(0.3))),
    // Without its spin, or Avian would keep for good whatever its solver's jittering last gave it.
    ("lock", |to| {
        let (linear, _) = to.world.get_entity(to.body).map(velocity_of).unwrap_or_default();
        to.insert((LockedAxes::ROTATION_LOCKED, moving(linear, 0.0)));
    }),
    // Avian's solver blows up on a lamp's long arm with the inertia of a ball.
    ("reshape", |to| to.insert(if to.prop.bodies.len() == 2 { cuboid(3.0, 30.0) } else { ball(6.0) })),
    ("scale", |to| to.edit(|pose: &mut Transform, _| pose.scale = Vec3::splat(0.7))),
    ("mirror", |to| to.edit(|pose: &mut Transform, _| pose.scale.x *= -1.0)),
    ("teleport", |to| {
        for entity in to.prop.bodies.clone().into_iter().chain([to.prop.anchor]) {
            to.edit_on(entity, |pose: &mut Transform, amount| {
                pose.translation.y += 150.0 * amount.y.signum()
            });
        }
    }),
    ("take its collider", |to| to.remove::<Collider>()),
    ("freeze", |to| {
        to.insert(if to.world.get(to.body) == Some(&FIXED) { RigidBody::Dynamic } else { FIXED })
    }),
    ("disable", |to| to.toggle(RigidBodyDisabled)),
    ("despawn", |to| engine::despawn(to.world, to.body)),
    ("hang a collider on it", |to| to.attach((engine::weighing(ball(3.0), 2.0), at(Vec2::X * 9.0, 0.0)))),
    ("move its child", |to| to.edit_on(to.child(), |pose: &mut Transform, _| pose.translation.x += 2.0)),
    ("despawn its child", |to| engine::despawn(to.world, to.child())),
    ("give it a parent", |to| {
        let parent = to.spawn(Transform::default());
        to.insert(ChildOf(parent));
    }),
    ("tie it to a post", |to| to.join_to((FIXED, to.beside(30.0).0), TIE, false)),
    ("tie a post to it", |to| to.join_to((FIXED, to.beside(30.0).0), TIE, true)),
    ("hang a player on it", |to| {
        to.join_to((body(ball(1.0), 2.0, 0.5, at(to.spot, 0.0)), sleepless()), HINGE, true)
    }),
    ("move its anchor", |to| {
        to.edit_on(to.prop.anchor, |pose: &mut Transform, amount| pose.translation += amount.extend(0.0))
    }),
    ("turn its anchor", |to| {
        to.edit_on(to.prop.anchor, |pose: &mut Transform, amount| pose.rotate_z(0.05 * amount.x))
    }),
    ("walk its anchor", |to| to.insert_on(to.prop.anchor, (MOVED_BY_POSITION, Walks(to.amount * 0.8)))),
    ("despawn its anchor", |to| engine::despawn(to.world, to.prop.anchor)),
    ("unmark", |to| to.world.get_entity_mut(to.mark).iter_mut().for_each(to.unmark)),
];

/// Whether the game lets the engine's step run.
#[derive(Resource, Default)]
pub struct Paused(pub bool);

/// Something that is done to the whole game, and later undone.
pub type Interlude = (&'static str, fn(&mut World, bool));

pub const INTERLUDES: [Interlude; 2] = [
    ("pause by a condition", |world, on| world.resource_mut::<Paused>().0 = on),
    ("tilt gravity", |world, on| engine::set_gravity(world, Vec2::new(if on { 300.0 } else { 0.0 }, -981.0))),
];
