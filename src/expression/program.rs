//! The part of a graph that some outputs need, as straight-line code over 64 environments.

use std::collections::HashMap;

use pulp::Arch;

use super::graph::{Node, Value};
use super::operations::{Binary, Unary, choose, sines_and_cosines};
use crate::base::simd::{LANES, Lanes, ZERO, vectorised};

#[derive(Clone, Debug)]
pub(crate) struct Program {
    constants: Vec<Lanes>,
    /// Each fills the register of its own index.
    steps: Vec<Step>,
    outputs: Vec<Operand>,
    reads_given: bool,
    arch: Arch,
}

/// Operands are read where they lie, since a copy costs as much as most steps.
#[derive(Clone, Copy, Debug)]
struct Operand {
    bank: Bank,
    index: usize,
}

#[derive(Clone, Copy, Debug)]
enum Bank {
    Constants,
    Rows,
    Given,
    Registers,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Unary(Unary, Operand),
    Binary(Binary, Operand, Operand),
    Choose([Operand; 3]),
    /// Also fills the next register, with the cosine.
    SinCos(Operand),
    Filled,
}

/// In the order of [`Bank`].
#[derive(Clone, Copy)]
struct Banks<'a>([&'a [Lanes]; 4]);

impl<'a> Banks<'a> {
    #[inline(always)]
    fn get(&self, operand: Operand) -> &'a Lanes {
        &self.0[operand.bank as usize][operand.index]
    }
}

/// What a run of a program came to.
#[derive(Clone, Copy)]
pub(crate) struct Outputs<'a> {
    banks: Banks<'a>,
    places: &'a [Operand],
}

impl<'a> Outputs<'a> {
    pub fn get(&self, index: usize) -> &'a Lanes {
        self.banks.get(self.places[index])
    }

    pub fn iter(self) -> impl Iterator<Item = &'a Lanes> {
        self.places.iter().map(move |&place| self.banks.get(place))
    }
}

impl Program {
    pub fn of(outputs: &[Value]) -> Self {
        let nodes = outputs.first().map_or_else(Vec::new, |output| output.graph.nodes.borrow().clone());
        let mut is_needed = vec![false; nodes.len()];
        outputs.iter().for_each(|output| is_needed[output.node] = true);
        for index in (0..nodes.len()).rev() {
            if is_needed[index] {
                nodes[index].operands().into_iter().for_each(|operand| is_needed[operand] = true);
            }
        }
        let mut program = Self {
            constants: Vec::new(),
            steps: Vec::new(),
            outputs: Vec::new(),
            reads_given: false,
            arch: Arch::new(),
        };
        let mut places = vec![Operand { bank: Bank::Registers, index: 0 }; nodes.len()];
        let needed: HashMap<Node, usize> =
            nodes.iter().copied().zip(0..).filter(|&(_, index)| is_needed[index]).collect();
        let pair_of = |angle: usize| {
            let [sin, cos] =
                [Unary::Sin, Unary::Cos].map(|function| needed.get(&Node::Unary(function, angle)));
            Some([*sin?, *cos?])
        };
        for index in (0..nodes.len()).filter(|&index| is_needed[index]) {
            match nodes[index] {
                Node::Unary(Unary::Sin | Unary::Cos, angle) if let Some([sin, cos]) = pair_of(angle) => {
                    if index == sin.min(cos) {
                        places[sin] = program.push(Step::SinCos(places[angle]));
                        places[cos] = program.push(Step::Filled);
                    }
                }
                node => places[index] = program.add(node, &places),
            }
        }
        Self { outputs: outputs.iter().map(|output| places[output.node]).collect(), ..program }
    }

    /// `places` says where the values of the earlier nodes are.
    fn add(&mut self, node: Node, places: &[Operand]) -> Operand {
        let step = match node {
            Node::Constant(bits) => {
                self.constants.push(Lanes([f32::from_bits(bits); LANES]));
                return Operand { bank: Bank::Constants, index: self.constants.len() - 1 };
            }
            Node::Row(index) => return Operand { bank: Bank::Rows, index },
            Node::Given(index) => {
                self.reads_given = true;
                return Operand { bank: Bank::Given, index };
            }
            Node::Unary(function, value) => Step::Unary(function, places[value]),
            Node::Binary(function, first, second) => Step::Binary(function, places[first], places[second]),
            Node::Choose(condition, then, otherwise) => {
                Step::Choose([condition, then, otherwise].map(|node| places[node]))
            }
        };
        self.push(step)
    }

    fn push(&mut self, step: Step) -> Operand {
        self.steps.push(step);
        Operand { bank: Bank::Registers, index: self.steps.len() - 1 }
    }

    pub fn outputs(&self) -> usize {
        self.outputs.len()
    }

    pub fn needs_given(&self) -> bool {
        self.reads_given
    }

    /// Copies the outputs, which takes a call for each unless it is vectorised.
    pub fn run_into(&self, rows: &[Lanes], registers: &mut Vec<Lanes>, kept: &mut [Lanes]) {
        let outputs = self.run(rows, &[], registers);
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for (kept, &place) in kept.iter_mut().zip(outputs.places) {
                    *kept = *outputs.banks.get(place);
                }
            },
        );
    }

    pub fn run<'a>(
        &'a self,
        rows: &'a [Lanes],
        given: &'a [Lanes],
        registers: &'a mut Vec<Lanes>,
    ) -> Outputs<'a> {
        if registers.len() < self.steps.len() {
            registers.resize(self.steps.len(), ZERO);
        }
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for (index, step) in self.steps.iter().enumerate() {
                    let (known, rest) = registers.split_at_mut(index);
                    let banks = Banks([&self.constants, rows, given, known]);
                    let Some((result, later)) = rest.split_first_mut() else { return };
                    match *step {
                        Step::Unary(function, value) => function.apply(banks.get(value), result),
                        Step::Binary(function, first, second) => {
                            function.apply(banks.get(first), banks.get(second), result)
                        }
                        Step::Choose([condition, then, otherwise]) => {
                            choose(banks.get(condition), banks.get(then), banks.get(otherwise), result)
                        }
                        Step::SinCos(angle) => sines_and_cosines(banks.get(angle), result, &mut later[0]),
                        Step::Filled => {}
                    }
                }
            },
        );
        Outputs { banks: Banks([&self.constants, rows, given, registers]), places: &self.outputs }
    }
}
