//! Checks that Rapier takes one fixed step in each of our ticks.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::components::Jointed;
use crate::rapier::parking::RapierSchedule;
use crate::surrogate::binding::{ClockFault, EngineClock};
use crate::surrogate::plugin::StepSchedule;

const VARIABLE_STEP: ClockFault =
    ClockFault::VariableStep { engine: "Rapier", remedy: "insert TimestepMode::Fixed { dt, substeps }" };
const OTHER_SCHEDULE: ClockFault = ClockFault::OtherSchedule {
    engine: "Rapier",
    remedy: "use RapierPhysicsPlugin::in_fixed_schedule(), or give both plugins the same schedule",
};

pub(super) fn read_clock<D: Jointed>(
    mode: Option<Res<TimestepMode>>,
    rapier: Res<RapierSchedule>,
    ours: Res<StepSchedule>,
    mut clock: ResMut<EngineClock<D>>,
) {
    let changed = |mode: &Res<TimestepMode>| mode.is_changed() || rapier.is_changed();
    let is_in_ours = rapier.0 == Some(ours.0);
    if clock.step.is_none() || mode.as_ref().is_some_and(changed) {
        clock.step = Some(match mode.as_deref() {
            // Through text, so that 0.02 stays 0.02 in f64.
            Some(TimestepMode::Fixed { dt, .. }) if is_in_ours => Ok(dt.to_string().parse().unwrap_or(0.0)),
            _ if is_in_ours => Err(VARIABLE_STEP),
            _ => Err(OTHER_SCHEDULE),
        });
    }
}
