//! The few numbers in which the props that share a model differ.
//!
//! They are not lengths or masses, but the main directions in which the props' linear responses
//! differ. Motion is linear in those, and a difference that changes nothing takes no number.

use serde::{Deserialize, Serialize};

use super::excite::Shaker;
use super::influences::Influences;
use super::specimen::Specimen;
use crate::base::{Random, Result};
use crate::koopman::algebra::{Matrix, dot, principal_directions, rows_of, second_moments};
use crate::koopman::fit::reduction::regress;

pub(super) const MAX_PARAMETERS: usize = 3;
/// Gentle enough to be linear, and lively enough to rise above rounding.
const LEVEL: f32 = 0.1;
/// A difference in acceleration of less than this share is left out.
const NEGLIGIBLE: f64 = 1e-3;
/// So is one with less than this share of the first direction's power: a hundredth of its size.
const MIN_POWER: f64 = 1e-4;
/// A response is fitted on two episodes, and one more for so many variables. An input counts twice.
const VARIABLES_PER_EPISODE: usize = 6;
/// Keeps the weight of a mode that never moves finite.
const TINY: f64 = 1e-300;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Variation {
    /// Each takes a response to a parameter, which runs from −1 to 1 among the baked props.
    directions: Vec<Vec<f64>>,
    offsets: Vec<f64>,
}

/// How a specimen's rates change with its state and inputs, and the motion that showed it.
pub(super) struct Response {
    slopes: Matrix,
    /// The mean of `x xᵀ` over the states and inputs.
    moments: Matrix,
}

impl Response {
    /// Every specimen is shaken alike, so that chance does not tell them apart.
    pub fn of(
        specimen: &Specimen,
        influences: &Influences,
        encoder: &Matrix,
        idle: &[usize],
    ) -> Result<Self> {
        let influences = &influences.without_strengths();
        let shaker = Shaker::new(specimen, influences, idle);
        let mut random = Random::new(0);
        let width = encoder.nrows();
        let inputs = influences.input_names().len();
        let episodes = 2 + (width + 2 * inputs) / VARIABLES_PER_EPISODE;
        let recordings = (0..episodes).flat_map(|_| shaker.episode(LEVEL, &mut random));
        let mut variables = Vec::new();
        let mut changes = Vec::new();
        for recording in recordings {
            let rows = Matrix::from_fn(encoder.ncols(), recording.steps + 1, |row, column| {
                recording.deviation(column)[row].into()
            });
            let states = encoder * rows;
            for row in 0..recording.steps {
                variables.extend(
                    states
                        .column(row)
                        .iter()
                        .copied()
                        .chain(recording.input(row).iter().map(|&input| input.into())),
                );
                changes.extend((width / 2..width).map(|rate| states[(rate, row + 1)] - states[(rate, row)]));
            }
        }
        let count = changes.len() / (width / 2);
        let variables = Matrix::from_vec(width + inputs, count, variables);
        let slopes = regress(&variables, &Matrix::from_vec(width / 2, count, changes))?;
        Ok(Self { slopes, moments: second_moments(&variables) / count.max(1) as f64 })
    }
}

impl Variation {
    pub(super) fn among(responses: &[Response]) -> Result<Self> {
        let [first, _, ..] = responses else { return Ok(Self::default()) };
        let mean = |part: fn(&Response) -> &Matrix| {
            responses.iter().map(part).sum::<Matrix>() / responses.len() as f64
        };
        let slopes = mean(|response| &response.slopes);
        let moments = mean(|response| &response.moments);
        // A slope counts by its share of its variable's acceleration, and a fast mode counts less.
        let accelerations = (&slopes * &moments * slopes.transpose()).diagonal();
        let speeds = moments.diagonal().rows(first.slopes.nrows(), first.slopes.nrows()).into_owned();
        let weights = Matrix::from_fn(slopes.nrows(), slopes.ncols(), |row, column| {
            (moments[(column, column)] * speeds[row] / (accelerations[row] * speeds.sum()).max(TINY)).sqrt()
        });
        let differences = Matrix::from_fn(responses.len(), slopes.len(), |response, slope| {
            (responses[response].slopes[slope] - slopes[slope]) * weights[slope]
        });
        let (powers, mixtures) =
            principal_directions(&(second_moments(&differences) / responses.len() as f64))?;
        let least = (NEGLIGIBLE * NEGLIGIBLE).max(MIN_POWER * powers[0]);
        let count = powers.iter().take(MAX_PARAMETERS).take_while(|&&power| power > least).count();
        let mut variation = Self::default();
        for direction in rows_of(&mixtures.columns(0, count).tr_mul(&differences)) {
            let direction: Vec<f64> =
                direction.iter().zip(weights.iter()).map(|(share, weight)| share * weight).collect();
            let values = || responses.iter().map(|response| dot(&direction, response.slopes.as_slice()));
            let low = values().fold(f64::MAX, f64::min);
            let high = values().fold(f64::MIN, f64::max);
            variation.offsets.push((high + low) / (high - low));
            variation.directions.push(direction.iter().map(|share| 2.0 * share / (high - low)).collect());
        }
        Ok(variation)
    }

    pub fn len(&self) -> usize {
        self.directions.len()
    }

    pub(super) fn parameters(&self, response: &Response) -> Vec<f32> {
        let along = self.directions.iter().map(|direction| dot(direction, response.slopes.as_slice()));
        along.zip(&self.offsets).map(|(along, offset)| (along - offset) as f32).collect()
    }
}
