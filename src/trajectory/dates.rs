//! Dates and times of day, as loggers write them.

use chrono::{Datelike, Month, NaiveDate, Weekday};

const DAY: f64 = 86_400.0;
/// Hours east of Greenwich. Another name counts as none, so that a change of zone shows as a gap.
const ZONES: [(&str, f64); 20] = [
    ("WEST", 1.0),
    ("BST", 1.0),
    ("CET", 1.0),
    ("MEZ", 1.0),
    ("CEST", 2.0),
    ("MESZ", 2.0),
    ("EET", 2.0),
    ("EEST", 3.0),
    ("AEST", 10.0),
    ("AEDT", 11.0),
    ("NZST", 12.0),
    ("NZDT", 13.0),
    ("EST", -5.0),
    ("EDT", -4.0),
    ("CST", -6.0),
    ("CDT", -5.0),
    ("MST", -7.0),
    ("MDT", -6.0),
    ("PST", -8.0),
    ("PDT", -7.0),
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

/// The words of a stamp, sorted by what they say.
#[derive(Default)]
struct Words<'a> {
    numbers: Vec<&'a str>,
    month: Option<u32>,
    clock: Vec<f64>,
    is_afternoon: Option<bool>,
    zone: f64,
}

impl Stamp {
    pub fn parse(cell: &str) -> Option<Self> {
        let parted = with_clock_parted(cell);
        let cell = parted.as_deref().unwrap_or(cell);
        let spaced = with_spaces(cell);
        let mut words = Words::default();
        spaced.split_whitespace().try_for_each(|word| words.take(word.trim_end_matches(',')))?;
        let has_date = !words.numbers.is_empty() || words.month.is_some();
        let days = if has_date {
            words.days(cell.contains('.') && !cell.contains(['/', '-']))?
        } else {
            [Some(0); 2]
        };
        let seconds = match (&words.clock[..], words.is_afternoon) {
            ([], _) if has_date => 0.0,
            // Without a date, two numbers are more likely a stopwatch's.
            (&[minutes, seconds], None) if !has_date => 60.0 * minutes + seconds,
            (&[hours, minutes, ref seconds @ ..], afternoon) if seconds.len() < 2 => {
                let hours = afternoon.map_or(hours, |afternoon| hours % 12.0 + 12.0 * f64::from(afternoon));
                3_600.0 * hours + 60.0 * minutes + seconds.first().unwrap_or(&0.0)
            }
            _ => return None,
        };
        seconds.is_finite().then_some(Self { days, has_date, seconds: seconds - words.zone })
    }
}

/// A stamp that starts with a date, with a `T` and then colons, whatever joined its parts: `2021/05/17/14-22-31`.
fn with_clock_parted(cell: &str) -> Option<String> {
    const JOINERS: [char; 7] = ['-', '/', '.', ':', '_', 'T', ' '];
    let after_digits =
        |text: &str| text.find(|character: char| !character.is_ascii_digit()).filter(|&end| end > 0);
    let (first, rest) = cell.split_at(after_digits(cell)?);
    let mark = rest
        .chars()
        .next()
        .filter(|&mark| "-/.".contains(mark) || (first.len() == 4 && ":_".contains(mark)))?;
    let (second, rest) = rest[1..].split_once(mark)?;
    let (third, rest) = rest.split_at(after_digits(rest)?);
    let clock =
        rest.strip_prefix(JOINERS).filter(|clock| clock.starts_with(|first: char| first.is_ascii_digit()))?;
    let clock = match clock.as_bytes() {
        [_, _, own @ (b'-' | b'.' | b'_'), _, _, again, ..] if own == again => {
            clock.replacen(*own as char, ":", 2)
        }
        _ => clock.to_owned(),
    };
    let mark = if ":_".contains(mark) { '-' } else { mark };
    Some(format!("{first}{mark}{second}{mark}{third}T{clock}"))
}

