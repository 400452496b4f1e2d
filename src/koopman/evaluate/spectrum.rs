use faer::Mat;
use serde::Serialize;

use crate::base::{Result, limits};
use crate::koopman::algebra::eigenvalues;
use crate::koopman::dictionary::features::Window;
use crate::koopman::model::Model;

/// An eigenvalue of one step. Of a conjugate pair, only the upper one is listed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Mode {
    /// The real part.
    pub real: f64,
    /// The imaginary part.
    pub imaginary: f64,
    /// Above 1 the mode grows, and below 1 it dies out.
    pub magnitude: f64,
    /// Oscillations per step.
    pub cycles_per_step: f64,
    /// Oscillations per second, if the time step is known.
    pub frequency_hz: Option<f64>,
}

impl Model {
    /// The eigenvalues of a step, linearised at the middle of the training data and averaged over
    /// the actions, largest first.
    ///
    /// At an equilibrium these are the principal Koopman eigenvalues. The rest of K's are their
    /// products, or artefacts of the dictionary.
    pub fn modes(&self) -> Result<Vec<Mode>> {
        let (width, features) = (self.signature.state().len(), &self.dictionary.features);
        let middle = self.typical_state().repeat(self.delays() + 1);
        let size = middle.len();
        limits::check("delayed variables", size, limits::DICTIONARY_TERMS)?;
        let (mut scratch, mut terms) = (Vec::new(), vec![0.0; self.terms()]);
        let mut change = |states: &[f64], action: usize| {
            let (inputs, mut change) = (self.typical_input(action).repeat(self.delays() + 1), Vec::new());
            let window = Window { states, inputs: &inputs };
            self.dictionary.lift(window, &mut scratch, &mut terms);
            self.change(window, &terms, action, &mut change);
            change
        };
        // Every state moves one place back, and the newest is also kept and changed.
        let mut jacobian = Mat::from_fn(size, size, |row, column| {
            f64::from(column == row + width || (column == row && row >= size - width))
        });
        for column in 0..size {
            let nudge = 1e-6
                * features.of_variable(column % width).map_or(1.0, |feature| features.list[feature].scale);
            for (action, sign) in
                (0..self.signature.operators()).flat_map(|action| [(action, 1.0), (action, -1.0)])
            {
                let mut states = middle.clone();
                states[column] += sign * nudge;
                for (variable, change) in change(&states, action).into_iter().enumerate() {
                    jacobian[(size - width + variable, column)] +=
                        sign * change / (2.0 * nudge * self.signature.operators() as f64);
                }
            }
        }
        let mode = |value: faer::c64| {
            let cycles_per_step = value.arg().abs() / std::f64::consts::TAU;
            let frequency_hz = self.signature.time_step().map(|step| cycles_per_step / step);
            Mode {
                real: value.re,
                imaginary: value.im,
                magnitude: value.norm(),
                cycles_per_step,
                frequency_hz,
            }
        };
        let mut modes: Vec<Mode> =
            eigenvalues(jacobian.as_ref())?.into_iter().filter(|value| value.im >= 0.0).map(mode).collect();
        modes.sort_by(|first, second| second.magnitude.total_cmp(&first.magnitude));
        Ok(modes)
    }
}
