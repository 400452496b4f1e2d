//! The scaled variables that the dictionary's functions are made of.

use serde::{Deserialize, Serialize};

use super::sum::VariableSum;
use crate::base::simd::wrap;
use crate::base::{Result, ensure};
use crate::trajectory::{Episode, Signature, Trajectories};

/// Beyond this many radians from its mean, an angle is only usable as sine and cosine.
const WIDEST_PLAIN_ANGLE: f64 = 2.6;

/// The last `delays + 1` states, and the input applied from each, oldest first.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    pub states: &'a [f64],
    pub inputs: &'a [f64],
}

impl<'a> Window<'a> {
    pub fn ending_at(episode: &'a Episode, row: usize, delays: usize) -> Self {
        let rows = row - delays..row + 1;
        Self { states: episode.states_in(rows.clone()), inputs: episode.inputs_in(rows) }
    }

    /// Visits the window one step later. The next input is not the system's doing, so it is held.
    pub fn after(episode: &Episode, row: usize, delays: usize, visit: impl FnOnce(Window)) {
        let inputs = [episode.inputs_in(row + 1 - delays..row + 1), episode.input(row)].concat();
        visit(Window { states: episode.states_in(row + 1 - delays..row + 2), inputs: &inputs });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Source {
    State(usize),
    /// The shortest way round from the feature's centre.
    Angle(usize),
    Sin(usize),
    Cos(usize),
    /// The step that a variable took `lag` steps ago. Earlier values themselves would be
    /// nearly the same column many times over.
    Change {
        variable: usize,
        lag: usize,
    },
    Input {
        index: usize,
        lag: usize,
    },
    Sum(VariableSum),
    SinOf(VariableSum),
    CosOf(VariableSum),
}

impl Source {
    /// The plainest source for a sum, and those for its sine and its cosine.
    #[cfg(feature = "rapier")]
    pub fn of_sum(sum: VariableSum) -> [Self; 3] {
        match sum.lone_variable() {
            Some(variable) => [Self::State(variable), Self::Sin(variable), Self::Cos(variable)],
            None => [Self::Sum(sum), Self::SinOf(sum), Self::CosOf(sum)],
        }
    }

    /// Its slope in its sum, at this value of that.
    pub fn slope_in_sum(self, sum: f64) -> f64 {
        match self {
            Self::SinOf(_) => sum.cos(),
            Self::CosOf(_) => -sum.sin(),
            _ => 1.0,
        }
    }
}

/// `(source − center) / scale`
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Feature {
    pub source: Source,
    pub center: f64,
    pub scale: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FeatureChoice {
    pub delays: usize,
    /// Use sine and cosine even for angles that stay within part of a turn.
    pub always_trigonometric: bool,
    pub scaled: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Features {
    pub list: Vec<Feature>,
    pub delays: usize,
    angles: Vec<bool>,
    input_width: usize,
}

impl Features {
    pub fn new(list: Vec<Feature>, delays: usize, signature: &Signature) -> Self {
        Self { list, delays, angles: signature.angle_flags(), input_width: signature.input_columns().len() }
    }

    /// Chooses the features, without scaling them yet.
    pub fn plan(data: &Trajectories, choice: FeatureChoice) -> Self {
        let signature = data.signature();
        let raw = |source| Feature { source, center: 0.0, scale: 1.0 };
        let mut list = Vec::new();
        for variable in 0..signature.state().len() {
            if !signature.is_angle(variable) {
                list.push(raw(Source::State(variable)));
            } else if let Some(center) = partial_turn(data, variable).filter(|_| !choice.always_trigonometric)
            {
                list.push(Feature { center, ..raw(Source::Angle(variable)) });
            } else {
                list.extend([Source::Sin(variable), Source::Cos(variable)].map(raw));
            }
        }
        list.extend((0..signature.controls().len()).map(|index| raw(Source::Input { index, lag: 0 })));
        for lag in 1..=choice.delays {
            list.extend((0..signature.state().len()).map(|variable| raw(Source::Change { variable, lag })));
            list.extend((0..signature.input_columns().len()).map(|index| raw(Source::Input { index, lag })));
        }
        Self::new(list, choice.delays, signature)
    }

    /// The least and the greatest value of each feature.
    pub fn ranges(&self, data: &Trajectories) -> Vec<(f64, f64)> {
        let mut ranges = vec![(f64::MAX, f64::MIN); self.list.len()];
        self.for_each_row(data, |values| {
            for (range, &value) in ranges.iter_mut().zip(values) {
                *range = (range.0.min(value), range.1.max(value));
            }
        });
        ranges
    }

    /// Brings each feature within ±½, so that high powers are small and a ridge can tame them.
    pub fn scale_to(&mut self, data: &Trajectories) {
        let ranges = self.ranges(data);
        for (feature, (low, high)) in self.list.iter_mut().zip(ranges) {
            let middle = low / 2.0 + high / 2.0;
            // Zero is kept as the centre where it can be: symmetry about it makes terms vanish.
            let shift = if middle.abs() > 0.25 * (high - low) { middle } else { 0.0 };
            let reach = (high - shift).max(shift - low);
            feature.center += shift;
            feature.scale = if reach > 0.0 { 2.0 * reach } else { middle.abs().max(1.0) };
        }
    }

    /// Visits the features of every state that has an input and enough history.
    pub fn for_each_row(&self, data: &Trajectories, mut visit: impl FnMut(&[f64])) {
        let mut values = vec![0.0; self.list.len()];
        for episode in data.episodes() {
            for row in self.delays..episode.steps() {
                self.evaluate(Window::ending_at(episode, row, self.delays), &mut values);
                visit(&values);
            }
        }
    }

    pub fn evaluate(&self, window: Window, values: &mut [f64]) {
        let state =
            |variable: usize, lag: usize| window.states[(self.delays - lag) * self.angles.len() + variable];
        let now = &window.states[self.delays * self.angles.len()..];
        for (value, feature) in values.iter_mut().zip(&self.list) {
            let offset = match feature.source {
                Source::State(variable) => state(variable, 0) - feature.center,
                Source::Angle(variable) => wrap(state(variable, 0) - feature.center),
                Source::Sin(variable) => state(variable, 0).sin() - feature.center,
                Source::Cos(variable) => state(variable, 0).cos() - feature.center,
                Source::Change { variable, lag } => {
                    self.difference(variable, state(variable, lag - 1), state(variable, lag)) - feature.center
                }
                Source::Input { index, lag } => {
                    window.inputs[(self.delays - lag) * self.input_width + index] - feature.center
                }
                Source::Sum(sum) => sum.value(now) - feature.center,
                Source::SinOf(sum) => sum.value(now).sin() - feature.center,
                Source::CosOf(sum) => sum.value(now).cos() - feature.center,
            };
            *value = offset / feature.scale;
        }
    }

    /// `to − from`, the short way round for an angle.
    pub fn difference(&self, variable: usize, to: f64, from: f64) -> f64 {
        if self.angles[variable] { wrap(to - from) } else { to - from }
    }

    /// The feature that is this state variable itself, unless it is held as sine and cosine.
    pub fn of_variable(&self, variable: usize) -> Option<usize> {
        self.position(Source::State(variable)).or_else(|| self.position(Source::Angle(variable)))
    }

    pub fn position(&self, source: Source) -> Option<usize> {
        self.list.iter().position(|feature| feature.source == source)
    }

    /// Recovers a state variable, given the value of any feature.
    pub fn decode(&self, variable: usize, value_of: impl Fn(usize) -> f64) -> f64 {
        let raw = |index: usize| self.list[index].center + self.list[index].scale * value_of(index);
        let part = |source| self.position(source).map_or(f64::NAN, raw);
        self.of_variable(variable)
            .map_or_else(|| part(Source::Sin(variable)).atan2(part(Source::Cos(variable))), raw)
    }

    pub fn names(&self, signature: &Signature) -> Vec<String> {
        let state = signature.state();
        let name = |feature: &Feature| match feature.source {
            Source::State(variable) | Source::Angle(variable) => state[variable].clone(),
            Source::Sin(variable) => format!("sin({})", state[variable]),
            Source::Cos(variable) => format!("cos({})", state[variable]),
            Source::Change { variable, lag } => format!("change({})[-{lag}]", state[variable]),
            Source::Input { index, lag: 0 } => signature.input_columns()[index].clone(),
            Source::Input { index, lag } => format!("{}[-{lag}]", signature.input_columns()[index]),
            Source::Sum(sum) => format!("({})", sum.name(state)),
            Source::SinOf(sum) => format!("sin({})", sum.name(state)),
            Source::CosOf(sum) => format!("cos({})", sum.name(state)),
        };
        self.list.iter().map(name).collect()
    }

    pub fn validate(&self) -> Result<()> {
        let width = self.angles.len();
        for (index, feature) in self.list.iter().enumerate() {
            let exists = match feature.source {
                Source::State(variable)
                | Source::Angle(variable)
                | Source::Sin(variable)
                | Source::Cos(variable) => variable < width,
                Source::Change { variable, lag } => variable < width && (1..=self.delays).contains(&lag),
                Source::Input { index, lag } => index < self.input_width && lag <= self.delays,
                Source::Sum(sum) | Source::SinOf(sum) | Source::CosOf(sum) => {
                    sum.parts().all(|(variable, _)| variable < width)
                }
            };
            ensure!(exists, "feature {index} refers to a variable or delay that the model does not have");
            let usable = feature.center.is_finite() && feature.scale.is_finite() && feature.scale > 0.0;
            ensure!(usable, "feature {index} needs a finite centre and a finite, positive scale");
        }
        for variable in 0..width {
            ensure!(!self.decode(variable, |_| 0.0).is_nan(), "state variable {variable} has no feature");
        }
        Ok(())
    }
}

/// The circular mean of an angle that stays within part of a turn.
fn partial_turn(data: &Trajectories, variable: usize) -> Option<f64> {
    let angles = || data.episodes().iter().flat_map(Episode::states).map(|state| state[variable]);
    let (sin, cos) = angles().fold((0.0, 0.0), |(sin, cos), angle| (sin + angle.sin(), cos + angle.cos()));
    let mean = f64::atan2(sin, cos);
    let within = |center: &f64| angles().all(|angle| wrap(angle - center).abs() < WIDEST_PLAIN_ANGLE);
    [0.0, mean].into_iter().find(within)
}
