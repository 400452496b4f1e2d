use std::path::PathBuf;

use bevy_koopman::koopman;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::raise;

#[pyclass(frozen, module = "bevy_koopman._native")]
pub struct Model(pub koopman::Model);

#[pymethods]
impl Model {
    #[staticmethod]
    fn load(py: Python, path: PathBuf) -> PyResult<Self> {
        py.detach(|| koopman::Model::load(path)).map(Self).map_err(raise)
    }

    #[staticmethod]
    fn from_ron(text: &str) -> PyResult<Self> {
        koopman::Model::from_ron(text).map(Self).map_err(raise)
    }

    fn to_ron(&self) -> PyResult<String> {
        self.0.to_ron().map_err(raise)
    }

    #[getter]
    fn state(&self) -> &[String] {
        self.0.signature().state()
    }

    #[getter]
    fn angles(&self) -> Vec<&String> {
        let names = self.state().iter().enumerate();
        names.filter(|&(variable, _)| self.0.signature().is_angle(variable)).map(|(_, name)| name).collect()
    }

    #[getter]
    fn controls(&self) -> &[String] {
        self.0.signature().controls()
    }

    #[getter]
    fn actions(&self) -> &[String] {
        self.0.signature().action_labels()
    }

    #[getter]
    fn delays(&self) -> usize {
        self.0.delays()
    }

    #[getter]
    fn time_step(&self) -> Option<f64> {
        self.0.signature().time_step()
    }

    fn step<'py>(
        &self,
        py: Python<'py>,
        states: PyReadonlyArray1<f64>,
        inputs: PyReadonlyArray1<f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        // Copies, since other threads may write to the arrays meanwhile.
        let (states, inputs) = (states.as_array().to_vec(), inputs.as_array().to_vec());
        Ok(PyArray1::from_vec(py, py.detach(|| self.0.step(&states, &inputs)).map_err(raise)?))
    }
}