/// Parts the date from the clock at a `T` or `_`, and the clock from what follows it.
fn with_spaces(cell: &str) -> String {
    let (mut spaced, mut previous, mut in_clock) = (String::new(), ' ', false);
    for character in cell.chars() {
        let after_digit = previous.is_ascii_digit();
        if after_digit && !in_clock && matches!(character, 'T' | '_') {
            spaced.push(' ');
            in_clock = true;
        } else {
            let ends_clock =
                in_clock && after_digit && (character.is_alphabetic() || matches!(character, '+' | '-'));
            spaced.extend(ends_clock.then_some(' ').into_iter().chain([character]));
            in_clock = (in_clock || character == ':') && character != ' ' && !ends_clock;
        }
        previous = character;
    }
    spaced
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl<'a> Words<'a> {
    fn take(&mut self, word: &'a str) -> Option<()> {
        let offset = word.trim_start_matches("UTC").trim_start_matches("GMT");
        let number = |part: &str| {
            part.replace(',', ".")
                .parse::<f64>()
                .ok()
                .filter(|_| part.starts_with(|c: char| c.is_ascii_digit()))
        };
        if let Some(digits) = offset.strip_prefix(['+', '-']).filter(|_| !self.clock.is_empty()) {
            let (hours, minutes) =
                digits.split_once(':').or_else(|| digits.split_at_checked(digits.len().min(2)))?;
            let minutes = if minutes.is_empty() { 0.0 } else { number(minutes)? };
            self.zone = (3_600.0 * number(hours)? + 60.0 * minutes)
                * if offset.starts_with('-') { -1.0 } else { 1.0 };
        } else if word.contains(':') && self.clock.is_empty() {
            self.clock = word.split(':').map(number).collect::<Option<_>>()?;
            // Some loggers put a colon before the milliseconds too.
            if let ([_, _, seconds, thousandths], Some((_, digits))) =
                (&mut self.clock[..], word.rsplit_once(':'))
                && digits.len() == 3
            {
                *seconds += *thousandths / 1e3;
                self.clock.pop();
            }
        } else if self.numbers.len() == 3 && self.clock.is_empty() && word.get(..6).is_some_and(is_digits) {
            self.clock =
                [&word[..2], &word[2..4], &word[4..]].into_iter().map(number).collect::<Option<_>>()?;
        } else if word.len() == 8 && is_digits(word) {
            self.numbers.extend([&word[..4], &word[4..6], &word[6..]]);
        } else {
            word.split(['-', '/', '.'])
                .filter(|part| !part.is_empty())
                .try_for_each(|part| self.take_part(part))?;
        }
        Some(())
    }

    fn take_part(&mut self, part: &'a str) -> Option<()> {
        if is_digits(part) {
            self.numbers.push(part);
        } else if let Ok(month) = part.parse::<Month>() {
            self.month = Some(month.number_from_month());
        } else if part.eq_ignore_ascii_case("am") || part.eq_ignore_ascii_case("pm") {
            self.is_afternoon = Some(part.eq_ignore_ascii_case("pm"));
        } else if part.parse::<Weekday>().is_err() {
            (!self.clock.is_empty() && part.len() <= 5 && part.bytes().all(|byte| byte.is_ascii_uppercase()))
                .then_some(())?;
            self.zone +=
                ZONES.iter().find(|(name, _)| *name == part).map_or(0.0, |(_, hours)| 3_600.0 * hours);
        }
        Some(())
    }

    /// Dates with dots have the day first, everywhere.
    fn days(&self, is_dotted: bool) -> Option<[Option<i32>; 2]> {
        let day = |year: &str, month: Option<u32>, day: &str| {
            let century = if year.len() == 2 { 2_000 } else { 0 };
            let year = year.parse::<i32>().ok().filter(|_| matches!(year.len(), 2 | 4))? + century;
            Some(NaiveDate::from_ymd_opt(year, month?, day.parse().ok()?)?.num_days_from_ce())
        };
        let days = match (&self.numbers[..], self.month) {
            (&[year, month, own], None) if year.len() == 4 => [day(year, month.parse().ok(), own); 2],
            (&[own, month, year], None) if is_dotted => [day(year, month.parse().ok(), own); 2],
            (&[first, second, year], None) => {
                [day(year, second.parse().ok(), first), day(year, first.parse().ok(), second)]
            }
            (&[year, own], Some(_)) if year.len() == 4 => [day(year, self.month, own); 2],
            (&[own, year], Some(_)) => [day(year, self.month, own); 2],
            _ => return None,
        };
        (days != [None; 2]).then_some(days)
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
