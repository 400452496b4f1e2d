//! Fits a small model's weights to long free runs, by Gauss–Newton steps with Marquardt's damping.
//!
//! Lagged variables are nearly alike, which stalls gradient descent. This does not mind that, but its
//! cost grows with the square of the number of weights.

use faer::linalg::matmul::matmul;
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};

use super::rollouts::shortest_run;
use crate::base::{Progress, Result};
use crate::koopman::algebra::add_gram;
use crate::koopman::dictionary::features::{Source, Window};
use crate::koopman::evaluate::score::{Span, Trial, deviations};
use crate::koopman::model::{Model, Operator};
use crate::koopman::step::rollout::Rollout;
use crate::trajectory::Trajectories;

pub(super) const MAX_WEIGHTS: usize = 320;
const ITERATIONS: usize = 8;
/// The steps of all runs together, which bounds the cost of an iteration.
const WORK: usize = 6_000;
/// However long they are, fewer runs than this would be overfitted.
const MIN_RUNS: usize = 10;
/// Marquardt's schedule: the damping rises by this factor until a step helps, and falls by it afterwards.
const FIRST_DAMPING: f64 = 1e-3;
const DAMPING_FACTOR: f64 = 10.0;
const MAX_ATTEMPTS: usize = 7;
/// Above this damping, a small gain may be the damping's doing.
const UNDAMPED: f64 = 1e-5;
/// An iteration that gains less than this share of the error is the last.
const SETTLED: f64 = 0.003;

/// `model` with weights that follow runs of `horizon` steps more closely.
pub(super) fn refine(
    model: &Model,
    data: &Trajectories,
    horizon: usize,
    progress: &Progress,
) -> Result<Model> {
    let mut model = Model { operator: Operator::Pruned, ..model.clone() };
    let deviations = deviations(data);
    let spans = spans(&model, data, horizon);
    let trial = Trial::of(horizon, spans.clone(), deviations.clone());
    let error_of = |model: &Model| trial.overall(&trial.score(model).rmse);
    let mut error = error_of(&model);
    let mut damping = FIRST_DAMPING;
    for _ in 0..ITERATIONS {
        progress.check()?;
        let normal = NormalEquations::of(&model, &spans, &deviations);
        let mut attempts =
            std::iter::successors(Some(damping), |damping| Some(damping * DAMPING_FACTOR)).take(MAX_ATTEMPTS);
        let better = attempts.find_map(|damping| {
            let stepped = normal.step(&model, damping)?;
            Some((error_of(&stepped), stepped, damping)).filter(|(next, ..)| *next < error)
        });
        let Some((next, stepped, used)) = better else { break };
        let is_settled = next > (1.0 - SETTLED) * error && used <= UNDAMPED;
        model = stepped;
        error = next;
        damping = used / DAMPING_FACTOR;
        if is_settled {
            break;
        }
    }
    Ok(model)
}

/// Overlapping runs from all over the data, without those on which the model diverges.
fn spans<'a>(model: &Model, data: &'a Trajectories, horizon: usize) -> Vec<Span<'a>> {
    let longest = data.episodes().iter().map(|episode| episode.steps()).max().unwrap_or(0);
    let horizon = horizon.min(longest.saturating_sub(model.delays())).max(1);
    let mut all = Vec::new();
    for episode in data.episodes() {
        let rows = model.delays()..(episode.steps() + 1).saturating_sub(shortest_run(horizon));
        let span = |row: usize| Span { episode, lead_in: 0, steps: row..episode.steps().min(row + horizon) };
        all.extend(rows.map(span));
    }
    let stride = all.len().div_ceil((WORK / horizon).max(MIN_RUNS));
    let mut rollout = Rollout::new(model);
    let is_whole = |span: &Span| {
        let states = rollout.replay(span.episode, span.steps.start, span.steps.len());
        states.len() == span.steps.len() * model.signature.state().len()
    };
    all.into_iter().step_by(stride.max(1)).filter(is_whole).collect()
}

/// Jᵀ J and Jᵀ r, where r is the runs' relative errors and J their slopes in the weights.
struct NormalEquations {
    curvature: Mat<f64>,
    slope: Mat<f64>,
}

impl NormalEquations {
    fn of(model: &Model, spans: &[Span], deviations: &[f64]) -> Self {
        let width = deviations.len();
        let delays = model.delays();
        let features = &model.dictionary.features;
        let weights = model.increments.len() * width * model.terms();
        let mut normal = Self { curvature: Mat::zeros(weights, weights), slope: Mat::zeros(weights, 1) };
        let mut rollout = Rollout::new(model);
        for Span { episode, steps, .. } in spans {
            let first = steps.start - delays;
            let run = rollout.replay(episode, steps.start, steps.len());
            let states = [episode.states_in(first..steps.start + 1), &run].concat();
            let mut slopes = sensitivities(model, &states, episode.inputs_in(first..steps.end));
            let slopes = &mut slopes[(delays + 1) * width * weights..];
            let truth = episode.states_in(steps.start + 1..steps.end + 1);
            let mut errors = Vec::with_capacity(run.len());
            for (index, slopes) in slopes.chunks_mut(weights).enumerate() {
                let variable = index % width;
                let factor = if deviations[variable] > 0.0 { deviations[variable].recip() } else { 0.0 };
                slopes.iter_mut().for_each(|slope| *slope *= factor);
                errors.push(factor * features.difference(variable, run[index], truth[index]));
            }
            let slopes = MatRef::from_column_major_slice(slopes, weights, errors.len());
            add_gram(&mut normal.curvature, slopes, Par::Seq);
            let errors = MatRef::from_column_major_slice(&errors, errors.len(), 1);
            matmul(&mut normal.slope, Accum::Add, slopes, errors, 1.0, Par::Seq);
        }
        normal
    }

