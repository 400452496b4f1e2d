//! The mechanical form of a model: M(q) a = f(q, v, u), with M and f as weighted sums of dictionary terms.
//!
//! Accelerations are ratios of such sums, which a plain EDMD model needs hundreds of terms to imitate.
//! The state is the coordinates q, and then their rates v in the same order.

use serde::{Deserialize, Serialize};

use crate::base::{Result, ensure, limits};
use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::Dictionary;
use crate::koopman::dictionary::features::Window;
use crate::trajectory::Signature;

const MAX_SUBSTEPS: u64 = 64;

/// Dictionary terms by their index, each with its weight.
pub(crate) type WeightedTerms = Vec<(usize, f64)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Mechanics {
    pub equations: Vec<Equation>,
    pub integrator: Integrator,
    pub substeps: usize,
    /// The seconds by which an engine's rates trail its positions.
    pub lag: f64,
}

/// One row of M a = f, and what belongs to the coordinate of that row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Equation {
    pub mass: Vec<WeightedTerms>,
    pub force: WeightedTerms,
    /// The equations hold angles in the world, which keeps them short. A joint's own acceleration is its
    /// body's less that of this earlier coordinate.
    pub relative_to: Option<usize>,
    pub correction: Correction,
}

/// What an engine's step of finite length adds to the ideal motion, each as a factor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Correction {
    pub position_by_rate: f64,
    pub position_by_kick: f64,
    pub rate_by_kick: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Integrator {
    DriftKickDrift,
    RungeKutta2,
    RungeKutta4,
}

/// One evaluation of the accelerations. It starts from the rates and accelerations of the stage before it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RungeKuttaStage {
    /// When it is taken, as a share of the substep.
    pub at: f64,
    pub rate_weight: f64,
    pub position_weight: f64,
}

impl Integrator {
    pub fn stages(self) -> &'static [RungeKuttaStage] {
        const SIXTH: f64 = 1.0 / 6.0;
        const THIRD: f64 = 1.0 / 3.0;
        match self {
            Self::DriftKickDrift => &[RungeKuttaStage { at: 0.5, rate_weight: 1.0, position_weight: 0.5 }],
            Self::RungeKutta2 => &[
                RungeKuttaStage { at: 0.0, rate_weight: 0.0, position_weight: SIXTH },
                RungeKuttaStage { at: 0.5, rate_weight: 1.0, position_weight: THIRD },
            ],
            Self::RungeKutta4 => &[
                RungeKuttaStage { at: 0.0, rate_weight: SIXTH, position_weight: SIXTH },
                RungeKuttaStage { at: 0.5, rate_weight: THIRD, position_weight: SIXTH },
                RungeKuttaStage { at: 0.5, rate_weight: THIRD, position_weight: SIXTH },
                RungeKuttaStage { at: 1.0, rate_weight: SIXTH, position_weight: 0.0 },
            ],
        }
    }
}

impl Mechanics {
    fn sums(&self) -> impl Iterator<Item = &WeightedTerms> {
        self.equations.iter().flat_map(|equation| equation.mass.iter().chain([&equation.force]))
    }

    pub fn weights(&self) -> usize {
        self.sums().map(Vec::len).sum()
    }

    pub fn validate(&self, signature: &Signature, dictionary: &Dictionary) -> Result<()> {
        let count = self.equations.len();
        ensure!(
            2 * count == signature.state().len() && self.equations.iter().all(|row| row.mass.len() == count),
            "a mechanical model needs a square mass matrix, with a row for each coordinate and its rate"
        );
        ensure!(
            signature.time_step().is_some() && signature.actions() == 0 && dictionary.features.delays == 0,
            "a mechanical model needs a time step, and takes neither discrete actions nor delays"
        );
        ensure!(
            dictionary.terms.iter().all(|term| term.degree().is_some()),
            "a mechanical model's terms must be monomials"
        );
        ensure!(self.substeps > 0, "a mechanical model needs at least one substep");
        limits::check("substeps of a model", self.substeps, MAX_SUBSTEPS)?;
        ensure!(
            self.sums().flatten().all(|&(term, weight)| term < dictionary.len() && weight.is_finite()),
            "the equations must give finite weights to terms below {}",
            dictionary.len()
        );
        for (index, Equation { relative_to, correction, .. }) in self.equations.iter().enumerate() {
            let Correction { position_by_rate, position_by_kick, rate_by_kick } = correction;
            ensure!(
                relative_to.is_none_or(|other| other < index),
                "equation {index} can be relative only to an earlier one"
            );
            ensure!(
                (position_by_rate + position_by_kick + rate_by_kick + self.lag).is_finite(),
                "equation {index} has a correction or a lag that is not finite"
            );
        }
        Ok(())
    }

    /// The change of state over one step of so many seconds.
    pub fn change(&self, dictionary: &Dictionary, window: Window, seconds: f64) -> Vec<f64> {
        let count = self.equations.len();
        let substep = seconds / self.substeps as f64;
        let start = &window.states[..2 * count];
        let mut state = start.to_vec();
        (0..count).for_each(|index| state[index] -= self.lag * start[count + index]);
        let mut scratch = Vec::new();
        let mut terms = vec![0.0; dictionary.len()];
        for _ in 0..self.substeps {
            let base = state.clone();
            let mut probe = state.clone();
            let mut accelerations = vec![0.0; count];
            (0..count).for_each(|index| state[index] += substep * base[count + index]);
            for stage in self.integrator.stages() {
                for (index, acceleration) in accelerations.iter().enumerate() {
                    probe[index] = base[index] + stage.at * substep * probe[count + index];
                    probe[count + index] = base[count + index] + stage.at * substep * acceleration;
                }
                dictionary.lift(Window { states: &probe, ..window }, &mut scratch, &mut terms);
                accelerations = self.accelerations(&terms);
                for (index, acceleration) in accelerations.iter().enumerate() {
                    state[index] += stage.position_weight * substep * substep * acceleration;
                    state[count + index] += stage.rate_weight * substep * acceleration;
                }
            }
        }
        for (index, Equation { correction, .. }) in self.equations.iter().enumerate() {
            let rate = start[count + index];
            let end_rate = state[count + index];
            let kick = end_rate - rate;
            state[index] += self.lag * end_rate - start[index]
                + correction.position_by_rate * rate
                + correction.position_by_kick * kick;
            state[count + index] = (1.0 + correction.rate_by_kick) * kick;
        }
        state
    }

    fn accelerations(&self, terms: &[f64]) -> Vec<f64> {
        let count = self.equations.len();
        let sum = |sum: &WeightedTerms| sum.iter().map(|&(term, weight)| weight * terms[term]).sum::<f64>();
        let mass = Matrix::from_fn(count, count, |row, column| sum(&self.equations[row].mass[column]));
        let force = Matrix::from_fn(count, 1, |row, _| sum(&self.equations[row].force));
        let Some(in_world) = mass.lu().solve(&force) else { return vec![f64::NAN; count] };
        let own = |(index, equation): (usize, &Equation)| {
            in_world[index] - equation.relative_to.map_or(0.0, |other| in_world[other])
        };
        self.equations.iter().enumerate().map(own).collect()
    }
}
