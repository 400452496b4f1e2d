//! The rules of `docs/architecture.md`: a module imports only from those below it, and no modules import each
//! other in a circle.

mod circles;
mod imports;

use imports::{Crate, Target};

use crate::support::project_file;

/// How much of Bevy and the engines a layer may name.
#[derive(Clone, Copy)]
enum Knows {
    Everything,
    OneEngine(&'static str),
    Bevy,
    BevyMath,
    NoBevy,
}

/// From the top down.
const LAYERS: [(&str, Knows); 18] = [
    ("cli", Knows::Everything),
    ("viewer", Knows::Everything),
    ("experiment", Knows::Everything),
    ("envs", Knows::Everything),
    ("prelude", Knows::Everything),
    ("rl", Knows::Bevy),
    ("avian2d", Knows::OneEngine("avian2d")),
    ("rapier", Knows::OneEngine("bevy_rapier2d")),
    ("props", Knows::Bevy),
    ("surrogate", Knows::Bevy),
    ("bake", Knows::BevyMath),
    ("mjcf", Knows::NoBevy),
    ("equations", Knows::BevyMath),
    ("mechanism", Knows::BevyMath),
    ("expression", Knows::NoBevy),
    ("koopman", Knows::NoBevy),
    ("trajectory", Knows::NoBevy),
    ("base", Knows::NoBevy),
];

impl Knows {
    fn allows(self, path: &[String]) -> bool {
        let is_engine = ["avian2d", "bevy_rapier2d"].contains(&path[0].as_str());
        let is_free_of_bevy = !is_engine && !path[0].starts_with("bevy");
        match self {
            Self::Everything => true,
            Self::OneEngine(engine) => !is_engine || path[0] == engine,
            Self::Bevy => !is_engine,
            Self::BevyMath => is_free_of_bevy || path.iter().take(2).eq(["bevy", "math"]),
            Self::NoBevy => is_free_of_bevy,
        }
    }
}

fn this_crate() -> Crate {
    Crate::read(&|file| std::fs::read_to_string(project_file("src").join(file)).unwrap())
}

fn depth_of(layer: &str) -> usize {
    let depth = LAYERS.iter().position(|(name, _)| *name == layer);
    depth.unwrap_or_else(|| panic!("`{layer}` has no place among the layers"))
}

#[test]
fn imports_only_run_down() {
    let mut faults = Vec::new();
    for import in this_crate().imports() {
        let Some(layer) = import.from.first() else { continue };
        let depth = depth_of(layer);
        let is_allowed = match &import.target {
            Target::Outside(path) => LAYERS[depth].1.allows(path),
            // The two adapters share a row.
            Target::Module(path) => path
                .first()
                .is_none_or(|other| depth_of(other) >= depth && !(layer == "avian2d" && other == "rapier")),
        };
        faults.extend((!is_allowed).then(|| import.to_string()));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_stages_of_koopman_import_only_earlier_ones() {
    let stages = ["algebra", "dictionary", "dendrogram", "model", "step", "evaluate", "fit", "compress"];
    let stage_of = |path: &[String]| match path {
        [layer, stage, ..] if layer == "koopman" => stages.iter().position(|name| name == stage),
        _ => None,
    };
    let mut faults = Vec::new();
    for import in this_crate().imports().iter().filter(|import| !import.is_in_test) {
        if let Target::Module(target) = &import.target
            && stage_of(&import.from).is_some_and(|own| stage_of(target) > Some(own))
        {
            faults.push(import.to_string());
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let circles = circles::among(&this_crate().imports());
    assert!(circles.is_empty(), "{circles:#?}");
}
