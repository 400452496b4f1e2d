//! Checks that Rapier takes one fixed step in each of our ticks.

use bevy::ecs::schedule::{InternedScheduleLabel, IntoSystemSet};
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::Jointed;
use crate::surrogate::binding::EngineClock;

const VARIABLE_STEP: &str =
    "Rapier's step varies, and a model has one step: insert TimestepMode::Fixed { dt, substeps }";
const OTHER_SCHEDULE: &str = "Rapier does not step in the surrogate's schedule: use RapierPhysicsPlugin::in_fixed_schedule(), or give both plugins the same schedule";

/// Whether Rapier's plugin put its systems into the step's schedule.
#[derive(Resource)]
pub(super) struct InOurSchedule(pub bool);

pub(super) fn read_clock<D: Jointed>(
    mode: Option<Res<TimestepMode>>,
    placed: Res<InOurSchedule>,
    mut clock: ResMut<EngineClock<D>>,
) {
    let changed = |mode: &Res<TimestepMode>| mode.is_changed() || placed.is_changed();
    if clock.step.is_none() || mode.as_ref().is_some_and(changed) {
        clock.step = Some(match mode.as_deref() {
            // Through text, so that 0.02 stays 0.02 in f64.
            Some(TimestepMode::Fixed { dt, .. }) if placed.0 => Ok(dt.to_string().parse().unwrap_or(0.0)),
            _ if placed.0 => Err(VARIABLE_STEP),
            _ => Err(OTHER_SCHEDULE),
        });
    }
}

/// Looks for one of Rapier's systems. This waits for start-up, so that plugins can come in any
/// order.
pub(super) fn find_rapier(
    schedule: InternedScheduleLabel,
) -> impl FnMut(Res<Schedules>, ResMut<InOurSchedule>) {
    move |schedules, mut placed| {
        let writeback = bevy_rapier2d::plugin::systems::writeback_rigid_bodies.into_system_set();
        placed.0 =
            schedules.get(schedule).is_none_or(|schedule| schedule.graph().system_sets.contains(writeback));
    }
}
