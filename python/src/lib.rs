//! The native part of the Python package. `bevy_koopman/_native.pyi` describes it.

mod batch;
mod model;
mod policy;
mod scene;

use bevy_koopman::Error;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;

/// Runs work that may use threads, without the GIL. It has a pool of its own, since a forked process has rayon's global
/// one without its threads.
fn in_pool<T: Send>(py: Python, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    let pool = rayon::ThreadPoolBuilder::new()
        .build()
        .map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
    Ok(py.detach(|| pool.install(work)))
}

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
    use super::batch::{Batch, Snapshot};
    #[pymodule_export]
    use super::model::Model;
    #[pymodule_export]
    use super::policy::Policy;
    #[pymodule_export]
    use super::scene::Scene;
}
