//! The unit of a column of time, and whether a step is plausible in it.

const MINUTE: f64 = 60.0;
const DAY: f64 = 86_400.0;
/// Spellings of units of time, and their seconds.
pub(super) const UNITS: [(&[&str], f64); 7] = [
    (&["s", "sec", "secs", "second", "seconds"], 1.0),
    (&["ms", "msec", "millis", "milliseconds"], 1e-3),
    (&["us", "µs", "μs", "usec", "micros", "microseconds"], 1e-6),
    (&["ns", "nsec", "nanos", "nanoseconds"], 1e-9),
    (&["min", "mins", "minutes"], MINUTE),
    (&["h", "hr", "hour", "hours"], 3_600.0),
    (&["d", "day", "days"], DAY),
];
/// The seconds since 1970, from 2001 to 2096.
const UNIX_TIMES: std::ops::Range<f64> = 1e9..4e9;
/// The day numbers of recent dates, from a spreadsheet's to the Julian ones.
const DAY_NUMBERS: std::ops::Range<f64> = 2e4..3e6;
/// From this many seconds on, a step is more likely a count of milliseconds; or where something told the
/// unit, of microseconds.
const LONG_STEP: f64 = 4.0;
const LONG_STEP_IN_A_KNOWN_UNIT: f64 = 900.0;
/// A step is a whole multiple of something if it is within this share of one.
const WHOLE: f64 = 1e-3;

/// The seconds in a unit such as `ms` or `[ms]`.
pub(super) fn seconds_in(unit: &str) -> Option<f64> {
    let unit = unit.trim_matches(['(', ')', '[', ']', ' ']).to_lowercase();
    UNITS.iter().find(|(spellings, _)| spellings.contains(&unit.as_str())).map(|&(_, seconds)| seconds)
}

/// The seconds in a unit of the column `name`, which starts at `first`. Unix times show their unit by their size.
pub(super) fn unit_of(name: &str, first: f64) -> Option<f64> {
    let named = name.rsplit(['(', '[', '_', ' ', '/']).next().and_then(seconds_in);
    let of_unix_times = UNITS.iter().map(|&(_, seconds)| seconds).filter(|&seconds| seconds <= 1.0);
    named.or_else(|| of_unix_times.into_iter().find(|seconds| UNIX_TIMES.contains(&(first * seconds))))
}

/// How a column of plain numbers was read, where the caller did not give its unit.
#[derive(Clone, Copy)]
pub(super) struct AssumedUnit {
    /// Whether the file told it. If not, it is seconds.
    pub is_told: bool,
    pub first: f64,
}

impl AssumedUnit {
    /// What else the column may count, if its step is implausible.
    pub fn doubt(self, name: &str, step: f64) -> Option<&'static str> {
        let is_whole = |count: f64| (count / count.round() - 1.0).abs() < WHOLE;
        let is_on_the_clock = is_whole(step / MINUTE) && (is_whole(DAY / step) || is_whole(step / DAY));
        let counts_days = DAY_NUMBERS.contains(&self.first)
            && (is_whole(step.recip() / 24.0) || name.to_lowercase().contains("date"));
        if !self.is_told && counts_days {
            return Some("days, as a spreadsheet's dates do");
        }
        let long = if self.is_told { LONG_STEP_IN_A_KNOWN_UNIT } else { LONG_STEP };
        (step >= long && !is_on_the_clock).then_some("a smaller unit, as a clock since boot does")
    }
}
