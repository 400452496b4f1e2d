//! The sums G and A of EDMD, and the least-squares problems that they pose.

use faer::linalg::matmul::matmul;
use faer::linalg::solvers::{DenseSolveCore, Llt, Solve};
use faer::{Accum, Mat, MatRef, Par, Side};
use rayon::prelude::*;

use crate::base::{Error, Progress, Result, ensure};
use crate::koopman::algebra::{Matrix, add_gram, owned};
use crate::koopman::dictionary::Dictionary;
use crate::koopman::dictionary::features::Window;
use crate::koopman::evaluate::folds::Stretch;
use crate::trajectory::{Episode, Signature, Trajectories};

/// Pairs lifted at a time. Memory depends on this and the dictionary, not on the data.
const CHUNK: usize = 512;
/// Fewer pairs than this are lifted sooner than another thread takes them.
const MIN_PAIRS_PER_TASK: usize = 64;

/// How G is inverted in K = A G⁺.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Regularization {
    /// Adds this to the diagonal of G, which is a mean over the pairs.
    Ridge(f64),
    /// The paper's plain pseudo-inverse. At high degrees it gives unstable models.
    PseudoInverse,
}

impl Regularization {
    pub(crate) fn validate(self) -> Result<()> {
        if let Self::Ridge(ridge) = self {
            ensure!(ridge.is_finite() && ridge >= 0.0, "the ridge must be zero or more, and is {ridge}");
        }
        Ok(())
    }
}

/// The step from one row of an episode, and the factor on its error.
#[derive(Clone, Copy)]
pub(crate) struct WeightedPair<'a> {
    pub episode: &'a Episode,
    pub row: usize,
    pub weight: f64,
}

/// Means over the pairs of one action.
pub(crate) struct Moments {
    /// The lower triangle of G = mean of ψ ψᵀ.
    gram: Mat<f64>,
    /// Mean of ψ · targetᵀ. The targets are the change of state, then ψ(next) if K is wanted.
    cross: Mat<f64>,
    /// Mean of each variable's squared change.
    pub change_power: Vec<f64>,
    pub pairs: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Targets {
    /// Only the state's rows, from at most about this many pairs.
    Change {
        most_pairs: usize,
    },
    ChangeAndLifted,
}

impl Moments {
    /// One set of sums for each action.
    pub fn of(
        data: &Trajectories,
        dictionary: &Dictionary,
        targets: Targets,
        progress: &Progress,
    ) -> Result<Vec<Self>> {
        let signature = data.signature();
        let terms = dictionary.len();
        let width = signature.state().len();
        let (outputs, stride) = match targets {
            Targets::Change { most_pairs } => (width, data.pairs().div_ceil(most_pairs).max(1)),
            Targets::ChangeAndLifted => (width + terms, 1),
        };
        let mut lifted = vec![0.0; terms * CHUNK];
        let mut wanted = vec![0.0; outputs * CHUNK];
        let mut done = 0;
        progress.begin("fitting", data.pairs() / stride)?;
        let mut all = Vec::new();
        for action in 0..signature.operators() {
            let mut sums = Self::zeros(terms, outputs, width);
            let mut pairs = (data.episodes().iter())
                .flat_map(|episode| {
                    (dictionary.features.delays..episode.steps()).map(move |row| (episode, row))
                })
                .filter(|(episode, row)| signature.operator_for(episode.input(*row)) == action)
                .step_by(stride);
            loop {
                let chunk: Vec<_> = pairs.by_ref().take(CHUNK).collect();
                if chunk.is_empty() {
                    break;
                }
                (chunk
                    .par_iter()
                    .zip(lifted.par_chunks_mut(terms))
                    .zip(wanted.par_chunks_mut(outputs))
                    .with_min_len(MIN_PAIRS_PER_TASK))
                .for_each_init(Vec::new, |scratch, ((&(episode, row), lifted), wanted)| {
                    lift_pair(dictionary, episode, row, scratch, lifted, wanted)
                });
                let threads = faer::get_global_parallelism();
                sums.add(
                    &lifted[..terms * chunk.len()],
                    &wanted[..outputs * chunk.len()],
                    chunk.len(),
                    threads,
                );
                done += chunk.len();
                progress.reach(done)?;
            }
            all.push(sums.into_means()?);
        }
        Ok(all)
    }

