//! Baked models on disk. Nothing here is trusted: each model is checked against a twin before use.
//!
//! A model is the pair of files `BUILD-CONTENT.model.ron` and `BUILD-CONTENT.bake.ron`. The first part
//! of the name says which props it is for, and the second shows any damage.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bevy::prelude::warn;
use serde::{Deserialize, Serialize};

use crate::bake::{Baked, Conditions};
use crate::base::{Error, Result, ensure, files};
use crate::koopman::Model;

const FORMAT: &str = "bake";
const VERSION: u32 = 1;
const NOTES: &str = ".bake.ron";
const MODEL: &str = ".model.ron";
/// Of the models of one build, only this many of the newest are tried.
const MOST_MODELS: usize = 16;
/// The hex digits of a hash that go into a name: too many for a clash, and few enough for any file system.
const NAME_DIGITS: usize = 16;
/// Notes are laid out on lines down to this depth, which keeps a list of numbers on one.
const NOTES_DEPTH: usize = 3;

#[derive(Serialize, Deserialize)]
#[serde(rename = "Bake", deny_unknown_fields)]
struct Notes {
    format: String,
    version: u32,
    conditions: Conditions,
}

pub(super) fn name_of(parts: &[&[u8]]) -> String {
    let mut hasher = blake3::Hasher::new();
    parts.iter().for_each(|part| _ = hasher.update(part));
    hasher.finalize().to_hex()[..NAME_DIGITS].to_owned()
}

/// The models of one build, oldest first.
pub(super) fn load(folder: &Path, build: &str) -> Vec<Baked> {
    let entries = match std::fs::read_dir(folder) {
        Ok(entries) => entries,
        Err(error) if error.kind() == ErrorKind::NotFound => return Vec::new(),
        Err(error) => {
            warn!("props will be baked afresh: {}", Error::io("read", folder, error));
            return Vec::new();
        }
    };
    let stem_of = |entry: std::fs::DirEntry| {
        let stem = entry.file_name().to_str()?.strip_suffix(NOTES)?.to_owned();
        stem.starts_with(build).then(|| (entry.metadata().and_then(|facts| facts.modified()).ok(), stem))
    };
    let mut stems: Vec<_> = entries.flatten().filter_map(stem_of).collect();
    stems.sort();
    let read = |(_, stem): &(_, String)| {
        let outcome =
            read(folder, build, stem).inspect_err(|error| warn!("a cached model is not used: {error}"));
        if let Err(Error::File { .. }) = outcome {
            // Or it would be warned of on every run.
            paths(folder, stem).iter().for_each(|path| _ = std::fs::remove_file(path));
        }
        outcome.ok()
    };
    stems[stems.len().saturating_sub(MOST_MODELS)..].iter().filter_map(read).collect()
}

fn paths(folder: &Path, stem: &str) -> [PathBuf; 2] {
    [MODEL, NOTES].map(|ending| folder.join(format!("{stem}{ending}")))
}

fn read(folder: &Path, build: &str, stem: &str) -> Result<Baked> {
    let [model_path, notes_path] = paths(folder, stem);
    let notes = files::load(&notes_path, |text| Ok(text.to_owned()))?;
    files::load(&model_path, |model| {
        let content = name_of(&[model.as_bytes(), notes.as_bytes()]);
        ensure!(stem == format!("{build}-{content}"), "it or its notes have changed since they were written");
        Baked::new(Model::from_ron(model)?, files::parse_ron::<Notes>(&notes, FORMAT, VERSION)?.conditions)
    })
}

pub(super) fn save(folder: &Path, build: &str, baked: &Baked) {
    let attempt = || -> Result<()> {
        let mut model = Vec::new();
        let mut notes = Vec::new();
        let file = Notes { format: FORMAT.into(), version: VERSION, conditions: baked.conditions.clone() };
        (baked.model.write(&mut model).and_then(|()| files::write_ron(&mut notes, &file, NOTES_DEPTH)))
            .map_err(|error| Error::io("write", folder, error))?;
        // The notes go last, since they are what is looked for.
        let paths = paths(folder, &format!("{build}-{}", name_of(&[&model, &notes])));
        paths
            .iter()
            .zip([model, notes])
            .try_for_each(|(path, bytes)| files::save(path, |writer| writer.write_all(&bytes)))
    };
    if let Err(error) = attempt() {
        warn!("a baked model was not cached: {error}");
    }
}
