//! Cuts a file's runs of rows into episodes, at missing values and gaps in time.

use super::clock::{self, Cadence};
use super::rows::ParsedRows;
use super::step_fit::Samples;
use super::time_column::Times;
use super::{rounding, same_time_step, uneven};
use crate::base::{Error, Result};

/// Uneven rows are resampled onto another file's step if their own mean is within this factor of it.
const ADAPTABLE: f64 = 2.0;

#[derive(Default)]
pub(super) struct EpisodeSplit {
    /// The rows of each episode.
    pub episodes: Vec<Vec<usize>>,
    pub time_step: Option<f64>,
    pub missing_values: usize,
    pub time_gaps: usize,
    pub ragged_time: bool,
    /// Whether the rows have yet to be resampled onto the time step.
    pub is_uneven: bool,
}

impl EpisodeSplit {
    /// `known_step` is that of a model, or of the files before this one.
    pub fn of(rows: &ParsedRows, same_row_input: bool, known_step: Option<f64>) -> Result<Self> {
        let cut = |is_gap: &dyn Fn(usize, usize) -> bool| Self::cut(rows, same_row_input, is_gap);
        let Some(Times { seconds, roundings, .. }) = &rows.times else { return Ok(cut(&|_, _| false)) };
        let differences = |run: &Vec<usize>| -> Vec<f64> {
            rounding::steadied(run, seconds, roundings).windows(2).map(|pair| pair[1] - pair[0]).collect()
        };
        let differences: Vec<Vec<f64>> = rows.runs.iter().map(differences).collect();
        let Some(cadence) = Cadence::of(&differences) else { return Ok(cut(&|_, _| false)) };
        let split = cut(&|run, step| cadence.breaks_at(&differences[run], step));
        let times = || split.episodes.iter().map(|rows| rows.iter().map(|&row| seconds[row]).collect());
        let time_step = clock::time_step(times());
        let is_near = |step: f64, known: f64| (step / ADAPTABLE..=step * ADAPTABLE).contains(&known);
        // Beside a step that is known, the stamps alone can show that the rows do not keep to it.
        let misses_known_step = || {
            time_step.zip(known_step).is_some_and(|(step, known)| {
                is_near(step, known)
                    && (!same_time_step(known, step) || uneven::strays_from(known, &split.episodes, seconds))
            })
        };
        if uneven::varies(&split.episodes, seconds)
            && (misses_known_step() || uneven::is_uneven(&split.episodes, seconds, rows.samples()))
        {
            let length = |rows: &[usize]| seconds[rows[rows.len() - 1]] - seconds[rows[0]];
            let split = cut(&|run, step| cadence.breaks_if_uneven(length(&rows.runs[run][step..step + 2])));
            let steps: usize = split.episodes.iter().map(|rows| rows.len() - 1).sum();
            let mean = split.episodes.iter().map(|rows| length(rows)).sum::<f64>() / steps as f64;
            if mean.is_normal() {
                let known = known_step.filter(|&known| is_near(mean, known));
                let time_step = known.or_else(|| Some(uneven::round_step(mean)));
                return Ok(Self { time_step, is_uneven: true, ..split });
            }
        }
        let change_of_rate = |step: f64| {
            let mut steadied = split.episodes.iter().map(|rows| rounding::steadied(rows, seconds, roundings));
            steadied.find_map(|times| cadence.change_of_rate(&times, step))
        };
        if let Some((start, own)) = time_step.and_then(change_of_rate) {
            return Err(Error::Invalid(format!(
                "the rate changes: from time {start} on a step is {} s, and {} s on average; a model has one step, so resample or split the file",
                own as f32,
                time_step.unwrap_or_default() as f32
            )));
        }
        Ok(Self { time_step, ragged_time: cadence.is_ragged(), ..split })
    }

    /// `is_gap` takes a run's number and one of its steps.
    fn cut(rows: &ParsedRows, same_row_input: bool, is_gap: &dyn Fn(usize, usize) -> bool) -> Self {
        let samples @ Samples { state_width, .. } = rows.samples();
        let lacks_input = |row: usize| samples.row(row)[state_width..].iter().any(|value| value.is_nan());
        let lacks_time = |row: usize| rows.times.as_ref().is_some_and(|times| times.seconds[row].is_nan());
        let mut split = Self::default();
        for (number, run) in rows.runs.iter().enumerate() {
            let mut episode = Vec::new();
            for (index, &row) in run.iter().enumerate() {
                let unusable = !samples.has_states(&[row]) || lacks_time(row);
                let last = index + 1 == run.len();
                let gap = !last && is_gap(number, index);
                // An episode's last row has no input by design.
                let missing =
                    unusable || (!last && !gap && lacks_input(run[index + usize::from(same_row_input)]));
                split.missing_values += usize::from(missing);
                split.time_gaps += usize::from(gap);
                episode.extend((!unusable).then_some(row));
                if (last || gap || missing) && !episode.is_empty() {
                    split.episodes.push(std::mem::take(&mut episode));
                }
            }
        }
        split
    }
}
