//! A node of a graph, used as a number. What is constant is worked out at once, and so a zero takes its terms with it.

use std::ops::{Add, Div, Mul, Neg, Sub};
use std::sync::Arc;

use super::graph::{Graph, Node};
use super::operations::{Binary, Unary};
use crate::base::simd::{Lanes, ZERO};

/// Whole powers up to this are products, which are many times faster.
const HIGHEST_PRODUCT: f32 = 16.0;

#[derive(Clone, Copy)]
pub(crate) struct Value<'g> {
    pub graph: &'g Graph,
    pub(super) node: usize,
}

/// A value, or a plain number in its place.
pub(crate) trait Operand<'g> {
    fn in_graph(self, graph: &'g Graph) -> Value<'g>;
}

impl<'g> Operand<'g> for Value<'g> {
    fn in_graph(self, _: &'g Graph) -> Self {
        self
    }
}

impl<'g> Operand<'g> for f32 {
    fn in_graph(self, graph: &'g Graph) -> Value<'g> {
        graph.constant(self)
    }
}

impl Graph {
    fn value(&self, node: Node) -> Value<'_> {
        Value { graph: self, node: self.add(node) }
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

    pub fn cell(&self, index: usize) -> Value<'_> {
        self.value(Node::Cell(index))
    }

    /// A new even draw between two values.
    pub fn uniform<'g>(&'g self, low: Value<'g>, high: Value<'g>) -> Value<'g> {
        low + (high - low) * self.given(self.draws.replace(self.draws.get() + 1))
    }

    pub fn sum<'g>(&'g self, terms: impl IntoIterator<Item = Value<'g>>) -> Value<'g> {
        terms.into_iter().fold(self.constant(0.0), Add::add)
    }
}

impl PartialEq for Value<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.node == other.node
    }
}

impl<'g> Value<'g> {
    fn kind(self) -> Node {
        self.graph.nodes.borrow()[self.node]
    }

    pub fn as_constant(self) -> Option<f32> {
        if let Node::Constant(bits) = self.kind() { Some(f32::from_bits(bits)) } else { None }
    }

    pub fn is_zero(self) -> bool {
        self.as_constant() == Some(0.0)
    }

    /// Whether it is there to be read, with nothing to work out.
    pub fn is_leaf(self) -> bool {
        self.kind().operands().next().is_none()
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
        match self.kind() {
            Node::Row(row) => of_row(row),
            Node::Unary(Unary::Sin | Unary::Cos | Unary::Tanh | Unary::Sign, _) => 1.0,
            _ => f32::INFINITY,
        }
    }

    pub fn apply(self, function: Unary) -> Self {
        let is_in_degrees = self.graph.in_degrees.borrow().contains(&self.node);
        let radians = || self * 1f32.to_radians();
        match (function, self.kind()) {
            (_, Node::Constant(bits)) => {
                self.graph.worked_out(|result| function.apply(&Lanes::all(f32::from_bits(bits)), result))
            }
            (Unary::Sin | Unary::Cos, _) if is_in_degrees => radians().apply(function),
            (Unary::Wrap, _) if is_in_degrees => radians().apply(function).to_degrees(),
            (Unary::Sin | Unary::Cos, Node::Unary(Unary::Wrap, node)) => {
                Self { node, ..self }.apply(function)
            }
            _ => self.graph.value(Node::Unary(function, self.node)),
        }
    }

    /// What it is the negative of.
    fn negated(self) -> Option<Self> {
        let Node::Binary(Binary::Multiply, node, factor) = self.kind() else { return None };
        (Self { node: factor, ..self }.as_constant() == Some(-1.0)).then_some(Self { node, ..self })
    }

    pub fn with(self, function: Binary, other: impl Operand<'g>) -> Self {
        let other = other.in_graph(self.graph);
        match (self.as_constant(), function, other.as_constant()) {
            (Some(first), _, Some(second)) => self
                .graph
                .worked_out(|result| function.apply(&Lanes::all(first), &Lanes::all(second), result)),
            (_, Binary::Add | Binary::Subtract, Some(0.0))
            | (_, Binary::Multiply | Binary::Power, Some(1.0)) => self,
            (_, Binary::Multiply, Some(0.0)) => other,
            (Some(0.0), Binary::Subtract, _) => -other,
            (_, Binary::Power, Some(power @ 2.0..=HIGHEST_PRODUCT)) if power.fract() == 0.0 => {
                (1..power as usize).fold(self, |product, _| product * self)
            }
            _ => self.in_normal_form(function, other),
        }
    }

