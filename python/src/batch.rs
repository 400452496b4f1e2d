use std::num::NonZeroU32;

use bevy_koopman::experiment::{Experiment, gymnasium_order};
use bevy_koopman::rl::{self, Autoreset, Ink};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::model::Model;
use crate::policy::{Actuator, actuators};
use crate::raise;
use crate::scene::Scene;

type Observations<'py> = Bound<'py, PyArray2<f32>>;
type Numbers<'py> = Bound<'py, PyArray1<f32>>;
type Flags<'py> = Bound<'py, PyArray1<bool>>;
/// The observations, the rewards, and which steps terminated, were truncated, and were not trusted.
type Results<'py> = (Observations<'py>, Numbers<'py>, Flags<'py>, Flags<'py>, Flags<'py>);
/// Its two ends, its radius and its ink.
type Stroke = ([f32; 2], [f32; 2], f32, &'static str);

#[pyclass(module = "bevy_koopman._native")]
pub struct Batch {
    batch: rl::Batch,
    spaces: rl::Spaces,
}

#[pyclass(frozen, module = "bevy_koopman._native")]
pub struct Snapshot(rl::Snapshot);

#[pymethods]
impl Snapshot {
    #[staticmethod]
    fn from_ron(text: &str) -> PyResult<Self> {
        rl::Snapshot::from_ron(text).map(Self).map_err(raise)
    }

    fn to_ron(&self) -> PyResult<String> {
        self.0.to_ron().map_err(raise)
    }
}

impl Batch {
    /// New observations, which `write` fills while other threads may run.
    fn observed<'py>(
        &mut self,
        py: Python<'py>,
        write: impl FnOnce(&mut rl::Batch, &mut [f32]) -> bevy_koopman::Result<()> + Send,
    ) -> PyResult<Observations<'py>> {
        let observations = PyArray2::zeros(py, [self.batch.count(), self.spaces.observations().len()], false);
        let mut borrowed = observations.readwrite();
        let values = borrowed.as_slice_mut()?;
        py.detach(|| write(&mut self.batch, values)).map_err(raise)?;
        Ok(observations)
    }

    /// The same for all that a step gives.
    fn stepped<'py>(&mut self, py: Python<'py>, actions: &[f32]) -> PyResult<Results<'py>> {
        let count = self.batch.count();
        let rewards = PyArray1::zeros(py, count, false);
        let [terminated, truncated] = [(); 2].map(|()| PyArray1::zeros(py, count, false));
        let observations = {
            let mut earned = rewards.readwrite();
            let [mut ended, mut cut] = [&terminated, &truncated].map(PyArrayMethods::readwrite);
            let (earned, ended, cut) = (earned.as_slice_mut()?, ended.as_slice_mut()?, cut.as_slice_mut()?);
            self.observed(py, |batch, seen| batch.step(actions, seen, earned, ended, cut))?
        };
        Ok((observations, rewards, terminated, truncated, PyArray1::from_slice(py, self.batch.untrusted())))
    }
}

