//! The part of a graph that some outputs need, as straight-line code over 64 environments.

use pulp::Arch;

use super::graph::{Node, Value};
use super::operations::choose;
use crate::koopman::step::kernel::{LANES, Lanes, ZERO, vectorised};

#[derive(Clone, Debug)]
pub(crate) struct Program {
    /// Each fills the register of its own index.
    steps: Vec<Node>,
    outputs: Vec<usize>,
    arch: Arch,
}

/// What a run of a program came to.
#[derive(Clone, Copy)]
pub(crate) struct Outputs<'a> {
    registers: &'a [Lanes],
    places: &'a [usize],
}

impl<'a> Outputs<'a> {
    pub fn get(self, index: usize) -> &'a Lanes {
        &self.registers[self.places[index]]
    }

    pub fn iter(self) -> impl Iterator<Item = &'a Lanes> {
        self.places.iter().map(|&place| &self.registers[place])
    }
}

impl Node {
    fn with_operands(self, mut renumber: impl FnMut(usize) -> usize) -> Self {
        match self {
            Self::Constant(_) | Self::Row(_) | Self::Given(_) => self,
            Self::Unary(function, value) => Self::Unary(function, renumber(value)),
            Self::Binary(function, first, second) => {
                Self::Binary(function, renumber(first), renumber(second))
            }
            Self::Choose(condition, then, otherwise) => {
                Self::Choose(renumber(condition), renumber(then), renumber(otherwise))
            }
        }
    }
}

impl Program {
    pub fn of(outputs: &[Value]) -> Self {
        let nodes = outputs.first().map_or_else(Vec::new, |output| output.graph.nodes.borrow().clone());
        let mut is_needed = vec![false; nodes.len()];
        outputs.iter().for_each(|output| is_needed[output.node] = true);
        for index in (0..nodes.len()).rev() {
            if is_needed[index] {
                nodes[index].with_operands(|operand| {
                    is_needed[operand] = true;
                    operand
                });
            }
        }
        let mut steps = Vec::new();
        let mut registers = vec![0; nodes.len()];
        for index in (0..nodes.len()).filter(|&index| is_needed[index]) {
            registers[index] = steps.len();
            steps.push(nodes[index].with_operands(|operand| registers[operand]));
        }
        Self {
            steps,
            outputs: outputs.iter().map(|output| registers[output.node]).collect(),
            arch: Arch::new(),
        }
    }

    pub fn needs_given(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Node::Given(_)))
    }

    pub fn run<'a>(&'a self, rows: &[Lanes], given: &[Lanes], registers: &'a mut Vec<Lanes>) -> Outputs<'a> {
        registers.resize(registers.len().max(self.steps.len()), ZERO);
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for (index, step) in self.steps.iter().enumerate() {
                    registers[index] = match *step {
                        Node::Constant(bits) => Lanes([f32::from_bits(bits); LANES]),
                        Node::Row(row) => rows[row],
                        Node::Given(row) => given[row],
                        Node::Unary(function, value) => function.apply(&registers[value]),
                        Node::Binary(function, first, second) => {
                            function.apply(&registers[first], &registers[second])
                        }
                        Node::Choose(condition, then, otherwise) => {
                            choose(&registers[condition], &registers[then], &registers[otherwise])
                        }
                    };
                }
            },
        );
        Outputs { registers, places: &self.outputs }
    }
}
