use bevy::ecs::schedule::{InternedScheduleLabel, ScheduleLabel};
use bevy::prelude::*;

use super::backend::{Backend, NoFallback, OnPhysics, OnSurrogate, Reason};
use super::binding::{EngineClock, Models, Surrogate};
use super::dynamics::Dynamics;
use super::learn::{Learn, Learner, learn};
use super::recorder::{Record, Recorder, after_step, before_step};
use super::shadow::{self, Shadow};
use super::slot::Slot;
use super::status::SurrogateStatus;
use super::{asset, stepping, swap};

/// Sets up [`KoopmanSystems`] and the model asset.
///
/// Registering a kind adds it with its defaults, so add it yourself, and first, only to choose
/// another schedule than `FixedUpdate`.
pub struct KoopmanPlugin {
    schedule: InternedScheduleLabel,
}

impl KoopmanPlugin {
    /// Runs each step in this schedule, which must advance by the same time on every run.
    pub fn new(schedule: impl ScheduleLabel) -> Self {
        Self { schedule: schedule.intern() }
    }

    /// The schedule that an app runs its steps in, for plugins that add systems to it. Adds the
    /// default plugin if the app has none yet.
    pub fn schedule(app: &mut App) -> InternedScheduleLabel {
        if !app.is_plugin_added::<Self>() {
            app.add_plugins(Self::default());
        }
        app.world().resource::<StepSchedule>().0
    }
}

impl Default for KoopmanPlugin {
    fn default() -> Self {
        Self::new(FixedUpdate)
    }
}

/// One step, in order. All run in [`KoopmanPlugin`]'s schedule, `FixedUpdate` by default.
///
/// The surrogate steps before physics, so that an entity which it turns down is stepped by
/// physics in the same tick.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KoopmanSystems {
    /// Look at the state, or change it, before anything acts on it.
    Observe,
    /// Set each entity's action or controls. Agents choose here.
    Decide,
    /// Entities change backend, and those on the surrogate are stepped.
    Surrogate,
    /// Turn the input into forces, for entities that are [`OnPhysics`].
    Apply,
    /// Step entities that are [`OnPhysics`]. Rapier's sets are put here; put your own here too.
    Physics,
    /// Every entity has its new state. Steps are recorded, compared and rewarded.
    Record,
    /// Agents and models learn.
    Learn,
    /// Episodes that have ended start again.
    Reset,
}

/// Where an engine's adapter and the recorder hook in.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum InnerSystems {
    /// At the start of `Surrogate`: notice what the game did to the bodies.
    Notice,
    /// After `Apply`: park, wake and pose bodies.
    Prepare,
    /// Just before `Physics`.
    Snapshot,
    /// Just after `Physics`.
    ReadBack,
}

#[derive(Resource)]
pub(crate) struct StepSchedule(pub InternedScheduleLabel);

impl Plugin for KoopmanPlugin {
    fn build(&self, app: &mut App) {
        use {InnerSystems as Inner, KoopmanSystems as Step};
        let before_physics =
            (Step::Observe, Step::Decide, Step::Surrogate, Step::Apply, Inner::Prepare, Inner::Snapshot)
                .chain();
        let after_physics = (Inner::ReadBack, Step::Record, Step::Learn, Step::Reset).chain();
        app.insert_resource(StepSchedule(self.schedule))
            .configure_sets(self.schedule, (before_physics, Step::Physics, after_physics).chain())
            .configure_sets(self.schedule, Inner::Notice.in_set(Step::Surrogate))
            .add_systems(self.schedule, forget_disturbances.in_set(Step::Reset))
            .register_type::<Backend>()
            .register_type::<Learn>()
            .register_type::<NoFallback>()
            .register_type::<OnSurrogate>()
            .register_type::<Record>()
            .register_type::<Shadow>()
            .register_type::<Surrogate>()
            .register_type::<SurrogateStatus>();
        asset::register::<asset::KoopmanModel>(app);
    }

    fn finish(&self, app: &mut App) {
        // The asset plugin may have been added after this one.
        asset::register::<asset::KoopmanModel>(app);
    }
}

fn forget_disturbances(mut statuses: Query<&mut SurrogateStatus, OnPhysics>) {
    for mut status in &mut statuses {
        let status = status.bypass_change_detection();
        status.was_touched = std::mem::take(&mut status.disturbed) && *status.reason() == Reason::Contact;
    }
}

/// Registers kinds of system with an [`App`].
pub trait SurrogateApp: crate::base::Sealed {
    /// Lets entities with `D` be recorded, swapped and compared. Call it before spawning any.
    ///
    /// Your own stepping system goes in [`KoopmanSystems::Physics`], with the filter [`OnPhysics`].
    ///
    /// # Panics
    ///
    /// If an entity with `D` has been spawned already, as Bevy does for any required component.
    fn add_surrogate<D: Dynamics>(&mut self) -> &mut Self;
}

impl crate::base::Sealed for App {}

impl SurrogateApp for App {
    fn add_surrogate<D: Dynamics>(&mut self) -> &mut Self {
        if self.world().contains_resource::<Models<D>>() {
            return self;
        }
        let schedule = KoopmanPlugin::schedule(self);
        let watched = |entities: Query<(), (With<D>, Or<(With<Record>, With<Learn>, With<Shadow>)>)>| {
            !entities.is_empty()
        };
        let before = (before_step::<D, Recorder<D>>, before_step::<D, Learner<D>>, shadow::predict::<D>);
        let after = (after_step::<D, Recorder<D>>, after_step::<D, Learner<D>>, shadow::compare::<D>);
        // These fail only if the user's type requires them already.
        let _ = self.try_register_required_components::<D, Backend>();
        let _ = self.try_register_required_components::<D, SurrogateStatus>();
        self.register_required_components::<D, Slot>()
            .add_observer(swap::forget::<D>)
            .init_resource::<Models<D>>()
            .init_resource::<stepping::Strays<D>>()
            .init_resource::<EngineClock<D>>()
            .init_resource::<Recorder<D>>()
            .init_resource::<Learner<D>>()
            .add_systems(
                schedule,
                (
                    (swap::swap::<D>, stepping::step::<D>)
                        .chain()
                        .in_set(KoopmanSystems::Surrogate)
                        .after(InnerSystems::Notice),
                    before.chain().run_if(watched).in_set(InnerSystems::Snapshot),
                    (after, learn::<D>).chain().run_if(watched).in_set(KoopmanSystems::Record),
                ),
            )
    }
}
