//! What a model remembers of the files that it was fitted to, so that it reads others alike.

use super::Signature;
use crate::base::{Result, ensure};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Layout {
    /// The columns that told episodes apart and held the time.
    pub episode_column: Option<String>,
    pub time_column: Option<String>,
    /// The seconds in a unit of that column, if the caller gave them.
    pub time_unit: Option<f64>,
    /// Whether a row's input is the one that led to its state.
    pub same_row_input: bool,
    /// The angles that files hold in degrees. In memory all are in radians.
    pub degrees: Vec<String>,
}

impl Layout {
    /// For each state variable, the factor from memory to file.
    pub fn units(&self, signature: &Signature) -> Vec<f64> {
        let unit = |name| if self.degrees.contains(name) { 1.0_f64.to_degrees() } else { 1.0 };
        signature.state().iter().map(unit).collect()
    }

    pub fn validate(&self, signature: &Signature) -> Result<()> {
        for name in &self.degrees {
            let variable = signature.state().iter().position(|known| known == name);
            ensure!(
                variable.is_some_and(|variable| signature.is_angle(variable)),
                "`{name}` is said to be in degrees, and is not one of the state's angles"
            );
        }
        ensure!(
            !(self.same_row_input && signature.input_columns().is_empty()),
            "the same row's input is asked for, and no action or control is named"
        );
        self.check_time_unit()
    }

    pub fn check_time_unit(&self) -> Result<()> {
        let unit = self.time_unit.unwrap_or(1.0);
        ensure!(
            unit.is_finite() && unit > 0.0,
            "the unit of time must be a positive number of seconds, and is {unit}"
        );
        Ok(())
    }
}
