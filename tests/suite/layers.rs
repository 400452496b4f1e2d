//! The rule of `docs/architecture.md`: a module imports only from those below it.

use std::path::{Path, PathBuf};

use crate::support::project_file;

/// From the top down, each with the outside crates that it must not know.
const LAYERS: [(&str, &[&str]); 12] = [
    ("cli", &[]),
    ("viewer", &[]),
    ("experiment", &[]),
    ("envs", &[]),
    ("rl", &["bevy_rapier2d"]),
    ("avian2d", &["bevy_rapier2d", "crate::rapier"]),
    ("rapier", &["avian2d"]),
    ("props", &["bevy_rapier2d", "avian2d"]),
    ("surrogate", &["bevy_rapier2d"]),
    ("koopman", &["bevy", "bevy_rapier2d"]),
    ("trajectory", &["bevy", "bevy_rapier2d"]),
    ("base", &["bevy", "bevy_rapier2d"]),
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn the_stages_of_koopman_import_only_earlier_ones() {
    let stages = ["algebra", "dictionary", "dendrogram", "model", "step", "evaluate", "fit", "compress"];
    for (index, stage) in stages.iter().enumerate() {
        let later = stages[index + 1..].iter();
        let forbidden = later.flat_map(|name| [format!("koopman::{name}::"), format!("super::{name}::")]);
        assert_never_named(&format!("koopman/{stage}"), &forbidden.collect::<Vec<_>>());
    }
}

#[test]
fn imports_only_run_down() {
    for (depth, (module, strangers)) in LAYERS.iter().enumerate() {
        // The prelude gathers `rl` and all below it.
        let above = LAYERS[..depth].iter().map(|(name, _)| *name).chain((depth >= 4).then_some("prelude"));
        let forbidden: Vec<String> = above
            .map(|name| format!("crate::{name}"))
            .chain(strangers.iter().map(|name| format!("{name}::")))
            .collect();
        assert_never_named(module, &forbidden);
    }
}

fn assert_never_named(module: &str, forbidden: &[String]) {
    let folder = project_file("src").join(module);
    for file in sources(&folder).into_iter().chain([folder.with_extension("rs")]).filter(|file| file.exists())
    {
        let source = std::fs::read_to_string(&file).unwrap();
        for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
            assert!(!forbidden.iter().any(|path| line.contains(path)), "{}: {line}", file.display());
        }
    }
}
