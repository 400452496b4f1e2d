//! Cuts a file's rows into episodes.

use super::clock::{self, Cadence};
use super::rows::Rows;

pub(super) struct Grouping {
    /// The rows of each episode.
    pub episodes: Vec<Vec<usize>>,
    pub time_step: Option<f64>,
    pub missing_values: usize,
    pub time_gaps: usize,
}

impl Grouping {
    pub fn of(rows: &Rows, state_width: usize) -> Self {
        let width = rows.values.len() / rows.episodes.len();
        let lacks = |row: usize, slots: std::ops::Range<usize>| {
            rows.values[row * width..][slots].iter().any(|value| value.is_nan())
        };
        let runs = runs_by_name(&rows.episodes);
        let steps_of = |run: &[usize]| -> Vec<f64> {
            let time = |row: usize| rows.times.get(row).copied().unwrap_or(f64::NAN);
            run.windows(2).map(|pair| time(pair[1]) - time(pair[0])).collect()
        };
        let cadence = Cadence::of(&runs.iter().flat_map(|run| steps_of(run)).collect::<Vec<_>>());

        let mut grouping = Self { episodes: Vec::new(), time_step: None, missing_values: 0, time_gaps: 0 };
        for run in &runs {
            let steps = steps_of(run);
            let mut episode = Vec::new();
            for (index, &row) in run.iter().enumerate() {
                let unusable =
                    lacks(row, 0..state_width) || rows.times.get(row).is_some_and(|time| time.is_nan());
                let last = index + 1 == run.len();
                let gap = !last && cadence.as_ref().is_some_and(|cadence| cadence.breaks_at(&steps, index));
                // An episode's last row has no input by design.
                let missing = unusable || (!last && !gap && lacks(row, state_width..width));
                grouping.missing_values += usize::from(missing);
                grouping.time_gaps += usize::from(gap);
                episode.extend((!unusable).then_some(row));
                if (last || gap || missing) && !episode.is_empty() {
                    grouping.episodes.push(std::mem::take(&mut episode));
                }
            }
        }
        if cadence.is_some() {
            let times = |episode: &Vec<usize>| episode.iter().map(|&row| rows.times[row]).collect();
            grouping.time_step = clock::time_step(grouping.episodes.iter().map(times));
        }
        grouping
    }
}

/// A change of name starts a run, unless names change on most rows: a log of parallel episodes.
fn runs_by_name(ids: &[usize]) -> Vec<Vec<usize>> {
    let rows: Vec<usize> = (0..ids.len()).collect();
    let changes = ids.windows(2).filter(|pair| pair[0] != pair[1]).count();
    let mut ordered = rows;
    if 2 * changes > ids.len() {
        ordered.sort_by_key(|&row| ids[row]);
    }
    ordered.chunk_by(|&first, &second| ids[first] == ids[second]).map(<[usize]>::to_vec).collect()
}
