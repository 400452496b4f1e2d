//! The used cells of one file, as numbers.

use std::collections::HashMap;

use super::Columns;
use super::numbers::{Marks, is_missing};
use super::table::Table;
use crate::base::{Error, Result, ensure, limits};

/// Names that are taken for the time without being asked for. `t` is last, as `T` may be a temperature.
const TIME_NAMES: [&str; 14] = [
    "time",
    "time (s)",
    "time [s]",
    "time_s",
    "time (ms)",
    "time [ms]",
    "time_ms",
    "timestamp",
    "t (s)",
    "t [s]",
    "t (ms)",
    "t [ms]",
    "t_ms",
    "t",
];

/// A missing value is NaN here.
#[derive(Default)]
pub(super) struct Rows {
    /// Each row's state and then its input.
    pub values: Vec<f64>,
    /// Equal for rows of one episode.
    pub episodes: Vec<usize>,
    /// Empty without a time column.
    pub times: Vec<f64>,
    /// Places within an episode where lines were skipped.
    pub blank_stretches: usize,
    pub episode_column: Option<String>,
    pub time_column: Option<String>,
}

/// The spellings of actions, in the order met.
pub(super) struct Labels {
    pub known: Vec<String>,
    /// A model's actions cannot be added to.
    pub closed: bool,
}

impl Labels {
    fn index_of(&mut self, cell: &str, marks: Marks) -> Result<Option<f64>, String> {
        let label = match marks.parse(cell) {
            Ok(None) => return Ok(None),
            Ok(Some(number)) => (number + 0.0).to_string(),
            Err(_) => cell.trim_start_matches('\'').to_lowercase(),
        };
        let index = self.known.iter().position(|known| *known == label).unwrap_or(self.known.len());
        if index == self.known.len() {
            if self.closed {
                return Err(format!(
                    "the action `{cell}` is not one of the model's: {}",
                    self.known.join(", ")
                ));
            }
            if index as u64 == limits::ACTIONS {
                return Err(format!(
                    "too many different actions: the limit is {index}; a continuous input is a control (--control)"
                ));
            }
            self.known.push(label);
        }
        Ok(Some(index as f64))
    }
}

