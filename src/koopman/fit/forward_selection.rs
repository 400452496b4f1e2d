//! Grows a dictionary one product at a time, by orthogonal least squares, and then prunes it.
//!
//! All the monomials of a mechanism's variables would be millions, and its motion needs a few dozen. A
//! candidate is a *stem* times one *atom*. Each chosen term becomes a stem, whole and without each of its
//! factors, so the search spreads to the neighbours of what has helped.

use std::collections::HashSet;

use faer::linalg::matmul::matmul;
use faer::linalg::solvers::SolveLstsq;
use faer::{Accum, Mat, MatRef, Par};

use crate::base::{Error, Progress, Result};
use crate::koopman::algebra::{Matrix, owned, view};

/// A term that the others imitate more closely than this would need weights too large for f32.
const MIN_OWN_SHARE: f64 = 1e-6;
/// One small gain is no reason to stop, since the next term may be worth much only beside it.
const PATIENCE: usize = 12;
/// Growth goes on while that many terms cut the squared error to this share.
const WORTH_GROWING: f64 = 0.9;
/// Where the goal is missed, a term stays only if the squared error would be this share more without it.
const WORTH_KEEPING: f64 = 0.04;
/// Of two products that help alike, the shorter is cheaper and strays less beyond the data.
const COST_OF_A_FACTOR: f64 = 0.01;

/// Atoms by their index, in rising order.
pub(crate) type Product = Vec<usize>;

pub(crate) struct ForwardSelection<'a> {
    /// A row for each sample, and a column for each atom.
    pub atoms: &'a Matrix,
    /// A row for each sample, and a column for each output.
    pub targets: &'a Matrix,
    /// Terms that are likely to be needed. Some help only together, and would not be found one by one.
    pub likely: &'a [Product],
    /// Stems to start from, beside the constant and the atoms.
    pub stems: &'a [Product],
    pub allows: &'a dyn Fn(&[usize]) -> bool,
    /// The error at which to stop, as a share of each output's RMS.
    pub goal: f64,
    pub most_terms: usize,
}

pub(crate) struct Selected {
    pub terms: Vec<Product>,
    /// A row for each output, and a column for each term.
    #[cfg_attr(not(any(test, feature = "rapier")), expect(dead_code, reason = "only baking keeps them"))]
    pub weights: Matrix,
}

struct Candidate {
    term: Product,
    /// Its squared length, and that of the part which the chosen terms cannot imitate.
    whole: f64,
    own: f64,
    /// Its product with what is left of each output.
    overlaps: Vec<f64>,
    stem: usize,
    atom: usize,
}

struct Search<'a> {
    selection: &'a ForwardSelection<'a>,
    /// The atoms, and last a column of ones.
    atoms: Mat<f64>,
    /// The stems' values, a column after another.
    stems: Vec<f64>,
    known_stems: HashSet<Product>,
    known_terms: HashSet<Product>,
    candidates: Vec<Candidate>,
    chosen: Vec<Product>,
    /// Orthonormal columns that span the chosen terms.
    basis: Vec<f64>,
    /// What is left of the outputs, each of which started with a length of 1.
    left: Mat<f64>,
}

/// `firstᵀ · second`
fn cross(first: MatRef<f64>, second: MatRef<f64>) -> Mat<f64> {
    let mut product = Mat::zeros(first.ncols(), second.ncols());
    matmul(&mut product, Accum::Replace, first.transpose(), second, 1.0, Par::Seq);
    product
}