    fn step(&self, model: &Model, damping: f64) -> Option<Model> {
        let mut curvature = self.curvature.clone();
        for index in 0..curvature.nrows() {
            curvature[(index, index)] = (1.0 + damping) * curvature[(index, index)] + f64::MIN_POSITIVE;
        }
        let change = curvature.llt(Side::Lower).ok()?.solve(&self.slope);
        let mut stepped = model.clone();
        let weights = stepped.increments.iter_mut().flat_map(|increment| increment.iter_mut());
        weights.zip(change.col(0).iter()).for_each(|(weight, change)| *weight -= change);
        change.is_all_finite().then_some(stepped)
    }
}

/// For each variable of each state of a run, its slope in every weight. The run starts from the first
/// `delays + 1` states.
fn sensitivities(model: &Model, states: &[f64], inputs: &[f64]) -> Vec<f64> {
    let signature = &model.signature;
    let dictionary = &model.dictionary;
    let delays = model.delays();
    let width = signature.state().len();
    let input_width = signature.input_columns().len();
    let window_width = (delays + 1) * width;
    let weights = model.increments.len() * width * model.terms();
    let mut slopes = vec![0.0; states.len() * weights];
    let mut values = Vec::new();
    let mut by_value = Vec::new();
    let mut lifted = vec![0.0; model.terms()];
    let mut by_window = Mat::zeros(window_width, width);
    for step in 0..states.len() / width - delays - 1 {
        let window = Window { states: &states[step * width..], inputs: &inputs[step * input_width..] };
        let action = signature.operator_for(&window.inputs[delays * input_width..]);
        dictionary.lift(window, &mut values, &mut lifted);
        by_window.fill(0.0);
        for variable in 0..width {
            dictionary.slopes(&values, model.increments[action].row(variable).iter().copied(), &mut by_value);
            let mut add = |of: usize, lag: usize, slope: f64| {
                by_window[((delays - lag) * width + of, variable)] += slope
            };
            add(variable, 0, 1.0);
            for (feature, slope) in dictionary.features.list.iter().zip(&by_value[1..]) {
                let slope = slope / feature.scale;
                let now = &window.states[delays * width..];
                match feature.source {
                    Source::State(of) | Source::Angle(of) => add(of, 0, slope),
                    Source::Sin(of) => add(of, 0, slope * now[of].cos()),
                    Source::Cos(of) => add(of, 0, -slope * now[of].sin()),
                    Source::Change { variable: of, lag } => {
                        add(of, lag - 1, slope);
                        add(of, lag, -slope);
                    }
                    Source::Input { .. } => {}
                    Source::Sum(sum) | Source::SinOf(sum) | Source::CosOf(sum) => {
                        let slope = slope * feature.source.slope_in_sum(sum.value(now));
                        sum.parts().for_each(|(of, sign)| add(of, 0, f64::from(sign) * slope));
                    }
                }
            }
        }
        let (earlier, next) = slopes[step * width * weights..].split_at_mut(window_width * weights);
        let mut next = MatMut::from_column_major_slice_mut(&mut next[..width * weights], weights, width);
        let earlier = MatRef::from_column_major_slice(earlier, weights, window_width);
        matmul(next.as_mut(), Accum::Replace, earlier, &by_window, 1.0, Par::Seq);
        for (term, value) in lifted.iter().enumerate() {
            let first = (action * lifted.len() + term) * width;
            (0..width).for_each(|variable| next[(first + variable, variable)] += value);
        }
    }
    slopes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::koopman::Edmd;
    use crate::koopman::tests::pendulum;
    use crate::trajectory::Signature;

    #[test]
    fn the_sensitivities_are_the_finite_differences() {
        let signature = Signature::new(["angle", "rate"]).with_angles(["angle"]).with_controls(["torque"]);
        let data = pendulum(signature, 3.1);
        let mut model = Edmd::new(2).delays(2).radial_functions(3).fit(&data).unwrap();
        let episode = &data.episodes()[0];
        let run = Rollout::new(&model).replay(episode, 2, 5);
        let slopes =
            sensitivities(&model, &[episode.states_in(0..3), &run].concat(), episode.inputs_in(0..7));
        let weights = model.increments[0].len();
        for (weight, slope) in slopes[slopes.len() - weights..].iter().enumerate() {
            let [below, above] = [-1e-6, 1e-6].map(|nudge| {
                model.increments[0][weight] += nudge;
                let last = Rollout::new(&model).replay(episode, 2, 5)[9];
                model.increments[0][weight] -= nudge;
                last
            });
            assert!((slope - (above - below) / 2e-6).abs() < 1e-4 * (1.0 + slope.abs()), "weight {weight}");
        }
    }
}
