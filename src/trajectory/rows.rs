//! The used cells of one file, as numbers.

use std::collections::HashMap;

use super::dates::{Stamp, Timeline};
use super::numbers::{DecimalMarks, is_missing};
use super::places::ColumnIndices;
use super::table::CsvText;
use super::{Columns, clock};
use crate::base::{Error, Result, ensure, limits};

/// A missing value is NaN here.
#[derive(Default)]
pub(super) struct ParsedRows {
    /// Each row's state and then its input.
    pub values: Vec<f64>,
    /// Equal for rows of one episode.
    pub episodes: Vec<usize>,
    /// Empty without a time column.
    pub times: Vec<f64>,
    /// The seconds in one of that column's units.
    pub time_unit: f64,
    /// Places within an episode where lines were skipped.
    pub blank_stretches: usize,
    pub episode_column: Option<String>,
    pub time_column: Option<String>,
    /// What was assumed or left out.
    pub remarks: Vec<String>,
}

/// The spellings of actions, in the order met.
pub(super) struct Labels {
    pub known: Vec<String>,
    /// A model's actions cannot be added to.
    pub closed: bool,
}

impl Labels {
    fn index_of(&mut self, cell: &str, marks: DecimalMarks) -> Result<Option<f64>, String> {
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

impl ParsedRows {
    pub fn parse(text: &str, columns: &Columns, labels: &mut Labels) -> Result<Self> {
        let layout = &columns.layout;
        let named = [&layout.episode_column, &layout.time_column]
            .into_iter()
            .flatten()
            .filter(|_| !columns.from_model);
        let table = CsvText::find(text, &columns.variables().chain(named).collect::<Vec<_>>())?;
        let mut reader = Reader::new(&table, columns)?;
        table.for_each_row(|line, cells| reader.take(line, cells, labels))?;
        reader.finish()
    }

    /// Whether time mostly moves forward within episodes.
    fn has_time(&self) -> bool {
        let pairs = self.times.windows(2).zip(self.episodes.windows(2));
        let steps = pairs.filter(|(_, ids)| ids[0] == ids[1]).map(|(times, _)| times[1] - times[0]);
        5 * steps.clone().filter(|&step| step < 0.0).count() <= steps.count()
            && self.times.iter().any(|time| !time.is_nan())
    }
}

struct Reader<'a> {
    table: &'a CsvText<'a>,
    columns: &'a Columns,
    places: ColumnIndices,
    rows: ParsedRows,
    /// By how many headers came before, and by name.
    ids: HashMap<(usize, String), usize>,
    headers: usize,
    episode: String,
    last_line: u64,
    /// Beside the rows' times, where those are not numbers.
    stamps: Vec<Option<Stamp>>,
    time_fault: Option<Error>,
    /// For each column that may say that an episode is done, the rows on which it does.
    done: Vec<Option<Vec<usize>>>,
}

impl<'a> Reader<'a> {
    fn new(table: &'a CsvText, columns: &'a Columns) -> Result<Self> {
        let places = ColumnIndices::of(table, columns)?;
        let name = |place: &Option<(String, usize)>| place.as_ref().map(|(name, _)| name.clone());
        Ok(Self {
            table,
            columns,
            rows: ParsedRows {
                episode_column: name(&places.episode),
                time_column: name(&places.time),
                ..ParsedRows::default()
            },
            done: vec![Some(Vec::new()); places.done.len()],
            places,
            ids: HashMap::new(),
            headers: 0,
            episode: String::new(),
            last_line: 0,
            stamps: Vec::new(),
            time_fault: None,
        })
    }

    fn take(&mut self, line: u64, cells: &[&str], labels: &mut Labels) -> Result<()> {
        if (self.rows.episodes.is_empty() && self.holds_units(cells)) || self.table.is_header(cells) {
            self.headers += 1;
            return Ok(());
        }
        let action_at = self.columns.action.as_ref().map(|_| self.columns.state.len());
        for (slot, &(column, marks)) in self.places.variables.iter().enumerate() {
            let cell = cell(cells, column);
            let value =
                if Some(slot) == action_at { labels.index_of(cell, marks) } else { marks.parse(cell) };
            self.rows
                .values
                .push(value.map_err(|problem| self.table.fault(line, column, &problem))?.unwrap_or(f64::NAN));
        }
        self.take_time(line, cells);
        for ((_, column), done) in self.places.done.iter().zip(&mut self.done) {
            match cell(cells, *column).to_lowercase().as_str() {
                "1" | "1.0" | "1,0" | "true" | "yes" => {
                    done.iter_mut().for_each(|rows| rows.push(self.rows.episodes.len()))
                }
                "0" | "0.0" | "0,0" | "false" | "no" | "" => {}
                _ => *done = None,
            }
        }
        // Spreadsheets often name an episode on its first row only.
        let name = self.places.episode.as_ref().map(|(_, column)| cell(cells, *column));
        if let Some(name) = name.filter(|name| !is_missing(name)) {
            let whole =
                name.split_once(['.', ',']).filter(|(_, zeros)| zeros.bytes().all(|digit| digit == b'0'));
            self.episode = whole.map_or(name, |(whole, _)| whole).to_lowercase();
        }
        let next_id = self.ids.len();
        let id = *self.ids.entry((self.headers, self.episode.clone())).or_insert(next_id);
        let follows_a_gap = std::mem::replace(&mut self.last_line, line) + 1 < line;
        self.rows.blank_stretches += usize::from(follows_a_gap && self.rows.episodes.last() == Some(&id));
        self.rows.episodes.push(id);
        Ok(())
    }

