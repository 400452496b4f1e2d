//! Many expressions in one graph, in which equal parts are shared.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::operations::{Binary, Unary};

/// Its operands are earlier nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
    /// The bits of an `f32`.
    Constant(u32),
    /// One of an environment's own numbers.
    Row(usize),
    /// A number from outside: a state variable after the step, or at a start a draw from 0 to 1.
    Given(usize),
    /// A register that lasts from one program to the next.
    Cell(usize),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Choose(usize, usize, usize),
    /// The row at an index, from the first of these to the last.
    Gather([usize; 2], usize),
    /// The entry of a table at an index.
    Lookup(usize, usize),
}

impl Node {
    pub(super) fn operands(self) -> impl Iterator<Item = usize> {
        let (operands, count) = match self {
            Self::Constant(_) | Self::Row(_) | Self::Given(_) | Self::Cell(_) => ([0; 3], 0),
            Self::Unary(_, value) | Self::Gather(_, value) | Self::Lookup(_, value) => ([value; 3], 1),
            Self::Binary(_, first, second) => ([first, second, 0], 2),
            Self::Choose(condition, then, otherwise) => ([condition, then, otherwise], 3),
        };
        operands.into_iter().take(count)
    }
}

#[derive(Default)]
pub(crate) struct Graph {
    pub(super) nodes: RefCell<Vec<Node>>,
    pub(super) known: RefCell<HashMap<Node, usize>>,
    pub(super) tables: RefCell<Vec<Arc<[f32]>>>,
    pub(super) draws: Cell<usize>,
    /// The angles that are in degrees, and the sums that have one.
    pub(super) in_degrees: RefCell<HashSet<usize>>,
    /// The actions, and all that depends on one.
    pub(super) of_actions: RefCell<HashSet<usize>>,
}

impl Graph {
    /// Gives its index.
    pub(super) fn add(&self, node: Node) -> usize {
        let mut nodes = self.nodes.borrow_mut();
        *self.known.borrow_mut().entry(node).or_insert_with(|| {
            let is_sum = matches!(node, Node::Binary(Binary::Add | Binary::Subtract, ..));
            for (marked, is_inherited) in [(&self.in_degrees, is_sum), (&self.of_actions, true)] {
                if is_inherited && node.operands().any(|operand| marked.borrow().contains(&operand)) {
                    marked.borrow_mut().insert(nodes.len());
                }
            }
            nodes.push(node);
            nodes.len() - 1
        })
    }

    pub fn draws(&self) -> usize {
        self.draws.get()
    }
}
