//! Warnings about data that a good model cannot be had from.

use crate::koopman::evaluate::score::Comparison;
use crate::koopman::model::Model;
use crate::trajectory::{Episode, Trajectories};

/// Fewer pairs than this for each term invite overfitting.
const PAIRS_PER_TERM: usize = 10;

pub(crate) fn about(data: &Trajectories, model: &Model, held_out: &[Comparison]) -> Vec<String> {
    let signature = data.signature();
    let mut warnings = Vec::new();
    let states: Vec<&[f64]> =
        data.episodes().iter().flat_map(Episode::states).step_by(data.pairs() / 20_000 + 1).collect();
    let deviations = crate::koopman::evaluate::score::deviations(data);
    for (variable, name) in signature.state().iter().enumerate() {
        if deviations[variable] == 0.0 {
            warnings.push(format!(
                "`{name}` never changes, so the model holds it still; leave it out of the state"
            ));
        } else if let Some(twin) =
            (0..variable).find(|&other| correlation(&states, variable, other).abs() > 1.0 - 1e-8)
        {
            let twin = &signature.state()[twin];
            warnings.push(format!("`{name}` says the same as `{twin}`, which makes the fit poorly conditioned; leave one of them out"));
        }
    }
    for (variable, name) in signature.state().iter().enumerate() {
        let steps = || {
            data.episodes().iter().flat_map(|episode| {
                (0..episode.steps())
                    .map(|row| (episode.state(row + 1)[variable] - episode.state(row)[variable]).abs())
            })
        };
        let (largest, mean) = (steps().fold(0.0, f64::max), steps().sum::<f64>() / data.pairs() as f64);
        if signature.is_angle(variable) && largest > 4.0 * std::f64::consts::PI {
            warnings.push(format!(
                "the angle `{name}` moves by {largest:.0} in one step; angles must be in radians"
            ));
        } else if !signature.is_angle(variable)
            && largest > 100.0 * mean
            && largest > 10.0 * deviations[variable]
        {
            warnings.push(format!("`{name}` jumps by {} in one step, far more than elsewhere; empty any cell that holds a fault code", largest as f32));
        }
    }
    let inputs = || data.episodes().iter().flat_map(Episode::inputs);
    for (index, name) in signature.input_columns().iter().enumerate() {
        let first = inputs().next().map(|input| input[index]);
        if inputs().all(|input| Some(input[index]) == first) {
            warnings.push(format!("the input `{name}` never varies, so its effect cannot be learned; record with it varied, or leave it out"));
        }
    }
    let fewest = (0..signature.operators()).map(|action| data.steps_with(action)).min().unwrap_or(0);
    if fewest < PAIRS_PER_TERM * model.terms().max(5) {
        let scope = if signature.actions() > 1 { " for the rarest action" } else { "" };
        warnings.push(format!(
            "{fewest} pairs{scope} are too little data for {} terms; record more, or lower the degree",
            model.terms()
        ));
    }
    if let Some(Comparison { model: score, .. }) = held_out.iter().take(3).next_back()
        && score.relative > 0.5
    {
        warnings.push(format!(
            "the model predicts poorly over {} steps; check that the state is complete and that every input is named",
            score.horizon
        ));
    }
    warnings
}

fn correlation(states: &[&[f64]], first: usize, second: usize) -> f64 {
    let mean =
        |variable: usize| states.iter().map(|state| state[variable]).sum::<f64>() / states.len() as f64;
    let covariance = |a: usize, b: usize| {
        let (mean_a, mean_b) = (mean(a), mean(b));
        states.iter().map(|state| (state[a] - mean_a) * (state[b] - mean_b)).sum::<f64>()
    };
    covariance(first, second) / (covariance(first, first).sqrt() * covariance(second, second).sqrt())
}
