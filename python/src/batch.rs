use std::f32::consts::PI;
use std::num::NonZeroU32;
use std::path::PathBuf;

use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::{Error, koopman, rl};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::model::Model;
use crate::raise;

/// The order of Gymnasium's CartPole-v1.
const OBSERVED: [&str; 4] = ["x", "x_dot", "theta", "theta_dot"];

type Observations<'py> = Bound<'py, PyArray2<f32>>;
type Flags<'py> = Bound<'py, PyArray1<bool>>;

#[pyclass(module = "bevy_koopman._native")]
pub struct Batch {
    batch: rl::Batch,
    actions: Vec<u32>,
    /// The largest size of each observed number.
    #[pyo3(get)]
    bounds: [f32; 4],
}

struct Settings {
    swing_up: bool,
    scene: Option<PathBuf>,
    on_surrogate: bool,
    model: Option<koopman::Model>,
    fallback: bool,
    time_limit: Option<NonZeroU32>,
}

impl Settings {
    fn build(self, count: usize) -> bevy_koopman::Result<Batch> {
        let built_in = if self.swing_up { Scene::swing_up } else { Scene::cart_pole };
        let scene = self.scene.as_ref().map_or_else(|| Ok(built_in()), Scene::load)?;
        let task = scene.cart_pole_task()?.clone();
        let own_limit = self.scene.and(NonZeroU32::new(task.time_limit));
        let limit = own_limit.into_iter().chain(self.time_limit).min().unwrap_or(NonZeroU32::MAX);
        let mut experiment = Experiment::new(scene.clone().with_time_limit(limit));
        if self.on_surrogate {
            experiment =
                experiment.on_surrogate(self.model.map_or_else(|| Experiment::new(scene).model(), Ok)?);
        }
        // As in Gymnasium, twice the limits, so that a last state is still inside.
        let reach = |limit: f32, start: f32| 2.0 * limit.max(start);
        let start = task.start_degrees.abs().to_radians() + task.start_spread.1;
        let lean = reach(task.fall_degrees.to_radians(), start).min(PI.next_up());
        Ok(Batch {
            batch: experiment.batch(count)?.falling_back(self.fallback).observing(&OBSERVED)?,
            actions: Vec::new(),
            bounds: [reach(task.track_limit, task.start_spread.0), f32::INFINITY, lean, f32::INFINITY],
        })
    }
}

#[pymethods]
impl Batch {
    #[new]
    #[pyo3(signature = (count, *, swing_up, scene, on_surrogate, model, fallback, time_limit))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        py: Python,
        count: usize,
        swing_up: bool,
        scene: Option<PathBuf>,
        on_surrogate: bool,
        model: Option<PyRef<Model>>,
        fallback: bool,
        time_limit: Option<NonZeroU32>,
    ) -> PyResult<Self> {
        let model = model.map(|model| model.0.clone());
        let settings = Settings { swing_up, scene, on_surrogate, model, fallback, time_limit };
        py.detach(|| settings.build(count)).map_err(raise)
    }

    fn on_physics(&mut self) -> usize {
        self.batch.on_physics()
    }

    fn reset<'py>(&mut self, py: Python<'py>, seed: Option<u64>) -> PyResult<Observations<'py>> {
        let observations = PyArray2::zeros(py, [self.batch.count(), OBSERVED.len()], false);
        let mut borrowed = observations.readwrite();
        let values = borrowed.as_slice_mut()?;
        py.detach(|| self.batch.reset(seed, values)).map_err(raise)?;
        Ok(observations)
    }

    fn place(&mut self, observations: PyReadonlyArray2<f32>) -> PyResult<()> {
        self.batch.place(observations.as_slice()?).map_err(raise)
    }

    /// The arrays are new at each step, and the actions are copied before other threads may run.
    fn step<'py>(
        &mut self,
        py: Python<'py>,
        actions: PyReadonlyArray1<i64>,
    ) -> PyResult<(Observations<'py>, Bound<'py, PyArray1<f32>>, Flags<'py>, Flags<'py>)> {
        self.take(actions.as_slice()?).map_err(raise)?;
        let count = self.batch.count();
        let observations = PyArray2::zeros(py, [count, OBSERVED.len()], false);
        let rewards = PyArray1::zeros(py, count, false);
        let (terminated, truncated) = (PyArray1::zeros(py, count, false), PyArray1::zeros(py, count, false));
        let mut borrowed =
            (observations.readwrite(), rewards.readwrite(), terminated.readwrite(), truncated.readwrite());
        let (seen, earned) = (borrowed.0.as_slice_mut()?, borrowed.1.as_slice_mut()?);
        let (ended, cut) = (borrowed.2.as_slice_mut()?, borrowed.3.as_slice_mut()?);
        py.detach(|| self.batch.step(&self.actions, seen, earned, ended, cut)).map_err(raise)?;
        Ok((observations, rewards, terminated, truncated))
    }
}

impl Batch {
    fn take(&mut self, actions: &[i64]) -> bevy_koopman::Result<()> {
        if actions.iter().fold(0, |bits, action| bits | action) >> 32 != 0 {
            let action = actions.iter().find(|&action| action >> 32 != 0).unwrap_or(&-1);
            let last = self.batch.actions() - 1;
            return Err(Error::Invalid(format!("there is no action {action}; they are 0 to {last}")));
        }
        self.actions.clear();
        self.actions.extend(actions.iter().map(|&action| action as u32));
        Ok(())
    }
}
