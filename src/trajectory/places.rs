//! Where in a table the used columns are, and those that are used without being asked for.

use super::Columns;
use super::dates::Stamp;
use super::numbers::DecimalMarks;
use super::table::{CsvText, plain_name};
use super::time_units::UNITS;
use crate::base::{Result, ensure};

/// Names that are taken for the time, before any with another unit. `t` is late, as `T` may be a temperature.
const TIME_NAMES: [&str; 20] = [
    "time",
    "time (s)",
    "time [s]",
    "time_s",
    "time (ms)",
    "time [ms]",
    "time_ms",
    "timestamp",
    "datetime",
    "date_time",
    "date/time",
    "t (s)",
    "t [s]",
    "t (ms)",
    "t [ms]",
    "t_ms",
    "millis",
    "micros",
    "t",
    "date",
];
/// Names of columns that are true where an episode ends.
const DONE_NAMES: [&str; 13] = [
    "done",
    "dones",
    "is_done",
    "next_done",
    "terminated",
    "terminateds",
    "termination",
    "terminations",
    "truncated",
    "truncateds",
    "truncation",
    "truncations",
    "terminal",
];
/// Names of columns that tell the environments of a vector apart.
const ENVIRONMENT_NAMES: [&str; 12] = [
    "env",
    "env_id",
    "envid",
    "env_idx",
    "env_index",
    "env_i",
    "env_num",
    "environment",
    "environment_id",
    "worker",
    "worker_id",
    "worker_index",
];

pub(super) struct ColumnIndices {
    /// The state's columns and then the input's, with their decimal marks.
    pub variables: Vec<(usize, DecimalMarks)>,
    pub episode: Option<(String, usize)>,
    pub environment: Option<(String, usize)>,
    pub time: Option<(String, usize)>,
    pub time_marks: DecimalMarks,
    /// A column of dates that goes with one of times of day.
    pub date: Option<usize>,
    pub done: Vec<(String, usize)>,
}

impl ColumnIndices {
    pub fn of(table: &CsvText, columns: &Columns) -> Result<Self> {
        let mut used = Vec::new();
        for name in columns.variables() {
            let column = table.column(name)?.unwrap_or_default();
            ensure!(!used.contains(&column), "the column `{name}` is asked for twice");
            used.push(column);
        }
        let optional = |named: Option<&str>, usual: &[&str]| -> Result<Option<(String, usize)>> {
            for name in named.into_iter().chain(usual.iter().copied()) {
                if let Some(column) =
                    table.column(name)?.filter(|column| named == Some(name) || !used.contains(column))
                {
                    return Ok(Some((name.to_owned(), column)));
                }
            }
            Ok(None)
        };
        let asked = columns.layout.episode_column.as_deref();
        let asked_environment = asked.filter(|name| ENVIRONMENT_NAMES.contains(&plain_name(name).as_str()));
        let episode = optional(asked.filter(|_| asked_environment.is_none()), &["episode", "episode_"])?;
        let with_units: Vec<String> = names_with_units().collect();
        let usual: Vec<&str> = TIME_NAMES.into_iter().chain(with_units.iter().map(String::as_str)).collect();
        let time = optional(columns.layout.time_column.as_deref(), &usual)?;
        let time_at = time.as_ref().map(|(_, column)| *column);
        let unasked = |name: &str| optional(None, &[name]).ok().flatten();
        let date = unasked("date").map(|(_, column)| column).filter(|&column| Some(column) != time_at);
        let done = DONE_NAMES.into_iter().filter_map(unasked).collect();
        let environment =
            optional(asked_environment, &[])?.or_else(|| ENVIRONMENT_NAMES.into_iter().find_map(unasked));
        let marks = decimal_marks(table, used.iter().copied().chain(time_at).collect())?;
        let time_marks = marks.get(used.len()).copied().unwrap_or_default();
        Ok(Self {
            variables: used.into_iter().zip(marks).collect(),
            episode,
            environment,
            time,
            time_marks,
            date,
            done,
        })
    }
}

fn names_with_units() -> impl Iterator<Item = String> {
    let spellings = |stem, unit| {
        [
            format!("{stem} ({unit})"),
            format!("{stem}({unit})"),
            format!("{stem}[{unit}]"),
            format!("{stem} [{unit}]"),
            format!("{stem}_{unit}"),
        ]
    };
    // `T_min` and `t_d` are no times.
    let units = |stem| UNITS.into_iter().filter(move |&(_, seconds)| stem != "t" || seconds <= 1.0);
    ["time", "timestamp", "t"].into_iter().flat_map(move |stem| {
        units(stem).flat_map(|(own, _)| own).flat_map(move |unit| spellings(stem, unit))
    })
}

pub(super) fn is_time_name(name: &str) -> bool {
    TIME_NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

fn decimal_marks(table: &CsvText, columns: Vec<usize>) -> Result<Vec<DecimalMarks>> {
    let mut marks = vec![DecimalMarks::default(); columns.len()];
    // The dots of a date say nothing of decimal marks.
    let is_date = |cell: &str| cell.matches('.').count() > 1 && Stamp::parse(cell).is_some();
    if table.may_have_commas_in_cells() {
        table.for_each_row(|_, cells| {
            for (marks, &column) in marks.iter_mut().zip(&columns) {
                if let Some(cell) = cells.get(column).filter(|cell| !is_date(cell)) {
                    marks.observe(cell);
                }
            }
            Ok(())
        })?;
    }
    Ok(marks.iter().map(|own| own.or_from(&marks)).collect())
}
