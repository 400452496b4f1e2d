//! The mechanical form: each coordinate's push is regressed on M(q) a − f(q, v, u), with terms that are grown.

use nalgebra::{Matrix2, Vector2};

use super::atoms::{Atoms, Role};
use super::laws::{Coordinate, Laws, coordinates};
use super::recording::PushedSteps;
use super::{GOOD_ERROR, Subject, step_error};
use crate::base::{Error, Progress, Result};
use crate::koopman::Model;
use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::features::Window;
use crate::koopman::fit::forward_selection::{ForwardSelection, Product};
use crate::koopman::fit::growth::GrownDictionary;
use crate::koopman::model::Operator;
use crate::koopman::model::mechanics::{Correction, Equation, Integrator, Mechanics};
use crate::trajectory::Trajectories;

/// An equation is grown until it misses this share of its pushes.
const GOAL: f64 = 0.005;
const MAX_TERMS_IN_AN_EQUATION: usize = 64;
/// From the cheapest on, each with its substeps.
const INTEGRATORS: [(Integrator, usize); 6] = [
    (Integrator::DriftKickDrift, 1),
    (Integrator::RungeKutta2, 1),
    (Integrator::RungeKutta4, 1),
    (Integrator::RungeKutta4, 2),
    (Integrator::RungeKutta4, 4),
    (Integrator::RungeKutta4, 8),
];
/// A dearer integrator must cut the error to this share.
const WORTH_MORE_STAGES: f64 = 0.6;
/// The episodes on which an integrator's corrections are fitted.
const CORRECTING_EPISODES: usize = 64;
/// A step counts ever less for them once its rates' squares are this share of their mean.
const GENTLE_MOTION: f64 = 0.1;

/// A row for each pushed step: the features at its midpoint, and then the accelerations in the world.
fn samples(
    atoms: &Atoms,
    pushed: &PushedSteps,
    coordinates: &[Coordinate],
    is_angle: &[bool],
    lag: f64,
) -> Matrix {
    let count = coordinates.len();
    let features = atoms.roles.len();
    let mut samples = Matrix::zeros(features + count, pushed.steps.len());
    for (step, mut column) in pushed.steps.iter().zip(samples.column_iter_mut()) {
        let (values, accelerations) = column.as_mut_slice().split_at_mut(features);
        let inputs: Vec<f64> = step.before[2 * count..].iter().map(|&input| input.into()).collect();
        atoms.features.evaluate(Window { states: &step.midpoint(is_angle, lag), inputs: &inputs }, values);
        for (index, coordinate) in coordinates.iter().enumerate() {
            let own = f64::from(step.after[count + index] - step.before[count + index]) / pushed.seconds;
            accelerations[index] = own + coordinate.relative_to.map_or(0.0, |parent| accelerations[parent]);
        }
    }
    samples.transpose()
}

/// A model with the cheapest integrator, and no corrections.
pub(super) fn fit(
    subject: &Subject,
    atoms: &Atoms,
    pushed: &PushedSteps,
    data: &Trajectories,
    progress: &Progress,
) -> Result<Model> {
    if pushed.steps.len() < 4 * MAX_TERMS_IN_AN_EQUATION {
        return Err(Error::Numerical("the engine's steps are not finite once the joints are pushed".into()));
    }
    let coordinates = coordinates(subject.typical);
    let features = atoms.roles.len();
    let lag = f64::from(subject.batches.lag(subject.pace));
    let samples = samples(atoms, pushed, &coordinates, &subject.signature.angle_flags(), lag);
    let laws = Laws { tree: subject.typical, atoms, coordinates: &coordinates };
    let stems = atoms.stems(|_| false);

    let mut dictionary = GrownDictionary::new(&atoms.features);
    let mut equations = Vec::new();
    for (index, coordinate) in coordinates.iter().enumerate() {
        let allows = |product: &[usize]| {
            let accelerations = product.iter().filter(|&&atom| atom >= features).count();
            let motions = atoms.count(product, |role| matches!(role, Role::Rate | Role::Action));
            atoms.allows(product) && accelerations + motions.min(1) <= 1
        };
        let growth = ForwardSelection {
            atoms: &samples,
            targets: &Matrix::from_fn(pushed.steps.len(), 1, |step, _| {
                pushed.steps[step].pushes[index].into()
            }),
            likely: &laws.terms(index),
            stems: &stems,
            allows: &allows,
            goal: GOAL,
            most_terms: MAX_TERMS_IN_AN_EQUATION,
        };
        let grown = growth.run(progress)?;
        let mut equation = Equation {
            mass: vec![Vec::new(); coordinates.len()],
            force: Vec::new(),
            relative_to: coordinate.relative_to,
            correction: Correction::default(),
        };
        for (term, &weight) in grown.terms.iter().zip(grown.weights.iter()) {
            let rest: Product = term.iter().copied().filter(|&atom| atom < features).collect();
            match term.last().and_then(|atom| atom.checked_sub(features)) {
                Some(column) => equation.mass[column].push((dictionary.place_of(rest), weight)),
                None => equation.force.push((dictionary.place_of(rest), -weight)),
            }
        }
        equations.push(equation);
    }
    let mechanics = Mechanics { equations, integrator: INTEGRATORS[0].0, substeps: 1, lag };
    Ok(Model::new(
        data,
        dictionary.finish()?,
        atoms.region.clone(),
        Vec::new(),
        Operator::Mechanical(mechanics),
    ))
}

