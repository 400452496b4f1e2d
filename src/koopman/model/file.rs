//! The model file. `docs/formats.md` describes it.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::clustered::{Clustered, ClusteredStep};
use super::region::Region;
use super::{Model, Operator, Relift};
use crate::base::{Result, ensure, files, limits};
use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::features::{Feature, Features};
use crate::koopman::dictionary::{Dictionary, Term, check_size};
use crate::trajectory::Signature;

const FORMAT: &str = "model";
const VERSION: u32 = 1;

/// For each action, the rows of a matrix.
type Matrices = Vec<Vec<Vec<f64>>>;

#[derive(Serialize, Deserialize)]
#[serde(rename = "Model", deny_unknown_fields)]
struct ModelFile {
    format: String,
    version: u32,
    signature: Signature,
    episode_column: Option<String>,
    time_column: Option<String>,
    delays: usize,
    relift: Relift,
    features: Vec<Feature>,
    terms: Vec<Term>,
    region: Region,
    increments: Matrices,
    operator: OperatorFile,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
enum OperatorFile {
    Full { matrices: Matrices },
    Clustered { rows: Vec<usize>, columns: Vec<usize>, step: ClusteredStep, matrices: Matrices },
    Svd { left: Matrices, right: Matrices },
    Pruned,
}

impl Model {
    /// Reads a model file, and checks that it is whole and consistent.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        files::load(path.as_ref(), Self::from_ron)
    }

    /// Reads the text of a model file, as from `include_str!`.
    pub fn from_ron(text: &str) -> Result<Self> {
        files::parse_ron::<ModelFile>(text, FORMAT, VERSION)?.into_model()
    }

    /// Writes a model file, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let stored = |matrices: &[Matrix]| -> Matrices {
            matrices
                .iter()
                .map(|matrix| matrix.row_iter().map(|row| row.iter().copied().collect()).collect())
                .collect()
        };
        let file = ModelFile {
            format: FORMAT.into(),
            version: VERSION,
            signature: self.signature.clone(),
            episode_column: self.episode_column.clone(),
            time_column: self.time_column.clone(),
            delays: self.delays(),
            relift: self.relift,
            features: self.dictionary.features.list.clone(),
            terms: self.dictionary.terms.clone(),
            region: self.region.clone(),
            increments: stored(&self.increments),
            operator: match &self.operator {
                Operator::Full(matrices) => OperatorFile::Full { matrices: stored(matrices) },
                Operator::Clustered(Clustered { rows, columns, blocks, step }) => OperatorFile::Clustered {
                    rows: rows.clone(),
                    columns: columns.clone(),
                    step: *step,
                    matrices: stored(blocks),
                },
                Operator::LowRank { left, right } => {
                    OperatorFile::Svd { left: stored(left), right: stored(right) }
                }
                Operator::Pruned => OperatorFile::Pruned,
            },
        };
        files::save_ron(path.as_ref(), &file, 2)
    }
}

impl ModelFile {
    fn into_model(self) -> Result<Model> {
        let signature = self.signature;
        signature.validate()?;
        let (terms, operators) = (self.terms.len(), signature.operators());
        check_size(terms as u64, operators)?;
        limits::check("delays", self.delays, limits::DELAYS)?;
        ensure!(
            self.features.len() < terms,
            "there are {} features but only {terms} terms",
            self.features.len()
        );
        let features = Features::new(self.features, self.delays, &signature);
        features.validate()?;
        self.region.validate(features.list.len())?;
        let dictionary = Dictionary::new(features, self.terms)?;

        let matrices = |name: &str, stored: Matrices, rows: usize, columns: usize| -> Result<Vec<Matrix>> {
            let fits = |matrix: &Vec<Vec<f64>>| {
                matrix.len() == rows && matrix.iter().all(|row| row.len() == columns)
            };
            ensure!(
                stored.len() == operators && stored.iter().all(fits),
                "`{name}` must hold {operators} matrices of {rows} rows and {columns} columns"
            );
            ensure!(
                stored.iter().flatten().flatten().all(|value| value.is_finite()),
                "`{name}` holds a number that is not finite"
            );
            Ok(stored
                .iter()
                .map(|matrix| Matrix::from_fn(rows, columns, |row, column| matrix[row][column]))
                .collect())
        };
        let increments = matrices("increments", self.increments, signature.state().len(), terms)?;
        let operator = match self.operator {
            OperatorFile::Full { matrices: stored } => {
                Operator::Full(matrices("matrices", stored, terms, terms)?)
            }
            OperatorFile::Clustered { rows, columns, step, matrices: stored } => {
                let blocks = matrices(
                    "matrices",
                    stored,
                    cluster_count(&rows, terms)?,
                    cluster_count(&columns, terms)?,
                )?;
                Operator::Clustered(Clustered { rows, columns, blocks, step })
            }
            OperatorFile::Svd { left, right } => {
                let rank = right.first().map_or(0, Vec::len).max(1);
                Operator::LowRank {
                    left: matrices("left", left, terms, rank)?,
                    right: matrices("right", right, rank, terms)?,
                }
            }
            OperatorFile::Pruned => Operator::Pruned,
        };
        let (episode_column, time_column) = (self.episode_column, self.time_column);
        let model = Model {
            signature,
            episode_column,
            time_column,
            dictionary,
            region: self.region,
            increments,
            operator,
            relift: Relift::EVERY_STEP,
        };
        model.with_relift(self.relift)
    }
}

/// Checks that there is a label for each term, numbered by first member.
fn cluster_count(labels: &[usize], terms: usize) -> Result<usize> {
    ensure!(labels.len() == terms, "there are {terms} terms but {} cluster labels", labels.len());
    labels.iter().try_fold(0, |count, &label| {
        ensure!(label <= count, "cluster {label} comes before cluster {count}");
        Ok(count.max(label + 1))
    })
}
