//! Dates and times of day, in the spellings that loggers and spreadsheets use.

use chrono::Datelike;
use chrono::format::{Parsed, StrftimeItems, parse_and_remainder};

const DAY: f64 = 86_400.0;
/// Those that mean the same everywhere. The last has its year after the time, as `date` prints it.
const DATES: &str = "%Y-%m-%d|%Y/%m/%d|%Y.%m.%d|%Y:%m:%d|%Y_%m_%d|%Y%m%d|%d.%m.%Y|%d.%m.%y|%Y-%B-%d|%Y %B %d|\
                     %d-%B-%Y|%d-%B-%y|%d/%B/%Y|%d %B %Y|%d %B %y|%d. %B %Y|%B %d %Y|%B-%d-%Y|%B %d";
/// With the day first, and with the month.
const LOCAL_DATES: [&str; 2] = ["%d/%m/%Y|%d/%m/%y|%d-%m-%Y|%d-%m-%y", "%m/%d/%Y|%m/%d/%y|%m-%d-%Y|%m-%d-%y"];
const TIMES: &str = "%I:%M:%S%.f %p|%I:%M %p|%H:%M:%S:%3f|%H:%M:%S%.f";
const TIMES_AFTER_A_DATE: &str = "%H:%M|%H-%M-%S%.f|%H.%M.%S%.f|%H_%M_%S%.f|%H%M%S%.f";
/// The hours east of Greenwich. Another name counts as none, so that a change of zone shows as a gap.
const ZONES: [(i32, &str); 12] = [
    (1, "WEST BST CET MEZ"),
    (2, "CEST MESZ EET"),
    (3, "EEST"),
    (10, "AEST"),
    (11, "AEDT"),
    (12, "NZST"),
    (13, "NZDT"),
    (-4, "EDT"),
    (-5, "EST CDT"),
    (-6, "CST MDT"),
    (-7, "MST PDT"),
    (-8, "PST"),
];

/// A date, a time of day, or both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Stamp {
    /// The day's number if the day is written first, and if the month is. `None` where that is no date.
    days: [Option<i32>; 2],
    has_date: bool,
    /// From midnight in Greenwich.
    seconds: f64,
}

/// The fields that have been read of a stamp, and the text that is left.
struct Reader<'a>(Parsed, &'a str);

impl Reader<'_> {
    /// Reads on in the first of these formats that fits. A year of two digits is `%y`'s.
    fn take(&mut self, formats: &str) -> bool {
        let fit = formats.split('|').find_map(|format| {
            let mut fields = self.0.clone();
            let rest = parse_and_remainder(&mut fields, self.1, StrftimeItems::new(format)).ok()?;
            fields.year().is_none_or(|year| year >= 1_000).then_some(Self(fields, rest))
        });
        fit.map(|reader| *self = reader).is_some()
    }

    /// The seconds east of Greenwich, by a zone's name and an offset.
    fn take_zone(&mut self) -> i32 {
        let text = self.1.trim_start();
        self.1 = text.trim_start_matches(|letter: char| letter.is_ascii_uppercase());
        let name = &text[..text.len() - self.1.len()];
        self.take(" %#z");
        let named = ZONES.iter().find(|(_, names)| names.split(' ').any(|known| known == name));
        self.0.offset().or(named.map(|(hours, _)| 3_600 * hours)).unwrap_or(0)
    }
}

impl Stamp {
    pub fn parse(cell: &str) -> Option<Self> {
        let cell = cell.replace(", ", " ").replace(',', ".");
        let [day_first, month_first] = LOCAL_DATES.map(|local| Self::read(&cell, local));
        let days = [day_first, month_first].map(|stamp| stamp?.days[0]);
        Some(Self { days, ..day_first.or(month_first)? })
    }

    fn read(cell: &str, local_dates: &str) -> Option<Self> {
        let mut reader = Reader(Parsed::new(), cell);
        reader.take("%A ");
        let has_date = reader.take(DATES) || reader.take(local_dates);
        if has_date {
            reader.1 = reader.1.trim_start_matches(['T', ' ', '_', '-', '/', ':']);
        }
        // Without a date, two numbers are more likely a stopwatch's.
        let has_time =
            reader.take(TIMES) || reader.take(if has_date { TIMES_AFTER_A_DATE } else { "%M:%S%.f" });
        let zone = if has_time { reader.take_zone() } else { 0 };
        reader.take(" %Y");
        let Reader(fields, rest) = reader;
        if !(rest.is_empty() && (has_date || has_time)) {
            return None;
        }
        let day = if has_date { fields.to_naive_date().ok()?.num_days_from_ce() } else { 0 };
        let parts = [
            fields.hour_div_12(),
            fields.hour_mod_12(),
            fields.minute(),
            fields.second(),
            fields.nanosecond(),
        ];
        let seconds = parts.into_iter().zip([43_200.0, 3_600.0, 60.0, 1.0, 1e-9]);
        let seconds: f64 = seconds.map(|(count, unit)| f64::from(count.unwrap_or(0)) * unit).sum();
        Some(Self { days: [Some(day); 2], has_date, seconds: seconds - f64::from(zone) })
    }
}

/// The seconds of a column of stamps from its first, and what had to be assumed.
pub(super) struct Timeline {
    pub seconds: Vec<f64>,
    pub assumption: Option<&'static str>,
}

impl Timeline {
    /// A missing stamp gives NaN. The error says why the column cannot be read.
    pub fn of(stamps: &[Option<Stamp>]) -> Result<Self, &'static str> {
        let mut readings: Vec<Vec<f64>> = (0..2).filter_map(|order| seconds(stamps, order)).collect();
        let is_same = |first: &Vec<f64>, second: &Vec<f64>| {
            first.iter().zip(second).all(|(a, b)| a.total_cmp(b).is_eq())
        };
        readings.dedup_by(|first, second| is_same(first, second));
        let length = |times: &Vec<f64>| {
            times
                .windows(2)
                .map(|pair| (pair[1] - pair[0]).abs())
                .filter(|step| step.is_finite())
                .sum::<f64>()
        };
        let assumption = match &readings[..] {
            [] => {
                return Err("some dates have the day first and some the month; write them all as 2026-01-31");
            }
            [day_first, month_first] => {
                // Rows that are less than a day apart show which reading runs on through midnight.
                if !day_first.windows(2).any(|pair| (pair[1] - pair[0]) % DAY > 0.0) {
                    return Err(
                        "the dates are ambiguous: the day could come first, or the month; write them as 2026-01-31",
                    );
                }
                Some(if length(day_first) <= length(month_first) { "day" } else { "month" })
            }
            _ => None,
        };
        Ok(Self { seconds: readings.swap_remove(usize::from(assumption == Some("month"))), assumption })
    }
}

/// `None` if some stamp is no date in this order of day and month.
fn seconds(stamps: &[Option<Stamp>], order: usize) -> Option<Vec<f64>> {
    let (mut origin, mut previous, mut midnights) = (None, f64::NAN, 0.0);
    let time = |stamp: &Option<Stamp>| {
        let Some(stamp) = stamp else { return Some(f64::NAN) };
        let day = stamp.days[order]?;
        midnights += f64::from(
            !stamp.has_date && std::mem::replace(&mut previous, stamp.seconds) - stamp.seconds > 0.9 * DAY,
        );
        Some((f64::from(day - *origin.get_or_insert(day)) + midnights) * DAY + stamp.seconds)
    };
    stamps.iter().map(time).collect()
}
