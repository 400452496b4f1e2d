use super::moments::{Moments, Regularization, Targets};
use crate::base::{Progress, Result, ensure};
use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::Dictionary;
use crate::koopman::dictionary::features::FeatureChoice;
use crate::koopman::model::region::Region;
use crate::koopman::model::{Model, Operator};
use crate::trajectory::Trajectories;

/// Enough to keep high degrees stable, and too little to bias the fit.
const DEFAULT_RIDGE: f64 = 1e-10;

/// Extended dynamic mode decomposition with every choice made by the caller.
///
/// The data's [`Signature`](crate::trajectory::Signature) decides the input: none, one matrix for
/// each action, or controls as variables of the dictionary.
#[derive(Clone, Debug)]
pub struct Edmd {
    degree: usize,
    radial_functions: usize,
    features: FeatureChoice,
    regularization: Regularization,
    progress: Progress,
}

impl Edmd {
    /// All monomials up to `degree`, of variables scaled to within ±½, with a ridge of 1e-10.
    pub fn new(degree: usize) -> Self {
        Self {
            degree,
            radial_functions: 0,
            features: FeatureChoice { delays: 0, always_trigonometric: false, scaled: true },
            regularization: Regularization::Ridge(DEFAULT_RIDGE),
            progress: Progress::default(),
        }
    }

    /// Sets how G is inverted.
    pub fn regularization(mut self, regularization: Regularization) -> Self {
        self.regularization = regularization;
        self
    }

    /// Lets a step look back on this many earlier states, for data without velocities.
    pub fn delays(mut self, delays: usize) -> Self {
        self.features.delays = delays;
        self
    }

    /// Adds this many radial basis functions, spread over the data.
    pub fn radial_functions(mut self, count: usize) -> Self {
        self.radial_functions = count;
        self
    }

    /// Takes monomials of the raw variables, as the paper does.
    pub fn unscaled(mut self) -> Self {
        self.features.scaled = false;
        self
    }

    /// Reports to, and can be cancelled through, `progress`.
    pub fn progress(mut self, progress: &Progress) -> Self {
        self.progress = progress.clone();
        self
    }

    /// Fits the full Koopman matrix to all the data.
    pub fn fit(&self, data: &Trajectories) -> Result<Model> {
        let dictionary = Dictionary::for_data(data, self.features, self.degree, self.radial_functions)?;
        fit_full(data, dictionary, self.regularization, &self.progress)
    }
}

pub(crate) fn fit_full(
    data: &Trajectories,
    dictionary: Dictionary,
    regularization: Regularization,
    progress: &Progress,
) -> Result<Model> {
    regularization.validate()?;
    let width = data.signature().state().len();
    let terms = dictionary.len();
    let all: Vec<usize> = (0..terms).collect();
    let mut increments = Vec::new();
    let mut matrices = Vec::new();
    for (action, moments) in
        Moments::of(data, &dictionary, Targets::ChangeAndLifted, progress)?.into_iter().enumerate()
    {
        ensure!(
            moments.pairs > 0,
            "the data has no step with action {action}, so its effect cannot be learned; record with some random actions"
        );
        let solution = moments.solve(&all, regularization)?;
        let increment = solution.rows(0, width).into_owned();
        let mut matrix = solution.rows(width, terms).into_owned();
        if regularization != Regularization::PseudoInverse {
            // A ridge should pull the state towards standing still, not towards zero.
            set_state_rows(&mut matrix, &increment, &dictionary);
        }
        increments.push(increment);
        matrices.push(matrix);
    }
    let region = Region::around(&dictionary.features, data)?;
    let mut model = Model::new(data, dictionary, region, increments, Operator::Full(matrices));
    model.derive_increments();
    Ok(model)
}

/// Lets a model go on beyond its trusted region as the linear model of the same features would.
pub(super) fn fading_to_linear(model: Model, data: &Trajectories, progress: &Progress) -> Result<Model> {
    let basic: Vec<usize> = (0..model.dictionary.basic_len()).collect();
    if basic.len() == model.terms() {
        return Ok(model);
    }
    let linear = model.dictionary.subset(&basic)?;
    let parts_of = |moments: &Moments| {
        let solution = moments.solve(&basic, Regularization::Ridge(DEFAULT_RIDGE))?;
        Ok((solution.columns(0, 1).into_owned(), solution.columns(1, basic.len() - 1).into_owned()))
    };
    let moments = Moments::of(data, &linear, Targets::Change { most_pairs: usize::MAX }, progress)?;
    // Unscaled features may be too ill-conditioned for that, and the model is still good within its region.
    let (outer_intercepts, outer_slopes) =
        moments.iter().map(parts_of).collect::<Result<_>>().unwrap_or_default();
    Ok(Model { outer_slopes, outer_intercepts, ..model })
}

fn set_state_rows(matrix: &mut Matrix, increment: &Matrix, dictionary: &Dictionary) {
    matrix.row_mut(0).fill(0.0);
    matrix[(0, 0)] = 1.0;
    for variable in 0..increment.nrows() {
        if let Some(feature) = dictionary.features.of_variable(variable) {
            matrix.set_row(feature + 1, &(increment.row(variable) / dictionary.features.list[feature].scale));
            matrix[(feature + 1, feature + 1)] += 1.0;
        }
    }
}

impl Model {
    /// A full model with other rows for the state.
    pub(super) fn with_increments(mut self, increments: Vec<Matrix>) -> Self {
        if let Operator::Full(matrices) = &mut self.operator {
            for (matrix, increment) in matrices.iter_mut().zip(&increments) {
                set_state_rows(matrix, increment, &self.dictionary);
            }
        }
        self.increments = increments;
        self.derive_increments();
        self
    }
}
