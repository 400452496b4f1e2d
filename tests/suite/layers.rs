//! The rule of `docs/architecture.md`: a module imports only from those below it.

use std::path::{Path, PathBuf};

use crate::support::project_file;

/// From the top down, each with the outside crates that it must not know.
const LAYERS: [(&str, &[&str]); 10] = [
    ("cli", &[]),
    ("viewer", &[]),
    ("experiment", &[]),
    ("envs", &[]),
    ("rl", &["bevy_rapier2d"]),
    ("rapier", &[]),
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
fn imports_only_run_down() {
    for (depth, (module, strangers)) in LAYERS.iter().enumerate() {
        // The prelude gathers `rl` and all below it.
        let above = LAYERS[..depth].iter().map(|(name, _)| *name).chain((depth >= 4).then_some("prelude"));
        let forbidden: Vec<String> = above
            .map(|name| format!("crate::{name}"))
            .chain(strangers.iter().map(|name| format!("{name}::")))
            .collect();
        let folder = project_file("src").join(module);
        for file in sources(&folder).into_iter().chain([folder.with_extension("rs")]) {
            for line in std::fs::read_to_string(&file)
                .unwrap()
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"))
            {
                assert!(!forbidden.iter().any(|path| line.contains(path)), "{}: {line}", file.display());
            }
        }
    }
}
