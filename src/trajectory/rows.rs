//! The used cells of one file, as numbers.

use std::collections::HashMap;

use super::labelled::LabelledLog;
use super::numbers::{DecimalMarks, is_missing};
use super::places::ColumnIndices;
use super::runs::{DoneColumn, Environments, RunMarks};
use super::step_fit::Samples;
use super::table::CsvText;
use super::time_column::{TimeCells, Times};
use super::{Columns, cut_off};
use crate::base::{Result, ensure, limits};

#[derive(Default)]
pub(super) struct ParsedRows {
    /// Each row's state and then its input. A missing value is NaN.
    values: Vec<f64>,
    width: usize,
    state_width: usize,
    /// The rows that follow one another, as far as the file's names and marks tell.
    pub runs: Vec<Vec<usize>>,
    pub times: Option<Times>,
    /// Places within an episode where lines were skipped.
    pub blank_stretches: usize,
    pub episode_column: Option<String>,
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
        let required: Vec<&String> = columns.variables().chain(named).collect();
        let unpadded = cut_off::without_padding(text);
        let text = unpadded.unwrap_or(text);
        let table = CsvText::find(text, &required);
        let log = table.is_err().then(|| LabelledLog::of(text, &required)).flatten();
        let mut table =
            log.as_ref().map_or(table, |log| CsvText::with_names(&log.text, log.names.clone(), &required))?;
        let cut_line = table.drop_cut_line();
        let mut reader = Reader::new(&table, columns)?;
        table.for_each_row(|line, cells| reader.take(line, cells, labels))?;
        let mut rows = reader.finish()?;
        if log.is_some() {
            // Its samples may take several lines each, among lines of other things.
            rows.blank_stretches = 0;
        }
        rows.remarks.extend(unpadded.map(|_| "the NUL bytes at its end are dropped".into()));
        rows.remarks.extend(cut_line.map(|line| {
            format!("line {line} is dropped as cut off: it has no line end, and stops short of the others")
        }));
        Ok(rows)
    }

    pub fn samples(&self) -> Samples<'_> {
        Samples { values: &self.values, width: self.width, state_width: self.state_width }
    }

    pub fn count(&self) -> usize {
        self.values.len() / self.width
    }
}

/// Numbers the names in a column as they are met.
#[derive(Default)]
struct Names {
    /// By how many headers came before, and by name.
    ids: HashMap<(usize, String), usize>,
    current: String,
}

impl Names {
    fn id(&mut self, cell: &str, headers: usize) -> usize {
        // Spreadsheets often name an episode on its first row only.
        if !is_missing(cell) {
            let whole =
                cell.split_once(['.', ',']).filter(|(_, zeros)| zeros.bytes().all(|digit| digit == b'0'));
            self.current = whole.map_or(cell, |(whole, _)| whole).to_lowercase();
        }
        let next = self.ids.len();
        *self.ids.entry((headers, self.current.clone())).or_insert(next)
    }
}

struct Reader<'a> {
    table: &'a CsvText<'a>,
    columns: &'a Columns,
    places: ColumnIndices,
    rows: ParsedRows,
    marks: RunMarks,
    episodes: Names,
    environments: Names,
    time: Option<TimeCells>,
    headers: usize,
    last_line: u64,
}

impl<'a> Reader<'a> {
    fn new(table: &'a CsvText, columns: &'a Columns) -> Result<Self> {
        let places = ColumnIndices::of(table, columns)?;
        let environments = |(name, _): &(String, usize)| Environments {
            column: name.clone(),
            ids: Vec::new(),
            is_asked_for: columns.layout.episode_column.as_ref() == Some(name),
        };
        let done = |(name, _): &(String, usize)| DoneColumn { name: name.clone(), rows: Some(Vec::new()) };
        Ok(Self {
            table,
            columns,
            rows: ParsedRows {
                width: places.variables.len(),
                state_width: columns.state.len(),
                episode_column: places.episode.as_ref().map(|(name, _)| name.clone()),
                ..ParsedRows::default()
            },
            marks: RunMarks {
                episodes: Vec::new(),
                has_episode_column: places.episode.is_some(),
                environments: places.environment.as_ref().map(environments),
                done: places.done.iter().map(done).collect(),
            },
            episodes: Names::default(),
            environments: Names::default(),
            time: places.time.as_ref().map(|(name, _)| TimeCells::new(name, places.time_marks, columns)),
            places,
            headers: 0,
            last_line: 0,
        })
    }

