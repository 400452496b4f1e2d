//! The paper's ψ: the functions whose values the Koopman matrix steps.

pub(crate) mod features;
pub(crate) mod sum;

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::algebra::dot;
use crate::base::{Result, ensure, limits};
use crate::trajectory::Trajectories;
use features::{FeatureChoice, Features, Window};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Term {
    /// The product of these features, in rising order: `[1, 1, 3]` is f₁²f₃, `[]` is 1.
    Monomial(Vec<usize>),
    /// The inverse quadratic 1 / (1 + |f − center|² / width²), which SIMD does without `exp`.
    Radial { center: Vec<f64>, width: f64 },
    /// a·b / (1 + a² + b²), with a = lead · f and b = gate · f + bias. It stays within ±½ however
    /// far the state strays, and is zero where the features are.
    Bounded { lead: Vec<f64>, gate: Vec<f64>, bias: f64 },
}

impl Term {
    pub fn degree(&self) -> Option<usize> {
        match self {
            Self::Monomial(factors) => Some(factors.len()),
            Self::Radial { .. } | Self::Bounded { .. } => None,
        }
    }

    fn value(&self, features: &[f64]) -> f64 {
        match self {
            Self::Monomial(factors) => factors.iter().map(|&factor| features[factor]).product(),
            Self::Radial { center, width } => {
                1.0 / (1.0 + squared_distance(features, center) / (width * width))
            }
            Self::Bounded { lead, gate, bias } => {
                let (lead, gate) = (dot(lead, features), dot(gate, features) + bias);
                lead * gate / (1.0 + lead * lead + gate * gate)
            }
        }
    }

    /// Adds `factor` times a radial term's slope in each feature. Monomials are nodes, and bounded terms
    /// are fitted by descent, which has slopes of its own.
    fn add_slopes(&self, features: &[f64], factor: f64, slopes: &mut [f64]) {
        let Self::Radial { center, width } = self else { return };
        let factor = -2.0 * factor * (self.value(features) / width).powi(2);
        for ((slope, feature), center) in slopes.iter_mut().zip(features).zip(center) {
            *slope += factor * (feature - center);
        }
    }
}

