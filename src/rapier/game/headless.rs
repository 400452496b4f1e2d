//! One headless app with a game's plugin, whose every update is one step of Rapier.

use std::cell::RefCell;
use std::time::Duration;

use bevy::app::Main;
use bevy::ecs::error::{ErrorContext, FallbackErrorHandler};
use bevy::ecs::schedule::SingleThreadedExecutor;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::dynamics::RigidBodyHandle;

use crate::base::{Error, Result};
use crate::mechanism::engine_batch::Pace;
use crate::rapier::convert::{ContextSets, entity_of, substeps_of};

/// What a game hands over.
pub(crate) struct GameCode {
    pub plugin: Box<dyn Fn(&mut App) + Send + Sync>,
    pub spawn: Box<dyn Fn(&mut Commands) -> Vec<Entity> + Send + Sync>,
    pub act: Box<dyn Fn(&mut World, &[Entity], &[f32]) + Send + Sync>,
}

thread_local! {
    /// The first failure of a game's systems. Bevy's handler is a plain function, and by default panics.
    static FAILURE: RefCell<Option<String>> = const { RefCell::new(None) };
}

fn note_failure(error: BevyError, context: ErrorContext) {
    FAILURE.with_borrow_mut(|failure| {
        failure.get_or_insert_with(|| {
            let cause = error.to_string().lines().next().unwrap_or_default().to_owned();
            let message = format!("a {} of the game failed in a headless app: {cause}", context.kind());
            error!("{message}");
            message
        });
    });
}

/// An `App` cannot go to another thread, and its world can.
pub(super) struct HeadlessApp {
    pub world: World,
}

impl HeadlessApp {
    pub fn new(code: &GameCode) -> Self {
        let mut app = App::new();
        app.add_plugins((MinimalPlugins, TransformPlugin))
            .insert_resource(FallbackErrorHandler(note_failure))
            .insert_resource(StaticTransformOptimizations::Disabled);
        (code.plugin)(&mut app);
        if !app.world().contains_resource::<Messages<CollisionEvent>>() {
            app.add_plugins(RapierPhysicsPlugin::<NoUserData>::default().in_fixed_schedule());
        }
        app.finish();
        app.cleanup();
        for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
            schedule.set_executor(SingleThreadedExecutor::new());
        }
        let mut app = Self { world: std::mem::take(app.world_mut()) };
        app.world.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::ZERO));
        app.update();
        let tick = app.world.resource::<Time<Fixed>>().timestep();
        let mode = match app.world.get_resource().copied().unwrap_or(TimestepMode::default()) {
            fixed @ TimestepMode::Fixed { .. } => fixed,
            other => TimestepMode::Fixed { dt: tick.as_secs_f32(), substeps: substeps_of(other) },
        };
        app.set_clock(tick, mode);
        app
    }

    fn set_clock(&mut self, tick: Duration, mode: TimestepMode) {
        self.world.insert_resource(mode);
        self.world.insert_resource(Time::<Fixed>::from_duration(tick));
        self.world.insert_resource(Time::<Virtual>::from_max_delta(tick));
        self.world.insert_resource(TimeUpdateStrategy::ManualDuration(tick));
    }

    pub fn update(&mut self) {
        self.world.run_schedule(Main);
        self.world.clear_trackers();
    }

    pub fn take_error(&self) -> Result<()> {
        FAILURE.take().map_or(Ok(()), |message| Err(Error::Invalid(message)))
    }

    /// The game's own.
    pub fn pace(&mut self) -> Pace {
        let mode = *self.world.resource::<TimestepMode>();
        let mut simulations = self.world.query::<&RapierContextSimulation>();
        let solver =
            simulations.iter(&self.world).next().map_or_else(default, |own| own.integration_parameters);
        Pace {
            seconds: if let TimestepMode::Fixed { dt, .. } = mode { dt } else { 0.0 },
            steps: substeps_of(mode),
            substeps: solver.num_solver_iterations,
            passes: solver.num_internal_pgs_iterations,
        }
    }

    pub fn set_pace(&mut self, pace: Pace) {
        let mode = TimestepMode::Fixed { dt: pace.seconds, substeps: pace.steps };
        self.set_clock(Duration::from_secs_f32(pace.seconds), mode);
        for mut simulation in self.world.query::<&mut RapierContextSimulation>().iter_mut(&mut self.world) {
            simulation.integration_parameters.num_solver_iterations = pace.substeps;
            simulation.integration_parameters.num_internal_pgs_iterations = pace.passes;
        }
    }

    /// Returns each copy's bodies, which Rapier now knows and has not moved.
    pub fn spawn(&mut self, code: &GameCode, copies: usize) -> Vec<Vec<Entity>> {
        let bodies: Vec<Vec<Entity>> =
            (0..copies).map(|_| (code.spawn)(&mut self.world.commands())).collect();
        self.world.flush();
        for &body in bodies.iter().flatten() {
            if let Ok(mut body) = self.world.get_entity_mut(body) {
                // Whether a body sleeps is no part of the state.
                body.insert(Sleeping::disabled()).insert_if_new((Transform::default(), Velocity::zero()));
            }
        }
        for is_active in [false, true] {
            for mut configuration in self.world.query::<&mut RapierConfiguration>().iter_mut(&mut self.world)
            {
                configuration.physics_pipeline_active = is_active;
            }
            if !is_active {
                self.update();
            }
        }
        bodies
    }

    pub fn sets_of(&self, body: Entity) -> Option<ContextSets<'_>> {
        ContextSets::of(&self.world, self.world.get::<RapierContextEntityLink>(body)?.0)
    }

    /// Whether these bodies could meet each other, or anything else in the world.
    pub fn may_touch(&self, bodies: &[Entity]) -> bool {
        let Some(sets) = bodies.first().and_then(|&body| self.sets_of(body)) else { return false };
        let colliders = || sets.colliders.iter().map(|(_, collider)| collider);
        let is_ours = |parent: Option<RigidBodyHandle>| {
            parent.is_some_and(|parent| bodies.contains(&entity_of(sets.bodies[parent].user_data)))
        };
        colliders().any(|own| {
            !is_ours(own.parent())
                || colliders()
                    .any(|other| sets.collide(own, own.solver_groups(), other, other.solver_groups()))
        })
    }

    /// Takes a body's colliders out of Rapier and leaves it their mass, so that copies can stand in one place.
    pub fn make_untouchable(&mut self, body: Entity) {
        let Some(sets) = self.sets_of(body) else { return };
        let Some(mut raw) = sets.body(&self.world, body).map(|(_, raw)| raw.clone()) else { return };
        raw.recompute_mass_properties_from_colliders(sets.colliders);
        let mass = MassProperties::from_rapier(raw.mass_properties().local_mprops);
        let colliders: Vec<Entity> =
            raw.colliders().iter().map(|&collider| entity_of(sets.colliders[collider].user_data)).collect();
        self.world.entity_mut(body).insert(AdditionalMassProperties::MassProperties(mass));
        self.world.try_insert_batch(colliders.into_iter().map(|collider| (collider, ColliderDisabled))).ok();
    }
}