    fn take(&mut self, line: u64, cells: &[&str], labels: &mut Labels) -> Result<()> {
        let time_at = self.places.time.as_ref().map_or(0, |(_, column)| *column);
        if (self.marks.episodes.is_empty() && self.holds_units(cells, time_at)) || self.table.is_header(cells)
        {
            self.time.iter_mut().for_each(|time| time.take_unit(cell(cells, time_at)));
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
        if let Some(time) = &mut self.time {
            let date = self.places.date.map(|date| cell(cells, date));
            time.take(cell(cells, time_at), date, |problem| self.table.fault(line, time_at, problem));
        }
        self.take_marks(line, cells);
        Ok(())
    }

    fn take_marks(&mut self, line: u64, cells: &[&str]) {
        let marks = &mut self.marks;
        for ((_, column), done) in self.places.done.iter().zip(&mut marks.done) {
            match truth_of(cell(cells, *column)) {
                Some(true) => done.rows.iter_mut().for_each(|rows| rows.push(marks.episodes.len())),
                Some(false) => {}
                None => done.rows = None,
            }
        }
        let name =
            |place: &Option<(String, usize)>| place.as_ref().map_or("", |(_, column)| cell(cells, *column));
        if let Some(environments) = &mut marks.environments {
            environments.ids.push(self.environments.id(name(&self.places.environment), self.headers));
        }
        let id = self.episodes.id(name(&self.places.episode), self.headers);
        let follows_a_gap = std::mem::replace(&mut self.last_line, line) + 1 < line;
        self.rows.blank_stretches += usize::from(follows_a_gap && marks.episodes.last() == Some(&id));
        marks.episodes.push(id);
    }

    /// Whether a row has no time, and nothing that could be a number, in the state's columns.
    fn holds_units(&self, cells: &[&str], time_at: usize) -> bool {
        let is_text = |&(column, marks): &(usize, DecimalMarks)| {
            let mut groups = cell(cells, column).trim_start_matches(['-', '+']).split([',', '.']);
            !matches!(marks.parse(cell(cells, column)), Ok(Some(_)))
                && !groups.all(|part| part.parse::<u64>().is_ok())
        };
        self.time.as_ref().is_none_or(|time| !time.is_time(cell(cells, time_at)))
            && self.places.variables[..self.columns.state.len()].iter().all(is_text)
    }

    fn finish(self) -> Result<ParsedRows> {
        let mut rows = self.rows;
        ensure!(!self.marks.episodes.is_empty(), "there are no rows of numbers below the header");
        for (slot, name) in self.columns.variables().enumerate() {
            let mut values = rows.values.iter().skip(slot).step_by(rows.width);
            ensure!(values.any(|value| !value.is_nan()), "the column `{name}` holds no values");
        }
        let mut remarks = Vec::new();
        rows.runs = self.marks.runs(rows.samples(), &mut remarks);
        rows.times = self.time.map_or(Ok(None), |time| time.finish(&rows.runs, &mut remarks))?;
        Ok(ParsedRows { remarks, ..rows })
    }
}

fn truth_of(cell: &str) -> Option<bool> {
    let word = cell.to_lowercase().replace(',', ".");
    match (word.as_str(), word.parse::<f64>()) {
        ("true" | "yes", _) | (_, Ok(1.0)) => Some(true),
        ("false" | "no" | "", _) | (_, Ok(0.0)) => Some(false),
        _ => None,
    }
}

fn cell<'c>(cells: &[&'c str], column: usize) -> &'c str {
    cells.get(column).copied().unwrap_or("")
}
