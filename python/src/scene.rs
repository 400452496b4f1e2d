use std::path::PathBuf;

use bevy_koopman::Error;
use bevy_koopman::experiment::{self, Experiment};
use pyo3::prelude::*;

use crate::model::Model;
use crate::{in_pool, raise};

#[pyclass(frozen, module = "bevy_koopman._native")]
pub struct Scene(pub experiment::Scene);

#[pymethods]
impl Scene {
    #[staticmethod]
    fn load(py: Python, path: PathBuf) -> PyResult<Self> {
        py.detach(|| experiment::Scene::load(path)).map(Self).map_err(raise)
    }

    #[staticmethod]
    fn built_in(name: &str) -> PyResult<Self> {
        experiment::Scene::built_in(name).map(Self).map_err(raise)
    }

    #[staticmethod]
    fn from_ron(text: &str) -> PyResult<Self> {
        experiment::Scene::from_ron(text).map(Self).map_err(raise)
    }

    fn to_ron(&self) -> PyResult<String> {
        self.0.to_ron().map_err(raise)
    }

    fn warnings(&self, py: Python) -> Vec<String> {
        py.detach(|| Experiment::new(self.0.clone()).warnings())
    }

    /// Fails for a model of other physics, and gives a warning for a doubtful one.
    fn vet(&self, py: Python, model: &Model) -> PyResult<Option<String>> {
        in_pool(py, || Experiment::new(self.0.clone()).vet_model(&model.0, true))?.map_err(raise)
    }

    #[getter]
    fn time_limit(&self) -> u32 {
        self.0.time_limit()
    }

    #[getter]
    fn has_engine(&self) -> bool {
        self.0.has_engine()
    }

    #[getter]
    fn pass_mark(&self) -> Option<f64> {
        self.0.pass_mark()
    }

    /// Its model, unless none can be trusted.
    fn bake(&self, py: Python) -> PyResult<Option<Model>> {
        match in_pool(py, || Experiment::new(self.0.clone()).model())? {
            Ok(model) => Ok(Some(Model(model))),
            Err(Error::Numerical(_)) => Ok(None),
            Err(error) => Err(raise(error)),
        }
    }
}
