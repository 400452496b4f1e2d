//! Reading within a size limit, writing atomically, and versioned RON.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use ron::extensions::Extensions;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Error, Result, ensure, limits, text};

/// Reads a file as text and parses it. Errors name the file.
pub(crate) fn load<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let failed = |source| Error::io("read", path, source);
    let within_limit = |size: u64| {
        limits::check("bytes in a file", size, limits::FILE_BYTES).map_err(|error| error.in_file(path))
    };
    let file = File::open(path).map_err(failed)?;
    within_limit(file.metadata().map_err(failed)?.len())?;
    let mut bytes = Vec::new();
    // A pipe has no size to ask for.
    file.take(limits::FILE_BYTES + 1).read_to_end(&mut bytes).map_err(failed)?;
    within_limit(bytes.len() as u64)?;
    parse_bytes(&bytes, parse).map_err(|error| error.in_file(path))
}

/// Decodes a file's bytes, makes every line end in `\n`, and parses that.
pub(crate) fn parse_bytes<T>(bytes: &[u8], parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let text = text::decode(bytes);
    ensure!(
        text.chars().take(2).all(|character| character != '\0'),
        "it is no text, or is UTF-16 with no byte-order mark; save it as UTF-8"
    );
    if !text.contains(['\r', '\u{feff}', '\u{1a}']) {
        return parse(&text);
    }
    // Python's `csv` doubles the `\r` on Windows. A mark begins each part of a joined file, and DOS ends one with Ctrl-Z.
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    parse(&text.replace(['\u{feff}', '\u{1a}'], ""))
}

/// The temporary files that are being written.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

fn unfinished() -> MutexGuard<'static, Vec<PathBuf>> {
    UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Ends the process in the middle of any write, and leaves no temporary file.
#[cfg(feature = "cli")]
pub(crate) fn abandon_writes_and_exit(code: i32) -> ! {
    // Held to the end, so that no other is begun.
    let paths = unfinished();
    paths.iter().for_each(|path| _ = fs::remove_file(path));
    std::process::exit(code)
}

/// Writes beside `path` and renames, so that a failure leaves an existing file whole.
pub(crate) fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let buffered = |file: &File| {
        let mut writer = BufWriter::new(file);
        write(&mut writer)?;
        writer.flush()
    };
    let attempt = || -> io::Result<()> {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            // A device or pipe must be written to, not replaced.
            return buffered(&File::options().write(true).open(path)?);
        }
        check_not_read_only(path)?;
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let folder = folder_of(&target);
        fs::create_dir_all(folder)?;
        let mut paths = unfinished();
        let temporary =
            tempfile::Builder::new().prefix(".koopman-").make_in(folder, |name| File::create_new(name))?;
        paths.retain(|path| path.exists());
        paths.push(temporary.path().to_owned());
        drop(paths);
        buffered(temporary.as_file())?;
        if let Some(metadata) = existing {
            temporary.as_file().set_permissions(metadata.permissions())?;
        }
        temporary.as_file().sync_all()?;
        temporary.persist(&target).map(drop).map_err(|failure| failure.error)
    };
    attempt().map_err(|source| Error::io("write", path, source))
}

/// Renaming would replace a read-only file without asking.
pub(crate) fn check_not_read_only(path: &Path) -> io::Result<()> {
    match fs::metadata(path).is_ok_and(|metadata| metadata.permissions().readonly()) {
        true => Err(io::Error::new(io::ErrorKind::PermissionDenied, "it is read-only")),
        false => Ok(()),
    }
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Writes RON with one item a line down to `depth` levels of nesting.
pub(crate) fn write_ron(writer: &mut dyn Write, value: &impl Serialize, depth: usize) -> io::Result<()> {
    let style = ron::ser::PrettyConfig::new().depth_limit(depth).new_line("\n");
    ron_options().to_io_writer_pretty(&mut *writer, value, style).map_err(io::Error::other)?;
    writer.write_all(b"\n")
}

/// What `write` would put in a file.
pub(crate) fn text_of(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<String> {
    let mut bytes = Vec::new();
    write(&mut bytes).map_err(|error| Error::Invalid(error.to_string()))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn ron_options() -> ron::Options {
    ron::Options::default().with_default_extension(Extensions::IMPLICIT_SOME)
}

/// The two fields that every RON file of ours starts with, and the name of the first other one.
#[derive(Default)]
struct Header {
    format: Option<String>,
    version: Option<u32>,
    first_field: Option<String>,
}

impl Header {
    /// Stops as soon as those are found, so it is quick and works on any later format.
    fn of(text: &str) -> Self {
        #[derive(Deserialize)]
        #[serde(field_identifier, rename_all = "lowercase")]
        enum Field {
            Format,
            Version,
            Other(String),
        }
        struct Visitor<'a>(&'a mut Header);
        impl<'de> serde::de::Visitor<'de> for Visitor<'_> {
            type Value = ();
            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("fields")
            }
            fn visit_map<A: serde::de::MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
                while let Some(field) = map.next_key()? {
                    match field {
                        Field::Format => self.0.format = Some(map.next_value()?),
                        Field::Version => self.0.version = Some(map.next_value()?),
                        Field::Other(name) => {
                            self.0.first_field.get_or_insert(name);
                            if self.0.format.is_some() && self.0.version.is_some() {
                                break;
                            }
                            map.next_value::<serde::de::IgnoredAny>()?;
                        }
                    }
                }
                Ok(())
            }
        }
        let mut header = Self::default();
        if let Ok(mut reader) = ron::Deserializer::from_str(text) {
            // Stopping early is an error to RON. Real faults are reported by the full parse.
            let _ = serde::Deserializer::deserialize_struct(&mut reader, "", &[], Visitor(&mut header));
        }
        header
    }
}

