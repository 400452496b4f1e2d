//! Bytes to text, whatever saved them, and the names that a misspelt one may have meant.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
///
/// Anything else is read as Windows-1252. Numbers and separators are the same in every legacy
/// code page, so a wrong guess can only make a name fail to match, which is reported.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or_else(|| unmarked_utf16(bytes));
    let text = match (encoding, std::str::from_utf8(bytes)) {
        (Some(encoding), _) => encoding.decode(bytes).0,
        (None, Ok(text)) => Cow::Borrowed(text),
        (None, Err(_)) => WINDOWS_1252.decode(bytes).0,
    };
    if text.contains(['\r', '\u{feff}', '\u{1a}']) {
        // Marks turn up inside files that were joined; DOS ends a file with Ctrl-Z.
        let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
        return Cow::Owned(text.replace(['\u{feff}', '\u{1a}'], ""));
    }
    text
}

/// Mostly-ASCII UTF-16 has a zero in every other byte.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = &bytes[..bytes.len().min(256)];
    let zeros = |parity: usize| head.iter().skip(parity).step_by(2).filter(|&&b| b == 0).count();
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|&(parity, _)| zeros(parity) > head.len() / 4)
        .map(|(_, encoding)| encoding)
}

/// A number with one decimal, or as many more as three digits that count need.
#[cfg(feature = "rapier")]
pub(crate) fn figure(value: f64) -> String {
    match value.abs() {
        size if size.is_nan() => "unknown".into(),
        0.0 => "0.0".into(),
        ..1e-4 => format!("{value:.2e}"),
        size => format!("{value:.*}", (2.0 - size.log10().floor()).max(1.0) as usize),
    }
}

/// The end of a message about an unknown name: the nearest known one, or all of them if they are few and
/// none is near.
pub(crate) fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const NEAR: f64 = 0.7;
    const FEW: usize = 8;
    let known: Vec<&str> = known.into_iter().collect();
    let name: String = name.to_lowercase().chars().take(100).collect();
    let likeness = |other: &str| {
        let other = other.to_lowercase();
        // The first suits a word that is cut short, and the second tells long names with one stem apart.
        strsim::jaro_winkler(&name, &other) + 0.2 * strsim::normalized_damerau_levenshtein(&name, &other)
    };
    match known.iter().max_by(|first, second| likeness(first).total_cmp(&likeness(second))) {
        None => String::new(),
        Some(nearest) if likeness(nearest) >= NEAR || known.len() > FEW => {
            format!("; did you mean `{nearest}`?")
        }
        Some(_) => format!("; there is only `{}`", known.join("`, `")),
    }
}