/// One step of evaluation. Values start as 1 and the features, and each node appends one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Node {
    Product(usize, usize),
    /// A term that is no monomial, by its index.
    Term(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Dictionary {
    pub features: Features,
    pub terms: Vec<Term>,
    pub nodes: Vec<Node>,
    /// Where each term's value lands.
    pub slots: Vec<usize>,
}

/// C(variables + degree, degree), saturating.
pub(crate) fn monomial_count(variables: usize, degree: usize) -> u64 {
    let next =
        |count: u64, step: u64| count.checked_mul(variables as u64 + step).map(|product| product / step);
    (1..=degree as u64).try_fold(1, next).unwrap_or(u64::MAX)
}

/// By degree, then as in a dictionary: 1, x, θ, …, x², xθ, …, the paper's order.
pub(crate) fn monomials(variables: usize, degree: usize) -> Vec<Term> {
    let mut all = vec![Vec::new()];
    let mut previous = 0..1;
    for _ in 0..degree {
        for parent in previous.clone() {
            for variable in all[parent].last().copied().unwrap_or(0)..variables {
                all.push([all[parent].as_slice(), &[variable]].concat());
            }
        }
        previous = previous.end..all.len();
    }
    all.into_iter().map(Term::Monomial).collect()
}

impl Dictionary {
    /// All monomials up to `degree`, then `radial` radial functions spread over the data.
    pub fn for_data(
        data: &Trajectories,
        choice: FeatureChoice,
        degree: usize,
        radial: usize,
    ) -> Result<Self> {
        ensure!(degree > 0, "the degree must be at least 1");
        limits::check("delays", choice.delays, limits::DELAYS)?;
        limits::check("factors in a monomial (the degree)", degree, limits::DEGREE)?;
        let mut features = Features::plan(data, choice);
        let size = monomial_count(features.list.len(), degree).saturating_add(radial as u64);
        check_size(size, data.signature().operators())?;
        ensure!(
            data.episodes().iter().any(|episode| episode.steps() > choice.delays),
            "no episode has the {} rows in a row that one step needs",
            choice.delays + 2
        );
        if choice.scaled {
            features.scale_to(data);
        }
        features
            .validate()
            .map_err(|_| crate::Error::Invalid("the data's values are too large to work with".into()))?;
        let mut terms = monomials(features.list.len(), degree);
        terms.extend(radial_terms(&features, data, radial));
        Self::new(features, terms)
    }

    pub fn new(features: Features, terms: Vec<Term>) -> Result<Self> {
        let count = features.list.len();
        let mut known: HashMap<Vec<usize>, usize> =
            (0..count).map(|feature| (vec![feature], feature + 1)).collect();
        known.insert(Vec::new(), 0);
        let (mut nodes, mut slots) = (Vec::new(), Vec::new());
        for (index, term) in terms.iter().enumerate() {
            slots.push(match term {
                Term::Monomial(factors) => {
                    limits::check("factors in a monomial (the degree)", factors.len(), limits::DEGREE)?;
                    let valid = factors.is_sorted() && factors.iter().all(|&feature| feature < count);
                    ensure!(valid, "term {index} must list features below {count}, in rising order");
                    slot_of(factors, &mut known, &mut nodes, count)
                }
                Term::Radial { center, width } => {
                    let finite = center.iter().chain([width]).all(|value| value.is_finite());
                    ensure!(
                        finite && center.len() == count && *width > 0.0,
                        "term {index} needs a finite centre of {count} numbers and a positive width"
                    );
                    nodes.push(Node::Term(index));
                    count + nodes.len()
                }
                Term::Bounded { lead, gate, bias } => {
                    let finite = lead.iter().chain(gate).chain([bias]).all(|value| value.is_finite());
                    ensure!(
                        finite && lead.len() == count && gate.len() == count,
                        "term {index} needs a finite lead and gate of {count} numbers each"
                    );
                    nodes.push(Node::Term(index));
                    count + nodes.len()
                }
            });
        }
        let starts_right = slots.iter().copied().take(count + 1).eq(0..=count);
        ensure!(starts_right, "the terms must start with the constant and then each feature");
        Ok(Self { features, terms, nodes, slots })
    }

    pub fn len(&self) -> usize {
        self.terms.len()
    }

    /// How many terms, from the first on, are the constant and the features.
    pub fn basic_len(&self) -> usize {
        self.features.list.len() + 1
    }

    pub fn subset(&self, kept: &[usize]) -> Result<Self> {
        Self::new(self.features.clone(), kept.iter().map(|&term| self.terms[term].clone()).collect())
    }

    pub fn lift(&self, window: Window, scratch: &mut Vec<f64>, lifted: &mut [f64]) {
        self.lift_edited(window, scratch, lifted, |_| {});
    }

    /// The same, but `edit` may change the features before the other terms are made of them.
    pub fn lift_edited(
        &self,
        window: Window,
        scratch: &mut Vec<f64>,
        lifted: &mut [f64],
        edit: impl FnOnce(&mut [f64]),
    ) {
        let basic = self.basic_len();
        scratch.resize(basic + self.nodes.len(), 0.0);
        scratch[0] = 1.0;
        self.features.evaluate(window, &mut scratch[1..basic]);
        edit(&mut scratch[1..basic]);
        for (index, node) in self.nodes.iter().enumerate() {
            scratch[basic + index] = match *node {
                Node::Product(left, right) => scratch[left] * scratch[right],
                Node::Term(term) => self.terms[term].value(&scratch[1..basic]),
            };
        }
        for (value, &slot) in lifted.iter_mut().zip(&self.slots) {
            *value = scratch[slot];
        }
    }

    /// The slope of a weighted sum of the terms in each of the `values` that [`lift`](Self::lift) left
    /// in its scratch. The features' come after the constant's.
    pub fn slopes(&self, values: &[f64], weights: impl Iterator<Item = f64>, slopes: &mut Vec<f64>) {
        let basic = self.basic_len();
        slopes.clear();
        slopes.resize(values.len(), 0.0);
        self.slots.iter().zip(weights).for_each(|(&slot, weight)| slopes[slot] += weight);
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let slope = slopes[basic + index];
            match *node {
                Node::Product(left, right) => {
                    slopes[left] += slope * values[right];
                    slopes[right] += slope * values[left];
                }
                Node::Term(term) => {
                    self.terms[term].add_slopes(&values[1..basic], slope, &mut slopes[1..basic])
                }
            }
        }
    }

    pub fn term_names(&self, features: &[String]) -> Vec<String> {
        let power = |run: &[usize]| match run.len() {
            1 => features[run[0]].clone(),
            exponent => format!("{}^{exponent}", features[run[0]]),
        };
        let name = |(index, term): (usize, &Term)| match term {
            Term::Monomial(factors) if factors.is_empty() => "1".into(),
            Term::Monomial(factors) => factors.chunk_by(usize::eq).map(power).collect::<Vec<_>>().join("*"),
            Term::Radial { .. } => format!("radial({index})"),
            Term::Bounded { .. } => format!("bounded({index})"),
        };
        self.terms.iter().enumerate().map(name).collect()
    }
}