impl ForwardSelection<'_> {
    pub fn run(&self, progress: &Progress) -> Result<Selected> {
        let mut targets = self.targets.clone();
        for mut output in targets.column_iter_mut() {
            output /= output.norm().max(f64::MIN_POSITIVE);
        }
        let mut search = Search::new(self, &targets);
        self.likely.iter().for_each(|term| search.choose(term.clone()));
        let needed = self.prune(search, &targets);
        let mut search = Search::new(self, &targets);
        needed.iter().for_each(|term| search.choose(term.clone()));
        let first_stems = std::iter::once(Vec::new()).chain((0..self.atoms.ncols()).map(|atom| vec![atom]));
        first_stems
            .chain(self.stems.iter().chain(self.likely).cloned())
            .for_each(|stem| search.add_stem(stem));
        needed.iter().for_each(|term| search.add_neighbours(term));
        let mut squares = vec![search.left.squared_norm_l2()];
        while search.chosen.len() < self.most_terms && search.worst_error() > self.goal && search.add_best() {
            progress.check()?;
            let now = *squares.push_mut(search.left.squared_norm_l2());
            if squares.iter().rev().nth(PATIENCE).is_some_and(|earlier| now > WORTH_GROWING * earlier) {
                break;
            }
        }
        let terms = self.prune(search, &targets);
        let weights = owned(view(&self.columns(&terms)).qr().solve_lstsq(view(self.targets)).transpose());
        if !weights.iter().all(|weight| weight.is_finite()) {
            return Err(Error::Numerical("the motion is too violent or too small to fit".into()));
        }
        Ok(Selected { terms, weights })
    }

    fn columns(&self, terms: &[Product]) -> Matrix {
        Matrix::from_fn(self.atoms.nrows(), terms.len(), |sample, term| {
            terms[term].iter().map(|&atom| self.atoms[(sample, atom)]).product()
        })
    }

    /// Drops the term that is missed least, for as long as no output misses it much.
    fn prune(&self, search: Search, targets: &Matrix) -> Vec<Product> {
        let mut left: Vec<f64> = search.left.col_iter().map(|output| output.squared_norm_l2()).collect();
        let mut terms = search.chosen;
        let columns = self.columns(&terms);
        let Some(gram) = owned(cross(view(&columns), view(&columns)).as_ref()).cholesky() else {
            return terms;
        };
        let mut inverse = gram.inverse();
        let mut weights = gram.solve(&columns.tr_mul(targets));
        while terms.len() > 1 {
            let loss = |term: usize, output: usize| weights[(term, output)].powi(2) / inverse[(term, term)];
            let allowed =
                |output: usize| (WORTH_KEEPING * left[output]).max(self.goal * self.goal - left[output]);
            let is_spare =
                |&term: &usize| (0..left.len()).all(|output| loss(term, output) <= allowed(output));
            let total = |&term: &usize| (0..left.len()).map(|output| loss(term, output)).sum::<f64>();
            let spare = (0..terms.len()).filter(is_spare);
            let Some(term) = spare.min_by(|first, second| total(first).total_cmp(&total(second))) else {
                break;
            };
            left.iter_mut().enumerate().for_each(|(output, left)| *left += loss(term, output));
            let shares = inverse.column(term) / inverse[(term, term)];
            weights = (&weights - &shares * weights.row(term)).remove_row(term);
            inverse = (&inverse - &shares * inverse.row(term)).remove_row(term).remove_column(term);
            terms.remove(term);
        }
        terms
    }
}

impl<'a> Search<'a> {
    fn new(selection: &'a ForwardSelection<'a>, targets: &Matrix) -> Self {
        let (samples, count) = selection.atoms.shape();
        Self {
            selection,
            atoms: Mat::from_fn(samples, count + 1, |sample, atom| {
                if atom < count { selection.atoms[(sample, atom)] } else { 1.0 }
            }),
            stems: Vec::new(),
            known_stems: HashSet::new(),
            known_terms: HashSet::new(),
            candidates: Vec::new(),
            chosen: Vec::new(),
            basis: Vec::new(),
            left: view(targets).to_owned(),
        }
    }

    fn worst_error(&self) -> f64 {
        self.left.col_iter().map(|output| output.norm_l2()).fold(0.0, f64::max)
    }

