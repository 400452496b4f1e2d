//! Works out how far Rapier is about to step, as `step_simulation` will.

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::lot::Lot;
use crate::props::pacing::UsualStep;
use crate::props::parked::Pace;

#[derive(SystemParam)]
pub(in crate::rapier) struct Clock<'w, 's> {
    lot: ResMut<'w, Lot>,
    mode: Res<'w, TimestepMode>,
    time: Res<'w, Time>,
    contexts: Query<'w, 's, (Entity, &'static RapierConfiguration, &'static SimulationToRenderTime)>,
    usual_step: Local<'s, UsualStep>,
}

impl Clock<'_, '_> {
    pub(super) fn read(mut self) -> Pace {
        let (lot, delta) = (&mut *self.lot, self.time.delta_secs());
        let active =
            || self.contexts.iter().filter(|(_, configuration, _)| configuration.physics_pipeline_active);
        let holds_props = |context: Entity| lot.contexts.iter().any(|known| known.0 == context);
        let ahead = active().max_by_key(|(context, ..)| holds_props(*context)).map(|(.., time)| time.diff);
        lot.blend = None;
        lot.pace = match *self.mode {
            TimestepMode::Fixed { dt, .. } => Pace { elapsed: dt, step: dt },
            TimestepMode::Variable { max_dt, time_scale, .. } => {
                self.usual_step.pace((delta * time_scale).min(max_dt), max_dt)
            }
            TimestepMode::Interpolated { dt, time_scale, .. } => {
                let (mut left, mut steps) = (ahead.unwrap_or_default() + delta, 0.0);
                while left > 0.0 && dt > 0.0 {
                    (left, steps) = (left - dt, steps + 1.0);
                }
                lot.blend = Some((dt + left) / dt);
                Pace { elapsed: steps * dt * time_scale, step: dt * time_scale }
            }
        };
        if ahead.is_none() || lot.pace.elapsed.is_nan() || lot.pace.elapsed < 0.0 {
            (lot.pace.elapsed, lot.blend) = (0.0, None);
        }
        lot.in_step.clear();
        let keeps_time = |diff: f32| lot.blend.is_none() || Some(diff) == ahead;
        lot.in_step.extend(active().filter(|(.., time)| keeps_time(time.diff)).map(|(context, ..)| context));
        lot.pace
    }
}