pub(super) fn check_size(terms: u64, operators: usize) -> Result<()> {
    limits::check(
        "dictionary terms (lower the degree, or use fewer variables)",
        terms,
        limits::DICTIONARY_TERMS,
    )?;
    limits::check("Koopman matrix elements", terms * terms * operators as u64, limits::MATRIX_ELEMENTS)
}

/// Every monomial is one product of a known monomial and a feature; a missing link is added.
fn slot_of(
    factors: &[usize],
    known: &mut HashMap<Vec<usize>, usize>,
    nodes: &mut Vec<Node>,
    features: usize,
) -> usize {
    if let Some(&slot) = known.get(factors) {
        return slot;
    }
    let without = |index: usize| [&factors[..index], &factors[index + 1..]].concat();
    let dropped =
        (0..factors.len()).rfind(|&index| known.contains_key(&without(index))).unwrap_or(factors.len() - 1);
    let rest = slot_of(&without(dropped), known, nodes, features);
    nodes.push(Node::Product(rest, factors[dropped] + 1));
    known.insert(factors.to_vec(), features + nodes.len());
    features + nodes.len()
}

pub(super) fn squared_distance(first: &[f64], second: &[f64]) -> f64 {
    first.iter().zip(second).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// Each centre is the sample farthest from the centres before it, which covers the data evenly.
fn radial_terms(features: &Features, data: &Trajectories, count: usize) -> Vec<Term> {
    if count == 0 {
        return Vec::new();
    }
    let (mut samples, mut seen) = (Vec::new(), 0);
    let stride = data.pairs().div_ceil(count.max(400) * 10);
    features.for_each_row(data, |values| {
        if seen % stride == 0 {
            samples.push((values.to_vec(), f64::MAX));
        }
        seen += 1;
    });
    let (mut centers, mut spacing) = (Vec::new(), 1.0);
    while centers.len() < count {
        let farthest = samples.iter().max_by(|a, b| a.1.total_cmp(&b.1)).filter(|sample| sample.1 > 0.0);
        let Some((center, distance)) = farthest.cloned() else { break };
        spacing = if centers.is_empty() { 1.0 } else { distance.sqrt() };
        for (sample, nearest) in &mut samples {
            *nearest = nearest.min(squared_distance(sample, &center));
        }
        centers.push(center);
    }
    centers.into_iter().map(|center| Term::Radial { center, width: 3.0 * spacing }).collect()
}