    fn as_columns<'v>(&self, values: &'v [f64]) -> MatRef<'v, f64> {
        let samples = self.atoms.nrows();
        MatRef::from_column_major_slice(values, samples, values.len() / samples)
    }

    /// Some of the atoms, each times `factor`.
    fn atoms_times(&self, atoms: impl Iterator<Item = usize>, factor: &[f64]) -> Vec<f64> {
        let mut products = Vec::new();
        for atom in atoms {
            products.extend(
                self.atoms.col_as_slice(atom).iter().zip(factor).map(|(value, factor)| value * factor),
            );
        }
        products
    }

    fn add_stem(&mut self, stem: Product) {
        if !self.known_stems.insert(stem.clone()) {
            return;
        }
        let constant = self.selection.atoms.ncols();
        let with = |atom: usize| {
            let mut term = stem.clone();
            term.extend((atom != constant).then_some(atom));
            term.sort_unstable();
            (atom, term)
        };
        let mut fresh: Vec<_> = (0..=constant).map(with).collect();
        fresh.retain(|(_, term)| (self.selection.allows)(term) && self.known_terms.insert(term.clone()));
        if fresh.is_empty() {
            return;
        }
        let values = self.selection.columns(&[stem]);
        let products = self.atoms_times(fresh.iter().map(|(atom, _)| *atom), values.as_slice());
        let products = self.as_columns(&products);
        let imitated = cross(self.as_columns(&self.basis), products);
        let overlaps = cross(self.left.as_ref(), products);
        let stem = self.stems.len() / self.atoms.nrows();
        self.candidates.extend(fresh.into_iter().enumerate().map(|(column, (atom, term))| {
            let whole = products.col(column).squared_norm_l2();
            let own = whole - imitated.col(column).squared_norm_l2();
            Candidate { term, whole, own, overlaps: overlaps.col_as_slice(column).to_vec(), stem, atom }
        }));
        self.stems.extend(values.as_slice());
    }

    /// Returns false if no candidate is left.
    fn add_best(&mut self) -> bool {
        self.candidates.retain(|candidate| candidate.own > MIN_OWN_SHARE * candidate.whole);
        let gain = |candidate: &Candidate| {
            let explained =
                candidate.overlaps.iter().map(|overlap| overlap * overlap).sum::<f64>() / candidate.own;
            explained / (1.0 + COST_OF_A_FACTOR * candidate.term.len() as f64)
        };
        let gains = self.candidates.iter().map(gain).enumerate();
        let Some((best, _)) = gains.max_by(|first, second| first.1.total_cmp(&second.1)) else {
            return false;
        };
        let term = self.candidates.swap_remove(best).term;
        self.choose(term.clone());
        self.add_neighbours(&term);
        true
    }

    fn add_neighbours(&mut self, term: &Product) {
        (0..term.len()).for_each(|dropped| self.add_stem([&term[..dropped], &term[dropped + 1..]].concat()));
        self.add_stem(term.clone());
    }

    /// Does nothing if the chosen terms imitate it.
    fn choose(&mut self, term: Product) {
        let Some(direction) = self.own_direction(&term) else { return };
        let taken = cross(direction.as_ref(), self.left.as_ref());
        matmul(&mut self.left, Accum::Add, &direction, &taken, -1.0, Par::Seq);
        let along = self.atoms_times(0..self.atoms.ncols(), direction.col_as_slice(0));
        let along = cross(self.as_columns(&along), self.as_columns(&self.stems));
        for candidate in &mut self.candidates {
            let share = along[(candidate.atom, candidate.stem)];
            candidate.own -= share * share;
            for (output, overlap) in candidate.overlaps.iter_mut().enumerate() {
                *overlap -= share * taken[(0, output)];
            }
        }
        self.basis.extend(direction.col_as_slice(0));
        self.chosen.push(term);
    }

    /// The part of a term that the chosen ones cannot imitate, with a length of 1.
    fn own_direction(&self, term: &Product) -> Option<Mat<f64>> {
        let mut direction = view(&self.selection.columns(std::slice::from_ref(term))).to_owned();
        let basis = self.as_columns(&self.basis);
        let whole = direction.squared_norm_l2();
        // The second pass takes out what rounding left of the first.
        for _ in 0..2 {
            let shares = cross(basis, direction.as_ref());
            matmul(&mut direction, Accum::Add, basis, &shares, -1.0, Par::Seq);
        }
        let own = direction.squared_norm_l2();
        (own > MIN_OWN_SHARE * whole).then(|| faer::Scale(own.sqrt().recip()) * direction)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Random;

    #[test]
    fn it_finds_the_few_products_of_a_known_polynomial_among_thousands() {
        let mut random = Random::new(1);
        let atoms = Matrix::from_fn(600, 12, |_, _| random.between(-1.0, 1.0).into());
        let targets = Matrix::from_fn(600, 2, |sample, output| {
            let atom = |index: usize| atoms[(sample, index)];
            [2.0 * atom(3) - 0.5 * atom(1) * atom(7) * atom(7), 0.25 + atom(0) * atom(3) * atom(9)][output]
        });
        let selection = ForwardSelection {
            atoms: &atoms,
            targets: &targets,
            likely: &[],
            stems: &[],
            allows: &|_| true,
            goal: 1e-6,
            most_terms: 40,
        };
        let Selected { terms, weights } = selection.run(&Progress::default()).unwrap();
        assert_eq!(terms.len(), 4, "{terms:?}");
        let expected = [(&[3][..], 0, 2.0), (&[1, 7, 7], 0, -0.5), (&[], 1, 0.25), (&[0, 3, 9], 1, 1.0)];
        for (term, output, weight) in expected {
            let column = terms.iter().position(|found| found == term).unwrap();
            assert!((weights[(output, column)] - weight).abs() < 1e-9);
            assert!(weights[(1 - output, column)].abs() < 1e-9);
        }
    }
}
