use std::io::{self, Write};
use std::path::Path;

use super::{Input, Trajectories};
use crate::base::{Result, files};

impl Trajectories {
    /// Writes a CSV file, atomically: `episode`, `t` if the time step is known, the state, and
    /// the input applied from that state. [`Columns`](super::Columns) reads it back.
    ///
    /// Motion that was read from a log, or made by a model of one, is written as that log was: with its angles in
    /// degrees, or each input in the row that it led to.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        files::save(path.as_ref(), |file| self.write(file))
    }

    fn write(&self, file: &mut dyn Write) -> io::Result<()> {
        let signature = self.signature();
        let variables = || signature.state().iter().chain(signature.input_columns());
        let mut table = csv::Writer::from_writer(file);
        table.write_field(unused_name("episode", variables()))?;
        if signature.time_step().is_some() {
            table.write_field(unused_name("t", variables()))?;
        }
        table.write_record(variables().map(|name| as_text(name)))?;
        let units = self.layout.units(signature);
        for (number, episode) in self.episodes().iter().enumerate() {
            for (row, state) in episode.states().enumerate() {
                let mut cells = vec![number.to_string()];
                cells.extend(signature.time_step().map(|step| time_stamp(row, step)));
                cells.extend(state.iter().zip(&units).map(|(value, unit)| number_text(value * unit)));
                let step =
                    row.checked_sub(self.layout.same_row_input.into()).filter(|&step| step < episode.steps());
                match (step.map(|step| episode.input(step)), &signature.input) {
                    (None, _) => cells.extend(signature.input_columns().iter().map(|_| String::new())),
                    (Some(input), Input::Actions { labels, .. }) => {
                        cells.push(as_text(&labels[input[0] as usize]))
                    }
                    (Some(input), _) => cells.extend(input.iter().map(|&value| number_text(value))),
                }
                table.write_record(&cells)?;
            }
        }
        table.flush()
    }
}

/// `name`, with underscores added until no variable has it.
pub(crate) fn unused_name<'a>(name: &str, variables: impl Iterator<Item = &'a String> + Clone) -> String {
    let mut name = name.to_owned();
    while variables.clone().any(|variable| *variable == name) {
        name.push('_');
    }
    name
}

/// Rounded to twelve digits, so that 3 × 0.02 is written as 0.06.
pub(crate) fn time_stamp(row: usize, step: f64) -> String {
    let time = row as f64 * step;
    number_text(format!("{time:.11e}").parse().unwrap_or(time))
}

/// The shortest text that reads back as the same number.
pub(crate) fn number_text(value: f64) -> String {
    format!("{value:?}")
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
pub(crate) fn as_text(name: &str) -> String {
    let formula = name.trim_start().starts_with(['=', '+', '-', '@']) && name.parse::<f64>().is_err();
    if formula { format!("'{name}") } else { name.to_owned() }
}
