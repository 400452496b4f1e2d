use bevy::prelude::*;

use super::asset::AnyKernel;
use super::backend::OnSurrogate;
use super::binding::Models;
use super::dynamics::{Dynamics, Sample};
use super::slot::Slot;
use super::status::SurrogateStatus;
use crate::base::simd::wrap;
use crate::koopman::step::kernel::KernelBatch;
use crate::koopman::step::lifted_kernel::LiftedState;

/// Runs the entity's [`Surrogate`](super::Surrogate) beside physics, with the same inputs.
///
/// It compares only while physics steps the entity, so pin that with
/// [`Backend::Physics`](super::Backend::Physics).
#[derive(Component, Reflect, Clone, Debug, Default)]
#[reflect(Component, Default)]
pub struct Shadow {
    period: u32,
    age: u32,
    state: Vec<f32>,
    truth: Vec<f32>,
    error: Vec<f32>,
    #[reflect(ignore)]
    lifted: LiftedState,
}

impl Shadow {
    /// A shadow that is set back to the true state every so many steps, and after any reset.
    pub fn restarting_every(steps: u32) -> Self {
        Self { period: steps, ..Self::default() }
    }

    /// The model's state; empty while there is no comparison.
    pub fn state(&self) -> &[f32] {
        &self.state
    }

    /// The model's state minus the true one; empty while there is no comparison.
    pub fn error(&self) -> &[f32] {
        &self.error
    }
}

pub(super) fn predict<D: Dynamics>(
    models: Res<Models<D>>,
    mut shadows: Query<(&D, &Slot, &SurrogateStatus, &mut Shadow, Has<OnSurrogate>)>,
    mut scratch: Local<(KernelBatch, Sample)>,
) {
    let (batch, sample) = &mut *scratch;
    for (system, slot, status, shadow, swapped) in &mut shadows {
        let (shadow, truth) = (shadow.into_inner(), system.state());
        let fitting = models
            .get(*slot)
            .filter(|compiled| compiled.model.signature().state().len() == truth.as_ref().len());
        let Some(compiled) = fitting.filter(|_| !swapped && !status.disturbed) else {
            shadow.state.clear();
            continue;
        };
        let lost = shadow.state.is_empty() || !shadow.state.iter().all(|value| value.is_finite());
        if lost || shadow.age >= shadow.period || shadow.truth != truth.as_ref() {
            truth.as_ref().clone_into(&mut shadow.state);
            shadow.lifted.forget();
            shadow.age = 0;
        }
        shadow.age += 1;
        sample.read(system);
        match &compiled.kernel {
            AnyKernel::EveryStep(kernel) => {
                kernel.prepare(batch, 0);
                batch.state.iter_mut().zip(&shadow.state).for_each(|(lanes, &value)| lanes.0[0] = value);
                batch
                    .input
                    .iter_mut()
                    .zip(&sample.input)
                    .for_each(|(lanes, &value)| lanes.0[0] = value as f32);
                kernel.step(batch, 1);
                shadow.state.iter_mut().zip(&batch.next).for_each(|(value, lanes)| *value = lanes.0[0]);
            }
            AnyKernel::Lifted(kernel) => {
                sample.state.iter_mut().zip(&shadow.state).for_each(|(wide, &value)| *wide = value.into());
                kernel.step(&compiled.model, &mut shadow.lifted, &mut sample.state, system.action());
                shadow.state.iter_mut().zip(&sample.state).for_each(|(value, &wide)| *value = wide as f32);
            }
        }
    }
}

pub(super) fn compare<D: Dynamics>(models: Res<Models<D>>, mut shadows: Query<(&D, &Slot, &mut Shadow)>) {
    for (system, slot, shadow) in &mut shadows {
        let shadow = shadow.into_inner();
        system.state().as_ref().clone_into(&mut shadow.truth);
        let is_angle = |variable| {
            models.get(*slot).is_some_and(|compiled| compiled.model.signature().is_angle(variable))
        };
        let errors = shadow.state.iter().zip(&shadow.truth).map(|(own, truth)| own - truth);
        shadow.error.clear();
        shadow.error.extend(
            errors.enumerate().map(|(variable, error)| if is_angle(variable) { wrap(error) } else { error }),
        );
    }
}
