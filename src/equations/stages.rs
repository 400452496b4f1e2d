//! Traces a tick's stages. A step is a leapfrog, as on Rapier: half a drift, a kick, and the other half.

use std::sync::Arc;

use super::constraints::Solver;
use super::dynamics::Cholesky;
use super::links::Links;
use super::sites::Sites;
use super::tracer::{Tracer, Variable};
use super::{Equations, Stages, Variant};
use crate::base::simd::Lanes;
use crate::expression::{Graph, Program, Unary, Value};
use crate::mechanism::described::Described;
use crate::mechanism::tree::Tree;

/// Motion that dies away would end in subnormal numbers, which many processors are slow with.
const SMALLEST_RATE: f32 = 1e-15;

/// A joint strikes its limit or turns back against its friction only between steps here, and within one on Rapier. So
/// there are so many times as many, unless contacts make both of the first order.
const FINER: usize = 4;

/// What the stages share. Each list has an entry for each coordinate, unless it says otherwise.
struct Tick<'g> {
    tree: Tree<Value<'g>>,
    seconds: f32,
    is_soft: Value<'g>,
    /// The share of a step that is drifted before its kick. In Euler's steps it is none.
    lead: Value<'g>,
    /// At the step's middle.
    positions: Vec<Variable<'g>>,
    middle_rates: Vec<Variable<'g>>,
    time: Variable<'g>,
    /// Since the tick began. A position would lose a short step's digits.
    travels: Vec<Variable<'g>>,
    rates: Vec<Variable<'g>>,
    /// For each limb, its normal impulses.
    felt: Vec<Variable<'g>>,
    /// What each rate gained in the last step, and so is likely to gain in the next.
    gains: Vec<Variable<'g>>,
    /// The step's impulses, and those of them that the positions follow.
    whitened: Vec<Variable<'g>>,
    travelling: Vec<Variable<'g>>,
}

fn values<'g>(variables: &[Variable<'g>]) -> Vec<Value<'g>> {
    variables.iter().map(|variable| variable.value).collect()
}

fn has_stops(tree: &Tree<Value<'_>>) -> bool {
    tree.limbs.iter().any(|limb| limb.limits.is_some() || !limb.friction.is_zero())
}

/// A program's outputs, which are given to the stages from `first` on.
fn outputs<'g>(graph: &'g Graph, program: &Program, first: usize) -> Vec<Value<'g>> {
    let output = |index: usize| {
        program.constant(index).map_or(graph.given(first + index), |number| graph.constant(number))
    };
    (0..program.outputs()).map(output).collect()
}

