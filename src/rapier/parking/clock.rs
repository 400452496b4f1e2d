//! Works out how far Rapier is about to step, as `step_simulation` will.

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::lot::Lot;
use crate::props::parked::Pace;

/// A variable step's usual length is rounded to one of this many in each doubling, so that a game
/// gets the same models from run to run.
const STEPS_PER_OCTAVE: f32 = 16.0;
const SMOOTHING: f32 = 0.1;

#[derive(SystemParam)]
pub(in crate::rapier) struct Clock<'w, 's> {
    lot: ResMut<'w, Lot>,
    mode: Res<'w, TimestepMode>,
    time: Res<'w, Time>,
    contexts: Query<'w, 's, (Entity, &'static RapierConfiguration, &'static SimulationToRenderTime)>,
    usual_step: Local<'s, f32>,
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
                let (elapsed, usual) = ((delta * time_scale).min(max_dt), &mut *self.usual_step);
                if elapsed > 0.0 {
                    *usual += (elapsed - *usual) * if *usual > 0.0 { SMOOTHING } else { 1.0 };
                }
                let octaves = ((60.0 * *usual).log2() * STEPS_PER_OCTAVE).round() / STEPS_PER_OCTAVE;
                Pace { elapsed, step: if *usual > 0.99 * max_dt { max_dt } else { octaves.exp2() / 60.0 } }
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
