//! Fits a prop's model: polynomials where they are enough, and bounded terms on rollouts otherwise.

use super::influences::Shaking;
use super::reduce::Modes;
use super::specimen::Specimen;
use crate::base::{Progress, Result};
use crate::koopman::Model;
use crate::koopman::dictionary::features::{Feature, Features, Source, Window};
use crate::koopman::dictionary::{Dictionary, Term, monomial_count, monomials};
use crate::koopman::fit::robust::RobustFit;
use crate::koopman::fit::rollouts::{Descent, RolloutLoss};
use crate::trajectory::Trajectories;

const MAX_MONOMIALS: usize = 260;
/// A swing is symmetric about its rest, so a polynomial below a cubic adds little to the linear model.
const LOWEST_DEGREE: usize = 3;
const HIGHEST_DEGREE: usize = 7;
const BATCHES: usize = 3_000;
/// An error below this share of the tolerance is not worth any more work.
const FLOOR: f32 = 0.02;
/// The seconds over which an error in a rate counts as one in position.
const RATE_SECONDS: f32 = 0.05;
/// A smaller model may be this much worse.
const WORTH_FEWER_TERMS: f32 = 1.1;
/// Polynomials this close to the floor leave a descent too little to gain.
const WORTH_A_DESCENT: f32 = 1.5 * FLOOR;
/// Just under the floor, so that the best model's error above it is never zero.
const UNDER_THE_FLOOR: f32 = 0.999 * FLOOR;
/// Monomials are listed and then sifted. Past this many, far more than `MAX_MONOMIALS` would be left.
const MAX_LISTED_MONOMIALS: u64 = 50 * MAX_MONOMIALS as u64;
/// A feature's unit is this many times its RMS, which puts nearly all of its values within ±1.
const FEATURE_SPAN: f64 = 4.0;
/// Motion counts as at least this large, lest the steps at rest outweigh all others.
const MIN_MOTION: f64 = 0.03;
/// More modes need more bounded terms, and each term costs time in every step.
const BOUNDED_TERMS_PER_MODE: usize = 5;
const MIN_BOUNDED_TERMS: usize = 24;
const MAX_BOUNDED_TERMS: usize = 64;
/// Gusts swing a prop so widely that their model needs this many times the terms, and the descent.
const TERMS_FOR_GUSTS: usize = 2;
const BATCHES_FOR_GUSTS: usize = 3;
/// It also has far to go from the linear model. At 16 the descent breaks down.
const BOLDNESS_FOR_GUSTS: f32 = 6.0;
/// A rollout covers most of a checked run, unless short steps make that too dear.
const ROLLOUT_SECONDS: f32 = 0.75;
const MAX_ROLLOUT_STEPS: usize = 96;

/// What a feature stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// A mode or a rate: zero at rest.
    Motion,
    /// The sine or cosine of an angle that a motor turns.
    Phase,
    /// A force or the anchor's motion: zero at rest.
    Drive,
    /// A number in which props differ.
    Parameter,
}

impl Role {
    pub fn is_zero_at_rest(self) -> bool {
        matches!(self, Self::Motion | Self::Drive)
    }
}

/// Each feature is centred on rest, and scaled to about ±1.
fn features(data: &Trajectories, parameters: usize) -> (Features, Vec<Role>) {
    let signature = data.signature();
    let mut list = Vec::new();
    let mut roles = Vec::new();
    let mut add = |source, role| {
        list.push(Feature { source, center: 0.0, scale: 1.0 });
        roles.push(role);
    };
    for variable in 0..signature.state().len() {
        match signature.is_angle(variable) {
            true => [Source::Sin(variable), Source::Cos(variable)]
                .into_iter()
                .for_each(|source| add(source, Role::Phase)),
            false => add(Source::State(variable), Role::Motion),
        }
    }
    let drives = signature.controls().len() - parameters;
    for index in 0..signature.controls().len() {
        add(Source::Input { index, lag: 0 }, if index < drives { Role::Drive } else { Role::Parameter });
    }
    let mut features = Features::new(list, 0, signature);
    let mut powers = vec![0.0; roles.len()];
    features.for_each_row(data, |values| {
        powers.iter_mut().zip(values).for_each(|(sum, value)| *sum += value * value)
    });
    for ((feature, power), role) in features.list.iter_mut().zip(powers).zip(&roles) {
        if role.is_zero_at_rest() && power > 0.0 {
            feature.scale = FEATURE_SPAN * (power / data.pairs() as f64).sqrt();
        }
    }
    (features, roles)
}

