use std::num::NonZeroU32;

use bevy_koopman::experiment::Experiment;
use bevy_koopman::rl::{self, Autoreset, Ink};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::model::Model;
use crate::policy::{Actuator, actuators};
use crate::raise;
use crate::scene::Scene;

type Observations<'py> = Bound<'py, PyArray2<f32>>;
type Numbers<'py> = Bound<'py, PyArray1<f32>>;
type Flags<'py> = Bound<'py, PyArray1<bool>>;
/// Its two ends, its radius and its ink.
type Stroke = ([f32; 2], [f32; 2], f32, &'static str);

#[pyclass(module = "bevy_koopman._native")]
pub struct Batch {
    batch: rl::Batch,
    width: usize,
    actions: Vec<f32>,
}

#[pymethods]
impl Batch {
    #[new]
    #[pyo3(signature = (scene, count, *, model, fallback, time_limit, autoreset, observing))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        py: Python,
        scene: &Scene,
        count: usize,
        model: Option<PyRef<Model>>,
        fallback: Option<bool>,
        time_limit: NonZeroU32,
        autoreset: &str,
        observing: Option<Vec<String>>,
    ) -> PyResult<Self> {
        let mut experiment = Experiment::new(scene.0.clone().with_time_limit(time_limit));
        if let Some(model) = model {
            experiment = experiment.on_surrogate(model.0.clone());
        }
        let mut batch = py.detach(|| experiment.batch(count)).map_err(raise)?.autoreset(match autoreset {
            "SameStep" => Autoreset::SameStep,
            "Disabled" => Autoreset::Disabled,
            _ => Autoreset::NextStep,
        });
        if let Some(fallback) = fallback {
            batch = batch.falling_back(fallback);
        }
        if let Some(names) = observing {
            batch = batch.observing(&names.iter().map(String::as_str).collect::<Vec<_>>()).map_err(raise)?;
        }
        Ok(Self { width: batch.spaces().observations().len(), batch, actions: Vec::new() })
    }

    #[getter]
    fn observations(&self) -> Vec<String> {
        self.batch.spaces().observations().into()
    }

    #[getter]
    fn bounds(&self) -> Vec<f32> {
        self.batch.observation_bounds()
    }

    #[getter]
    fn actuators(&self) -> Vec<Actuator> {
        actuators(&self.batch.spaces())
    }

    #[getter]
    fn state(&self) -> &[String] {
        self.batch.signature().state()
    }

    #[getter]
    fn time_step(&self) -> Option<f64> {
        self.batch.signature().time_step()
    }

    #[getter]
    fn parameters(&self) -> Vec<&str> {
        self.batch.parameter_names()
    }

    fn parameter<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Numbers<'py>> {
        Ok(PyArray1::from_vec(py, self.batch.parameter(name).map_err(raise)?))
    }

    fn set_parameter(&mut self, name: &str, values: PyReadonlyArray1<f32>) -> PyResult<()> {
        self.batch.set_parameter(name, values.as_slice()?).map_err(raise)
    }

    fn set_start_ranges(&mut self, ranges: Vec<(f32, f32)>) -> PyResult<()> {
        self.batch.set_start_ranges(&ranges).map_err(raise)
    }

    fn on_physics(&mut self) -> usize {
        self.batch.on_physics()
    }

    fn reset<'py>(
        &mut self,
        py: Python<'py>,
        seed: Option<u64>,
        mask: Option<Vec<bool>>,
    ) -> PyResult<Observations<'py>> {
        let observations = PyArray2::zeros(py, [self.batch.count(), self.width], false);
        let mut borrowed = observations.readwrite();
        let values = borrowed.as_slice_mut()?;
        let reset = || match mask {
            Some(mask) => self.batch.reset_some(&mask, seed, values),
            None => self.batch.reset(seed, values),
        };
        py.detach(reset).map_err(raise)?;
        Ok(observations)
    }

    /// The arrays are new at each step, and the actions are copied before other threads may run.
    fn step<'py>(
        &mut self,
        py: Python<'py>,
        actions: PyReadonlyArray1<f32>,
    ) -> PyResult<(Observations<'py>, Numbers<'py>, Flags<'py>, Flags<'py>, Flags<'py>)> {
        actions.as_slice()?.clone_into(&mut self.actions);
        let count = self.batch.count();
        let observations = PyArray2::zeros(py, [count, self.width], false);
        let rewards = PyArray1::zeros(py, count, false);
        let [terminated, truncated] = [(); 2].map(|()| PyArray1::zeros(py, count, false));
        {
            let mut seen = observations.readwrite();
            let mut earned = rewards.readwrite();
            let [mut ended, mut cut] = [&terminated, &truncated].map(PyArrayMethods::readwrite);
            let [ended, cut] = [ended.as_slice_mut()?, cut.as_slice_mut()?];
            let [seen, earned] = [seen.as_slice_mut()?, earned.as_slice_mut()?];
            py.detach(|| self.batch.step_values(&self.actions, seen, earned, ended, cut)).map_err(raise)?;
        }
        Ok((observations, rewards, terminated, truncated, PyArray1::from_slice(py, self.batch.untrusted())))
    }

    fn final_observations<'py>(&self, py: Python<'py>) -> PyResult<Observations<'py>> {
        PyArray1::from_slice(py, self.batch.final_observations()).reshape([self.batch.count(), self.width])
    }

    /// The corners of its frame, and its strokes.
    fn sketch(&self, environment: usize) -> PyResult<([[f32; 2]; 2], Vec<Stroke>)> {
        let sketch = self.batch.sketch(environment).map_err(raise)?;
        let stroke = |stroke: &rl::Stroke| {
            let ink = match stroke.ink {
                Ink::Body(_) => "body",
                Ink::Joint => "joint",
                Ink::Goal => "goal",
                Ink::Thrust => "thrust",
                _ => "scenery",
            };
            (stroke.ends[0].into(), stroke.ends[1].into(), stroke.radius, ink)
        };
        Ok(([sketch.frame.min.into(), sketch.frame.max.into()], sketch.strokes.iter().map(stroke).collect()))
    }
}
