//! Agglomerative clustering of vectors by Euclidean distance.

use faer::{Mat, MatRef};
use rayon::prelude::*;

use super::algebra::add_gram;
use super::dictionary::squared_distance;
use crate::base::{Result, ensure};

/// How the distance between two clusters follows from those between their members.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Linkage {
    /// The shortest, as in the paper.
    #[default]
    Single,
    /// The mean.
    Average,
    /// The longest.
    Complete,
    /// The growth of the variance within clusters.
    Ward,
}

/// Leaves are numbered from 0; merge `i` makes cluster `leaves + i`.
#[derive(Clone, Debug)]
pub(crate) struct Dendrogram {
    pub leaves: usize,
    pub merges: Vec<kodama::Step<f64>>,
}

impl Dendrogram {
    /// Clusters the columns of `points`.
    pub fn of(points: &Mat<f64>, linkage: Linkage) -> Result<Self> {
        let leaves = points.ncols();
        if leaves < 2 {
            return Ok(Self { leaves, merges: Vec::new() });
        }
        let mut distances = distances(points);
        // kodama panics on NaN, and Ward's method squares what it is given.
        ensure!(
            distances.iter().all(|distance| *distance < 1e140),
            "the matrix holds numbers too large to cluster"
        );
        let method = match linkage {
            Linkage::Single => kodama::Method::Single,
            Linkage::Average => kodama::Method::Average,
            Linkage::Complete => kodama::Method::Complete,
            Linkage::Ward => kodama::Method::Ward,
        };
        Ok(Self { leaves, merges: kodama::linkage(&mut distances, leaves, method).steps().to_vec() })
    }

    /// Each leaf's cluster when `clusters` are left, numbered by first member.
    pub fn cut(&self, clusters: usize) -> Vec<usize> {
        let merges = self.leaves.saturating_sub(clusters.max(1));
        let mut root: Vec<usize> = (0..self.leaves + merges).collect();
        for (index, merge) in self.merges[..merges].iter().enumerate().rev() {
            root[merge.cluster1] = root[self.leaves + index];
            root[merge.cluster2] = root[self.leaves + index];
        }
        let mut labels = std::collections::HashMap::new();
        let label = |root: &usize| {
            let next = labels.len();
            *labels.entry(*root).or_insert(next)
        };
        root[..self.leaves].iter().map(label).collect()
    }

    /// The leaves under a cluster, from left to right.
    pub fn members(&self, cluster: usize) -> Vec<usize> {
        let (mut members, mut pending) = (Vec::new(), vec![cluster]);
        while let Some(node) = pending.pop() {
            match node.checked_sub(self.leaves) {
                Some(merge) => pending.extend([self.merges[merge].cluster2, self.merges[merge].cluster1]),
                None => members.push(node),
            }
        }
        members
    }

    /// The leaves in an order where every cluster of every cut is contiguous.
    #[cfg(feature = "cli")]
    pub fn order(&self) -> Vec<usize> {
        if self.leaves == 0 { Vec::new() } else { self.members(self.leaves + self.merges.len() - 1) }
    }
}

/// All pairwise distances, from one Gram product. Where that loses digits, which is for the
/// near-equal vectors that matter most, the distance is taken again directly.
fn distances(points: &Mat<f64>) -> Vec<f64> {
    let count = points.ncols();
    let mut gram = Mat::zeros(count, count);
    add_gram(&mut gram, MatRef::transpose(points.as_ref()), faer::get_global_parallelism());
    let norms: Vec<f64> = (0..count).map(|point| gram[(point, point)]).collect();
    let (gram, norms) = (&gram, &norms);
    let from = |first: usize| {
        (first + 1..count).map(move |second| {
            let total = norms[first] + norms[second];
            let squared = total - 2.0 * gram[(second, first)];
            let cancelled = squared < 1e-6 * total;
            if cancelled {
                squared_distance(points.col_as_slice(first), points.col_as_slice(second))
            } else {
                squared
            }
            .sqrt()
        })
    };
    (0..count).into_par_iter().flat_map_iter(from).collect()
}
