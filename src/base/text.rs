//! Bytes to text, figures, and the names that a misspelt one may have meant.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};

/// The encoding is told by a byte-order mark, or else guessed from the start, where the names are.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&bytes[..bytes.len().min(1 << 16)], false);
    detector.guess(None, Utf8Detection::Allow).decode(bytes).0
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
