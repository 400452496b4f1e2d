//! Drops the terms that do nothing.
//!
//! Columns of the change of state are clustered together with a zero column. The terms that fall
//! into its cluster, the null cluster, are dropped and the rest refitted, round after round. Each
//! column is weighted by the part of its term that no other term can imitate, so its length is the
//! error that dropping it would add.

use faer::Mat;
use rayon::prelude::*;

use super::moments::{Moments, Regularization, Targets};
use crate::base::{Progress, Result};
use crate::koopman::algebra::Matrix;
use crate::koopman::dendrogram::{Dendrogram, Linkage};
use crate::koopman::dictionary::Dictionary;
use crate::koopman::evaluate::folds::{Folds, Stretch};
use crate::koopman::model::region::Region;
use crate::koopman::model::{Model, Operator};
use crate::trajectory::Trajectories;

/// Of two terms that stand in for each other, both look idle, so few go in each round.
const SHARE_PER_ROUND: f64 = 0.07;
/// Choosing among dictionaries needs no more pairs than this.
const MAX_PAIRS: usize = 200_000;
/// Beyond a few pairs, nor more than so many for each term.
const FEW_PAIRS: usize = 50_000;
const PAIRS_PER_TERM: usize = 200;

/// The sums of one large dictionary, from which any part of it is fitted without the data.
pub(crate) struct SharedSums<'a> {
    data: &'a Trajectories,
    pub dictionary: Dictionary,
    region: Region,
    moments: Vec<Moments>,
}

impl<'a> SharedSums<'a> {
    pub fn new(data: &'a Trajectories, dictionary: Dictionary, progress: &Progress) -> Result<Self> {
        let moments = Moments::of(data, &dictionary, Targets::Change { most_pairs: MAX_PAIRS }, progress)?;
        Ok(Self { data, region: Region::around(&dictionary.features, data)?, dictionary, moments })
    }

    /// The sums of a system without actions, from sums that are already made.
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub fn of_moments(data: &'a Trajectories, dictionary: Dictionary, moments: Moments) -> Result<Self> {
        Ok(Self {
            data,
            region: Region::around(&dictionary.features, data)?,
            dictionary,
            moments: vec![moments],
        })
    }

    /// The sums of each fold's training parts, and of the final model's. Their sums are taken once,
    /// and their models' regions are only boxes.
    pub fn for_folds(
        folds: &Folds<'a>,
        dictionary: Dictionary,
        progress: &Progress,
    ) -> Result<(Vec<Self>, Self)> {
        let data = folds.data;
        let region = Region::boxing(&dictionary.features, folds.data);
        let stride = data.pairs().div_ceil(MAX_PAIRS.min(PAIRS_PER_TERM * dictionary.len()).max(FEW_PAIRS));
        let sum = |part: &Vec<Stretch>| {
            Moments::of_stretches(data.signature(), part, stride, &dictionary, progress)
        };
        let parts = folds.parts.par_iter().map(sum).collect::<Result<Vec<_>>>()?;
        let shared = |fold: Option<usize>| {
            let pooled = |action: usize| {
                Moments::pooled(folds.training_parts(fold).map(|part| &parts[part][action]).collect())
            };
            let moments = (0..data.signature().operators()).map(pooled).collect();
            Self { data, dictionary: dictionary.clone(), region: region.clone(), moments }
        };
        Ok(((0..folds.count).map(Some).map(shared).collect(), shared(None)))
    }

    pub fn all_terms(&self) -> Vec<usize> {
        (0..self.dictionary.len()).collect()
    }

    /// The state's rows over the `kept` terms.
    pub fn fit(&self, kept: &[usize], regularization: Regularization) -> Result<Model> {
        let increments =
            self.moments.iter().map(|moments| moments.solve(kept, regularization)).collect::<Result<_>>()?;
        Ok(Model::new(
            self.data,
            self.dictionary.subset(kept)?,
            self.region.clone(),
            increments,
            Operator::Pruned,
        ))
    }

