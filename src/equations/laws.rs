//! The impulses of one contact or limit, given how it would move without them: by Rapier's law, and by MuJoCo's.
//!
//! Lists go by direction: the normal, and then each tangent.

use super::dynamics::dot;
use super::tracer::{Tracer, Variable};
use crate::expression::Value;

/// Keeps a division finite where a direction cannot move at all.
const TINY: f32 = 1e-12;
/// A tangent that is all but tied to its normal is given this share of the normal's mobility.
const MIN_OWN_MOBILITY: f32 = 1e-4;
/// Friction that drives a contact in may take at most all but this share of its mobility.
const MIN_SLIDING_MOBILITY: f32 = 0.05;

/// A contact or a limit in one step.
pub(super) struct Touch<'a, 'g> {
    pub gap: Value<'g>,
    /// At the step's start.
    pub speeds: &'a [Value<'g>],
    /// What each speed gains from a unit impulse in each direction.
    pub mobility: &'a [Vec<Value<'g>>],
    pub friction: Value<'g>,
    pub seconds: f32,
}

/// What a sweep is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sweep {
    Rates,
    /// It also undoes overlaps, and only the positions follow it, so that this gives no speed.
    Positions,
    /// The last for the rates, which also bounces.
    Last,
}

/// It stops an approach within the step, and sticks or slides by Coulomb's law.
pub(super) struct Hard<'g> {
    impulses: Vec<Variable<'g>>,
    /// The normal speeds that the step must not lose, to find the positions and to find the rates.
    slack: [Value<'g>; 2],
    speeds: Vec<Value<'g>>,
    mobility: Vec<Value<'g>>,
    /// Inverses, which are zero in the lanes that it does not act in.
    masses: Vec<Value<'g>>,
    friction: Value<'g>,
    bounce: Value<'g>,
}

impl<'g> Hard<'g> {
    /// `push_out` is the speed at which an overlap is undone. Also gives the impulses to start from.
    pub fn prepare(
        tracer: &mut Tracer<'g>,
        impulses: Vec<Variable<'g>>,
        touch: &Touch<'_, 'g>,
        [is_on, push_out, bounce]: [Value<'g>; 3],
    ) -> (Self, Vec<Value<'g>>) {
        let Touch { gap, speeds, mobility, friction, seconds } = *touch;
        let is_on = is_on * mobility[0][0].above(1e3 * TINY);
        let normal_mass = is_on / (mobility[0][0] + TINY);
        let own = |axis: usize| {
            let left = mobility[axis][axis] - mobility[0][axis] * mobility[0][axis] * normal_mass;
            is_on / (left + mobility[0][0] * MIN_OWN_MOBILITY + TINY)
        };
        let masses: Vec<Value> = [normal_mass].into_iter().chain((1..speeds.len()).map(own)).collect();
        let slack = speeds[0] + gap.max(0.0) * seconds.recip();
        let first: Vec<Value> = impulses.iter().map(|impulse| impulse.value * is_on).collect();
        tracer.set_all(&impulses, |axis| first[axis]);
        let hard = Self {
            impulses,
            slack: [slack - push_out, slack].map(|value| tracer.keep(value)),
            speeds: tracer.keep_all(speeds),
            mobility: tracer.keep_all(&mobility[0]),
            masses: tracer.keep_all(&masses),
            friction: tracer.keep(friction),
            bounce: tracer.keep(bounce),
        };
        (hard, first)
    }

    /// `gains` are what the speeds gain from all the impulses so far. Gives the change of its own, and the new normal one.
    pub fn solve(
        &self,
        tracer: &mut Tracer<'g>,
        gains: &[Value<'g>],
        sweep: Sweep,
    ) -> (Vec<Value<'g>>, Value<'g>) {
        let old: Vec<Value> = self.impulses.iter().map(|impulse| impulse.value).collect();
        let mut slack = self.slack[usize::from(sweep != Sweep::Positions)];
        if sweep == Sweep::Last && !self.bounce.is_zero() {
            let rebounds = old[0].above(0.0) * (self.speeds[0] * self.bounce).below(0.0);
            slack = rebounds.choose(self.speeds[0] * (self.bounce + 1.0), slack);
        }
        let closing = slack + gains[0];
        let needed = dot(&self.mobility, &old) - closing;
        let sticking = |axis: usize| {
            let slip = self.speeds[axis] + gains[axis] - self.mobility[axis] * (closing * self.masses[0]);
            old[axis] - slip * self.masses[axis]
        };
        let mut new: Vec<Value> = [needed * 0.0].into_iter().chain((1..old.len()).map(sticking)).collect();
        if new.len() > 1 {
            let size = if new.len() == 2 { new[1].abs() } else { dot(&new, &new).sqrt() } + TINY;
            let mobility = self.mobility[0] * size + self.friction * dot(&self.mobility, &new);
            let most = needed * self.friction
                / mobility.max(self.mobility[0] * size * MIN_SLIDING_MOBILITY + TINY * TINY);
            let share = most.clamp(0.0, 1.0);
            new.iter_mut().for_each(|impulse| *impulse = *impulse * share);
        }
        new[0] = ((needed - dot(&self.mobility, &new)) * self.masses[0]).max(0.0);
        tracer.set_all(if sweep == Sweep::Positions { &[] } else { &self.impulses }, |axis| new[axis]);
        (new.iter().zip(old).map(|(&new, old)| new - old).collect(), new[0])
    }
}

/// How a soft constraint yields.
#[derive(Clone, Copy)]
pub(super) struct Softness {
    pub solimp: [f32; 3],
    pub timeconst: f32,
    pub margin: f32,
    /// Its mobility when every coordinate is zero, which MuJoCo scales its softness by.
    pub weight: f32,
}

/// A spring and a damper whose force is a sum over the edges of a pyramid of friction.
pub(super) struct Soft<'g> {
    edges: Vec<Edge<'g>>,
    /// What each gain would be, with its sign changed, if the constraint did not yield.
    wanted: Vec<Value<'g>>,
}

struct Edge<'g> {
    impulse: Variable<'g>,
    direction: Vec<Value<'g>>,
    /// What each speed gains from its impulse.
    gains: Vec<Value<'g>>,
    give: Value<'g>,
    mass: Value<'g>,
}

