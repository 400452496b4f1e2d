//! Finds the impulses that give a linkage's constraints the rates that they ask for.

use super::pair::{Pair, Wide};
use super::structure::Structure;

/// A redundant constraint would have no pivot, so each keeps at least this share of its diagonal.
const MIN_PIVOT: f32 = 1e-6;
/// For a constraint between bodies that cannot move that way.
const MIN_RESPONSE: f32 = 1e-20;
/// How each end's motion counts towards a constraint's rate.
pub(super) const SIGNS: [f32; 2] = [-1.0, 1.0];

/// A body's velocities, an impulse on it, or one over its masses.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Velocities {
    pub linear: Pair,
    pub angular: Wide,
}

impl Velocities {
    #[inline(always)]
    pub fn scaled(self, other: Self) -> Self {
        Self { linear: self.linear.scaled(other.linear), angular: self.angular * other.angular }
    }

    #[inline(always)]
    pub fn dot(self, other: Self) -> Wide {
        self.linear.dot(other.linear) + self.angular * other.angular
    }

    #[inline(always)]
    pub fn add(&mut self, other: Self, factor: Wide) {
        self.linear = self.linear + other.linear * factor;
        self.angular += other.angular * factor;
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Constraint {
    pub direction: Pair,
    pub levers: [Wide; 2],
    /// How its rate answers a unit of its own impulse.
    pub response: Wide,
    /// It asks for `rate + softness × impulse = target`.
    pub softness: Wide,
    pub target: Wide,
    pub impulse: Wide,
    /// Once it is factored, one over its pivot.
    pub pivot: Wide,
}

impl Constraint {
    #[inline(always)]
    fn on(&self, side: usize) -> Velocities {
        Velocities { linear: self.direction, angular: self.levers[side] }
    }

    #[inline(always)]
    pub fn rate(&self, [first, second]: [usize; 2], velocities: &[Velocities]) -> Wide {
        self.on(1).dot(velocities[second]) - self.on(0).dot(velocities[first])
    }
}

pub(super) struct Solver {
    pub constraints: Vec<Constraint>,
    /// Zero for the anchor.
    pub inverse_masses: Vec<Velocities>,
    entries: Vec<Wide>,
}

impl Solver {
    pub fn new(structure: &Structure) -> Self {
        Self {
            constraints: vec![Constraint::default(); structure.rows.len()],
            inverse_masses: vec![Velocities::default(); structure.bodies + 1],
            entries: vec![Wide::ZERO; structure.entries.len()],
        }
    }

    #[inline(always)]
    pub fn find_responses(&mut self, structure: &Structure) {
        for (constraint, row) in self.constraints.iter_mut().zip(&structure.rows) {
            let mut response = Wide::all(MIN_RESPONSE);
            for (side, &body) in row.ends.iter().enumerate() {
                response += constraint.on(side).scaled(self.inverse_masses[body]).dot(constraint.on(side));
            }
            constraint.response = response;
        }
    }

    /// L D Lᵀ, in place.
    #[inline(always)]
    pub fn factor(&mut self, structure: &Structure) {
        let Self { constraints, inverse_masses, entries } = self;
        entries.fill(Wide::ZERO);
        for coupling in &structure.couplings {
            let first = constraints[coupling.rows[0]].on(coupling.sides[0]);
            let second = constraints[coupling.rows[1]].on(coupling.sides[1]);
            let sign = SIGNS[coupling.sides[0]] * SIGNS[coupling.sides[1]];
            entries[coupling.entry] += first.scaled(inverse_masses[coupling.body]).dot(second) * sign;
        }
        for constraint in constraints.iter_mut() {
            constraint.pivot = constraint.response + constraint.softness;
        }
        for pivot in &structure.pivots {
            let own = &mut constraints[pivot.row];
            let inverse = Wide::ONE / own.pivot.max(own.response * MIN_PIVOT);
            own.pivot = inverse;
            for index in pivot.entries.clone() {
                let entry = &structure.entries[index];
                let value = entries[index];
                for (earlier, &target) in pivot.entries.clone().zip(&entry.targets) {
                    entries[target] = entries[target] - entries[earlier] * value;
                }
                entries[index] = value * inverse;
                constraints[entry.row].pivot += -(entries[index] * value);
            }
        }
    }

    /// Adds the constraints' impulses to `velocities`.
    #[inline(always)]
    pub fn solve(&mut self, structure: &Structure, velocities: &mut [Velocities]) {
        let Self { constraints, inverse_masses, entries } = self;
        for (constraint, row) in constraints.iter_mut().zip(&structure.rows) {
            constraint.impulse = constraint.target - constraint.rate(row.ends, velocities);
        }
        for pivot in &structure.pivots {
            let known = constraints[pivot.row].impulse;
            for index in pivot.entries.clone() {
                constraints[structure.entries[index].row].impulse += -(entries[index] * known);
            }
        }
        for pivot in structure.pivots.iter().rev() {
            let mut impulse = constraints[pivot.row].impulse * constraints[pivot.row].pivot;
            for index in pivot.entries.clone() {
                impulse = impulse - entries[index] * constraints[structure.entries[index].row].impulse;
            }
            let constraint = &mut constraints[pivot.row];
            constraint.impulse = impulse;
            for (side, &body) in structure.rows[pivot.row].ends.iter().enumerate() {
                velocities[body].add(constraint.on(side).scaled(inverse_masses[body]), impulse * SIGNS[side]);
            }
        }
    }
}
