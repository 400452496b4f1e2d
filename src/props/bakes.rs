//! Many bakes in one file, as an asset.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::record::{BakeRecord, Written};
use crate::base::{Error, Result, files};
use crate::surrogate::asset::FromRon;

const FORMAT: &str = "bakes";
const VERSION: u32 = 1;

/// Models that were baked ahead of time, with their checks, as a Bevy asset.
///
/// [`Bakery::save`](super::Bakery::save) writes a `.bakes.ron` file. The plugin's `with_bakes` loads one, and so does
/// `AssetServer`, for [`Bakery::use_bakes`](super::Bakery::use_bakes).
#[derive(Asset, TypePath, Clone, Default)]
pub struct Bakes(Arc<[(String, BakeRecord)]>);

#[derive(Serialize, Deserialize)]
#[serde(rename = "Bakes", deny_unknown_fields)]
struct BakesFile {
    format: String,
    version: u32,
    bakes: Vec<Written>,
}

impl Bakes {
    pub(super) fn of_build(&self, build: &str) -> impl Iterator<Item = &BakeRecord> {
        self.0.iter().filter(move |(own, _)| own == build).map(|(_, record)| record)
    }

    pub(super) fn save(path: &Path, bakes: Vec<Written>) -> Result<()> {
        let file = BakesFile { format: FORMAT.into(), version: VERSION, bakes };
        let style = ron::ser::PrettyConfig::new().new_line("\n").escape_strings(false);
        files::save(path, |writer| {
            ron::Options::default().to_io_writer_pretty(writer, &file, style).map_err(io::Error::other)
        })
    }
}

impl FromRon for Bakes {
    const EXTENSIONS: &[&str] = &["bakes.ron"];
    const LOADER: &str = "bevy_koopman::props::BakesLoader";

    fn read(text: &str) -> Result<Self> {
        let file: BakesFile = files::parse_ron(text, FORMAT, VERSION)?;
        let read = |written: &Written| match written.read() {
            Ok(record) => Ok((written.build().to_owned(), record)),
            Err(error) => Err(Error::Invalid(format!("the bake `{}`: {error}", written.name))),
        };
        file.bakes.iter().map(read).collect::<Result<_>>().map(Self)
    }
}