impl<'g> Soft<'g> {
    /// Two for each tangent, and one for all those along which nothing can move.
    pub fn edges(directions: usize) -> usize {
        2 * (directions - 1) + usize::from(directions < 3)
    }

    /// `lead` is the share of the step at which the damper's speed is taken. Also gives the impulses to start from.
    pub fn prepare(
        tracer: &mut Tracer<'g>,
        impulses: Vec<Variable<'g>>,
        touch: &Touch<'_, 'g>,
        Softness { solimp, timeconst, margin, weight }: Softness,
        (is_on, lead): (Value<'g>, f32),
    ) -> (Self, Vec<Value<'g>>) {
        let Touch { gap, speeds, mobility, friction, seconds } = *touch;
        let [least, most] = [solimp[0], solimp[1]].map(|impedance| impedance.clamp(1e-4, 0.9999));
        let depth = ((gap - margin).abs() * solimp[2].recip()).min(1.0);
        let rest = depth.opposite();
        let impedance = depth.below(0.5).choose(depth * depth * 2.0, (rest * rest * 2.0).opposite())
            * (most - least)
            + least;
        let rate = (most * timeconst.max(2.0 * seconds)).recip();
        let scale = (1.0 + lead * 2.0 * rate * seconds).recip();
        let mut wanted: Vec<Value> =
            speeds.iter().map(|&speed| speed * (2.0 * rate * seconds * scale)).collect();
        wanted[0] = wanted[0] + impedance * (gap - margin) * (rate * rate * seconds * scale);
        let give = (impedance.recip() - 1.0) * (weight * scale);
        let give = if friction.is_zero() {
            give
        } else {
            give * (friction * friction * (friction * friction + 1.0) * 2.0)
        };

        let mut first = vec![gap * 0.0; speeds.len()];
        let edge = |(index, impulse): (usize, Variable<'g>)| {
            let mut direction = vec![gap * 0.0; speeds.len()];
            direction[0] = direction[0] + 1.0;
            let mut give = give;
            match direction.get_mut(1 + index / 2) {
                Some(tangent) => *tangent = friction * [1.0, -1.0][index % 2],
                None if !friction.is_zero() => give = give * (0.25 * speeds.len() as f32),
                None => {}
            }
            let gains: Vec<Value> = mobility.iter().map(|row| dot(row, &direction)).collect();
            tracer.set(impulse, impulse.value * is_on);
            first
                .iter_mut()
                .zip(&direction)
                .for_each(|(sum, &part)| *sum = *sum + part * (impulse.value * is_on));
            Edge {
                impulse,
                mass: tracer.keep(is_on / (dot(&gains, &direction) + give + TINY)),
                give: tracer.keep(give),
                gains: tracer.keep_all(&gains),
                direction: tracer.keep_all(&direction),
            }
        };
        let edges = impulses.into_iter().enumerate().map(edge).collect();
        (Self { edges, wanted: tracer.keep_all(&wanted) }, first)
    }

    /// As [`Hard::solve`].
    pub fn solve(&self, tracer: &mut Tracer<'g>, gains: &[Value<'g>]) -> (Vec<Value<'g>>, Value<'g>) {
        let mut misses: Vec<Value> =
            gains.iter().zip(&self.wanted).map(|(&gain, &wanted)| gain + wanted).collect();
        let mut changes = vec![gains[0] * 0.0; gains.len()];
        let mut normal = changes[0];
        for Edge { impulse, direction, gains, give, mass } in &self.edges {
            let new = (impulse.value - (dot(direction, &misses) + *give * impulse.value) * *mass).max(0.0);
            let change = new - impulse.value;
            tracer.set(*impulse, new);
            misses.iter_mut().zip(gains).for_each(|(miss, &gain)| *miss = *miss + gain * change);
            changes.iter_mut().zip(direction).for_each(|(sum, &part)| *sum = *sum + part * change);
            normal = normal + new;
        }
        (changes, normal)
    }
}
