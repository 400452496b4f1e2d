//! The error of rollouts against recorded motion.

use std::ops::Range;

use serde::Serialize;

use crate::base::{Result, ensure};
use crate::koopman::model::Model;
use crate::koopman::step::rollout::Rollout;
use crate::trajectory::{Episode, Trajectories};

/// The error over every step of runs that each start from a true state and replay the inputs.
///
/// If a run diverged, the errors are infinite.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Score {
    /// The steps in a run, unless its episode ends first.
    pub horizon: usize,
    /// The root mean square error of each state variable, in its own unit.
    pub rmse: Vec<f64>,
    /// The same for the prediction that nothing changes.
    pub rmse_unchanged: Vec<f64>,
    /// The largest RMSE as a fraction of its variable's standard deviation.
    pub relative: f64,
    /// The number of runs.
    pub runs: usize,
    /// The number of runs that diverged.
    pub diverged: usize,
}

/// A model beside a linear one at one horizon.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The chosen model.
    pub model: Score,
    /// The best model of degree 1.
    pub linear: Score,
}

impl Model {
    /// Scores the model on all of `data`, restarting from the truth every `horizon` steps.
    pub fn score(&self, data: &Trajectories, horizon: usize) -> Result<Score> {
        self.check_data(data)?;
        ensure!(horizon > 0, "the horizon must be at least 1 step");
        let score = Trial::new(data, horizon, self.delays(), usize::MAX).score(self);
        ensure!(score.runs > 0, "no episode has the {} rows in a row that one step needs", self.delays() + 2);
        Ok(score)
    }
}

/// One run, and the steps of it that count.
#[derive(Clone)]
pub(crate) struct Span<'a> {
    pub episode: &'a Episode,
    /// It starts this many steps before them.
    pub lead_in: usize,
    pub steps: Range<usize>,
}

/// A fixed set of runs, on which many models are compared.
pub(crate) struct Trial<'a> {
    pub horizon: usize,
    spans: Vec<Span<'a>>,
    deviations: Vec<f64>,
}

impl<'a> Trial<'a> {
    /// Takes runs evenly from the data until they hold about `most_steps`.
    pub fn new(data: &'a Trajectories, horizon: usize, delays: usize, most_steps: usize) -> Self {
        let spans = data.episodes().iter().flat_map(|episode| {
            let span = move |row: usize| Span {
                episode,
                lead_in: 0,
                steps: row..episode.steps().min(row.saturating_add(horizon)),
            };
            (delays..episode.steps()).step_by(horizon).map(span)
        });
        let stride = data.pairs().div_ceil(most_steps.max(horizon.saturating_mul(4))).max(1);
        Self::of(horizon, spans.step_by(stride).collect(), deviations(data))
    }

    pub fn of(horizon: usize, spans: Vec<Span<'a>>, deviations: Vec<f64>) -> Self {
        Self { horizon, spans, deviations }
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn score(&self, model: &Model) -> Score {
        Self::pooled([(self, model)])
    }

    /// One score for several trials of one system and horizon, each with its own model.
    pub fn pooled<'t>(trials: impl IntoIterator<Item = (&'t Self, &'t Model)>) -> Score
    where
        'a: 't,
    {
        let (mut squares, mut squares_unchanged) = (Vec::new(), Vec::new());
        let (mut total, mut runs, mut diverged, mut last) = (0, 0, 0, None);
        for (trial, model) in trials {
            let (features, width) = (&model.dictionary.features, trial.deviations.len());
            let mut rollout = Rollout::new(model);
            squares.resize(width, 0.0);
            squares_unchanged.resize(width, 0.0);
            for &Span { episode, lead_in, ref steps } in &trial.spans {
                let start = steps.start - lead_in;
                let predicted = rollout.replay(episode, start, steps.end - start);
                diverged += usize::from(predicted.len() < (steps.end - start) * width);
                for (index, &truth) in episode.states_in(steps.start + 1..steps.end + 1).iter().enumerate() {
                    let variable = index % width;
                    let squared_error = |&value: &f64| features.difference(variable, value, truth).powi(2);
                    squares[variable] +=
                        predicted.get(lead_in * width + index).map_or(f64::INFINITY, squared_error);
                    squares_unchanged[variable] += squared_error(&episode.state(start)[variable]);
                }
                total += steps.len();
            }
            (runs, last) = (runs + trial.spans.len(), Some(trial));
        }
        let root_mean = |sums: Vec<f64>| {
            sums.into_iter().map(|sum| (sum / total.max(1) as f64).sqrt()).collect::<Vec<_>>()
        };
        let rmse = root_mean(squares);
        let (horizon, relative) = last.map_or((0, 0.0), |trial| (trial.horizon, trial.relative(&rmse)));
        Score { horizon, rmse, rmse_unchanged: root_mean(squares_unchanged), relative, runs, diverged }
    }

    /// The RMS of the variables' relative errors.
    pub fn overall(&self, rmse: &[f64]) -> f64 {
        let squares = relative_errors(rmse, &self.deviations).map(|error| error * error);
        (squares.sum::<f64>() / rmse.len() as f64).sqrt()
    }

    pub fn relative(&self, rmse: &[f64]) -> f64 {
        relative_errors(rmse, &self.deviations).fold(0.0, f64::max)
    }
}

/// A variable that never varies counts only if it diverges.
fn relative_errors(rmse: &[f64], deviations: &[f64]) -> impl Iterator<Item = f64> {
    let ratio = |(error, deviation): (&f64, &f64)| {
        if *deviation > 0.0 || error.is_infinite() { error / deviation } else { 0.0 }
    };
    rmse.iter().zip(deviations).map(ratio)
}

/// Each state variable's standard deviation; for an angle, about its circular mean.
pub(crate) fn deviations(data: &Trajectories) -> Vec<f64> {
    let deviation = |variable: usize| {
        let values = || data.episodes().iter().flat_map(Episode::states).map(|state| state[variable]);
        let (count, first) = (values().count().max(1) as f64, values().next().unwrap_or(0.0));
        let squares: f64 = if data.signature().is_angle(variable) {
            let mean = f64::atan2(
                values().map(|value| (value - first).sin()).sum(),
                values().map(|value| (value - first).cos()).sum(),
            );
            values().map(|value| crate::base::simd::wrap(value - first - mean).powi(2)).sum()
        } else {
            let mean = values().map(|value| value - first).sum::<f64>() / count;
            values().map(|value| (value - first - mean).powi(2)).sum()
        };
        (squares / count).sqrt()
    };
    (0..data.signature().state().len()).map(deviation).collect()
}

/// The variable that decides [`Score::relative`].
pub(crate) fn worst_variable<'a>(score: &Score, data: &'a Trajectories) -> &'a str {
    let deviations = deviations(data);
    let errors = relative_errors(&score.rmse, &deviations).zip(data.signature().state());
    errors.max_by(|first, second| first.0.total_cmp(&second.0)).map_or("", |(_, name)| name)
}