/// The model with the cheapest integrator that is good, or that no dearer one clearly beats, and its error.
pub(super) fn choose_integrator(
    model: Model,
    data: &Trajectories,
    choosing: &Trajectories,
) -> Result<(Model, f64)> {
    let few = data.with_episodes(data.episodes().iter().take(CORRECTING_EPISODES).cloned().collect());
    let mut best = (model.clone(), f64::INFINITY);
    let mut misses = 0;
    for (integrator, substeps) in INTEGRATORS {
        let mut candidate = model.clone();
        if let Operator::Mechanical(mechanics) = &mut candidate.operator {
            mechanics.integrator = integrator;
            mechanics.substeps = substeps;
        }
        correct(&mut candidate, &few)?;
        let error = step_error(&candidate, choosing)?;
        misses += 1;
        if error < WORTH_MORE_STAGES * best.1 {
            best = (candidate, error);
            misses = 0;
        }
        // While a stiff spring makes them all diverge, the next may still be the first that does not.
        if best.1 <= GOOD_ERROR || (misses >= 2 && best.1 < 1.0) {
            break;
        }
    }
    Ok(best)
}

/// Fits what the engine's step adds to the ideal motion, such as damping that it applies only at the end.
///
/// The gentle steps decide it. An engine loses energy in fast ones, and that would become a damping of every swing.
fn correct(model: &mut Model, data: &Trajectories) -> Result<()> {
    let predicted = model.predict(data, Some(1))?;
    let features = &model.dictionary.features;
    let width = data.signature().state().len();
    let mean_square = |rate: usize| {
        let squares =
            data.episodes().iter().flat_map(|episode| episode.states()).map(|state| state[rate].powi(2));
        (squares.sum::<f64>() / data.pairs() as f64).max(f64::MIN_POSITIVE)
    };
    let mean_squares: Vec<f64> = (width / 2..width).map(mean_square).collect();
    let weight_of = |before: &[f64], after: &[f64]| {
        let shares = (width / 2..width).zip(&mean_squares);
        let motion: f64 =
            shares.map(|(rate, mean)| (before[rate].powi(2) + after[rate].powi(2)) / mean).sum();
        (GENTLE_MOTION + motion / width as f64).powi(-2)
    };
    let Operator::Mechanical(mechanics) = &mut model.operator else { return Ok(()) };
    for (position, equation) in mechanics.equations.iter_mut().enumerate() {
        let rate = width / 2 + position;
        let mut gram = Matrix2::zeros();
        let mut position_misses = Vector2::zeros();
        let mut rate_misses = 0.0;
        for (episode, predicted) in data.episodes().iter().zip(&predicted) {
            for (row, ours) in
                predicted.chunks(width).skip(1).enumerate().filter(|(_, ours)| ours[rate].is_finite())
            {
                let before = episode.state(row);
                let theirs = episode.state(row + 1);
                let causes = Vector2::new(before[rate], ours[rate] - before[rate]);
                let weighted = weight_of(before, theirs) * causes;
                gram += weighted * causes.transpose();
                position_misses += weighted * features.difference(position, theirs[position], ours[position]);
                rate_misses += weighted.y * (theirs[rate] - ours[rate]);
            }
        }
        if let Some(factors) = gram.cholesky().map(|gram| gram.solve(&position_misses)) {
            equation.correction = Correction {
                position_by_rate: factors.x,
                position_by_kick: factors.y,
                rate_by_kick: rate_misses / gram.m22,
            };
        }
    }
    Ok(())
}
