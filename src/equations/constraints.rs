//! The stages of each contact, limit and dry friction.

use std::ops::Range;

use super::dynamics::{Cholesky, dot};
use super::laws::{Hard, Soft, Softness, Sweep, Touch};
use super::tracer::{Tracer, Variable};
use crate::expression::Value;

/// Its cells, and the indices of its programs.
#[derive(Debug)]
pub(super) struct Constraint {
    /// Is 1 in the lanes in which it may act.
    pub near: usize,
    pub impulses: Range<usize>,
    pub prepare: usize,
    pub sweep: usize,
    pub push_out: usize,
    pub last_sweep: usize,
}

/// Something that can push and not pull.
pub(super) struct Unilateral<'g> {
    pub near: Variable<'g>,
    pub gap: Value<'g>,
    /// The speed along the normal, and then along each tangent, for a unit rate of each coordinate.
    pub jacobian: Vec<Vec<Value<'g>>>,
    pub friction: Value<'g>,
    pub bounce: Value<'g>,
    /// The speed at which Rapier's law undoes its overlap.
    pub push_out: Value<'g>,
    pub softness: Option<Softness>,
    /// Each adds up its normal impulses.
    pub felt_by: Vec<Variable<'g>>,
}

/// What all of a step's constraints work on.
pub(super) struct Solver<'a, 'g> {
    pub masses: &'a Cholesky<'g>,
    pub rates: Vec<Value<'g>>,
    /// All the impulses so far, whitened.
    pub whitened: &'a [Variable<'g>],
    /// Those that the positions follow.
    pub travelling: &'a [Variable<'g>],
    pub is_soft: Value<'g>,
    /// The share of a step at which the lanes with MuJoCo's law take their rates.
    pub soft_lead: f32,
    pub seconds: f32,
}

/// The speed that a whitened row gains from a sum of impulses.
fn gain<'g>(sum: &[Variable<'g>], row: &[Value<'g>]) -> Value<'g> {
    dot(row, &sum.iter().map(|variable| variable.value).collect::<Vec<_>>())
}

/// Adds to the sum an impulse along each of some whitened rows.
fn apply<'g>(tracer: &mut Tracer<'g>, sum: &[Variable<'g>], rows: &[Vec<Value<'g>>], impulses: &[Value<'g>]) {
    tracer.set_all(sum, |index| {
        let parts = rows.iter().zip(impulses).map(|(row, &impulse)| row[index] * impulse);
        parts.fold(sum[index].value, |sum, part| sum + part)
    });
}

impl<'g> Solver<'_, 'g> {
    pub fn unilateral(&self, tracer: &mut Tracer<'g>, own: Unilateral<'g>) -> Constraint {
        let Unilateral { near, gap, jacobian, friction, bounce, push_out, softness, felt_by } = own;
        let [is_hard, is_soft] = [self.is_soft.opposite(), self.is_soft].map(|law| near.value * law);
        let first_cell = tracer.cells();
        let hard = (!is_hard.is_zero()).then(|| tracer.variables(jacobian.len()));
        let soft = softness.filter(|_| !is_soft.is_zero()).zip(Some(Soft::edges(jacobian.len())));
        let soft = soft.map(|(softness, edges)| (softness, tracer.variables(edges)));
        let impulses = first_cell..tracer.cells();

        let speeds: Vec<Value> = jacobian.iter().map(|row| dot(row, &self.rates)).collect();
        let rows: Vec<Vec<Value>> = jacobian.into_iter().map(|row| self.masses.whiten(row)).collect();
        let mobility: Vec<Vec<Value>> =
            rows.iter().map(|row| rows.iter().map(|other| dot(row, other)).collect()).collect();
        let touch = Touch { gap, speeds: &speeds, mobility: &mobility, friction, seconds: self.seconds };
        let (hard, hard_start) =
            hard.map(|cells| Hard::prepare(tracer, cells, &touch, [is_hard, push_out, bounce])).unzip();
        let prepare_soft =
            |(softness, cells)| Soft::prepare(tracer, cells, &touch, softness, (is_soft, self.soft_lead));
        let (soft, soft_start) = soft.map(prepare_soft).unzip();
        apply(tracer, self.whitened, &rows, &added([hard_start, soft_start]));
        let rows: Vec<Vec<Value>> = rows.iter().map(|row| tracer.keep_all(row)).collect();
        let prepare = tracer.end_stage();

        let [sweep, push_out, last_sweep] = [Sweep::Rates, Sweep::Positions, Sweep::Last].map(|sweep| {
            let sum = if sweep == Sweep::Positions { self.travelling } else { self.whitened };
            let gains: Vec<Value> = rows.iter().map(|row| gain(sum, row)).collect();
            let (hard_change, hard_normal) =
                hard.as_ref().map(|hard| hard.solve(tracer, &gains, sweep)).unzip();
            let soft = soft.as_ref().filter(|_| sweep != Sweep::Positions);
            let (soft_change, soft_normal) = soft.map(|soft| soft.solve(tracer, &gains)).unzip();
            apply(tracer, sum, &rows, &added([hard_change, soft_change]));
            let normal = tracer.graph.sum(hard_normal.into_iter().chain(soft_normal));
            tracer.set_all(if sweep == Sweep::Last { &felt_by } else { &[] }, |index| {
                felt_by[index].value + normal
            });
            tracer.end_stage()
        });
        Constraint { near: near.cell, impulses, prepare, sweep, push_out, last_sweep }
    }

    /// Holds a coordinate still, with up to this force.
    pub fn dry_friction(
        &self,
        tracer: &mut Tracer<'g>,
        near: Variable<'g>,
        jacobian: Vec<Value<'g>>,
        most: Value<'g>,
    ) -> Constraint {
        let impulse = tracer.variable();
        let speed = dot(&jacobian, &self.rates);
        let row = self.masses.whiten(jacobian);
        let mass = tracer.keep(dot(&row, &row).recip());
        apply(tracer, self.whitened, std::slice::from_ref(&row), &[impulse.value]);
        let row = tracer.keep_all(&row);
        let prepare = tracer.end_stage();
        let new = (impulse.value - (speed + gain(self.whitened, &row)) * mass)
            .clamp(most * -self.seconds, most * self.seconds);
        tracer.set(impulse, new);
        apply(tracer, self.whitened, &[row], &[new - impulse.value]);
        let [sweep, push_out] = [(); 2].map(|()| tracer.end_stage());
        let impulses = impulse.cell..impulse.cell + 1;
        Constraint { near: near.cell, impulses, prepare, sweep, push_out, last_sweep: sweep }
    }
}

/// Each lane has one law, and the other's impulses are zero there.
fn added<'g>(lists: [Option<Vec<Value<'g>>>; 2]) -> Vec<Value<'g>> {
    let add = |first: Vec<Value<'g>>, second: Vec<Value<'g>>| {
        first.into_iter().zip(second).map(|(a, b)| a + b).collect()
    };
    lists.into_iter().flatten().reduce(add).unwrap_or_default()
}
