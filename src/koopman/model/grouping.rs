//! Sums or means of the terms in each cluster.

/// Term `i` adds `weights[i]` times its value to entry `slots[i]` of the lifted vector.
#[derive(Clone, Debug)]
pub(crate) struct TermGroups {
    pub slots: Vec<usize>,
    pub weights: Vec<f64>,
    pub len: usize,
}

impl TermGroups {
    /// The paper's dictionary before the action: each cluster's sum.
    pub fn summed(labels: &[usize]) -> Self {
        let len = labels.iter().max().map_or(0, |last| last + 1);
        Self { slots: labels.to_vec(), weights: vec![1.0; labels.len()], len }
    }

    /// The paper's dictionary after the action: each cluster's mean.
    pub fn averaged(labels: &[usize]) -> Self {
        let summed = Self::summed(labels);
        let sizes = summed.apply(&summed.weights);
        Self { weights: labels.iter().map(|&label| sizes[label].recip()).collect(), ..summed }
    }

    pub fn apply(&self, terms: &[f64]) -> Vec<f64> {
        let mut grouped = vec![0.0; self.len];
        for ((&slot, weight), value) in self.slots.iter().zip(&self.weights).zip(terms) {
            grouped[slot] += weight * value;
        }
        grouped
    }
}
