//! Cuts a file's rows into episodes.

use super::clock::{self, Cadence};
use super::rows::ParsedRows;
use crate::base::{Error, Result};

pub(super) struct EpisodeSplit {
    /// The rows of each episode.
    pub episodes: Vec<Vec<usize>>,
    pub time_step: Option<f64>,
    pub missing_values: usize,
    pub time_gaps: usize,
    pub ragged_time: bool,
}

impl EpisodeSplit {
    pub fn of(rows: &ParsedRows, state_width: usize, same_row_input: bool) -> Result<Self> {
        let width = rows.values.len() / rows.episodes.len();
        let lacks = |row: usize, slots: std::ops::Range<usize>| {
            rows.values[row * width..][slots].iter().any(|value| value.is_nan())
        };
        let runs = runs_by_name(&rows.episodes);
        let steps_of = |run: &[usize]| -> Vec<f64> {
            let time = |row: usize| rows.times.get(row).copied().unwrap_or(f64::NAN);
            run.windows(2).map(|pair| time(pair[1]) - time(pair[0])).collect()
        };
        let differences: Vec<Vec<f64>> = runs.iter().map(|run| steps_of(run)).collect();
        let cadence = Cadence::of(&differences);

        let mut grouping = Self {
            episodes: Vec::new(),
            time_step: None,
            missing_values: 0,
            time_gaps: 0,
            ragged_time: false,
        };
        for (run, steps) in runs.iter().zip(&differences) {
            let mut episode = Vec::new();
            for (index, &row) in run.iter().enumerate() {
                let unusable =
                    lacks(row, 0..state_width) || rows.times.get(row).is_some_and(|time| time.is_nan());
                let last = index + 1 == run.len();
                let gap = !last && cadence.as_ref().is_some_and(|cadence| cadence.breaks_at(steps, index));
                // An episode's last row has no input by design.
                let missing = unusable
                    || (!last && !gap && lacks(run[index + usize::from(same_row_input)], state_width..width));
                grouping.missing_values += usize::from(missing);
                grouping.time_gaps += usize::from(gap);
                episode.extend((!unusable).then_some(row));
                if (last || gap || missing) && !episode.is_empty() {
                    grouping.episodes.push(std::mem::take(&mut episode));
                }
            }
        }
        let Some(cadence) = cadence else { return Ok(grouping) };
        let times = || {
            grouping
                .episodes
                .iter()
                .map(|episode| episode.iter().map(|&row| rows.times[row]).collect::<Vec<_>>())
        };
        let time_step = clock::time_step(times());
        if let Some((start, own)) =
            time_step.and_then(|step| times().find_map(|times| cadence.change_of_rate(&times, step)))
        {
            return Err(Error::Invalid(format!(
                "the rate changes: from time {start} on a step is {} s, and {} s on average; a model has one step, so resample or split the file",
                own as f32,
                time_step.unwrap_or_default() as f32
            )));
        }
        Ok(Self { time_step, ragged_time: cadence.is_ragged(), ..grouping })
    }
}

/// A change of name starts a run, unless names change on most rows: a log of parallel episodes.
fn runs_by_name(ids: &[usize]) -> Vec<Vec<usize>> {
    let changes = ids.windows(2).filter(|pair| pair[0] != pair[1]).count();
    let mut ordered: Vec<usize> = (0..ids.len()).collect();
    if 2 * changes > ids.len() {
        ordered.sort_by_key(|&row| ids[row]);
    }
    ordered.chunk_by(|&first, &second| ids[first] == ids[second]).map(<[usize]>::to_vec).collect()
}
