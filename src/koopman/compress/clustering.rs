//! The paper's compression (its section 3).

use faer::Mat;

use crate::base::{Result, ensure};
use crate::koopman::dendrogram::{Dendrogram, Linkage};
use crate::koopman::model::clustered::{Clustered, ClusteredStep};
use crate::koopman::model::{Model, Operator};

/// The dendrograms of a full model's rows and columns. One serves every cut.
///
/// All actions share one clustering. The constant and the state's own terms stay clusters of
/// their own, since the state is read back from them.
#[derive(Clone, Debug)]
pub struct Hierarchy<'a> {
    pub(crate) model: &'a Model,
    /// Leaf `i` is term `basic + i`.
    pub(crate) basic: usize,
    pub(crate) rows: Dendrogram,
    pub(crate) columns: Dendrogram,
}

impl<'a> Hierarchy<'a> {
    /// Clusters the rows and the columns of a full model.
    pub fn of(model: &'a Model, linkage: Linkage) -> Result<Self> {
        let matrices = model.full_matrices()?;
        let (terms, basic) = (model.terms(), model.dictionary.basic_len());
        let cluster = |by_row: bool| {
            let mut points = Mat::zeros(terms * matrices.len(), terms - basic);
            for (action, matrix) in matrices.iter().map(crate::koopman::algebra::view).enumerate() {
                let vectors = if by_row { matrix.transpose() } else { matrix };
                points.subrows_mut(action * terms, terms).copy_from(vectors.subcols(basic, terms - basic));
            }
            Dendrogram::of(&points, linkage)
        };
        let (rows, columns) = rayon::join(|| cluster(true), || cluster(false));
        Ok(Self { model, basic, rows: rows?, columns: columns? })
    }

    /// The model whose K' has ⌊`row_ratio` · D⌋ rows and ⌊`column_ratio` · D⌋ columns, or as few
    /// as the state's own clusters allow.
    pub fn cut(&self, row_ratio: f64, column_ratio: f64, step: ClusteredStep) -> Result<Model> {
        let labels = |dendrogram: &Dendrogram, ratio: f64| -> Result<Vec<usize>> {
            ensure!(ratio > 0.0 && ratio <= 1.0, "a ratio must be above 0 and at most 1, and is {ratio}");
            // The nudge keeps 0.29 × 100 from rounding down to 28.
            let clusters = (ratio * self.model.terms() as f64 + 1e-9) as usize;
            let rest = dendrogram.cut(clusters.saturating_sub(self.basic));
            Ok((0..self.basic).chain(rest.into_iter().map(|label| self.basic + label)).collect())
        };
        let (rows, columns) = (labels(&self.rows, row_ratio)?, labels(&self.columns, column_ratio)?);
        let clustered = Clustered::of(self.model.full_matrices()?, rows, columns, step);
        Ok(self.model.with_operator(Operator::Clustered(clustered)))
    }

    /// The terms ordered so that row clusters, and column clusters, lie together.
    #[cfg(feature = "cli")]
    pub(crate) fn orders(&self) -> (Vec<usize>, Vec<usize>) {
        let order = |dendrogram: &Dendrogram| {
            (0..self.basic).chain(dendrogram.order().into_iter().map(|leaf| self.basic + leaf)).collect()
        };
        (order(&self.rows), order(&self.columns))
    }
}