/// What a RON file says that it is: "model", "policy" or "scene".
#[cfg(feature = "cli")]
pub(crate) fn format_of(text: &str) -> Option<String> {
    Header::of(text).format
}

/// The first field that is not `format` or `version`.
pub(crate) fn first_field_of(text: &str) -> Option<String> {
    Header::of(text).first_field
}

pub(crate) fn version_of(text: &str) -> Option<u32> {
    Header::of(text).version
}

/// Parses a file of the given format, refusing other formats and versions newer than `newest`.
pub(crate) fn parse_ron<T: DeserializeOwned>(text: &str, format: &str, newest: u32) -> Result<T> {
    ensure!(!text.trim().is_empty(), "the file is empty, and should hold a {format}");
    let header = Header::of(text);
    if let Some(found) = &header.format {
        ensure!(found == format, "this is a {found} file, and a {format} is needed");
    }
    if let Some(version) = header.version {
        ensure!(version > 0, "format versions start at 1, and this {format} has version 0");
        ensure!(
            header.format.is_some() || format == "scene",
            "this may be a scene file, since it names no `format`, and a {format} is needed"
        );
        ensure!(
            version <= newest,
            "this {format} has format version {version}, and this release reads up to version {newest}: update bevy_koopman"
        );
    }
    let edition = header
        .version
        .filter(|&version| version > 1)
        .map(|version| format!(" of format version {version}"))
        .unwrap_or_default();
    ron_options().from_str(text).map_err(|error| {
        let (line, column) = (error.span.start.line, error.span.start.col);
        let unclosed = text.matches('(').count() > text.matches(')').count();
        let hint = if unclosed { "; a bracket is never closed, so the file may be truncated" } else { "" };
        let source = text
            .lines()
            .nth(line.saturating_sub(1))
            .map(str::trim)
            .filter(|source| (1..120).contains(&source.len()));
        let quote = source
            .map(|source| format!(" (`{}`)", source.replace(char::is_control, " ")))
            .unwrap_or_default();
        Error::Invalid(format!(
            "not a valid {format}{edition}: line {line}, column {column}{quote}: {}{hint}",
            explain(&error.code)
        ))
    })
}

/// RON's own message, with the nearest name where one is unknown, and reworded where it misleads.
pub(crate) fn explain(error: &ron::Error) -> String {
    match error {
        ron::Error::NoSuchStructField { expected, found, .. }
        | ron::Error::NoSuchEnumVariant { expected, found, .. } => {
            let hint = text::did_you_mean(found, expected.iter().copied());
            format!("{error}{}", if hint.ends_with('?') { &hint } else { "" })
        }
        ron::Error::SuggestRawIdentifier(found) => {
            let is_number = found.starts_with(|first: char| first.is_ascii_digit());
            let hint = if is_number { "; a number has a decimal point, as in 1.5" } else { "" };
            format!("a name should come here, and not `{found}`{hint}")
        }
        ron::Error::ExpectedInteger | ron::Error::ExpectedFloat | ron::Error::UnexpectedChar(_) => {
            format!("{error}; a name or an expression goes in quotes, as in \"-pi\"")
        }
        ron::Error::InvalidEscape(_) => {
            "a backslash starts an escape; write a path with `/` between its folders".into()
        }
        ron::Error::ExpectedArray => "a list in square brackets should come here, as in [1, 2]".into(),
        // RON says this of a fraction in an integer's place too.
        ron::Error::TrailingCharacters => {
            "more follows than belongs here; a count must be plain digits, and nothing may follow the last bracket".into()
        }
        _ => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_no_litter() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("kept.txt");
        fs::write(&path, "old").unwrap();
        let error = save(&path, |writer| {
            writer.write_all(&[b'x'; 100_000])?;
            Err(io::ErrorKind::StorageFull.into())
        });
        assert!(error.unwrap_err().to_string().contains("kept.txt"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
