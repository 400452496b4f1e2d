//! What a command prints, and the checks on where it writes.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::base::{Error, Result, ensure, files};
use crate::koopman::{Form, Model, Score};
use crate::rl::vector_env::Backing;
use crate::trajectory::Trajectories;

#[derive(Default)]
pub struct Report {
    pub text: String,
    pub json: Value,
    pub warnings: Vec<String>,
}

impl Report {
    pub fn new(text: String, json: Value) -> Self {
        Self { text, json, warnings: Vec::new() }
    }

    pub fn warning(mut self, warnings: impl IntoIterator<Item = String>) -> Self {
        self.warnings.extend(warnings);
        self.json["warnings"] = self.warnings.clone().into();
        self
    }
}

/// Aligned columns: the first to the left, and the rest to the right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> =
        std::iter::once(header.iter().map(|&name| name.to_owned()).collect()).chain(rows).collect();
    let widths: Vec<usize> = (0..header.len())
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cell = |(column, (cell, &width)): (usize, (&String, &usize))| {
            if column == 0 { format!("{cell:<width$}") } else { format!("  {cell:>width$}") }
        };
        row.iter().zip(&widths).enumerate().map(cell).collect::<String>() + "\n"
    };
    rows.iter().map(line).collect()
}

/// An error with three digits.
pub fn error_text(error: f64) -> String {
    if error.is_finite() { format!("{error:.2e}") } else { "diverged".into() }
}

/// Such as "300 steps in 1 episode".
pub fn amount_text(data: &Trajectories) -> String {
    let episodes = data.episodes().len();
    format!("{} steps in {episodes} episode{}", data.pairs(), if episodes == 1 { "" } else { "s" })
}

pub fn size_text(model: &Model) -> String {
    let form = if model.form() == Form::Svd { "low-rank".into() } else { model.form().to_string() };
    format!("a {form} model of {} terms and {} matrix elements", model.terms(), model.elements())
}

pub fn size_json(model: &Model) -> Value {
    serde_json::json!({ "form": model.form(), "terms": model.terms(), "elements": model.elements(), "delays": model.delays() })
}

/// Which sort of surrogate it is.
pub fn surrogate_json(backing: &Backing) -> Value {
    backing.model.as_ref().map(|_| "koopman").or(backing.equations.map(|_| "equations")).into()
}

/// A score with its angles in the unit of the model's files.
pub fn in_file_units(score: &Score, model: &Model) -> Score {
    let (mut score, units) = (score.clone(), model.layout.units(model.signature()));
    for errors in [&mut score.rmse, &mut score.rmse_unchanged] {
        errors.iter_mut().zip(&units).for_each(|(error, unit)| *error *= unit);
    }
    score
}

pub fn save_json(path: &Path, value: &impl serde::Serialize) -> Result<()> {
    files::save(path, |file| {
        serde_json::to_writer_pretty(&mut *file, value)?;
        file.write_all(b"\n")
    })
}

/// Fails before the work, not after it, if `out` is an input or cannot be written.
pub fn check_output<'a>(out: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
    ensure!(!out.is_dir(), "{} is a folder, and a file name is needed", out.display());
    let Ok(target) = out.canonicalize() else { return check_folder(files::folder_of(out)) };
    let is_input = inputs.into_iter().any(|input| input.canonicalize().is_ok_and(|input| input == target));
    ensure!(!is_input, "{} is also an input, and would be overwritten", out.display());
    files::check_not_read_only(&target).map_err(|source| Error::io("write", out, source))?;
    // A file is replaced by a new one from beside it. A device or pipe is written to.
    if target.is_file() { check_folder(files::folder_of(&target)) } else { Ok(()) }
}

/// The same for each of several outputs, which must also differ.
pub fn check_outputs<'a>(outs: impl IntoIterator<Item = &'a PathBuf>, inputs: &[&PathBuf]) -> Result<()> {
    let mut seen = Vec::new();
    for out in outs {
        check_output(out, inputs.iter().copied())?;
        let whole = resolved(out);
        let is_device = out.exists() && !out.is_file();
        ensure!(is_device || !seen.contains(&whole), "{} is named for two outputs", out.display());
        seen.push(whole);
    }
    Ok(())
}

/// The one spelling of a path, whether or not its file exists yet.
fn resolved(path: &Path) -> PathBuf {
    let in_folder = || Some(resolved(files::folder_of(path)).join(path.file_name()?));
    path.canonicalize()
        .ok()
        .or_else(|| path.file_name().and_then(|_| in_folder()))
        .unwrap_or_else(|| path.into())
}

/// The same for the files that a command writes into a folder.
pub fn check_files_in<'a>(
    folder: &Path,
    names: impl IntoIterator<Item: AsRef<Path>>,
    inputs: impl IntoIterator<Item = &'a PathBuf> + Clone,
) -> Result<()> {
    check_folder(folder)?;
    names.into_iter().try_for_each(|name| check_output(&folder.join(name), inputs.clone()))
}

fn check_folder(folder: &Path) -> Result<()> {
    ensure!(folder.is_dir() || !folder.exists(), "{} is a file, and a folder is needed", folder.display());
    let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    // Windows marks many a writable folder as read-only.
    let marked = if cfg!(unix) { files::check_not_read_only(existing) } else { Ok(()) };
    marked
        .and_then(|()| tempfile::tempfile_in(existing))
        .map(drop)
        .map_err(|source| Error::io("write", folder, source))
}
