//! Whether a model keeps an undamped assembly's swing at the size that Rapier does.

use super::rig::Rig;
use crate::koopman::Model;
use crate::koopman::step::rollout::Rollout;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::mechanism::twin::Twin;
use crate::rapier::twin::RapierTwin;

/// The seconds for which the swing must keep its size.
const LONG_RUN: f32 = 600.0;
/// The share of its size that it may be off by.
const LONG_RUN_ERROR: f64 = 0.08;
/// Rapier's own swing dies down in the end, so it counts for at least this share of its first size.
const DIED_DOWN: f64 = 0.1;
/// An RMS rate below this is standing still.
const LEAST_RATE: f64 = 1e-3;
/// The seconds over which its size is measured.
const WINDOW: f32 = 20.0;
/// A large assembly's run stops after this many steps of one body.
const MOST_WORK: usize = 400_000;

/// An assembly without inputs, at some moment.
pub(super) struct FreeSwing {
    pub rig: Rig,
    pub blueprint: Blueprint,
    pub frame: Pose,
    pub states: Vec<BodyState>,
    pub forces: Vec<Force>,
}

impl Blueprint {
    pub(super) fn is_undamped(&self) -> bool {
        let mut motors = self.joints.iter().flat_map(|joint| joint.axes).filter_map(|axis| axis.motor);
        self.bodies.iter().all(|body| body.linear_damping + body.angular_damping == 0.0)
            && motors.all(|motor| motor.damping == 0.0)
    }
}

impl FreeSwing {
    pub fn keeps_its_size(mut self, model: &Model, step: f32) -> bool {
        let mut twin = RapierTwin::new(&self.blueprint, step, self.frame, &self.states);
        let mut rollout = Rollout::new(model);
        let width = self.rig.width;
        let window = (WINDOW / step) as usize + 1;
        let mut ours: Vec<f64> = self.rig.synced.iter().map(|&value| value.into()).collect();
        let mut coordinates = Vec::new();
        let mut scratch = Vec::new();
        let mut first = None;
        for _ in 0..((LONG_RUN / step) as usize).min(MOST_WORK / self.states.len()).div_ceil(window) {
            let predicted = rollout.run(&ours, &[], window);
            if predicted.len() < window * width
                || !predicted.chunks(width).all(|state| model.covers(state, &[], true, &mut scratch))
            {
                // Rapier takes over from here.
                return true;
            }
            ours = predicted[predicted.len() - width..].into();
            let mut squares = 0.0;
            for _ in 0..window {
                twin.step(self.frame, &self.forces);
                twin.read(&mut self.states);
                let motions: Vec<_> = self
                    .rig
                    .links
                    .iter()
                    .zip(&self.states)
                    .map(|(link, &state)| link.motion(state))
                    .collect();
                self.rig.read(&motions, &mut coordinates);
                squares += coordinates[width / 2..].iter().map(|&rate| f64::from(rate * rate)).sum::<f64>();
            }
            let speed = predicted
                .chunks(width)
                .flat_map(|state| &state[width / 2..])
                .map(|rate| rate * rate)
                .sum::<f64>()
                .sqrt();
            let allowed =
                LONG_RUN_ERROR * squares.sqrt().max(DIED_DOWN * *first.get_or_insert(squares.sqrt()));
            if (speed - squares.sqrt()).abs() > allowed + LEAST_RATE * (window as f64).sqrt() {
                return false;
            }
        }
        true
    }
}
