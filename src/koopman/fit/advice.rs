//! Warnings about data that a good model cannot be had from, and about the model that came of it.

use super::cross_validation::{CrossValidation, SHORT_RUN_HORIZON};
use crate::koopman::evaluate::rare::RareInput;
use crate::koopman::evaluate::score::{Comparison, Trial};
use crate::koopman::model::Model;
use crate::trajectory::{Episode, Trajectories};

/// Fewer pairs than this for each term invite overfitting.
const PAIRS_PER_TERM: usize = 10;

/// A relative error above this is no better than the mean's.
const AS_THE_MEAN: f64 = 0.9;

pub(super) const SAME_ROW_INPUT: &str = "each row's input tells much about that same row's state. If the input acts before \
    the state is measured, fit with --same-row-input; if it is computed from the state, as under feedback, do not, \
    since that would leak the answer";

/// A model of few terms still needs the data of this many.
const MIN_TERMS_COUNTED: usize = 5;
/// About this many states are enough to find a correlation.
const SAMPLED_STATES: usize = 20_000;
/// Two variables are the same if their correlation is 1 but for this much rounding.
const SAME_VARIABLE: f64 = 1e-8;
/// No angle in radians moves by two turns in a step, even as it wraps.
const WIDEST_TURN: f64 = 4.0 * std::f64::consts::PI;
/// A step is a fault if it is this many times the mean step, and this many standard deviations.
const JUMP_IN_STEPS: f64 = 100.0;
const JUMP_IN_DEVIATIONS: f64 = 10.0;
/// Relative errors: a run is followed below the first, predicted poorly above the second, and lost above the third.
const FOLLOWED: f64 = 0.2;
const POOR: f64 = 0.5;
const DIVERGED: f64 = 3.0;
/// A rival is worth naming if it leaves at most this share of the error.
const MUCH_BETTER: f64 = 0.6;
/// Longer than any episode, and still safe to add to.
const WHOLE_EPISODES: usize = usize::MAX / 8;

pub(super) fn about_data(data: &Trajectories, model: &Model) -> Vec<String> {
    let signature = data.signature();
    let mut warnings = Vec::new();
    let states: Vec<&[f64]> =
        data.episodes().iter().flat_map(Episode::states).step_by(data.pairs() / SAMPLED_STATES + 1).collect();
    let deviations = crate::koopman::evaluate::score::deviations(data);
    for (variable, name) in signature.state().iter().enumerate() {
        if deviations[variable] == 0.0 {
            warnings.push(format!(
                "`{name}` never changes, so the model holds it still; leave it out of the state"
            ));
        } else if let Some(twin) =
            (0..variable).find(|&other| correlation(&states, variable, other).abs() > 1.0 - SAME_VARIABLE)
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
        let largest = steps().fold(0.0, f64::max);
        let mean = steps().sum::<f64>() / data.pairs() as f64;
        if signature.is_angle(variable) && largest > WIDEST_TURN {
            warnings.push(format!(
                "the angle `{name}` moves by {largest:.0} in one step; angles must be in radians, unless --degrees names them"
            ));
        } else if !signature.is_angle(variable)
            && largest > JUMP_IN_STEPS * mean
            && largest > JUMP_IN_DEVIATIONS * deviations[variable]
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
    if fewest < PAIRS_PER_TERM * model.terms().max(MIN_TERMS_COUNTED) {
        let scope = if signature.actions() > 1 { " for the rarest action" } else { "" };
        warnings.push(format!(
            "{fewest} pairs{scope} are too little data for {} terms; record more, or lower the degree",
            model.terms()
        ));
    }
    warnings
}

/// Says so if a model's starting rows swallow the only move of an input.
pub(super) fn about_early_input(data: &Trajectories, model: &Model) -> Option<String> {
    let rare = RareInput::all_in(data).into_iter().max_by_key(|rare| rare.onset)?;
    (rare.most_delays() < model.delays()).then(|| {
        format!(
            "the input's only move comes after {} row(s), too early for a model with {} delays to learn it well; use at most --delays {}, or record more rest before it",
            rare.onset,
            model.delays(),
            rare.most_delays()
        )
    })
}

/// The worst that can be said of a model's runs, with what to try.
pub(super) fn about_model(
    data: &Trajectories,
    model: &Model,
    held_out: &[Comparison],
    validation: &CrossValidation,
) -> Option<String> {
    let free = Trial::new(data, WHOLE_EPISODES, model.delays(), usize::MAX).score(model);
    let followed =
        held_out.iter().map(|comparison| &comparison.model).rfind(|score| score.relative < FOLLOWED);
    let short = &held_out.iter().take(SHORT_RUN_HORIZON + 1).next_back()?.model;
    let cure = match (followed.filter(|score| score.horizon >= short.horizon), short_range_rival(validation)) {
        (Some(score), _) => format!(
            "it follows held-out runs of {0} steps, so the system itself may be unstable or chaotic: use it over short runs, and judge it with `predict --horizon {0}`",
            score.horizon
        ),
        (None, Some(delays)) => format!(
            "the system may drift or be unstable without its feedback: for short predictions try --delays {delays}, and judge it with `predict --horizon {}`",
            short.horizon
        ),
        (None, None) => "check that the state is complete and that every input is named, or record more and livelier motion".into(),
    };
    let longest = &held_out[validation.horizon_index().min(held_out.len() - 1)].model;
    let fault = if free.diverged > 0 || free.relative > DIVERGED {
        "the model diverges when it runs free on its own data".into()
    } else if short.relative > POOR {
        format!("the model predicts poorly over {} steps", short.horizon)
    } else if free.relative.max(longest.relative) > AS_THE_MEAN {
        "running free, the model does no better than the mean".to_owned()
    } else {
        return None;
    };
    let as_the_mean = if short.relative > POOR
        && free.relative.max(longest.relative) > AS_THE_MEAN
        && free.relative <= DIVERGED
    {
        ", and running free does no better than the mean"
    } else {
        ""
    };
    Some(format!("{fault}{as_the_mean}; {cure}"))
}

/// The delays of a candidate that lost on long runs, and is much better on short ones.
fn short_range_rival(validation: &CrossValidation) -> Option<usize> {
    let horizon_index = validation.first_horizon();
    let chosen = validation.choose(|_| true)?;
    let best = validation.short_range_leader()?;
    let is_better = best.error(horizon_index) < MUCH_BETTER * chosen.error(horizon_index)
        && best.recipe.delays() > chosen.recipe.delays();
    is_better.then(|| best.recipe.delays())
}

fn correlation(states: &[&[f64]], first: usize, second: usize) -> f64 {
    let mean =
        |variable: usize| states.iter().map(|state| state[variable]).sum::<f64>() / states.len() as f64;
    let covariance = |a: usize, b: usize| {
        let mean_a = mean(a);
        let mean_b = mean(b);
        states.iter().map(|state| (state[a] - mean_a) * (state[b] - mean_b)).sum::<f64>()
    };
    covariance(first, second) / (covariance(first, first).sqrt() * covariance(second, second).sqrt())
}
