use std::collections::BTreeMap;
use std::path::PathBuf;

use bevy_koopman::rl::{self, Spaces};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::raise;
use crate::scene::Scene;

/// A name, and either a range or values.
pub type Actuator = (String, Option<(f32, f32)>, Vec<f32>);

pub fn actuators(spaces: &Spaces) -> Vec<Actuator> {
    spaces.actuators().iter().map(|own| (own.name().into(), own.range(), own.values().into())).collect()
}

#[pyclass(frozen, module = "bevy_koopman._native")]
pub struct Policy(rl::Policy);

#[pymethods]
impl Policy {
    #[staticmethod]
    fn load(py: Python, path: PathBuf) -> PyResult<Self> {
        py.detach(|| rl::Policy::load(path)).map(Self).map_err(raise)
    }

    #[staticmethod]
    fn from_ron(text: &str) -> PyResult<Self> {
        rl::Policy::from_ron(text).map(Self).map_err(raise)
    }

    fn to_ron(&self) -> PyResult<String> {
        self.0.to_ron().map_err(raise)
    }

    #[getter]
    fn observations(&self) -> &[String] {
        self.0.spaces().observations()
    }

    /// The same, in the order in which its environment shows them.
    #[getter]
    fn shown(&self) -> Vec<String> {
        bevy_koopman::experiment::gymnasium_order(self.0.spaces())
    }

    #[getter]
    fn actuators(&self) -> Vec<Actuator> {
        actuators(self.0.spaces())
    }

    #[getter]
    fn time_step(&self) -> Option<f64> {
        self.0.spaces().time_step()
    }

    #[getter]
    fn meanings(&self) -> BTreeMap<String, String> {
        self.0.spaces().meanings().clone()
    }

    fn check(&self, scene: &Scene) -> PyResult<Vec<String>> {
        self.0.check(&scene.0.spaces()).map_err(raise)
    }

    fn act<'py>(
        &self,
        py: Python<'py>,
        observations: PyReadonlyArray1<f32>,
    ) -> PyResult<Bound<'py, PyArray1<f32>>> {
        // A copy, since other threads may write to the array meanwhile.
        let observations = observations.as_array().to_vec();
        Ok(PyArray1::from_vec(py, py.detach(|| self.0.act(&observations)).map_err(raise)?))
    }
}