impl Equations {
    pub fn new(
        described: &Arc<Described>,
        typical: &Tree,
        Variant { pace, mujoco_share, is_unbound }: Variant,
    ) -> Self {
        let graph = Graph::default();
        let mut tracer = Tracer::new(&graph);
        let numbers = outputs(&graph, &described.numbers, 0);
        let mut loads = outputs(&graph, &described.loads, numbers.len());
        let law = numbers.len() + loads.len();
        let is_soft =
            if mujoco_share.fract() == 0.0 { graph.constant(mujoco_share) } else { graph.given(law) };
        let soft_lead = if described.mujoco.is_some_and(|mujoco| mujoco.is_euler) { 0.0 } else { 0.5 };
        let mut tree = described.tree.map(|output| numbers[output]);
        if is_unbound {
            add_pushes(&tree, &mut loads, |coordinate| graph.given(law + 1 + coordinate));
            tree = Tree { shapes: Vec::new(), ..tree.without_limits() };
        }
        let steps = match described.mujoco.filter(|mujoco| mujoco_share > 0.0 && mujoco.timestep > 0.0) {
            Some(mujoco) => ((pace.seconds / mujoco.timestep).round() as usize).max(1),
            None if mujoco_share == 0.0 && !tree.has_contacts() && has_stops(&tree) => FINER * pace.steps,
            None => pace.steps,
        };
        let seconds = pace.seconds / steps as f32;
        let tick = Tick::new(&mut tracer, tree, seconds, [is_soft, is_soft * (soft_lead - 0.5) + 0.5]);
        let links = Links::of_planar(&tick.tree);
        let typical = Links::of_planar(&typical.map(|number| graph.constant(number)));
        let sites = Sites { described, tree: &tick.tree, links: &links, typical, is_soft, seconds };

        let begin = tick.begin(&mut tracer, graph.row(described.rows - 1));
        let drift = tick.drift(&mut tracer);
        let (positions, rates) = (values(&tick.positions), values(&tick.rates));
        let frames = links.frames(&positions, &values(&tick.middle_rates));
        let masses = tick.accelerate(&mut tracer, links.masses_and_biases(&frames), &loads);
        let foreseen: Vec<Value> =
            rates.iter().zip(&tick.gains).map(|(&rate, gain)| rate + gain.value).collect();
        let found = sites.find(&mut tracer, &frames, [&positions, &foreseen]);
        let frames: Vec<_> = frames.iter().map(|frame| frame.kept(&mut tracer)).collect();
        let accelerate = tracer.end_stage();
        let solver = Solver {
            masses: &masses,
            rates,
            whitened: &tick.whitened,
            travelling: &tick.travelling,
            is_soft,
            soft_lead,
            seconds,
        };
        let constraints = sites.constrain(&mut tracer, found, (&solver, &frames), &tick.felt);
        let note_travel = (!constraints.is_empty() && mujoco_share < 1.0).then(|| {
            tracer.set_all(&tick.travelling, |index| tick.whitened[index].value);
            tracer.end_stage()
        });
        let trial = (!tick.tree.has_contacts()).then(|| tick.trial(&mut tracer, &masses));
        let kick = tick.kick(&mut tracer, &masses, note_travel.is_some());
        let finish = tick.finish(&mut tracer, pace.seconds);

        let soft_lanes = |lanes: usize| (lanes as f32 * mujoco_share).ceil();
        Self {
            described: described.clone(),
            steps,
            stages: Stages { begin, drift, accelerate, note_travel, trial, kick, finish },
            constraints,
            midpoint: 0..tick.time.cell + 1,
            results: tick.travels[0].cell..tick.gains[0].cell,
            is_soft: Lanes(std::array::from_fn(|lane| soft_lanes(lane + 1) - soft_lanes(lane))),
            programs: tracer.compile(),
        }
    }
}

/// A push on an angle turns its body alone, and so acts along every angle that turns that body.
fn add_pushes<'g>(tree: &Tree<Value<'g>>, forces: &mut [Value<'g>], push: impl Fn(usize) -> Value<'g>) {
    for (index, limb) in tree.limbs.iter().enumerate() {
        for own in limb.coordinates() {
            let above = tree.turned_by(index).skip(1).filter(|_| limb.angle_coordinate() == Some(own));
            above.chain([own]).for_each(|coordinate| forces[coordinate] = forces[coordinate] + push(own));
        }
    }
}