/// The monomials that mechanics can need: linear in the drives, and in the parameters, which add
/// nothing to the degree. `None` if they are too many.
fn terms(roles: &[Role], degree: usize) -> Option<Vec<Term>> {
    let varying = roles.iter().filter(|&&role| role != Role::Parameter).count();
    if monomial_count(varying, degree) > MAX_LISTED_MONOMIALS {
        return None;
    }
    let allowed = |term: Term| match term {
        Term::Monomial(factors)
            if factors.iter().filter(|&&factor| roles[factor] == Role::Drive).count() <= 1 =>
        {
            Some(factors)
        }
        _ => None,
    };
    let plain: Vec<Vec<usize>> = monomials(varying, degree).into_iter().filter_map(allowed).collect();
    let mut terms = monomials(roles.len(), 1);
    terms.extend(plain.iter().filter(|factors| factors.len() > 1).cloned().map(Term::Monomial));
    for parameter in varying..roles.len() {
        terms.extend(
            plain[1..].iter().map(|factors| Term::Monomial([factors.as_slice(), &[parameter]].concat())),
        );
    }
    (degree == 1 || terms.len() <= MAX_MONOMIALS).then_some(terms)
}

/// The terms that would move a prop which is at rest.
fn muted(dictionary: &Dictionary, roles: &[Role]) -> Vec<bool> {
    let rests = !roles.contains(&Role::Phase);
    let stirs = |term: &Term| matches!(term, Term::Monomial(factors) if !factors.iter().any(|&factor| roles[factor].is_zero_at_rest()));
    dictionary.terms.iter().map(|term| rests && stirs(term)).collect()
}

pub(super) struct Fit<'a> {
    pub specimen: &'a Specimen,
    pub modes: &'a Modes,
    pub parameters: usize,
    pub shaking: Shaking,
    pub training: &'a Trajectories,
    /// Other motion, which chooses among the models.
    pub choosing: &'a Trajectories,
    pub seed: u64,
}

struct Judged {
    model: Model,
    loss: f32,
}

impl Fit<'_> {
    pub fn run(&self, progress: &Progress) -> Result<(Model, Vec<Role>)> {
        let (features, roles) = features(self.training, self.parameters);
        let mut robust = RobustFit::new(self.training, |states, inputs| {
            let mut values = vec![0.0; roles.len()];
            features.evaluate(Window { states, inputs }, &mut values);
            let moving = values.iter().zip(&roles).filter(|(_, role)| role.is_zero_at_rest());
            moving.fold(MIN_MOTION * MIN_MOTION, |sum: f64, (value, _)| sum + value * value).sqrt()
        });
        let mut fit_with = |terms: Vec<Term>| {
            let dictionary = Dictionary::new(features.clone(), terms)?;
            robust.fit(&dictionary, &muted(&dictionary, &roles), progress)
        };
        let loss = self.loss();
        let judged = |model: Model| Judged { loss: loss.of(&model, self.choosing), model };
        let linear = fit_with(terms(&roles, 1).unwrap_or_default())?;
        let polynomial = (LOWEST_DEGREE..=HIGHEST_DEGREE).rev().find_map(|degree| terms(&roles, degree));
        let mut best = judged(polynomial.map_or_else(|| Ok(linear.clone()), fit_with)?);
        if best.loss > WORTH_A_DESCENT {
            let bounded_terms =
                (BOUNDED_TERMS_PER_MODE * self.modes.reach.len()).clamp(MIN_BOUNDED_TERMS, MAX_BOUNDED_TERMS);
            let (more_terms, more_batches, boldness) = match self.shaking {
                Shaking::EveryWay => (1, 1, 1.0),
                Shaking::Gusts => (TERMS_FOR_GUSTS, BATCHES_FOR_GUSTS, BOLDNESS_FOR_GUSTS),
            };
            let descent = Descent {
                bounded_terms: bounded_terms * more_terms,
                leading: roles.iter().map(|&role| role != Role::Parameter).collect(),
                gating: vec![true; roles.len()],
                muted: muted(&linear.dictionary, &roles),
                batches: BATCHES * more_batches,
                boldness,
                seed: self.seed,
            };
            let rival = judged(loss.descend(&linear, self.training, &descent, progress)?);
            if rival.loss < best.loss {
                best = rival;
            }
        }
        let mut smaller = robust.prune(&best.model, &muted(&best.model.dictionary, &roles), progress)?;
        // Only the error above the floor tells two good models apart.
        let excess = |loss: f32| loss - UNDER_THE_FLOOR;
        let good = smaller.partition_point(|model| {
            excess(loss.of(model, self.choosing)) <= WORTH_FEWER_TERMS * excess(best.loss)
        });
        smaller.truncate(good);
        Ok((smaller.pop().unwrap_or(best.model), roles))
    }

    fn loss(&self) -> RolloutLoss {
        let rates = self.modes.reach.iter().map(|reach| reach * RATE_SECONDS);
        RolloutLoss {
            horizon: self.specimen.steps_in(ROLLOUT_SECONDS).min(MAX_ROLLOUT_STEPS),
            weights: self.modes.reach.iter().copied().chain(rates).collect(),
            floor: FLOOR,
        }
    }
}
