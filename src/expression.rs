//! Arithmetic that is put together at run time, as a scene's expressions and its equations are: built once into a graph,
//! and run over SIMD lanes.

mod compiler;
mod graph;
mod operations;
mod parser;
mod program;
mod value;
mod vector;

pub(crate) use graph::Graph;
pub(crate) use operations::{Binary, Unary};
pub(crate) use parser::{Names, Scope, is_reserved, words_of};
pub(crate) use program::Program;
pub(crate) use value::Value;
pub(crate) use vector::Vector;