    /// Whether a row has no time, and nothing that could be a number, in the state's columns.
    fn holds_units(&self, cells: &[&str]) -> bool {
        let is_text = |&(column, marks): &(usize, DecimalMarks)| {
            let mut groups = cell(cells, column).trim_start_matches(['-', '+']).split([',', '.']);
            !matches!(marks.parse(cell(cells, column)), Ok(Some(_)))
                && !groups.all(|part| part.parse::<u64>().is_ok())
        };
        let is_time = |cell: &str| {
            matches!(self.places.time_marks.parse(cell), Ok(Some(_))) || Stamp::parse(cell).is_some()
        };
        self.places.time.as_ref().is_none_or(|(_, column)| !is_time(cell(cells, *column)))
            && self.places.variables[..self.columns.state.len()].iter().all(is_text)
    }

    fn take_time(&mut self, line: u64, cells: &[&str]) {
        let Some((_, column)) = self.places.time else { return };
        let own = cell(cells, column);
        let time = self.places.time_marks.parse(own).unwrap_or_else(|_| {
            let dated = self.places.date.and_then(|date| Stamp::parse(&format!("{} {own}", cell(cells, date))));
            let stamp = dated.or_else(|| Stamp::parse(own));
            if stamp.is_none() {
                let shown: String = own.chars().take(40).collect();
                let problem = format!("`{shown}` is not a number, a date or a time of day; write seconds, or 2026-01-31 12:00:00");
                self.time_fault.get_or_insert_with(|| self.table.fault(line, column, &problem));
            }
            self.stamps.resize(self.rows.times.len(), None);
            self.stamps.push(stamp);
            None
        });
        self.rows.times.push(time.unwrap_or(f64::NAN));
    }

    fn finish(mut self) -> Result<ParsedRows> {
        ensure!(!self.rows.episodes.is_empty(), "there are no rows of numbers below the header");
        for (slot, name) in self.columns.variables().enumerate() {
            let mut values = self.rows.values.iter().skip(slot).step_by(self.places.variables.len());
            ensure!(values.any(|value| !value.is_nan()), "the column `{name}` holds no values");
        }
        self.cut_where_done();
        self.settle_time()?;
        Ok(self.rows)
    }

    fn cut_where_done(&mut self) {
        let (episodes, mut ends, mut names) = (&mut self.rows.episodes, Vec::new(), Vec::new());
        for ((name, _), rows) in self.places.done.iter().zip(&self.done) {
            let rows = rows.iter().flatten().filter(|&&row| row + 1 < episodes.len());
            if (1..episodes.len() / 2).contains(&rows.clone().count()) {
                ends.extend(rows);
                names.push(format!("`{name}`"));
            }
        }
        ends.sort_unstable();
        ends.dedup();
        for (row, id) in episodes.iter_mut().enumerate() {
            *id += self.ids.len() * ends.partition_point(|&end: &usize| end < row);
        }
        let remark = format!(
            "{} jump(s) to a new episode, each after a row where {} is true",
            ends.len(),
            names.join(" or ")
        );
        self.rows.remarks.extend((!ends.is_empty()).then_some(remark));
    }

    /// A column that was only guessed to be time is dropped unless it can be read, and mostly moves forward.
    fn settle_time(&mut self) -> Result<()> {
        let Some((name, _)) = &self.places.time else { return Ok(()) };
        let (rows, is_named) = (&mut self.rows, self.columns.layout.time_column.is_some());
        let first = rows.times.iter().copied().find(|time| time.is_finite()).unwrap_or(0.0);
        rows.time_unit = clock::unit_of(name, first);
        // Scaling a Unix time whole would round its steps.
        let origin = if rows.time_unit < 1.0 && first > 1e11 { first } else { 0.0 };
        rows.times.iter_mut().for_each(|time| *time = (*time - origin) * rows.time_unit);
        match Timeline::of(&self.stamps) {
            Ok(Timeline { seconds, assumption }) => {
                rows.times
                    .iter_mut()
                    .zip(seconds)
                    .filter(|(time, _)| time.is_nan())
                    .for_each(|(time, stamp)| *time = stamp);
                let remark = |first| {
                    format!(
                        "the dates in `{name}` are ambiguous; the {first} is taken to come first, which leaves the smaller gaps"
                    )
                };
                rows.remarks.extend(assumption.map(remark));
            }
            Err(problem) if is_named => return Err(Error::Invalid(format!("column `{name}`: {problem}"))),
            Err(problem) => rows.remarks.push(format!("`{name}` is not used as the time, since {problem}")),
        }
        if !is_named && !rows.has_time() {
            (rows.times, rows.time_column) = (Vec::new(), None);
            return Ok(());
        }
        self.time_fault.take().map_or(Ok(()), Err)
    }
}

fn cell<'c>(cells: &[&'c str], column: usize) -> &'c str {
    cells.get(column).copied().unwrap_or("")
}
