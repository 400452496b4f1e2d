//! Tells real gaps in time from jitter and rounding.

use crate::base::statistics::{median, quantile};

/// Among uneven rows, a step this many times as long as nine in ten is too long to be bridged.
const UNEVEN_GAP: f64 = 3.0;

/// The differences between neighbouring time stamps that count as one step.
pub(super) struct Cadence {
    usual: f64,
    /// The median distance from the usual difference.
    jitter: f64,
    shortest: f64,
    longest: f64,
    longest_if_uneven: f64,
}

impl Cadence {
    /// Takes the differences within each run of rows. `None` if time never moves forward.
    pub fn of(runs: &[Vec<f64>]) -> Option<Self> {
        let forward = || runs.iter().flatten().copied().filter(|&step| step > 0.0 && step.is_finite());
        let usual = median(forward().collect())?;
        let jitter = median(forward().map(|step| (step - usual).abs()).collect())?;
        // Rounding turns a step of 0.0125 into 0.01, 0.01, 0.01, 0.02. Its double steps come at
        // even intervals, and those of dropped rows do not.
        let intervals = |run: &Vec<f64>| {
            let doubles: Vec<usize> =
                (0..run.len()).filter(|&index| (run[index] / usual - 2.0).abs() < 0.01).collect();
            doubles.windows(2).map(|pair| (pair[1] - pair[0]) as f64).collect::<Vec<_>>()
        };
        let intervals: Vec<f64> = runs.iter().flat_map(intervals).collect();
        let near =
            |typical: f64| intervals.iter().filter(|&interval| (interval - typical).abs() <= 1.0).count();
        let rounded = intervals.len() >= 3
            && median(intervals.clone()).is_some_and(|typical| 10 * near(typical) >= 9 * intervals.len());
        let longest =
            if rounded { 2.5 * usual } else { (usual + 4.0 * jitter).clamp(1.499 * usual, 2.5 * usual) };
        let longest_if_uneven = UNEVEN_GAP * quantile(&mut forward().collect::<Vec<_>>(), 0.9)?;
        Some(Self { usual, jitter, shortest: -0.75 * usual, longest, longest_if_uneven })
    }

    /// Whether a difference is a real jump among rows that are spaced unevenly.
    pub fn breaks_if_uneven(&self, difference: f64) -> bool {
        difference < 0.0 || difference > self.longest_if_uneven
    }

    /// Whether the stamps vary too much for jitter to be a safe guess.
    pub fn is_ragged(&self) -> bool {
        (0.3..0.49).contains(&(self.jitter / self.usual))
    }

    /// From when on an episode's rate is not that of `step`, and what its step is then.
    pub fn change_of_rate(&self, times: &[f64], step: f64) -> Option<(f64, f64)> {
        let stretch = self.other_rate(times, step)?;
        let last = times.len() - 1;
        let step_from = |row: usize| (times[last] - times[row]) / (last - row) as f64;
        // A change within the episode is the corner that lies farthest from an even rate.
        let bend = |row: usize| (times[row] - times[0] - row as f64 * step_from(0)).abs();
        let corner = (0..last).max_by(|&first, &second| bend(first).total_cmp(&bend(second)))?;
        Some(self.other_rate(times, step_from(0)).map_or(stretch, |_| (times[corner], step_from(corner))))
    }

    /// The first stretch whose rate is not that of `step`: where it starts, and its own step.
    fn other_rate(&self, times: &[f64], step: f64) -> Option<(f64, f64)> {
        times.chunks(100).filter(|stretch| stretch.len() >= 20).find_map(|stretch| {
            let (steps, span) = ((stretch.len() - 1) as f64, stretch[stretch.len() - 1] - stretch[0]);
            ((span - steps * step).abs() > 0.15 * steps * step + 2.0 * self.longest)
                .then_some((stretch[0], span / steps))
        })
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
