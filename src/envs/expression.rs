//! The arithmetic of a scene file: parsed once into a graph, and run over SIMD lanes on either backend.

mod graph;
mod operations;
mod parser;
mod program;

pub(super) use graph::{Graph, Value};
pub(super) use operations::{Binary, Unary};
pub(super) use parser::{Names, Scope, is_reserved, words_of};
pub(super) use program::Program;
