//! The end of a file whose logger was stopped while it wrote.

/// A last row is compared with up to this many before it, and a shape needs a few to be called one.
pub(super) const COMPARED_ROWS: usize = 50;
const MIN_ROWS: usize = 5;
/// Where numbers drop their trailing zeros, chance seldom makes one this many digits shorter than all others.
const MISSING_DIGITS: usize = 2;
/// A number that lost its exponent is at least this many times the largest of its column.
const LOST_EXPONENT: f64 = 100.0;

/// The text without the NUL bytes that a power cut leaves of its last block. `None` if there are none.
pub(super) fn without_padding(text: &str) -> Option<&str> {
    // In UTF-16, an odd byte at the end decodes to the replacement character.
    let is_padding = |character: char| matches!(character, '\0' | '\u{fffd}' | '\n');
    let end = text.trim_end_matches(is_padding).len();
    text[end..].find('\0').map(|place| &text[..end + place])
}

/// Whether a row without a line end stops short of the rows before it.
pub(super) fn is_cut(last: &[String], earlier: &[Vec<String>]) -> bool {
    let Some(cell) = last.last().filter(|_| earlier.len() >= MIN_ROWS) else { return false };
    let column: Vec<&str> =
        earlier.iter().filter_map(|row| row.get(last.len() - 1)).map(String::as_str).collect();
    earlier.iter().all(|row| row.len() > last.len()) || (!cell.is_empty() && stops_short(cell, column))
}

fn stops_short(cell: &str, mut column: Vec<&str>) -> bool {
    column.retain(|other| !other.is_empty());
    let numbers: Vec<Shape> = column.iter().filter_map(|other| Shape::of(other)).collect();
    if column.len() < MIN_ROWS || column.contains(&cell) {
        false
    } else if 2 * numbers.len() <= column.len() {
        let is_stamp = cell.starts_with(|first: char| first.is_ascii_digit());
        column.iter().any(|other| other.starts_with(cell))
            || (is_stamp && column.iter().all(|other| other.len() > cell.len()))
    } else {
        // A word for a missing value is whole. A sign, or a number up to its `e`, is not.
        let is_begun = Shape::of(&format!("{cell}0")).is_some();
        Shape::of(cell).map_or(is_begun, |own| own.stops_short_of(&numbers))
    }
}

/// How a number is written: the counts of its digits.
struct Shape {
    size: f64,
    whole: usize,
    fraction: usize,
    exponent: usize,
}

impl Shape {
    fn of(cell: &str) -> Option<Self> {
        let cell = cell.replace(',', ".");
        let size = cell.parse::<f64>().ok().filter(|value| value.is_finite())?.abs();
        let (mantissa, exponent) = cell.split_once(['e', 'E']).unwrap_or((&cell, ""));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = |part: &str| part.bytes().filter(u8::is_ascii_digit).count();
        Some(Self { size, whole: digits(whole), fraction: digits(fraction), exponent: digits(exponent) })
    }

    fn stops_short_of(&self, others: &[Self]) -> bool {
        let all = |holds: &dyn Fn(&Self) -> bool| others.iter().all(holds);
        let is_fixed = all(&|other| other.fraction == others[0].fraction);
        let lost_exponent = others.iter().any(|other| other.exponent > self.exponent)
            && all(&|other| self.size > LOST_EXPONENT * other.size);
        lost_exponent
            || all(&|other| other.exponent > self.exponent)
            || all(&|other| other.fraction >= self.fraction + if is_fixed { 1 } else { MISSING_DIGITS })
            || (self.fraction == 0 && all(&|other| other.whole > self.whole && other.size > 2.0 * self.size))
    }
}
