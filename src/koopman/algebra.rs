//! Matrices are stored as nalgebra's and worked on by faer. Both are column-major.

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatRef};
use nalgebra::DMatrix;

use crate::base::{Error, Result};

pub(crate) type Matrix = DMatrix<f64>;

pub(crate) fn view(matrix: &Matrix) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(matrix.as_slice(), matrix.nrows(), matrix.ncols())
}

pub(crate) fn owned(matrix: MatRef<f64>) -> Matrix {
    Matrix::from_fn(matrix.nrows(), matrix.ncols(), |row, column| matrix[(row, column)])
}

/// Adds the dot products of all pairs of `vectors`' rows to the lower triangle of `sum`.
pub(super) fn add_gram(sum: &mut Mat<f64>, vectors: MatRef<f64>) {
    let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    let threads = faer::get_global_parallelism();
    triangular::matmul(
        sum.as_mut(),
        lower,
        Accum::Add,
        vectors,
        whole,
        vectors.transpose(),
        whole,
        1.0,
        threads,
    );
}

pub(crate) fn eigenvalues(matrix: MatRef<f64>) -> Result<Vec<faer::c64>> {
    let failed = || Error::Numerical("the eigenvalues could not be computed".into());
    if !matrix.is_all_finite() {
        return Err(failed());
    }
    matrix.eigenvalues().map_err(|_| failed())
}

/// `sum = matrix · vector`
pub(super) fn multiply(sum: &mut Vec<f64>, matrix: &Matrix, vector: &[f64]) {
    sum.resize(matrix.nrows(), 0.0);
    let target = faer::ColMut::from_slice_mut(sum);
    faer::linalg::matmul::matmul(
        target,
        Accum::Replace,
        view(matrix),
        faer::ColRef::from_slice(vector),
        1.0,
        faer::Par::Seq,
    );
}