    /// The state's rows from weighted pairs, on this thread alone. A `muted` term counts as zero,
    /// so that no fit uses it.
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub fn weighted(pairs: &[WeightedPair], dictionary: &Dictionary, muted: &[bool]) -> Result<Self> {
        let width = pairs.first().map_or(1, |pair| pair.episode.state(0).len());
        Self::on_this_thread(pairs, width, dictionary, muted, &Progress::default())
    }

    /// The state's rows for each action, from every so many of the stretches' pairs.
    pub fn of_stretches(
        signature: &Signature,
        stretches: &[Stretch],
        stride: usize,
        dictionary: &Dictionary,
        progress: &Progress,
    ) -> Result<Vec<Self>> {
        let of_action = |action: usize| {
            let pairs = stretches.iter().flat_map(|stretch| {
                let pair = |row| WeightedPair { episode: stretch.episode, row, weight: 1.0 };
                stretch.after(dictionary.features.delays).map(pair)
            });
            let own = pairs.filter(|pair| signature.operator_for(pair.episode.input(pair.row)) == action);
            Self::on_this_thread(
                &own.step_by(stride).collect::<Vec<_>>(),
                signature.state().len(),
                dictionary,
                &[],
                progress,
            )
        };
        (0..signature.operators()).map(of_action).collect()
    }

    fn on_this_thread(
        pairs: &[WeightedPair],
        width: usize,
        dictionary: &Dictionary,
        muted: &[bool],
        progress: &Progress,
    ) -> Result<Self> {
        let terms = dictionary.len();
        let mut lifted = vec![0.0; terms * CHUNK];
        let mut wanted = vec![0.0; width * CHUNK];
        let mut sums = Self::zeros(terms, width, width);
        let mut scratch = Vec::new();
        for chunk in pairs.chunks(CHUNK) {
            progress.check()?;
            for ((pair, lifted), wanted) in
                chunk.iter().zip(lifted.chunks_mut(terms)).zip(wanted.chunks_mut(width))
            {
                lift_pair(dictionary, pair.episode, pair.row, &mut scratch, lifted, wanted);
                lifted.iter_mut().zip(muted).filter(|(_, muted)| **muted).for_each(|(value, _)| *value = 0.0);
                lifted.iter_mut().chain(wanted).for_each(|value| *value *= pair.weight);
            }
            sums.add(&lifted[..terms * chunk.len()], &wanted[..width * chunk.len()], chunk.len(), Par::Seq);
        }
        sums.into_means()
    }

    /// The means over the pairs of all `parts`, of which there is at least one.
    pub fn pooled(parts: Vec<&Self>) -> Self {
        let mut all = Self::zeros(parts[0].gram.nrows(), parts[0].cross.ncols(), parts[0].change_power.len());
        all.pairs = parts.iter().map(|part| part.pairs).sum();
        for part in parts {
            let share = part.pairs as f64 / all.pairs.max(1) as f64;
            all.gram += faer::Scale(share) * &part.gram;
            all.cross += faer::Scale(share) * &part.cross;
            all.change_power.iter_mut().zip(&part.change_power).for_each(|(sum, own)| *sum += share * own);
        }
        all
    }

    /// Makes a model's own steps the targets, so that a fit on fewer terms imitates that model.
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub fn imitate(&mut self, increment: &Matrix) {
        let size = self.gram.nrows();
        let gram = Mat::from_fn(size, size, |row, column| self.gram[(row.max(column), row.min(column))]);
        self.cross = gram * crate::koopman::algebra::view(increment).transpose();
    }

    fn zeros(terms: usize, outputs: usize, width: usize) -> Self {
        Self {
            gram: Mat::zeros(terms, terms),
            cross: Mat::zeros(terms, outputs),
            change_power: vec![0.0; width],
            pairs: 0,
        }
    }

    fn into_means(mut self) -> Result<Self> {
        let share = 1.0 / self.pairs.max(1) as f64;
        self.gram *= faer::Scale(share);
        self.cross *= faer::Scale(share);
        self.change_power.iter_mut().for_each(|sum| *sum *= share);
        if !(self.gram.is_all_finite() && self.cross.is_all_finite()) {
            return Err(Error::Numerical(
                "the data's values overflow in the dictionary; scale them or lower the degree".into(),
            ));
        }
        Ok(self)
    }

