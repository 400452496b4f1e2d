//! Finds the sibling modules that import each other, at every depth.

use std::collections::{BTreeMap, BTreeSet};

use super::imports::{Crate, Import, Target};

/// Each module, and the siblings that it or anything inside it names.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// Each set of siblings that can all reach each other. Unit tests may import anything.
pub fn among(imports: &BTreeSet<Import>) -> BTreeSet<Vec<String>> {
    let mut graph = Graph::new();
    for import in imports.iter().filter(|import| !import.is_in_test) {
        let Target::Module(target) = &import.target else { continue };
        // The paths of a module and its own ancestor never part.
        if let Some(fork) = import.from.iter().zip(target).position(|(ours, theirs)| ours != theirs) {
            graph.entry(import.from[..=fork].join("::")).or_default().insert(target[..=fork].join("::"));
        }
    }
    let circle_of = |module: &String| {
        let leads_back = |other: &String| reachable(&graph, other).contains(module);
        reachable(&graph, module).into_iter().filter(leads_back).collect::<Vec<_>>()
    };
    graph.keys().map(circle_of).filter(|circle| !circle.is_empty()).collect()
}

fn reachable(graph: &Graph, start: &String) -> BTreeSet<String> {
    let mut reached = BTreeSet::new();
    let mut open = vec![start];
    while let Some(module) = open.pop() {
        open.extend(graph.get(module).into_iter().flatten().filter(|&next| reached.insert(next.clone())));
    }
    reached
}

/// The circles of a crate in which `top::a` imports `top::b`, and `b` has this text.
fn circles_if_b_is(text: &str) -> Vec<String> {
    let source = |file: &str| match file {
        "lib.rs" => "mod top; pub use top::Exported;".into(),
        "top.rs" => "mod a; mod b; mod c; pub use a::{A, A as Exported}; pub struct Parent(a::A);".into(),
        "top/a.rs" => "use super::b::B; pub struct A(B);".into(),
        "top/b.rs" => text.into(),
        "top/c.rs" => "pub struct C(super::a::A);".into(),
        _ => panic!("there is no {file}"),
    };
    among(&Crate::read(&source).imports()).iter().map(|circle| circle.join(" ")).collect()
}

#[test]
fn a_circle_is_found_however_it_is_spelled() {
    for text in [
        "use super::a::A;",
        "use super::a;",
        "use super::a::*;",
        "use crate::{top::{a::{self as first}, Parent}};",
        "fn make() { use crate::top::a::A; }",
        "fn make() -> Vec<super::a::A> {}",
        "fn make() { assert!(matches!(1, crate::top::a::ONE)); }",
        "macro_rules! make { () => { $crate::top::a::A } }",
        "#[require(super::a::A)] struct B;",
        "use super::A;",
        "use crate::Exported;",
        "use crate::top as parent; struct B(parent::A);",
        "use super::*; struct B(A);",
        "use super::*; struct B(a::A);",
        "mod inner { use super::super::a::A; }",
    ] {
        assert_eq!(circles_if_b_is(text), ["top::a top::b"], "{text}");
    }
    assert_eq!(circles_if_b_is("use super::c::C;"), ["top::a top::b top::c"]);
    assert_eq!(circles_if_b_is("mod x { use super::y; } mod y { use super::x; }"), ["top::b::x top::b::y"]);
}

#[test]
fn what_only_looks_like_a_circle_is_allowed() {
    for text in [
        "use super::Parent;",
        "use super::*; fn make(a: Parent) -> Parent { a }",
        "use other::a::A; use same::same;",
        "/// [`A`](super::a::A)\nconst TEXT: &str = \"super::a::A\"; // super::a::A",
        "#[cfg(test)] mod tests { use crate::top::a::A; }",
    ] {
        assert_eq!(circles_if_b_is(text), [""; 0], "{text}");
    }
}
