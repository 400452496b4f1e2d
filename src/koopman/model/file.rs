//! The model file. `docs/formats.md` describes it.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::basis::Basis;
use super::clustered::{Clustered, ClusteredStep};
use super::mechanics::Mechanics;
use super::region::Region;
use super::{Model, Operator, Relift};
use crate::base::{Result, ensure, files, limits};
use crate::koopman::algebra::{Matrix, rows_of};
use crate::koopman::dictionary::features::{Feature, Features};
use crate::koopman::dictionary::{Dictionary, Term, check_size};
use crate::trajectory::{Layout, Signature};

const FORMAT: &str = "model";
/// Version 2 adds bounded terms, the basis, `same_row_input` and `degrees`. Version 3 adds sums of variables,
/// the mechanical form, regions that are only a box, `time_unit` and `outer_slopes`. Version 4 adds `outer_intercepts`.
/// Each reads as the next without those.
const VERSION: u32 = 4;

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    time_unit: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    same_row_input: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    degrees: Vec<String>,
    delays: usize,
    relift: Relift,
    features: Vec<Feature>,
    terms: Vec<Term>,
    region: Region,
    increments: Matrices,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    outer_slopes: Matrices,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    outer_intercepts: Matrices,
    operator: OperatorFile,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    basis: Option<BasisFile>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct BasisFile {
    coordinates: Vec<String>,
    encoder: Vec<Vec<f64>>,
    readout: Vec<Vec<f64>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
enum OperatorFile {
    Full { matrices: Matrices },
    Clustered { rows: Vec<usize>, columns: Vec<usize>, step: ClusteredStep, matrices: Matrices },
    Svd { left: Matrices, right: Matrices },
    Pruned,
    Mechanical(Mechanics),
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

    /// The text of a model file.
    pub fn to_ron(&self) -> Result<String> {
        files::text_of(|text| self.write(text))
    }

    /// Writes a model file, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        files::save(path.as_ref(), |writer| self.write(writer))
    }

    pub(crate) fn write(&self, writer: &mut dyn std::io::Write) -> std::io::Result<()> {
        let stored = |matrices: &[Matrix]| -> Matrices { matrices.iter().map(rows_of).collect() };
        let Layout { episode_column, time_column, time_unit, same_row_input, degrees } = self.layout.clone();
        let file = ModelFile {
            format: FORMAT.into(),
            version: VERSION,
            signature: self.signature.clone(),
            episode_column,
            time_column,
            time_unit,
            same_row_input,
            degrees,
            delays: self.delays(),
            relift: self.relift,
            features: self.dictionary.features.list.clone(),
            terms: self.dictionary.terms.clone(),
            region: self.region.clone(),
            increments: stored(&self.increments),
            outer_slopes: stored(&self.outer_slopes),
            outer_intercepts: stored(&self.outer_intercepts),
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
                Operator::Mechanical(mechanics) => OperatorFile::Mechanical(mechanics.clone()),
            },
            basis: self.basis.as_ref().map(|basis| BasisFile {
                coordinates: basis.coordinates.clone(),
                encoder: rows_of(&basis.encoder),
                readout: rows_of(&basis.readout),
            }),
        };
        files::write_ron(writer, &file, 2)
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

        let operator = self.operator.into_operator(operators, terms)?;
        let increment_count = match &operator {
            Operator::Mechanical(mechanics) => mechanics.validate(&signature, &dictionary).map(|()| 0)?,
            _ => operators,
        };
        let increments =
            matrices("increments", &self.increments, increment_count, (signature.state().len(), terms))?;
        let outer_count = if self.outer_slopes.is_empty() { 0 } else { increment_count };
        let outer_shape = (signature.state().len(), dictionary.features.list.len());
        let outer_slopes = matrices("outer_slopes", &self.outer_slopes, outer_count, outer_shape)?;
        let intercept_count = if self.outer_intercepts.is_empty() { 0 } else { outer_count };
        let outer_intercepts =
            matrices("outer_intercepts", &self.outer_intercepts, intercept_count, (outer_shape.0, 1))?;
        let basis = self.basis.map(|basis| basis.into_basis(&signature)).transpose()?;
        let Self { episode_column, time_column, time_unit, same_row_input, degrees, .. } = self;
        let layout = Layout { episode_column, time_column, time_unit, same_row_input, degrees };
        layout.validate(&signature)?;
        let model = Model {
            signature,
            layout,
            dictionary,
            region: self.region,
            increments,
            outer_slopes,
            outer_intercepts,
            operator,
            relift: Relift::EVERY_STEP,
            basis,
        };
        model.with_relift(self.relift)
    }
}

fn matrices(
    name: &str,
    stored: &Matrices,
    count: usize,
    (rows, columns): (usize, usize),
) -> Result<Vec<Matrix>> {
    ensure!(
        stored.len() == count && stored.iter().all(|matrix| has_shape(matrix, rows, columns)),
        "`{name}` must hold {count} matrices of {rows} rows and {columns} columns"
    );
    stored.iter().map(|stored| matrix(name, stored, rows, columns)).collect()
}

impl OperatorFile {
    fn into_operator(self, count: usize, terms: usize) -> Result<Operator> {
        Ok(match self {
            Self::Full { matrices: stored } => {
                Operator::Full(matrices("matrices", &stored, count, (terms, terms))?)
            }
            Self::Clustered { rows, columns, step, matrices: stored } => {
                let shape = (cluster_count(&rows, terms)?, cluster_count(&columns, terms)?);
                Operator::Clustered(Clustered {
                    rows,
                    columns,
                    blocks: matrices("matrices", &stored, count, shape)?,
                    step,
                })
            }
            Self::Svd { left, right } => {
                let rank = right.first().map_or(0, Vec::len).max(1);
                Operator::LowRank {
                    left: matrices("left", &left, count, (terms, rank))?,
                    right: matrices("right", &right, count, (rank, terms))?,
                }
            }
            Self::Pruned => Operator::Pruned,
            Self::Mechanical(mechanics) => Operator::Mechanical(mechanics),
        })
    }
}

impl BasisFile {
    fn into_basis(self, signature: &Signature) -> Result<Basis> {
        let (count, width) = (self.coordinates.len(), signature.state().len());
        ensure!(count > 0, "the basis names no coordinates");
        Ok(Basis {
            encoder: matrix("encoder", &self.encoder, width, count)?,
            readout: matrix("readout", &self.readout, count, width + signature.controls().len())?,
            coordinates: self.coordinates,
        })
    }
}

fn has_shape(stored: &[Vec<f64>], rows: usize, columns: usize) -> bool {
    stored.len() == rows && stored.iter().all(|row| row.len() == columns)
}

fn matrix(name: &str, stored: &[Vec<f64>], rows: usize, columns: usize) -> Result<Matrix> {
    ensure!(has_shape(stored, rows, columns), "`{name}` must have {rows} rows and {columns} columns");
    ensure!(
        stored.iter().flatten().all(|value| value.is_finite()),
        "`{name}` holds a number that is not finite"
    );
    Ok(Matrix::from_fn(rows, columns, |row, column| stored[row][column]))
}

/// Checks that there is a label for each term, numbered by first member.
fn cluster_count(labels: &[usize], terms: usize) -> Result<usize> {
    ensure!(labels.len() == terms, "there are {terms} terms but {} cluster labels", labels.len());
    labels.iter().try_fold(0, |count, &label| {
        ensure!(label <= count, "cluster {label} comes before cluster {count}");
        Ok(count.max(label + 1))
    })
}
