//! Ties a model's few variables to the many coordinates of the system that it stands for.

use crate::koopman::algebra::Matrix;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Basis {
    pub coordinates: Vec<String>,
    /// Takes the coordinates to the state.
    pub encoder: Matrix,
    /// Takes the state, followed by the input that led to it, to the coordinates. It also gives
    /// what the state only implies, such as the stretch of a joint.
    pub readout: Matrix,
}