impl Rows {
    pub fn parse(text: &str, columns: &Columns, labels: &mut Labels) -> Result<Self> {
        let variables: Vec<&String> = columns.variables().collect();
        let named = [&columns.episode, &columns.time].into_iter().flatten().filter(|_| !columns.from_model);
        let table = Table::find(text, &variables.iter().copied().chain(named).collect::<Vec<_>>())?;
        let mut used = Vec::new();
        for name in &variables {
            let column = table.column(name)?.unwrap_or_default();
            ensure!(!used.contains(&column), "the column `{name}` is asked for twice");
            used.push(column);
        }
        let optional = |named: &Option<String>, usual: &[&str]| -> Result<Option<(String, usize)>> {
            for name in named.as_deref().into_iter().chain(usual.iter().copied()) {
                if let Some(column) = table
                    .column(name)?
                    .filter(|column| named.as_deref() == Some(name) || !used.contains(column))
                {
                    return Ok(Some((name.to_owned(), column)));
                }
            }
            Ok(None)
        };
        let (episode_column, episode_at) = optional(&columns.episode, &["episode", "episode_"])?.unzip();
        let (time_column, time_at) = optional(&columns.time, &TIME_NAMES)?.unzip();
        let marks = decimal_marks(&table, used.iter().copied().chain(time_at).collect())?;
        let action_at = columns.action.as_ref().map(|_| columns.state.len());

        let in_milliseconds = time_column.as_ref().is_some_and(|name| {
            ["(ms)", "[ms]", "_ms"].iter().any(|unit| name.to_lowercase().ends_with(unit))
        });
        let seconds_per_unit = if in_milliseconds { 1e-3 } else { 1.0 };
        let mut last_line = 0;
        let mut rows = Self { episode_column, time_column, ..Self::default() };
        let mut ids: HashMap<(usize, String), usize> = HashMap::new();
        let (mut headers, mut episode) = (0, String::new());
        let mut time_fault = None;
        table.for_each_row(|line, cells| {
            let cell = |column: usize| cells.get(column).copied().unwrap_or("");
            let has_no_number = |slot: usize| !matches!(marks[slot].parse(cell(used[slot])), Ok(Some(_)));
            let timeless = || {
                time_at
                    .is_none_or(|column| !matches!(marks[used.len()].parse_time(cell(column)), Ok(Some(_))))
            };
            let is_ambiguous = |slot: usize| {
                cell(used[slot])
                    .trim_start_matches(['-', '+'])
                    .split([',', '.'])
                    .all(|part| part.parse::<u64>().is_ok())
            };
            let units = || {
                timeless() && (0..columns.state.len()).all(|slot| has_no_number(slot) && !is_ambiguous(slot))
            };
            if (rows.episodes.is_empty() && units()) || table.is_header(cells) {
                headers += 1;
                return Ok(());
            }
            for (slot, &column) in used.iter().enumerate() {
                let value = if Some(slot) == action_at {
                    labels.index_of(cell(column), marks[slot])
                } else {
                    marks[slot].parse(cell(column))
                };
                rows.values
                    .push(value.map_err(|problem| table.fault(line, column, &problem))?.unwrap_or(f64::NAN));
            }
            if let Some(column) = time_at {
                let time = marks[used.len()].parse_time(cell(column)).unwrap_or_else(|problem| {
                    time_fault.get_or_insert_with(|| table.fault(line, column, &problem));
                    None
                });
                rows.times.push(time.map_or(f64::NAN, |time| time * seconds_per_unit));
            }
            // Spreadsheets often name an episode on its first row only.
            if let Some(name) = episode_at.map(cell).filter(|name| !is_missing(name)) {
                let whole =
                    name.split_once(['.', ',']).filter(|(_, zeros)| zeros.bytes().all(|digit| digit == b'0'));
                episode = whole.map_or(name, |(whole, _)| whole).to_lowercase();
            }
            let next_id = ids.len();
            let id = *ids.entry((headers, episode.clone())).or_insert(next_id);
            rows.blank_stretches += usize::from(
                std::mem::replace(&mut last_line, line) + 1 < line && rows.episodes.last() == Some(&id),
            );
            rows.episodes.push(id);
            Ok(())
        })?;
        ensure!(!rows.episodes.is_empty(), "there are no rows of numbers below the header");
        for (slot, name) in variables.iter().enumerate() {
            let mut values = rows.values.iter().skip(slot).step_by(variables.len());
            ensure!(values.any(|value| !value.is_nan()), "the column `{name}` holds no values");
        }
        rows.settle_time(columns.time.is_some(), time_fault)
    }

    /// A column that was only guessed to be time is dropped unless it mostly moves forward.
    fn settle_time(mut self, named: bool, fault: Option<Error>) -> Result<Self> {
        let within_episodes = || {
            self.times
                .windows(2)
                .zip(self.episodes.windows(2))
                .filter(|(_, ids)| ids[0] == ids[1])
                .map(|(times, _)| times[1] - times[0])
        };
        let backwards = 5 * within_episodes().filter(|&step| step < 0.0).count() > within_episodes().count();
        if !named && (backwards || self.times.iter().all(|time| time.is_nan())) {
            self.times.clear();
            self.time_column = None;
            return Ok(self);
        }
        fault.map_or(Ok(self), Err)
    }
}

fn decimal_marks(table: &Table, columns: Vec<usize>) -> Result<Vec<Marks>> {
    let mut marks = vec![Marks::default(); columns.len()];
    if table.may_have_commas_in_cells() {
        table.for_each_row(|_, cells| {
            for (marks, &column) in marks.iter_mut().zip(&columns) {
                marks.observe(cells.get(column).unwrap_or(&""));
            }
            Ok(())
        })?;
    }
    Ok(marks.iter().map(|own| own.or_from(&marks)).collect())
}
