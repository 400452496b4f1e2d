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
pub(crate) fn add_gram(sum: &mut Mat<f64>, vectors: MatRef<f64>, threads: faer::Par) {
    let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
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
    // faer fills its SIMD lanes with rows, and most models have fewer than that.
    match sum.as_mut_slice() {
        sum @ [_] => return multiply_rows::<1>(sum, matrix.as_slice(), vector),
        sum @ [_, _] => return multiply_rows::<2>(sum, matrix.as_slice(), vector),
        _ => {}
    }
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

fn multiply_rows<const ROWS: usize>(sum: &mut [f64], entries: &[f64], vector: &[f64]) {
    // Several sums, so that no addition waits for the last.
    let mut sums = [[0.0; ROWS]; 8];
    let mut add = |columns: &[[f64; ROWS]], factors: &[f64]| {
        for ((sums, column), factor) in sums.iter_mut().zip(columns).zip(factors) {
            sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * factor);
        }
    };
    let ((columns, last_columns), (factors, last_factors)) =
        (entries.as_chunks().0.as_chunks::<8>(), vector.as_chunks::<8>());
    columns.iter().zip(factors).for_each(|(columns, factors)| add(columns, factors));
    add(last_columns, last_factors);
    sum.iter_mut().enumerate().for_each(|(row, sum)| *sum = sums.iter().map(|sums| sums[row]).sum());
}

pub(crate) fn dot(first: &[f64], second: &[f64]) -> f64 {
    first.iter().zip(second).map(|(first, second)| first * second).sum()
}

/// The eigenvalues of a symmetric matrix, largest first, and its eigenvectors as columns.
///
/// Each vector's largest entry is positive, so that the same data gives the same directions.
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) fn principal_directions(moments: &Matrix) -> Result<(Vec<f64>, Matrix)> {
    let failed = || Error::Numerical("the principal directions could not be computed".into());
    if !view(moments).is_all_finite() {
        return Err(failed());
    }
    let eigen = view(moments).self_adjoint_eigen(faer::Side::Lower).map_err(|_| failed())?;
    let mut vectors = owned(eigen.U().reverse_cols());
    for mut vector in vectors.column_iter_mut() {
        vector *= vector[vector.iamax()].signum();
    }
    Ok((eigen.S().column_vector().iter().rev().map(|value| value.max(0.0)).collect(), vectors))
}

/// The sum of `x xᵀ` over the columns of `samples`.
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) fn second_moments(samples: &Matrix) -> Matrix {
    let mut moments = Mat::zeros(samples.nrows(), samples.nrows());
    let samples = view(samples);
    faer::linalg::matmul::matmul(
        &mut moments,
        Accum::Replace,
        samples,
        samples.transpose(),
        1.0,
        faer::Par::Seq,
    );
    owned(moments.as_ref())
}

pub(crate) fn rows_of(matrix: &Matrix) -> Vec<Vec<f64>> {
    matrix.row_iter().map(|row| row.iter().copied().collect()).collect()
}