    /// Signs move outwards, and a sum or a product has one order, so that more parts are found to be equal. None of
    /// that changes any rounding.
    fn in_normal_form(self, function: Binary, other: Self) -> Self {
        let rank = |value: Self| (value.as_constant().is_some(), value.node);
        match (self.negated(), function, other.negated()) {
            (_, Binary::Add | Binary::Multiply, _) if rank(self) > rank(other) => other.with(function, self),
            (Some(first), Binary::Multiply, _) if other.as_constant().is_some() => first * -other,
            (Some(first), Binary::Multiply, _) => -(first * other),
            (_, Binary::Multiply, Some(second)) => -(self * second),
            (_, Binary::Add, Some(second)) => self - second,
            (_, Binary::Subtract, Some(second)) => self + second,
            (Some(first), Binary::Add, _) => other - first,
            (Some(first), Binary::Subtract, _) => -(first + other),
            _ => self.graph.value(Node::Binary(function, self.node, other.node)),
        }
    }

    /// `then` where this is true, and else `otherwise`.
    pub fn choose(self, then: impl Operand<'g>, otherwise: impl Operand<'g>) -> Self {
        let [then, otherwise] = [then.in_graph(self.graph), otherwise.in_graph(self.graph)];
        match self.as_constant() {
            Some(0.0) => otherwise,
            Some(condition) if condition.is_nan() => self,
            Some(_) => then,
            None => self.graph.value(Node::Choose(self.node, then.node, otherwise.node)),
        }
    }

    /// The row at this index among so many from `first`. An index beyond either end gives that end.
    pub fn gather(self, first: usize, count: usize) -> Self {
        self.graph.value(Node::Gather([first, first + count - 1], self.node))
    }

    /// The same for a table of constants.
    pub fn look_up(self, table: &Arc<[f32]>) -> Self {
        let mut tables = self.graph.tables.borrow_mut();
        let index = tables.iter().position(|known| Arc::ptr_eq(known, table)).unwrap_or_else(|| {
            tables.push(table.clone());
            tables.len() - 1
        });
        self.graph.value(Node::Lookup(index, self.node))
    }

    pub fn max(self, other: impl Operand<'g>) -> Self {
        self.with(Binary::Max, other)
    }

    pub fn min(self, other: impl Operand<'g>) -> Self {
        self.with(Binary::Min, other)
    }

    pub fn clamp(self, low: impl Operand<'g>, high: impl Operand<'g>) -> Self {
        self.max(low).min(high)
    }

    pub fn below(self, other: impl Operand<'g>) -> Self {
        self.with(Binary::Less, other)
    }

    pub fn above(self, other: impl Operand<'g>) -> Self {
        other.in_graph(self.graph).below(self)
    }

    /// Of a truth, which is 1 or 0.
    pub fn opposite(self) -> Self {
        -self + 1.0
    }

    /// −1 or 1, even for zero.
    pub fn side(self) -> Self {
        self.below(0.0).choose(-1.0, 1.0)
    }

    pub fn abs(self) -> Self {
        self.apply(Unary::Abs)
    }

    pub fn sqrt(self) -> Self {
        self.apply(Unary::Sqrt)
    }

    pub fn recip(self) -> Self {
        self.graph.constant(1.0) / self
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $function:ident) => {
        impl<'g, T: Operand<'g>> $name<T> for Value<'g> {
            type Output = Self;
            fn $method(self, other: T) -> Self {
                self.with(Binary::$function, other)
            }
        }
    };
}
operator!(Add, add, Add);
operator!(Sub, sub, Subtract);
operator!(Mul, mul, Multiply);
operator!(Div, div, Divide);

impl Neg for Value<'_> {
    type Output = Self;
    fn neg(self) -> Self {
        self * -1.0
    }
}