#[pymethods]
impl Batch {
    #[new]
    #[pyo3(signature = (scene, count, *, model, equations, fallback, time_limit, autoreset))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        py: Python,
        scene: &Scene,
        count: usize,
        model: Option<PyRef<Model>>,
        equations: bool,
        fallback: Option<bool>,
        time_limit: NonZeroU32,
        autoreset: &str,
    ) -> PyResult<Self> {
        let mut experiment = Experiment::new(scene.0.clone().with_time_limit(time_limit));
        if let Some(model) = model {
            experiment = experiment.on_surrogate(model.0.clone());
        } else if equations {
            experiment = experiment.on_equations().map_err(raise)?;
        }
        let mut batch = py.detach(|| experiment.batch(count)).map_err(raise)?.autoreset(match autoreset {
            "SameStep" => Autoreset::SameStep,
            "Disabled" => Autoreset::Disabled,
            _ => Autoreset::NextStep,
        });
        if let Some(fallback) = fallback {
            batch = batch.falling_back(fallback);
        }
        let spaces = batch.spaces();
        let shown = gymnasium_order(&spaces);
        if shown != spaces.observations() {
            batch = batch.observing(&shown.iter().map(String::as_str).collect::<Vec<_>>()).map_err(raise)?;
        }
        Ok(Self { batch, spaces })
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

    fn set_parameters(
        &mut self,
        environments: Vec<usize>,
        parameters: Vec<(String, Vec<f32>)>,
    ) -> PyResult<()> {
        let parameters: Vec<_> = parameters.iter().map(|(name, values)| (&name[..], &values[..])).collect();
        self.batch.set_parameters(&environments, &parameters).map_err(raise)
    }

    fn set_start_ranges(
        &mut self,
        environments: Option<Vec<usize>>,
        ranges: Vec<(f32, f32)>,
    ) -> PyResult<()> {
        match environments {
            Some(environments) => self.batch.set_start_ranges_of(&environments, &ranges),
            None => self.batch.set_start_ranges(&ranges),
        }
        .map_err(raise)
    }

    fn states<'py>(&self, py: Python<'py>) -> PyResult<Observations<'py>> {
        PyArray1::from_vec(py, self.batch.states().map_err(raise)?)
            .reshape([self.batch.count(), self.state().len()])
    }

    fn set_states(&mut self, environments: Vec<usize>, states: PyReadonlyArray1<f32>) -> PyResult<()> {
        self.batch.set_states(&environments, states.as_slice()?).map_err(raise)
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot(self.batch.snapshot())
    }

    fn restore(&mut self, snapshot: &Snapshot) -> PyResult<()> {
        self.batch.restore(&snapshot.0).map_err(raise)
    }

    fn hints<'py>(&self, py: Python<'py>) -> Option<Numbers<'py>> {
        self.batch.hints().map(|hints| PyArray1::from_slice(py, hints))
    }

    fn successes<'py>(&self, py: Python<'py>) -> Option<Flags<'py>> {
        self.batch.successes().map(|successes| PyArray1::from_slice(py, successes))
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
        self.observed(py, |batch, seen| match mask {
            Some(mask) => batch.reset_some(&mask, seed, seen),
            None => batch.reset(seed, seen),
        })
    }

    fn reset_each<'py>(&mut self, py: Python<'py>, seeds: Vec<Option<u64>>) -> PyResult<Observations<'py>> {
        self.observed(py, |batch, seen| batch.reset_each(&seeds, seen))
    }

    /// The actions are copied before other threads may run.
    fn step<'py>(&mut self, py: Python<'py>, actions: PyReadonlyArray1<f32>) -> PyResult<Results<'py>> {
        self.stepped(py, &Vec::from(actions.as_slice()?))
    }

    /// The same with the index of each actuator's value.
    fn step_by_index<'py>(
        &mut self,
        py: Python<'py>,
        indices: PyReadonlyArray1<i64>,
    ) -> PyResult<Results<'py>> {
        let (indices, actuators) = (indices.as_slice()?, self.spaces.actuators());
        let mut actions = vec![0.0; indices.len()];
        for (first, values) in actuators.iter().map(rl::Actuator::values).enumerate() {
            for place in (first..indices.len()).step_by(actuators.len()) {
                let index = indices[place];
                actions[place] = *values.get(index as usize).ok_or_else(|| {
                    PyValueError::new_err(format!(
                        "there is no action {index}; they are 0 to {}",
                        values.len() - 1
                    ))
                })?;
            }
        }
        self.stepped(py, &actions)
    }

    fn final_observations<'py>(&self, py: Python<'py>) -> PyResult<Observations<'py>> {
        PyArray1::from_slice(py, self.batch.final_observations())
            .reshape([self.batch.count(), self.spaces.observations().len()])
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
                Ink::Ground => "ground",
                Ink::Contact => "contact",
                Ink::Ray => "ray",
                _ => "scenery",
            };
            (stroke.ends[0].into(), stroke.ends[1].into(), stroke.radius, ink)
        };
        Ok(([sketch.frame.min.into(), sketch.frame.max.into()], sketch.strokes.iter().map(stroke).collect()))
    }
}
