use bevy::ecs::system::SystemParam;
use bevy::prelude::*;

use crate::surrogate::Dynamics;

/// Tells how long an agent's steps are.
#[derive(SystemParam)]
pub(super) struct Clock<'w> {
    time: Option<Res<'w, Time>>,
    fixed: Option<Res<'w, Time<Fixed>>>,
}

impl Clock<'_> {
    /// The system's own time step, or else that of the fixed schedule if this is it.
    pub fn time_step(&self, system: &impl Dynamics) -> Option<f64> {
        let fixed = self.fixed.as_ref().map(|fixed| fixed.timestep());
        let tick = self.time.as_ref().map(|time| time.delta()).filter(|&tick| Some(tick) == fixed);
        system.signature().time_step().or(tick.map(|tick| tick.as_secs_f64()))
    }
}
