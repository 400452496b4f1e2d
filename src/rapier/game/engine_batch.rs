//! Places, drives and reads the copies of a game's mechanism, through their components as the game would.

use std::sync::Arc;

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::headless::{GameCode, HeadlessApp};
use crate::mechanism::engine_batch::EngineBatch;
use crate::mechanism::plane::Force;
use crate::mechanism::tree::Tree;
use crate::rapier::convert::state_of;
use crate::rapier::layout::{Body, Layout};

pub(super) struct GameBatch {
    code: Arc<GameCode>,
    layout: Arc<Layout>,
    seconds: f32,
    apps: Vec<HeadlessApp>,
    copies: Vec<Replica>,
}

struct Replica {
    app: usize,
    bodies: Vec<Entity>,
}

impl GameBatch {
    /// Each app comes with the bodies of its copies.
    pub fn new(
        code: Arc<GameCode>,
        layout: Arc<Layout>,
        seconds: f32,
        apps: impl Iterator<Item = (HeadlessApp, Vec<Vec<Entity>>)>,
    ) -> Self {
        let mut engine = Self { code, layout, seconds, apps: Vec::new(), copies: Vec::new() };
        for (index, (app, copies)) in apps.enumerate() {
            engine.apps.push(app);
            engine.copies.extend(copies.into_iter().map(|bodies| Replica { app: index, bodies }));
        }
        engine
    }

    /// NaN if the game has despawned it, or Rapier has given up on it.
    fn body(&self, copy: usize, body: usize) -> Body {
        let Replica { app, bodies } = &self.copies[copy];
        let app = &self.apps[*app];
        let raw = app.sets_of(bodies[body]).and_then(|sets| sets.body(&app.world, bodies[body]));
        let lost = Body { position: Vec2::NAN, velocity: Vec2::NAN, spin: f32::NAN, ..default() };
        raw.filter(|(_, raw)| raw.is_enabled()).map_or(lost, |(_, raw)| Body::of_state(state_of(raw)))
    }

    /// As changes of velocity, since the game's systems write the forces.
    fn push(&mut self, copy: usize, pushes: &[f32]) {
        let Layout { tree, seats, .. } = &*self.layout;
        let mut forces = vec![Force::default(); seats.len()];
        tree.push_all(&mut forces, pushes, |limb| {
            self.layout.stance(limb, self.body(copy, seats[limb].body)).turn
        });
        let Replica { app, bodies } = &self.copies[copy];
        for ((limb, seat), force) in tree.limbs.iter().zip(seats).zip(forces) {
            let Some(mut velocity) = self.apps[*app].world.get_mut::<Velocity>(bodies[seat.body]) else {
                continue;
            };
            let is_on_rail = limb.parent.is_none() && limb.angle_coordinate().is_none();
            velocity.linear += force.linear * self.seconds / limb.mass;
            velocity.angular += if is_on_rail || limb.inertia == 0.0 {
                0.0
            } else {
                force.torque * self.seconds / limb.inertia
            };
        }
    }
}

fn place(world: &mut World, entity: Entity, body: Body) -> Option<()> {
    let parent =
        world.get::<ChildOf>(entity).and_then(|parent| world.get::<GlobalTransform>(parent.parent()));
    let parent = parent.copied().unwrap_or_default();
    let context = world.get::<RapierContextEntityLink>(entity)?.0;
    let handle = world.get::<RapierRigidBodyHandle>(entity)?.0;
    world.get_mut::<RapierRigidBodySet>(context)?.bodies.get_mut(handle)?.set_enabled(true);
    let mut entity = world.get_entity_mut(entity).ok()?;
    let (mut local, mut global, mut velocity) =
        entity.get_components_mut::<(&mut Transform, &mut GlobalTransform, &mut Velocity)>().ok()?;
    let pose = Transform::from_translation(body.position.extend(0.0))
        .with_rotation(Quat::from_rotation_z(body.rotation.as_radians()));
    *local = GlobalTransform::from(pose).reparented_to(&parent).with_scale(local.scale);
    // Rapier sees a teleport only here, and its own propagation misses children.
    *global = parent * *local;
    *velocity = Velocity { linear: body.velocity, angular: body.spin };
    Some(())
}

impl EngineBatch for GameBatch {
    fn place(&mut self, copy: usize, _: &Tree, state: &[f32]) {
        let Replica { app, bodies } = &self.copies[copy];
        for (&entity, body) in bodies.iter().zip(self.layout.bodies(state)) {
            place(&mut self.apps[*app].world, entity, body);
        }
    }

    fn drive(&mut self, copy: usize, inputs: &[f32], pushes: &[f32]) {
        if !pushes.is_empty() {
            self.push(copy, pushes);
        }
        let Replica { app, bodies } = &self.copies[copy];
        let world = &mut self.apps[*app].world;
        if bodies.iter().all(|&body| world.get_entity(body).is_ok()) {
            (self.code.act)(world, bodies, &inputs[..self.layout.tree.drives.len()]);
        }
    }

    fn step(&mut self) {
        self.apps.iter_mut().for_each(HeadlessApp::update);
    }

    fn read(&self, copy: usize, state: &mut [f32]) {
        self.layout.read_state(|body| self.body(copy, body), state);
    }
}
