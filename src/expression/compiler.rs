//! Turns the part of a graph that some values need into a program, which uses few registers so as to stay in the cache.

use std::collections::{BTreeMap, HashMap};

use pulp::Arch;

use super::graph::{Graph, Node};
use super::operations::{Binary, Unary};
use super::program::{Bank, Place, Program, Step, Sum};
use super::value::Value;
use crate::base::simd::Lanes;

impl Program {
    /// Every operation is rounded by itself, as its author would expect.
    pub fn of(outputs: &[Value]) -> Self {
        let mut compiler = Compiler::new(outputs, false, 0);
        compiler.emit_all(&[]);
        let outputs = outputs.iter().map(|output| compiler.place_of(output.node)).collect();
        Self { outputs, ..compiler.program }
    }

    /// Gives cells new values, all worked out from the old ones. Sums of products are fused, which changes their rounding.
    pub fn assigning(assignments: &[(usize, Value)], cells: usize) -> Self {
        let values: Vec<Value> = assignments.iter().map(|&(_, value)| value).collect();
        let mut compiler = Compiler::new(&values, true, cells);
        compiler.emit_all(assignments);
        for &(cell, value) in assignments {
            let place = compiler.place_of(value.node);
            if place != register(cell) {
                let copy = Sum { singles: vec![(1.0, place)], ..Sum::default() };
                compiler.program.steps.push((Step::Sum(copy), cell));
            }
        }
        compiler.program
    }
}

fn register(index: usize) -> Place {
    Place { bank: Bank::Registers, index: index as u32 }
}

struct Compiler {
    /// Those that the outputs depend on, each with the number of its uses.
    nodes: BTreeMap<usize, (Node, usize)>,
    /// By node. Until a step is emitted, its places hold the indices of nodes.
    plans: BTreeMap<usize, Step>,
    /// The last node whose step reads each.
    last_uses: HashMap<usize, usize>,
    places: HashMap<usize, Place>,
    cells: usize,
    free: Vec<usize>,
    program: Program,
}

impl Compiler {
    fn new(outputs: &[Value], fuses: bool, cells: usize) -> Self {
        let program = Program {
            constants: Vec::new(),
            steps: Vec::new(),
            outputs: Vec::new(),
            registers: cells,
            arch: Arch::new(),
        };
        let mut compiler = Self {
            nodes: BTreeMap::new(),
            plans: BTreeMap::new(),
            last_uses: outputs.iter().map(|output| (output.node, usize::MAX)).collect(),
            places: HashMap::new(),
            cells,
            free: Vec::new(),
            program,
        };
        if let Some(Value { graph, .. }) = outputs.first() {
            let mut open: Vec<usize> = outputs.iter().map(|output| output.node).collect();
            while let Some(index) = open.pop() {
                let (node, uses) = compiler.nodes.entry(index).or_insert((graph.nodes.borrow()[index], 0));
                open.extend(node.operands().filter(|_| *uses == 0));
                *uses += 1;
            }
            compiler.plan_all(graph, fuses);
        }
        compiler
    }

    /// From the last node back, since what a sum has taken in needs no step of its own.
    fn plan_all(&mut self, graph: &Graph, fuses: bool) {
        for (&index, &(node, _)) in
            self.nodes.iter().rev().filter(|(_, (node, _))| node.operands().count() > 0)
        {
            if !self.last_uses.contains_key(&index) {
                continue;
            }
            let mut step = match node {
                Node::Binary(Binary::Add | Binary::Subtract | Binary::Multiply, ..) if fuses => {
                    let mut sum = Sum::default();
                    self.expand(index, 1.0, true, &mut sum);
                    Step::Sum(sum)
                }
                Node::Unary(function, value) => Step::Unary(function, register(value)),
                Node::Binary(function, first, second) => {
                    Step::Binary(function, [first, second].map(register))
                }
                Node::Choose(condition, then, otherwise) => {
                    Step::Choose([condition, then, otherwise].map(register))
                }
                Node::Gather(rows, index) => Step::Gather(rows, register(index)),
                Node::Lookup(table, index) => {
                    Step::Lookup(graph.tables.borrow()[table].clone(), register(index))
                }
                Node::Constant(_) | Node::Row(_) | Node::Given(_) | Node::Cell(_) => continue,
            };
            for operand in step.operands() {
                self.last_uses.entry(operand.index as usize).or_insert(index);
            }
            self.plans.insert(index, step);
        }
    }

    /// The node and the constant of which a node is the product.
    fn scaled(&self, index: usize) -> Option<(usize, f32)> {
        let Node::Binary(Binary::Multiply, value, factor) = self.nodes[&index].0 else { return None };
        let Node::Constant(bits) = self.nodes[&factor].0 else { return None };
        Some((value, f32::from_bits(bits)))
    }

