//! Fits a prop's model: polynomials where they are enough, and bounded terms on rollouts otherwise.

use super::reduce::Modes;
use super::specimen::Specimen;
use crate::base::{Progress, Result};
use crate::koopman::Model;
use crate::koopman::dictionary::features::{Feature, Features, Source, Window};
use crate::koopman::dictionary::{Dictionary, Term, monomial_count, monomials};
use crate::koopman::fit::robust::RobustFit;
use crate::koopman::fit::rollouts::{Descent, RolloutLoss};
use crate::trajectory::Trajectories;

const MOST_MONOMIALS: usize = 260;
const HIGHEST_DEGREE: usize = 7;
const BATCHES: usize = 3_000;
/// An error below this share of the tolerance is not worth any more work.
const FLOOR: f32 = 0.02;
/// The seconds over which an error in a rate counts as one in position.
const RATE_SECONDS: f32 = 0.05;
/// A smaller model may be this much worse.
const WORTH_FEWER_TERMS: f32 = 1.1;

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
    let (mut list, mut roles) = (Vec::new(), Vec::new());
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
            feature.scale = 4.0 * (power / data.pairs() as f64).sqrt();
        }
    }
    (features, roles)
}

/// The monomials that mechanics can need: linear in the drives, and in the parameters, which add
/// nothing to the degree. `None` if they are too many.
fn terms(roles: &[Role], degree: usize) -> Option<Vec<Term>> {
    let varying = roles.iter().filter(|&&role| role != Role::Parameter).count();
    if monomial_count(varying, degree) > 50 * MOST_MONOMIALS as u64 {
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
    (degree == 1 || terms.len() <= MOST_MONOMIALS).then_some(terms)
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
    pub training: &'a Trajectories,
    /// Other motion, which chooses among the models.
    pub choosing: &'a Trajectories,
    pub seed: u64,
}

impl Fit<'_> {
    pub fn run(&self, progress: &Progress) -> Result<(Model, Vec<Role>)> {
        let (features, roles) = features(self.training, self.parameters);
        let mut robust = RobustFit::new(self.training, |states, inputs| {
            let mut values = vec![0.0; roles.len()];
            features.evaluate(Window { states, inputs }, &mut values);
            let moving = values.iter().zip(&roles).filter(|(_, role)| role.is_zero_at_rest());
            moving.fold(0.03 * 0.03, |sum: f64, (value, _)| sum + value * value).sqrt()
        });
        let mut fit_with = |terms: Vec<Term>| {
            let dictionary = Dictionary::new(features.clone(), terms)?;
            robust.fit(&dictionary, &muted(&dictionary, &roles), progress)
        };
        let loss = self.loss();
        let judged = |model: Model| (loss.of(&model, self.choosing), model);
        let linear = fit_with(terms(&roles, 1).unwrap_or_default())?;
        let polynomial = (3..=HIGHEST_DEGREE).rev().find_map(|degree| terms(&roles, degree));
        let mut best = judged(polynomial.map_or_else(|| Ok(linear.clone()), fit_with)?);
        if best.0 > 1.5 * FLOOR {
            let descent = Descent {
                bounded_terms: (5 * self.modes.reach.len()).clamp(24, 64),
                leading: roles.iter().map(|&role| role != Role::Parameter).collect(),
                gating: vec![true; roles.len()],
                muted: muted(&linear.dictionary, &roles),
                batches: BATCHES,
                seed: self.seed,
            };
            let rival = judged(loss.descend(&linear, self.training, &descent, progress)?);
            if rival.0 < best.0 {
                best = rival;
            }
        }
        let mut smaller = robust.prune(&best.1, &muted(&best.1.dictionary, &roles), progress)?;
        // Only the error above the floor tells two good models apart.
        let excess = |loss: f32| loss - 0.999 * FLOOR;
        let good = smaller.partition_point(|model| {
            excess(loss.of(model, self.choosing)) <= WORTH_FEWER_TERMS * excess(best.0)
        });
        smaller.truncate(good);
        Ok((smaller.pop().unwrap_or(best.1), roles))
    }

    fn loss(&self) -> RolloutLoss {
        let rates = self.modes.reach.iter().map(|reach| reach * RATE_SECONDS);
        RolloutLoss {
            horizon: self.specimen.steps_in(0.75).min(96),
            weights: self.modes.reach.iter().copied().chain(rates).collect(),
            floor: FLOOR,
        }
    }
}
