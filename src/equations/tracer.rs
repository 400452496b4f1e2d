//! Collects what each stage writes, and makes the stages' programs.

use crate::expression::{Graph, Program, Value};

/// A cell that stages write again and again.
#[derive(Clone, Copy)]
pub(super) struct Variable<'g> {
    pub cell: usize,
    /// What it holds when a stage begins.
    pub value: Value<'g>,
}

pub(super) struct Tracer<'g> {
    pub graph: &'g Graph,
    /// For each cell, whether it only carries a value to later stages.
    is_kept: Vec<bool>,
    /// The writes of each stage. The last is still open.
    stages: Vec<Vec<(usize, Value<'g>)>>,
}

impl<'g> Tracer<'g> {
    pub fn new(graph: &'g Graph) -> Self {
        Self { graph, is_kept: Vec::new(), stages: vec![Vec::new()] }
    }

    pub fn cells(&self) -> usize {
        self.is_kept.len()
    }

    pub fn variable(&mut self) -> Variable<'g> {
        self.is_kept.push(false);
        Variable { cell: self.cells() - 1, value: self.graph.cell(self.cells() - 1) }
    }

    pub fn variables(&mut self, count: usize) -> Vec<Variable<'g>> {
        (0..count).map(|_| self.variable()).collect()
    }

    /// Takes effect when the stage ends.
    pub fn set(&mut self, variable: Variable<'g>, value: Value<'g>) {
        let open = self.stages.len() - 1;
        self.stages[open].extend((value != variable.value).then_some((variable.cell, value)));
    }

    pub fn set_all(&mut self, variables: &[Variable<'g>], value_of: impl Fn(usize) -> Value<'g>) {
        variables.iter().enumerate().for_each(|(index, &variable)| self.set(variable, value_of(index)));
    }

    /// The same value for later stages, which would otherwise work it out again.
    pub fn keep(&mut self, value: Value<'g>) -> Value<'g> {
        let open = &self.stages[self.stages.len() - 1];
        match open.iter().find(|&&(cell, known)| known == value && self.is_kept[cell]) {
            _ if value.is_leaf() => value,
            Some(&(cell, _)) => self.graph.cell(cell),
            None => {
                let variable = self.variable();
                self.is_kept[variable.cell] = true;
                self.set(variable, value);
                variable.value
            }
        }
    }

    pub fn keep_all(&mut self, values: &[Value<'g>]) -> Vec<Value<'g>> {
        values.iter().map(|&value| self.keep(value)).collect()
    }

    /// Gives the index of its program.
    pub fn end_stage(&mut self) -> usize {
        self.stages.push(Vec::new());
        self.stages.len() - 2
    }

    /// From the last stage back, so as to leave out what is kept and never read.
    pub fn compile(self) -> Vec<Program> {
        let mut is_needed: Vec<bool> = self.is_kept.iter().map(|is_kept| !is_kept).collect();
        let compile = |mut writes: Vec<(usize, Value)>| {
            writes.retain(|&(cell, _)| is_needed[cell]);
            let mut program = Program::assigning(&writes, self.is_kept.len());
            program
                .reads()
                .into_iter()
                .filter(|&cell| cell < self.is_kept.len())
                .for_each(|cell| is_needed[cell] = true);
            program
        };
        let mut programs: Vec<Program> = self.stages.into_iter().rev().map(compile).collect();
        programs.reverse();
        programs
    }
}
