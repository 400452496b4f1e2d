//! A file's column of time, from its cells to seconds.

use super::dates::{Stamp, Timeline};
use super::numbers::{DecimalMarks, split_unit};
use super::time_units::{self, AssumedUnit};
use super::{Columns, rounding};
use crate::base::{Error, Result};

/// A Unix time above this is counted from its first stamp, since scaling it whole would round its steps.
const LARGE_COUNT: f64 = 1e11;

pub(super) struct Times {
    pub column: String,
    /// For each row; NaN where it has none.
    pub seconds: Vec<f64>,
    /// See [`rounding::widths`].
    pub roundings: Vec<f64>,
    /// The seconds in one of the column's units.
    pub unit: f64,
    pub assumed: Option<AssumedUnit>,
}

#[derive(Default)]
pub(super) struct TimeCells {
    name: String,
    marks: DecimalMarks,
    is_asked_for: bool,
    given_unit: Option<f64>,
    /// From a row of units, or from the cells themselves.
    written_unit: Option<f64>,
    numbers: Vec<f64>,
    /// Beside the numbers, where the cells are none.
    stamps: Vec<Option<Stamp>>,
    /// Of the first cell that cannot be read.
    fault: Option<Error>,
}

impl TimeCells {
    pub fn new(name: &str, marks: DecimalMarks, columns: &Columns) -> Self {
        let named = columns.layout.time_column.as_deref();
        // A model's unit is that of its own column, and says nothing of another.
        let given_unit = columns.layout.time_unit.filter(|_| named.is_none_or(|named| named == name));
        Self { name: name.into(), marks, is_asked_for: named.is_some(), given_unit, ..Self::default() }
    }

    /// Takes the column's cell in a row of units.
    pub fn take_unit(&mut self, cell: &str) {
        self.written_unit = self.written_unit.or(time_units::seconds_in(cell));
    }

    pub fn is_time(&self, cell: &str) -> bool {
        matches!(self.marks.parse(cell), Ok(Some(_))) || Stamp::parse(cell).is_some()
    }

    /// Takes a row's cell, and its date if that has a column of its own. `fault` points a problem at the cell.
    pub fn take(&mut self, cell: &str, date: Option<&str>, fault: impl FnOnce(&str) -> Error) {
        let number = self.marks.parse(cell).ok().or_else(|| self.with_unit(cell));
        if number.is_none() {
            let dated = date.and_then(|date| Stamp::parse(&format!("{date} {cell}")));
            let stamp = dated.or_else(|| Stamp::parse(cell));
            if stamp.is_none() && self.fault.is_none() {
                let shown: String = cell.chars().take(40).collect();
                self.fault = Some(fault(&format!(
                    "`{shown}` is not a number, a date or a time of day; write seconds, or 2026-01-31 12:00:00"
                )));
            }
            self.stamps.resize(self.numbers.len(), None);
            self.stamps.push(stamp);
        }
        self.numbers.push(number.flatten().unwrap_or(f64::NAN));
    }

    /// A cell such as `120 ms`, in the unit of the first such cell.
    fn with_unit(&mut self, cell: &str) -> Option<Option<f64>> {
        let (number, unit) = split_unit(cell)?;
        let unit = time_units::seconds_in(unit)?;
        let number = self.marks.parse(number).ok()??;
        Some(Some(number * (unit / *self.written_unit.get_or_insert(unit))))
    }

    /// A column that was only guessed to be time is dropped unless it can be read, and mostly moves forward.
    pub fn finish(self, runs: &[Vec<usize>], remarks: &mut Vec<String>) -> Result<Option<Times>> {
        let name = &self.name;
        let mut times = self.in_seconds();
        let mut problem = self.fault.as_ref().map(|fault| format!("because of {fault}"));
        match Timeline::of(&self.stamps) {
            Ok(Timeline { seconds, assumption }) => {
                let unread = times.seconds.iter_mut().zip(seconds).filter(|(time, _)| time.is_nan());
                unread.for_each(|(time, stamp)| *time = stamp);
                remarks.extend(assumption.map(|first| {
                    format!(
                        "the dates in `{name}` are ambiguous; the {first} is taken to come first, which leaves the smaller gaps"
                    )
                }));
            }
            Err(own) if self.is_asked_for => return Err(Error::Invalid(format!("column `{name}`: {own}"))),
            Err(own) => problem = Some(format!("since {own}")),
        }
        if self.is_asked_for || moves_forward(&times.seconds, runs) {
            return self.fault.map_or(Ok(Some(times)), Err);
        }
        // A `T` of plain numbers that go up and down is a temperature, and no news.
        let is_news = name != "t" && runs.iter().any(|run| run.len() > 1);
        let problem = problem.or_else(|| is_news.then(|| "since it does not move forward".into()));
        remarks.extend(problem.map(|problem| format!("`{name}` is not used as the time, {problem}")));
        Ok(None)
    }

    fn in_seconds(&self) -> Times {
        let first = self.numbers.iter().copied().find(|time| time.is_finite());
        let told = self.written_unit.or_else(|| time_units::unit_of(&self.name, first.unwrap_or(0.0)));
        let unit = self.given_unit.or(told).unwrap_or(1.0);
        let origin = first.filter(|&first| unit < 1.0 && first > LARGE_COUNT).unwrap_or(0.0);
        let assumed = first.map(|first| AssumedUnit { is_told: told.is_some(), first });
        Times {
            column: self.name.clone(),
            seconds: self.numbers.iter().map(|time| (time - origin) * unit).collect(),
            roundings: rounding::widths(&self.numbers).into_iter().map(|width| width * unit).collect(),
            unit,
            assumed: assumed.filter(|_| self.given_unit.is_none()),
        }
    }
}

fn moves_forward(times: &[f64], runs: &[Vec<usize>]) -> bool {
    let steps = runs.iter().flat_map(|run| run.windows(2)).map(|pair| times[pair[1]] - times[pair[0]]);
    5 * steps.clone().filter(|&step| step < 0.0).count() <= steps.clone().count()
        && steps.into_iter().any(|step| step > 0.0)
}