    fn add(&mut self, lifted: &[f64], wanted: &[f64], pairs: usize, threads: Par) {
        for target in wanted.chunks(wanted.len() / pairs) {
            self.change_power.iter_mut().zip(target).for_each(|(sum, change)| *sum += change * change);
        }
        let lifted = MatRef::from_column_major_slice(lifted, lifted.len() / pairs, pairs);
        let wanted = MatRef::from_column_major_slice(wanted, wanted.len() / pairs, pairs);
        add_gram(&mut self.gram, lifted, threads);
        matmul(self.cross.as_mut(), Accum::Add, lifted, wanted.transpose(), 1.0, threads);
        self.pairs += pairs;
    }

    fn gram_of(&self, kept: &[usize], ridge: f64) -> Mat<f64> {
        Mat::from_fn(kept.len(), kept.len(), |row, column| match row.cmp(&column) {
            std::cmp::Ordering::Less => 0.0,
            std::cmp::Ordering::Equal => self.gram[(kept[row], kept[row])] + ridge,
            std::cmp::Ordering::Greater => self.gram[(kept[row], kept[column])],
        })
    }

    fn factor(&self, kept: &[usize], ridge: f64) -> Result<Llt<f64>> {
        (self.gram_of(kept, ridge).llt(Side::Lower)).map_err(|_| {
            Error::Numerical(format!(
                "G is singular with a ridge of {ridge:e}: raise the ridge or lower the degree"
            ))
        })
    }

    /// The targets as a matrix times the `kept` terms, which are in rising order: A G⁺.
    pub fn solve(&self, kept: &[usize], regularization: Regularization) -> Result<Matrix> {
        let mut solution =
            Mat::from_fn(kept.len(), self.cross.ncols(), |row, column| self.cross[(kept[row], column)]);
        match regularization {
            Regularization::Ridge(ridge) => self.factor(kept, ridge)?.solve_in_place(&mut solution),
            Regularization::PseudoInverse => solution = pseudo_inverse(&self.gram_of(kept, 0.0))? * solution,
        }
        if !solution.is_all_finite() {
            return Err(Error::Numerical(
                "the fit is not finite: raise the ridge or lower the degree".into(),
            ));
        }
        Ok(owned(solution.transpose()))
    }

    /// The share of each variable's squared change that a solution leaves, summed over the variables.
    pub fn unexplained(&self, kept: &[usize], solution: &Matrix, ridge: f64) -> f64 {
        let share = |(variable, &power): (usize, &f64)| {
            // The normal equations give wᵀ G w = wᵀ a − λ wᵀ w.
            let gain =
                |(&weight, &term): (&f64, &usize)| weight * (self.cross[(term, variable)] + ridge * weight);
            if power > 0.0 {
                1.0 - solution.row(variable).iter().zip(kept).map(gain).sum::<f64>() / power
            } else {
                0.0
            }
        };
        self.change_power.iter().enumerate().map(share).sum()
    }

    /// The RMS of the part of each kept term that the others cannot imitate.
    pub fn own_rms(&self, kept: &[usize], ridge: f64) -> Result<Vec<f64>> {
        let inverse = self.factor(kept, ridge)?.inverse();
        Ok((0..kept.len()).map(|term| inverse[(term, term)].abs().sqrt().recip()).collect())
    }
}

pub(super) fn lift_pair(
    dictionary: &Dictionary,
    episode: &Episode,
    row: usize,
    scratch: &mut Vec<f64>,
    lifted: &mut [f64],
    wanted: &mut [f64],
) {
    let delays = dictionary.features.delays;
    let state = episode.state(row);
    let next = episode.state(row + 1);
    dictionary.lift(Window::ending_at(episode, row, delays), scratch, lifted);
    let (change, next_lifted) = wanted.split_at_mut(state.len());
    for (variable, change) in change.iter_mut().enumerate() {
        *change = dictionary.features.difference(variable, next[variable], state[variable]);
    }
    if !next_lifted.is_empty() {
        Window::after(episode, row, delays, |window| dictionary.lift(window, scratch, next_lifted));
    }
}

/// With the usual cut-off: size × machine precision × the largest eigenvalue.
fn pseudo_inverse(gram: &Mat<f64>) -> Result<Mat<f64>> {
    let eigen = gram
        .self_adjoint_eigen(Side::Lower)
        .map_err(|_| Error::Numerical("the eigenvalues of G did not converge".into()))?;
    let vectors = eigen.U();
    let values = eigen.S().column_vector();
    let cutoff = values.norm_max() * gram.nrows() as f64 * f64::EPSILON;
    let scaled = Mat::from_fn(gram.nrows(), gram.nrows(), |row, column| {
        if values[column] > cutoff { vectors[(row, column)] / values[column] } else { 0.0 }
    });
    Ok(scaled * vectors.transpose())
}
