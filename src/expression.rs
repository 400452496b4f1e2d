//! The arithmetic of a scene file: parsed once into a graph, and run over SIMD lanes on either backend.

mod graph;
mod operations;
mod parser;
mod program;

pub(crate) use graph::{Graph, Value};
pub(crate) use operations::{Binary, Unary};
pub(crate) use parser::{Names, Scope, is_reserved, words_of};
pub(crate) use program::Program;
