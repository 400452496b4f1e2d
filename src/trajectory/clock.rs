//! Tells real gaps in time from jitter and rounding.

/// The differences between neighbouring time stamps that count as one step.
pub(super) struct Cadence {
    shortest: f64,
    longest: f64,
}

impl Cadence {
    /// `None` if time never moves forward.
    pub fn of(differences: &[f64]) -> Option<Self> {
        let mut forward: Vec<f64> =
            differences.iter().copied().filter(|&step| step > 0.0 && step.is_finite()).collect();
        forward.sort_by(f64::total_cmp);
        let usual = *forward.get(forward.len().saturating_sub(1) / 2)?;
        // Rounding turns a step of 0.0125 into 0.01, 0.01, 0.01, 0.02: long steps that are
        // common are no gaps.
        let rare = (forward.len() / 20).max(3);
        let common = forward[forward.len().saturating_sub(rare + 1)].min(2.0 * usual);
        Some(Self { shortest: -0.75 * usual, longest: (1.499 * usual).max(1.25 * common) })
    }

    /// Whether `differences[index]` is a real jump. A late stamp is not: its neighbour is short
    /// by as much as it is long.
    pub fn breaks_at(&self, differences: &[f64], index: usize) -> bool {
        let step = differences[index];
        let made_up_for = |other: Option<&f64>| {
            other.is_some_and(|other| {
                *other > self.shortest && step + other <= 1.67 * self.longest && *other < 0.5 * self.longest
            })
        };
        let neighbours =
            [index.checked_sub(1).and_then(|before| differences.get(before)), differences.get(index + 1)];
        step < self.shortest || (step > self.longest && !neighbours.into_iter().any(made_up_for))
    }
}

/// The least-squares slope of time against row over all runs, which averages out rounding.
pub(super) fn time_step(runs: impl Iterator<Item = Vec<f64>>) -> Option<f64> {
    let (mut covariance, mut variance) = (0.0, 0.0);
    for times in runs {
        let middle = (times.len() as f64 - 1.0) / 2.0;
        for (row, time) in times.iter().enumerate() {
            covariance += (row as f64 - middle) * (time - times[0]);
            variance += (row as f64 - middle).powi(2);
        }
    }
    let step: f64 = format!("{:.8e}", covariance / variance).parse().ok()?;
    (step.is_finite() && step > 0.0).then_some(step)
}
