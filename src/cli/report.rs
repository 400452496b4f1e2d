//! What a command prints, and the checks on where it writes.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::base::{Error, Result, ensure, files};
use crate::koopman::{Form, Model};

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

pub fn size_text(model: &Model) -> String {
    let form = if model.form() == Form::Svd { "low-rank".into() } else { model.form().to_string() };
    format!("a {form} model of {} terms and {} matrix elements", model.terms(), model.elements())
}

pub fn size_json(model: &Model) -> Value {
    serde_json::json!({ "form": model.form(), "terms": model.terms(), "elements": model.elements(), "delays": model.delays() })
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
    Ok(())
}

pub fn check_folder(folder: &Path) -> Result<()> {
    ensure!(folder.is_dir() || !folder.exists(), "{} is a file, and a folder is needed", folder.display());
    let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(existing).map(drop).map_err(|source| Error::io("write", folder, source))
}
