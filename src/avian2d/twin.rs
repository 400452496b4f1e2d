//! A blueprint in a private world that Avian's own schedule steps.

use std::cell::RefCell;
use std::time::Duration;

use avian2d::dynamics::integrator::VelocityIntegrationData;
use avian2d::prelude::*;
use bevy::prelude::*;
use bevy::tasks::{AsyncComputeTaskPool, ComputeTaskPool, TaskPool};

use super::convert::{components_of, rotation_of, set_solver, state_of};
use super::joints;
use crate::mechanism::blueprint::{Blueprint, Body, Mobility, Shape};
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::mechanism::twin::Twin;

/// A body that is this far off or this fast has flown off, which Avian's trees and its debug checks do not take.
const FLOWN_OFF: f32 = 1e9;

thread_local! {
    /// Emptied worlds. Setting Avian up takes as long as hundreds of steps, and a bake makes many twins.
    static SPARE: RefCell<Vec<World>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct AvianTwin {
    world: World,
    step: f32,
    mobility: Mobility,
    anchor: Entity,
    bodies: Vec<Entity>,
    joints: Vec<Entity>,
}

/// Only what a step needs: poses and masses are set directly, and nothing sleeps.
fn empty_world() -> World {
    ComputeTaskPool::get_or_init(TaskPool::new);
    AsyncComputeTaskPool::get_or_init(TaskPool::new);
    let plugins = (PhysicsPlugins::default().build())
        .disable::<MassPropertyPlugin>()
        .disable::<PhysicsInterpolationPlugin>()
        .disable::<IslandSleepingPlugin>()
        .disable::<IslandPlugin>()
        .disable::<ForcePlugin>()
        .disable::<CcdPlugin>();
    let mut app = App::new();
    app.init_resource::<Time>().add_plugins(plugins);
    app.insert_resource(ColliderTreeOptimization { use_async_tasks: false, ..default() });
    app.finish();
    app.cleanup();
    std::mem::take(app.world_mut())
}

impl AvianTwin {
    pub fn new(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Self {
        let mut world = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(empty_world);
        set_solver(&mut world, &blueprint.solver);
        world.insert_resource(Gravity(blueprint.gravity));
        let kind = if blueprint.anchor == Mobility::Fixed { RigidBody::Static } else { RigidBody::Kinematic };
        let anchor = world.spawn((kind, components_of(&BodyState { pose: frame, ..default() }))).id();
        let spawn = |(body, state)| spawn_body(&mut world, body, state);
        let bodies: Vec<Entity> = blueprint.bodies.iter().zip(states).map(spawn).collect();
        let spawn = |joint: &crate::mechanism::blueprint::Joint| {
            joints::spawn(
                &mut world,
                joint,
                joint.ends.map(|end| end.holder.body().map_or(anchor, |body| bodies[body])),
            )
        };
        let joints = blueprint.joints_by_rank().into_iter().filter_map(spawn).collect();
        world.flush();
        Self { world, step, mobility: blueprint.anchor, anchor, bodies, joints }
    }

    fn set<T: Component<Mutability = bevy::ecs::component::Mutable>>(&mut self, entity: Entity, value: T) {
        if let Some(mut component) = self.world.get_mut(entity) {
            *component = value;
        }
    }

    fn set_velocity(&mut self, entity: Entity, state: &BodyState) {
        self.set(entity, LinearVelocity(state.linear));
        self.set(entity, AngularVelocity(state.angular));
    }

    fn state(&self, entity: Entity) -> BodyState {
        state_of(self.world.entity(entity)).unwrap_or_default()
    }

    fn is_whole(&self) -> bool {
        let is_near = |state: BodyState| {
            state.pose.position.length() + state.speed(1.0) + state.pose.turn.half().length() < FLOWN_OFF
        };
        self.bodies.iter().all(|&body| is_near(self.state(body)))
    }
}

impl Twin for AvianTwin {
    fn read(&self, states: &mut Vec<BodyState>) {
        states.clear();
        states.extend(self.bodies.iter().map(|&body| self.state(body)));
    }

    fn position_substeps(&self) -> Option<u32> {
        Some(self.world.resource::<SubstepCount>().0.max(1))
    }

    fn set_velocities(&mut self, states: &[BodyState]) {
        states.iter().enumerate().for_each(|(body, state)| self.set_velocity(self.bodies[body], state));
    }

    fn step(&mut self, frame: Pose, forces: &[Force]) {
        if !self.is_whole() {
            return;
        }
        match self.mobility {
            Mobility::Fixed => {}
            Mobility::ByPosition => {
                self.set(self.anchor, Position(frame.position));
                self.set(self.anchor, rotation_of(frame.turn));
            }
            Mobility::ByVelocity => self.set_velocity(
                self.anchor,
                &BodyState::between(self.state(self.anchor).pose, frame, self.step),
            ),
        }
        for (&body, force) in self.bodies.iter().zip(forces).filter(|(_, force)| **force != Force::default())
        {
            let mut body = self.world.entity_mut(body);
            if let Ok((mut pushes, mass, inertia)) = body.get_components_mut::<(
                &mut VelocityIntegrationData,
                &ComputedMass,
                &ComputedAngularInertia,
            )>() {
                pushes.apply_linear_acceleration(mass.inverse() * force.linear);
                pushes.apply_angular_acceleration(inertia.inverse() * force.torque);
            }
        }
        let world = &mut self.world;
        let step = Duration::from_secs_f32(self.step);
        let substeps = world.resource::<SubstepCount>().0.max(1);
        world.resource_mut::<Time<Physics>>().advance_by(step);
        world.resource_mut::<Time<Substeps>>().advance_by(step.div_f64(substeps.into()));
        *world.resource_mut::<Time>() = world.resource::<Time<Physics>>().as_generic();
        world.run_schedule(PhysicsSchedule);
    }
}

impl Drop for AvianTwin {
    fn drop(&mut self) {
        if std::thread::panicking() || !self.is_whole() {
            return;
        }
        for &entity in self.joints.iter().chain(&self.bodies).chain([&self.anchor]) {
            self.world.despawn(entity);
        }
        self.world.clear_trackers();
        SPARE.with_borrow_mut(|spare| spare.push(std::mem::take(&mut self.world)));
    }
}

fn spawn_body(world: &mut World, body: &Body, state: &BodyState) -> Entity {
    let locks = [LockedAxes::lock_translation_x, LockedAxes::lock_translation_y, LockedAxes::lock_rotation];
    let locks = locks
        .into_iter()
        .zip(body.locked)
        .fold(LockedAxes::new(), |all, (lock, on)| if on { lock(all) } else { all });
    let mut entity = world.spawn((
        (RigidBody::Dynamic, components_of(state), locks, Dominance(body.dominance)),
        (
            ComputedMass::new(body.mass),
            ComputedAngularInertia::new(body.inertia),
            ComputedCenterOfMass(body.center_of_mass),
        ),
        (
            LinearDamping(body.linear_damping),
            AngularDamping(body.angular_damping),
            GravityScale(body.gravity_scale),
        ),
    ));
    // One collider a body, with the surface and the layers of its first shape.
    let mut colliders: Vec<Collider> = body.shapes.iter().filter_map(collider).collect();
    if let (Some(Shape { friction, restitution, filter, .. }), false) =
        (body.shapes.first(), colliders.is_empty())
    {
        let whole = match colliders.len() {
            1 => colliders.remove(0),
            _ => Collider::compound(colliders.into_iter().map(|part| (Vec2::ZERO, 0.0, part)).collect()),
        };
        entity.insert((
            whole,
            Friction::new(*friction).with_combine_rule(combine_rule(filter[2])),
            Restitution::new(*restitution).with_combine_rule(combine_rule(filter[3])),
            CollisionLayers::from_bits(filter[0], filter[1]),
        ));
    }
    entity.id()
}

fn combine_rule(number: u32) -> CoefficientCombine {
    use CoefficientCombine::{Average, GeometricMean, Max, Min, Multiply};
    [GeometricMean, Min, Multiply, Max].into_iter().find(|&rule| rule as u32 == number).unwrap_or(Average)
}

fn collider(shape: &Shape) -> Option<Collider> {
    match shape.points[..] {
        [point] => Some(Collider::capsule_endpoints(shape.border, point, point)),
        [first, second] => Some(Collider::capsule_endpoints(shape.border, first, second)),
        _ => Collider::convex_hull(shape.points.clone()),
    }
}
