//! The paper's baseline: K cut down to its largest singular values.

use crate::base::{Error, Result, ensure};
use crate::koopman::algebra::{Matrix, owned, view};
use crate::koopman::model::{Model, Operator};

impl Model {
    /// The best approximation of a full model with this rank, stored and stepped as two thin
    /// factors.
    pub fn low_rank(&self, rank: usize) -> Result<Model> {
        Ok(self.low_ranks(&[rank])?.remove(0))
    }

    /// One decomposition serves all ranks.
    pub(crate) fn low_ranks(&self, ranks: &[usize]) -> Result<Vec<Model>> {
        let (matrices, terms) = (self.full_matrices()?, self.terms());
        for rank in ranks {
            ensure!(
                (1..=terms).contains(rank),
                "the rank must be between 1 and the model's {terms} terms, and is {rank}"
            );
        }
        let decompose = |matrix| {
            view(matrix).thin_svd().map_err(|_| Error::Numerical("the SVD of K did not converge".into()))
        };
        let parts = matrices.iter().map(decompose).collect::<Result<Vec<_>>>()?;
        let truncate = |&rank: &usize| {
            let left = parts
                .iter()
                .map(|svd| {
                    Matrix::from_fn(terms, rank, |row, column| svd.U()[(row, column)] * svd.S()[column])
                })
                .collect();
            let right = parts.iter().map(|svd| owned(svd.V().subcols(0, rank).transpose())).collect();
            self.with_operator(Operator::LowRank { left, right })
        };
        Ok(ranks.iter().map(truncate).collect())
    }
}
