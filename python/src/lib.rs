//! The native part of the Python package. `bevy_koopman/_native.pyi` describes it.

mod batch;
mod model;
mod policy;
mod scene;

use bevy_koopman::Error;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

/// The exception that Python's own functions raise for the like.
fn raise(error: Error) -> PyErr {
    match &error {
        Error::Io { source, .. } => std::io::Error::new(source.kind(), error.to_string()).into(),
        _ => PyValueError::new_err(error.to_string()),
    }
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::batch::Batch;
    #[pymodule_export]
    use super::model::Model;
    #[pymodule_export]
    use super::policy::Policy;
    #[pymodule_export]
    use super::scene::Scene;
}
