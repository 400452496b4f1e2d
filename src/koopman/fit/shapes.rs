//! The nonlinear terms that are worth trying beside a long linear memory.

use crate::koopman::dictionary::features::{Features, Source};
use crate::koopman::dictionary::{Term, monomial_count, monomials};

/// Sparse ladders, since each pair of them is a candidate to fit.
const LAGS: [usize; 4] = [0, 1, 2, 4];
const DEGREES: [usize; 4] = [2, 3, 5, 7];

/// All monomials of all lags would be far too many. These are the few kinds that systems tend to need.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DictionaryShape {
    /// Monomials of what is at most `lags` steps old.
    Recent { lags: usize, degree: usize },
    /// The same of the state alone, as for a stiffening spring.
    RecentState { lags: usize, degree: usize },
    /// Powers of each input at each lag, as for a valve that is not linear.
    InputPowers { degree: usize },
    /// Each input at each lag, times the state and the newest inputs.
    Bilinear,
}

impl DictionaryShape {
    pub fn all(delays: usize) -> Vec<Self> {
        let mut shapes =
            vec![Self::InputPowers { degree: 2 }, Self::InputPowers { degree: 3 }, Self::Bilinear];
        for lags in LAGS.into_iter().filter(|&lags| lags <= delays) {
            for degree in DEGREES {
                shapes.extend([Self::Recent { lags, degree }, Self::RecentState { lags, degree }]);
            }
        }
        shapes
    }

    /// Its monomials of degree 2 and up. `None` if there are none, or more than `most`.
    pub fn terms(self, features: &Features, most: usize) -> Option<Vec<Term>> {
        let chosen = |wanted: &dyn Fn(usize, bool) -> bool| -> Vec<usize> {
            let is_wanted = |&index: &usize| match features.list[index].source {
                Source::Input { lag, .. } => wanted(lag, true),
                Source::Change { lag, .. } => wanted(lag, false),
                _ => wanted(0, false),
            };
            (0..features.list.len()).filter(is_wanted).collect()
        };
        let inputs = chosen(&|_, is_input| is_input);
        let mut terms: Vec<Vec<usize>> = match self {
            Self::Recent { lags, degree } => products(&chosen(&|lag, _| lag <= lags), degree, most)?,
            Self::RecentState { lags, degree } => {
                products(&chosen(&|lag, is_input| lag <= lags && !is_input), degree, most)?
            }
            Self::InputPowers { degree } => {
                inputs.iter().flat_map(|&input| (2..=degree).map(move |power| vec![input; power])).collect()
            }
            Self::Bilinear => {
                let newest = chosen(&|lag, _| lag == 0);
                let with = |&input: &usize| {
                    newest.iter().map(move |&other| vec![input.min(other), input.max(other)])
                };
                inputs.iter().flat_map(with).collect()
            }
        };
        terms.sort_by(|first, second| (first.len(), first).cmp(&(second.len(), second)));
        terms.dedup();
        (1..=most).contains(&terms.len()).then(|| terms.into_iter().map(Term::Monomial).collect())
    }
}

fn products(factors: &[usize], degree: usize, most: usize) -> Option<Vec<Vec<usize>>> {
    if monomial_count(factors.len(), degree) > (most + factors.len() + 1) as u64 {
        return None;
    }
    let renumbered = |term: Term| match term {
        Term::Monomial(own) if own.len() > 1 => Some(own.into_iter().map(|index| factors[index]).collect()),
        _ => None,
    };
    Some(monomials(factors.len(), degree).into_iter().filter_map(renumbered).collect())
}