impl<'g> Tick<'g> {
    /// The order of the cells is that in which the loads take them, and the results are handed out.
    fn new(
        tracer: &mut Tracer<'g>,
        tree: Tree<Value<'g>>,
        seconds: f32,
        [is_soft, lead]: [Value<'g>; 2],
    ) -> Self {
        let count = tree.coordinates();
        Self {
            positions: tracer.variables(count),
            middle_rates: tracer.variables(count),
            time: tracer.variable(),
            travels: tracer.variables(count),
            rates: tracer.variables(count),
            felt: tracer.variables(if tree.has_contacts() { tree.limbs.len() } else { 0 }),
            gains: tracer.variables(count),
            whitened: tracer.variables(count),
            travelling: tracer.variables(count),
            tree,
            seconds,
            is_soft,
            lead,
        }
    }

    fn limited(&self, mut rates: Vec<Value<'g>>) -> Vec<Value<'g>> {
        self.tree
            .rate_limits()
            .for_each(|(coordinate, most)| rates[coordinate] = rates[coordinate].clamp(-most, most));
        rates
    }

    fn begin(&self, tracer: &mut Tracer<'g>, time: Value<'g>) -> usize {
        let (graph, count) = (tracer.graph, self.rates.len());
        let rates = self.limited((count..2 * count).map(|row| graph.row(row)).collect());
        tracer.set_all(&self.rates, |index| rates[index]);
        tracer.set(self.time, time - 0.5 * self.seconds);
        for variables in [&self.travels, &self.gains, &self.felt] {
            tracer.set_all(variables, |_| graph.constant(0.0));
        }
        tracer.end_stage()
    }

    fn drift(&self, tracer: &mut Tracer<'g>) -> usize {
        let graph = tracer.graph;
        let travel =
            |index: usize| self.travels[index].value + self.rates[index].value * self.lead * self.seconds;
        tracer.set_all(&self.travels, travel);
        tracer.set_all(&self.positions, |index| graph.row(index) + travel(index));
        tracer.set_all(&self.middle_rates, |index| {
            self.rates[index].value + self.gains[index].value * self.lead
        });
        tracer.set(self.time, self.time.value + self.seconds);
        tracer.end_stage()
    }

    /// Solves (M + θ h D) Δv = h (f − D v − bias) as far as whitening. `loads` has f, and then D.
    fn accelerate(
        &self,
        tracer: &mut Tracer<'g>,
        (mut masses, biases): (Vec<Vec<Value<'g>>>, Vec<Value<'g>>),
        loads: &[Value<'g>],
    ) -> Cholesky<'g> {
        let (forces, dampings) = loads.split_at(biases.len());
        for (index, row) in masses.iter_mut().enumerate() {
            row[index] = row[index] + dampings[index] * self.lead.opposite() * self.seconds;
        }
        let masses = Cholesky::of(masses);
        let impulse = |index: usize| {
            (forces[index] - dampings[index] * self.rates[index].value - biases[index]) * self.seconds
        };
        let whitened = masses.whiten((0..biases.len()).map(impulse).collect());
        tracer.set_all(&self.whitened, |index| whitened[index]);
        masses.kept(tracer)
    }

    /// Gives the rates after the step.
    fn note_gains(&self, tracer: &mut Tracer<'g>, masses: &Cholesky<'g>) -> Vec<Value<'g>> {
        let gains = masses.rates(values(&self.whitened));
        let rates =
            self.limited(self.rates.iter().zip(gains).map(|(rate, gain)| rate.value + gain).collect());
        tracer.set_all(&self.gains, |index| rates[index] - self.rates[index].value);
        rates
    }

    /// Ends a step that only stands in for the last tick's, whose gains the state does not tell.
    fn trial(&self, tracer: &mut Tracer<'g>, masses: &Cholesky<'g>) -> usize {
        self.note_gains(tracer, masses);
        tracer.set_all(&self.travels, |_| self.lead * 0.0);
        tracer.set(self.time, self.time.value - self.seconds);
        tracer.end_stage()
    }

    fn kick(&self, tracer: &mut Tracer<'g>, masses: &Cholesky<'g>, pushes_out: bool) -> usize {
        let rates = self.note_gains(tracer, masses);
        let excess = |(own, all): (&Variable<'g>, &Variable<'g>)| {
            (own.value - all.value) * self.is_soft.opposite() * f32::from(pushes_out)
        };
        let push_outs = masses.rates(self.travelling.iter().zip(&self.whitened).map(excess).collect());
        tracer.set_all(&self.travels, |index| {
            self.travels[index].value
                + (rates[index] * self.lead.opposite() + push_outs[index]) * self.seconds
        });
        tracer.set_all(&self.rates, |index| rates[index]);
        tracer.end_stage()
    }

    /// The travels become the positions, and the impulses mean forces.
    fn finish(&self, tracer: &mut Tracer<'g>, seconds: f32) -> usize {
        for limb in &self.tree.limbs {
            for coordinate in limb.coordinates() {
                let position = tracer.graph.row(coordinate) + self.travels[coordinate].value;
                let position = match limb.limits {
                    Some([low, high]) => self.is_soft.choose(position, position.clamp(low, high)),
                    None if limb.angle_coordinate() == Some(coordinate) => position.apply(Unary::Wrap),
                    None => position,
                };
                tracer.set(self.travels[coordinate], position);
            }
        }
        let rates = values(&self.rates);
        tracer
            .set_all(&self.rates, |index| rates[index].abs().below(SMALLEST_RATE).choose(0.0, rates[index]));
        tracer.set_all(&self.felt, |limb| self.felt[limb].value * seconds.recip());
        tracer.end_stage()
    }
}
