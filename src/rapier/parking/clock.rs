//! Works out how far Rapier is about to step, as `step_simulation` will.

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::state::ParkingState;
use crate::props::pacing::UsualStep;
use crate::props::parked::Pace;

#[derive(SystemParam)]
pub(in crate::rapier) struct Clock<'w, 's> {
    parking: ResMut<'w, ParkingState>,
    mode: Res<'w, TimestepMode>,
    time: Res<'w, Time>,
    real_time: Option<Res<'w, Time<bevy::time::Real>>>,
    contexts: Query<'w, 's, (Entity, &'static RapierConfiguration, &'static SimulationToRenderTime)>,
    usual_step: Local<'s, UsualStep>,
}

impl Clock<'_, '_> {
    pub(super) fn read(mut self) -> Pace {
        let parking = &mut *self.parking;
        let delta = self.time.delta_secs();
        let active =
            || self.contexts.iter().filter(|(_, configuration, _)| configuration.physics_pipeline_active);
        let holds_props = |context: Entity| parking.contexts.iter().any(|known| known.entity == context);
        let ahead = active().max_by_key(|(context, ..)| holds_props(*context)).map(|(.., time)| time.diff);
        parking.blend = None;
        parking.pace = match *self.mode {
            TimestepMode::Fixed { dt, .. } => Pace { elapsed: dt, step: dt },
            TimestepMode::Variable { max_dt, time_scale, .. } => {
                let frame = self.real_time.as_ref().map_or(0.0, |time| time.delta_secs());
                self.usual_step.expect(if delta > 0.0 { 0.0 } else { (frame * time_scale).min(max_dt) });
                self.usual_step.pace((delta * time_scale).min(max_dt), max_dt)
            }
            TimestepMode::Interpolated { dt, time_scale, .. } => {
                let mut left = ahead.unwrap_or_default() + delta;
                let mut steps = 0.0;
                while left > 0.0 && dt > 0.0 {
                    left -= dt;
                    steps += 1.0;
                }
                parking.blend = Some((dt + left) / dt);
                Pace { elapsed: steps * dt * time_scale, step: dt * time_scale }
            }
        };
        if ahead.is_none() || parking.pace.elapsed.is_nan() || parking.pace.elapsed < 0.0 {
            parking.pace.elapsed = 0.0;
            parking.blend = None;
        }
        parking.in_step.clear();
        let keeps_time = |diff: f32| parking.blend.is_none() || Some(diff) == ahead;
        parking
            .in_step
            .extend(active().filter(|(.., time)| keeps_time(time.diff)).map(|(context, ..)| context));
        parking.pace
    }
}