    /// Adds a multiple of a node to a sum, and takes it apart if nothing else needs it.
    fn expand(&self, index: usize, factor: f32, is_own: bool, sum: &mut Sum) {
        let mut add =
            |part: usize, factor: f32| self.expand(part, factor, is_own && self.nodes[&part].1 == 1, sum);
        match self.nodes[&index].0 {
            _ if let Some((value, scale)) = self.scaled(index) => add(value, factor * scale),
            Node::Constant(bits) => sum.constant += factor * f32::from_bits(bits),
            Node::Binary(function @ (Binary::Add | Binary::Subtract), first, second) if is_own => {
                add(first, factor);
                add(second, if function == Binary::Add { factor } else { -factor });
            }
            Node::Binary(Binary::Multiply, first, second) if is_own => {
                let [first, second] = [first, second].map(|part| self.scaled(part).unwrap_or((part, 1.0)));
                sum.products.push((factor * first.1 * second.1, [first.0, second.0].map(register)));
            }
            _ => sum.singles.push((factor, register(index))),
        }
    }

    fn place_of(&mut self, index: usize) -> Place {
        let constants = &mut self.program.constants;
        *self.places.entry(index).or_insert_with(|| {
            let (bank, index) = match self.nodes[&index].0 {
                Node::Constant(bits) => {
                    constants.push(Lanes::all(f32::from_bits(bits)));
                    (Bank::Constants, constants.len() - 1)
                }
                Node::Row(row) => (Bank::Rows, row),
                Node::Given(given) => (Bank::Given, given),
                Node::Cell(cell) => (Bank::Registers, cell),
                _ => unreachable!("a step comes before those that read it"),
            };
            Place { bank, index: index as u32 }
        })
    }

    fn allocate(&mut self, index: usize, cell: Option<usize>) -> usize {
        let filled = cell.or_else(|| self.free.pop()).unwrap_or_else(|| {
            self.program.registers += 1;
            self.program.registers - 1
        });
        self.places.insert(index, register(filled));
        filled
    }

    fn emit_all(&mut self, assignments: &[(usize, Value)]) {
        let indices: HashMap<Node, usize> =
            self.nodes.iter().map(|(&index, &(node, _))| (node, index)).collect();
        while let Some((index, mut step)) = self.plans.pop_first() {
            // A value goes straight to its cell, unless the old one is still to be read.
            let is_done_with = |cell: usize| {
                let last_use = indices.get(&Node::Cell(cell)).and_then(|old| self.last_uses.get(old));
                last_use.is_none_or(|&last| last < index || (last == index && matches!(step, Step::Sum(_))))
            };
            let cell = assignments.iter().find(|&&(cell, value)| value.node == index && is_done_with(cell));
            let mut filled = self.allocate(index, cell.map(|&(cell, _)| cell));
            if let Step::Unary(function @ (Unary::Sin | Unary::Cos), angle) = step
                && let Some(&twin) = indices.get(&Node::Unary(function.cofunction(), angle.index as usize))
                && self.plans.remove(&twin).is_some()
            {
                let mut other = self.allocate(twin, None);
                if function == Unary::Cos {
                    std::mem::swap(&mut filled, &mut other);
                }
                step = Step::SinCos(angle, other);
            }
            self.emit(index, step, filled);
        }
    }

    fn emit(&mut self, index: usize, mut step: Step, filled: usize) {
        let is_sum = matches!(step, Step::Sum(_));
        for operand in step.operands() {
            let node = operand.index as usize;
            *operand = self.place_of(node);
            let held = operand.index as usize;
            if operand.bank != Bank::Registers {
                continue;
            }
            if held >= self.cells && self.last_uses[&node] == index && !self.free.contains(&held) {
                self.free.push(held);
            }
            if held > filled && !is_sum {
                *operand = Place { bank: Bank::Later, index: (held - filled - 1) as u32 };
            }
        }
        self.program.steps.push((step, filled));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Random;

    /// Random arithmetic on four cells, beside the same in `f64`.
    #[test]
    fn cells_get_what_plain_arithmetic_gives_however_they_depend_on_each_other() {
        for seed in 0..300 {
            let (graph, mut random) = (Graph::default(), Random::new(seed));
            let starts = [0.3, -0.7, 1.1, 0.5];
            let mut known: Vec<(Value, f64)> = (0..4).map(|cell| (graph.cell(cell), starts[cell])).collect();
            for _ in 0..25 {
                let [(a, x), (b, y)] = [(); 2].map(|()| known[random.below(known.len())]);
                let (value, number) = match random.below(8) {
                    0 => (a + b, x + y),
                    1 => (a - b, x - y),
                    2 => (a * b, x * y),
                    3 => (-a, -x),
                    4 => (a * 0.5 + 0.25, 0.5 * x + 0.25),
                    5 => (a.max(b), x.max(y)),
                    6 => (a.apply(Unary::Sin), x.sin()),
                    _ => (a.apply(Unary::Cos), x.cos()),
                };
                known.extend((!value.is_leaf()).then_some((value, number)));
            }
            let chosen = &known[known.len() - 4..];
            let assignments: Vec<_> = chosen.iter().map(|&(value, _)| value).enumerate().collect();
            let mut cells = Vec::from(starts.map(|start| Lanes::all(start as f32)));
            Program::assigning(&assignments, 4).run(&[], &[], &mut cells);
            for (cell, (_, expected)) in cells.iter().zip(chosen) {
                assert!(
                    (f64::from(cell.0[5]) - expected).abs() < 1e-4 * expected.abs().max(1.0),
                    "seed {seed}"
                );
            }
        }
    }
}
