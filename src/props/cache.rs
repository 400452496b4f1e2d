//! Records in a folder. Each is the file `NAME.bake.ron`, and `NAME.model.ron` if it has a model.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bevy::prelude::warn;

use super::record::{BakeRecord, VERSION, Written};
use crate::base::{Error, Result, files};

const NOTES: &str = ".bake.ron";
const MODEL: &str = ".model.ron";

/// The records of one build, oldest first, each with the name of its files.
pub(super) fn load(folder: &Path, build: &str) -> Vec<(BakeRecord, String)> {
    let entries = match std::fs::read_dir(folder) {
        Ok(entries) => entries,
        Err(error) if error.kind() == ErrorKind::NotFound => return Vec::new(),
        Err(error) => {
            warn!("props will be baked afresh: {}", Error::io("read", folder, error));
            return Vec::new();
        }
    };
    let name_of = |entry: std::fs::DirEntry| {
        let name = entry.file_name().to_str()?.strip_suffix(NOTES)?.to_owned();
        name.starts_with(build).then(|| (entry.metadata().and_then(|facts| facts.modified()).ok(), name))
    };
    let mut names: Vec<_> = entries.flatten().filter_map(name_of).collect();
    names.sort();
    let read =
        |(_, name)| read(folder, name).inspect_err(|error| warn!("a cached model is not used: {error}")).ok();
    names.into_iter().filter_map(read).collect()
}

fn paths(folder: &Path, name: &str) -> [PathBuf; 2] {
    [MODEL, NOTES].map(|ending| folder.join(format!("{name}{ending}")))
}

fn remove(folder: &Path, name: &str) {
    paths(folder, name).iter().rev().for_each(|path| _ = std::fs::remove_file(path));
}

fn read(folder: &Path, name: String) -> Result<(BakeRecord, String)> {
    let [model_path, notes_path] = paths(folder, &name);
    let text = |path: &Path| files::load(path, |text| Ok(text.to_owned()));
    let model = if model_path.exists() { text(&model_path)? } else { String::new() };
    let written = Written { name, notes: text(&notes_path)?, model };
    let record = written.read().map_err(|error| error.in_file(&notes_path));
    if record.is_err() && files::version_of(&written.notes) <= Some(VERSION) {
        // Or it would be warned of on every run.
        remove(folder, &written.name);
    }
    Ok((record?, written.name))
}

/// `names` are those of the files that it replaces, and become its own.
pub(super) fn save(folder: &Path, build: &str, record: &BakeRecord, names: &mut Vec<String>) {
    let attempt = || -> Result<String> {
        let Written { name, notes, model } = record.write(build)?;
        // The notes go last, since they are what is looked for.
        for (path, text) in
            paths(folder, &name).iter().zip([model, notes]).filter(|(_, text)| !text.is_empty())
        {
            files::save(path, |writer| writer.write_all(text.as_bytes()))?;
        }
        Ok(name)
    };
    match attempt() {
        Ok(name) => {
            names.drain(..).filter(|old| *old != name).for_each(|old| remove(folder, &old));
            names.push(name);
        }
        Err(error) => warn!("a baked model was not cached: {error}"),
    }
}
