//! All of a scene's expressions in one graph, in which equal parts are shared and constant ones worked out.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::ops::{Add, Mul, Sub};

use super::operations::{Binary, Unary};
use crate::base::simd::{LANES, Lanes, ZERO};

/// Whole powers up to this are products, which are many times faster.
const HIGHEST_PRODUCT: f32 = 16.0;

/// Its operands are earlier nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
    /// The bits of an `f32`.
    Constant(u32),
    /// One of an environment's own numbers.
    Row(usize),
    /// A number from outside: a state variable after the step, or at a start a draw from 0 to 1.
    Given(usize),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Choose(usize, usize, usize),
}

impl Node {
    pub(super) fn operands(self) -> Vec<usize> {
        match self {
            Self::Constant(_) | Self::Row(_) | Self::Given(_) => Vec::new(),
            Self::Unary(_, value) => vec![value],
            Self::Binary(_, first, second) => vec![first, second],
            Self::Choose(condition, then, otherwise) => vec![condition, then, otherwise],
        }
    }
}

#[derive(Default)]
pub(crate) struct Graph {
    pub(super) nodes: RefCell<Vec<Node>>,
    known: RefCell<HashMap<Node, usize>>,
    draws: Cell<usize>,
    /// The angles that are in degrees, and the sums that have one.
    in_degrees: RefCell<HashSet<usize>>,
    /// The actions, and all that depends on one.
    of_actions: RefCell<HashSet<usize>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Value<'g> {
    pub(super) graph: &'g Graph,
    pub(super) node: usize,
}

impl Graph {
    fn value(&self, node: Node) -> Value<'_> {
        let mut nodes = self.nodes.borrow_mut();
        let index = *self.known.borrow_mut().entry(node).or_insert_with(|| {
            let is_sum = matches!(node, Node::Binary(Binary::Add | Binary::Subtract, ..));
            for (marked, is_inherited) in [(&self.in_degrees, is_sum), (&self.of_actions, true)] {
                if is_inherited && node.operands().iter().any(|operand| marked.borrow().contains(operand)) {
                    marked.borrow_mut().insert(nodes.len());
                }
            }
            nodes.push(node);
            nodes.len() - 1
        });
        Value { graph: self, node: index }
    }

    pub fn constant(&self, number: f32) -> Value<'_> {
        self.value(Node::Constant(number.to_bits()))
    }

    fn worked_out(&self, work: impl FnOnce(&mut Lanes)) -> Value<'_> {
        let mut result = ZERO;
        work(&mut result);
        self.constant(result.0[0])
    }

    pub fn row(&self, row: usize) -> Value<'_> {
        self.value(Node::Row(row))
    }

    /// A row that holds an action. Nothing may have read it yet.
    pub fn action(&self, row: usize) -> Value<'_> {
        let value = self.row(row);
        self.of_actions.borrow_mut().insert(value.node);
        value
    }

    pub fn given(&self, index: usize) -> Value<'_> {
        self.value(Node::Given(index))
    }

    /// A new even draw between two values.
    pub fn uniform<'g>(&'g self, low: Value<'g>, high: Value<'g>) -> Value<'g> {
        low + (high - low) * self.given(self.draws.replace(self.draws.get() + 1))
    }

    pub fn draws(&self) -> usize {
        self.draws.get()
    }
}

impl Value<'_> {
    pub fn as_constant(self) -> Option<f32> {
        match self.graph.nodes.borrow()[self.node] {
            Node::Constant(bits) => Some(f32::from_bits(bits)),
            _ => None,
        }
    }

    pub fn depends_on_action(self) -> bool {
        self.graph.of_actions.borrow().contains(&self.node)
    }

    /// The same angle in degrees, which is how the functions of an angle will take it.
    pub fn to_degrees(self) -> Self {
        let degrees = self * 1f32.to_degrees();
        // A constant is shared with every other use of its number.
        if degrees.as_constant().is_none() {
            self.graph.in_degrees.borrow_mut().insert(degrees.node);
        }
        degrees
    }

    /// Whether some expression takes one of the two from the other.
    pub fn is_compared_with(self, other: Self) -> bool {
        let is_known = |first: Self, second: Self| {
            self.graph.known.borrow().contains_key(&Node::Binary(Binary::Subtract, first.node, second.node))
        };
        is_known(self, other) || is_known(other, self)
    }

    /// The largest size that it can have, as far as that is plain to see.
    pub fn reach(self, of_row: impl Fn(usize) -> f32) -> f32 {
        match self.graph.nodes.borrow()[self.node] {
            Node::Row(row) => of_row(row),
            Node::Unary(Unary::Sin | Unary::Cos | Unary::Tanh | Unary::Sign, _) => 1.0,
            _ => f32::INFINITY,
        }
    }

    pub fn apply(self, function: Unary) -> Self {
        let is_in_degrees = self.graph.in_degrees.borrow().contains(&self.node);
        let node = self.graph.nodes.borrow()[self.node];
        let radians = || self * 1f32.to_radians();
        match (function, node) {
            (_, Node::Constant(bits)) => {
                self.graph.worked_out(|result| function.apply(&Lanes([f32::from_bits(bits); LANES]), result))
            }
            (Unary::Sin | Unary::Cos, _) if is_in_degrees => radians().apply(function),
            (Unary::Wrap, _) if is_in_degrees => radians().apply(function).to_degrees(),
            (Unary::Sin | Unary::Cos, Node::Unary(Unary::Wrap, node)) => {
                Self { node, ..self }.apply(function)
            }
            _ => self.graph.value(Node::Unary(function, self.node)),
        }
    }

    pub fn with(self, function: Binary, other: Self) -> Self {
        match (self.as_constant(), function, other.as_constant()) {
            (Some(first), _, Some(second)) => self
                .graph
                .worked_out(|result| function.apply(&Lanes([first; LANES]), &Lanes([second; LANES]), result)),
            (_, Binary::Add | Binary::Subtract, Some(0.0))
            | (_, Binary::Multiply | Binary::Power, Some(1.0))
            | (Some(0.0), Binary::Multiply, _) => self,
            (Some(0.0), Binary::Add, _)
            | (Some(1.0), Binary::Multiply, _)
            | (_, Binary::Multiply, Some(0.0)) => other,
            (_, Binary::Power, Some(power @ 2.0..=HIGHEST_PRODUCT)) if power.fract() == 0.0 => {
                (1..power as usize).fold(self, |product, _| product * self)
            }
            _ => self.graph.value(Node::Binary(function, self.node, other.node)),
        }
    }

    /// `then` where this is true, and else `otherwise`.
    pub fn choose(self, then: Self, otherwise: Self) -> Self {
        match self.as_constant() {
            Some(0.0) => otherwise,
            Some(condition) if condition.is_nan() => self,
            Some(_) => then,
            None => self.graph.value(Node::Choose(self.node, then.node, otherwise.node)),
        }
    }

    pub fn clamp(self, low: Self, high: Self) -> Self {
        self.with(Binary::Max, low).with(Binary::Min, high)
    }
}

impl Add for Value<'_> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.with(Binary::Add, other)
    }
}

impl Sub for Value<'_> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.with(Binary::Subtract, other)
    }
}

impl Mul for Value<'_> {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        self.with(Binary::Multiply, other)
    }
}

impl Mul<f32> for Value<'_> {
    type Output = Self;
    fn mul(self, factor: f32) -> Self {
        self * self.graph.constant(factor)
    }
}