    /// Those of some falling ridges whose fits differ by more than the noise, and are not far too stiff.
    pub fn distinct_ridges(&self, kept: &[usize], ridges: &[f64]) -> Vec<f64> {
        /// Below this the sums' rounding hides what is left.
        const UNKNOWN: f64 = 1e-9;
        const LONG_RUNS: usize = 5_000;
        /// A ridge that leaves this many times the least squared error, or three times the RMS, is far too stiff.
        const TOO_STIFF: f64 = 9.0;
        /// Two fits are the same if they differ by less than this share of what one pair leaves.
        const SAME_FIT: f64 = 0.1;
        let left = |&ridge: &f64| {
            let of = |moments: &Moments| {
                Some(moments.unexplained(
                    kept,
                    &moments.solve(kept, Regularization::Ridge(ridge)).ok()?,
                    ridge,
                ))
            };
            Some((ridge, self.moments.iter().map(of).sum::<Option<f64>>()?))
        };
        let mut fits: Vec<(f64, f64)> = ridges.iter().filter_map(left).collect();
        let least = fits.iter().map(|(_, left)| *left).fold(f64::INFINITY, f64::min);
        fits.retain(|&(_, left)| left <= (TOO_STIFF * least).max(UNKNOWN));
        let weakest = fits.last().copied();
        fits.dedup_by(|(_, left), (_, before)| {
            least > UNKNOWN && *before - *left < SAME_FIT * least / self.data.pairs() as f64
        });
        // Over thousands of short steps, a bias that no single step shows adds up.
        fits.extend(
            weakest.filter(|&weakest| self.data.pairs() > LONG_RUNS && fits.last() != Some(&weakest)),
        );
        fits.into_iter().map(|(ridge, _)| ridge).collect()
    }

    /// Ever smaller models, from the `kept` terms down to the linear ones.
    pub fn prune(&self, kept: Vec<usize>, ridge: f64, progress: &Progress) -> Result<Vec<Model>> {
        let path = self.pruning_path(kept, ridge, progress)?;
        path.iter().map(|kept| self.fit(kept, Regularization::Ridge(ridge))).collect()
    }

    /// The terms of those models.
    pub fn pruning_path(
        &self,
        mut kept: Vec<usize>,
        ridge: f64,
        progress: &Progress,
    ) -> Result<Vec<Vec<usize>>> {
        let start = kept.len();
        let basic = self.dictionary.basic_len();
        progress.begin("pruning", start)?;
        let mut path = vec![kept.clone()];
        while kept.len() > basic {
            let solve = |moments: &Moments| moments.solve(&kept, Regularization::Ridge(ridge));
            let increments = self.moments.iter().map(solve).collect::<Result<Vec<_>>>()?;
            let columns = self.weighted_columns(&kept, &increments, ridge)?;
            let count = ((kept.len() - basic) as f64 * SHARE_PER_ROUND).ceil() as usize;
            let idle: Vec<usize> =
                null_cluster(&columns, count)?.into_iter().map(|column| kept[basic + column]).collect();
            kept.retain(|term| !idle.contains(term));
            path.push(kept.clone());
            progress.reach(start - kept.len())?;
        }
        Ok(path)
    }

    /// One column for each term that may go, and a zero column last.
    fn weighted_columns(&self, kept: &[usize], increments: &[Matrix], ridge: f64) -> Result<Mat<f64>> {
        let basic = self.dictionary.basic_len();
        let width = increments[0].nrows();
        let mut columns = Mat::zeros(width * increments.len(), kept.len() - basic + 1);
        for (action, (moments, increment)) in self.moments.iter().zip(increments).enumerate() {
            let own_rms = moments.own_rms(kept, ridge)?;
            for variable in 0..width {
                let spread =
                    self.moments.iter().map(|moments| moments.change_power[variable]).sum::<f64>().sqrt();
                for term in (basic..kept.len()).filter(|_| spread > 0.0) {
                    columns[(action * width + variable, term - basic)] =
                        increment[(variable, term)] * own_rms[term] / spread;
                }
            }
        }
        Ok(columns)
    }
}

/// Cuts the dendrogram where the last column's cluster first has `count` other members. If more
/// join at once, the shortest are taken.
fn null_cluster(columns: &Mat<f64>, count: usize) -> Result<Vec<usize>> {
    let dendrogram = Dendrogram::of(columns, Linkage::Single)?;
    let zero = columns.ncols() - 1;
    let mut cluster = zero;
    for (index, merge) in dendrogram.merges.iter().enumerate() {
        if merge.cluster1 == cluster || merge.cluster2 == cluster {
            cluster = dendrogram.leaves + index;
            if merge.size > count {
                break;
            }
        }
    }
    let mut members = dendrogram.members(cluster);
    members.retain(|&member| member != zero);
    members.sort_by(|&first, &second| columns.col(first).norm_l2().total_cmp(&columns.col(second).norm_l2()));
    members.truncate(count);
    Ok(members)
}
