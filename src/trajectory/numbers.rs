//! Numbers as people and spreadsheets write them.

/// Which decimal marks a column has been seen to use beyond doubt.
#[derive(Clone, Copy, Default)]
pub(super) struct DecimalMarks {
    point: bool,
    comma: bool,
}

const MISSING: [&str; 12] = ["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"];

pub(super) fn is_missing(cell: &str) -> bool {
    let spreadsheet_error = cell.starts_with('#') && cell.ends_with(['!', '?']);
    spreadsheet_error || MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// The number and the unit of a cell such as `23.5 °C` or `120ms`.
pub(super) fn split_unit(cell: &str) -> Option<(&str, &str)> {
    let is_numeric = |character: char| character.is_ascii_digit() || "+-.,eE".contains(character);
    let number = cell[..cell.find(|character| !is_numeric(character))?].trim_end_matches(['e', 'E']);
    let unit = cell[number.len()..].trim_start();
    // Digits after letters are hexadecimal, or two lines that ran together.
    let is_unit = !unit.starts_with([':', '/'])
        && !unit.trim_end_matches(['2', '3']).contains(|character: char| character.is_ascii_digit())
        && unit.starts_with(|first: char| !first.is_ascii_digit());
    (is_unit && number.ends_with(|last: char| last.is_ascii_digit())).then_some((number, unit))
}

/// `1,234` and `1.234` are either a little over one, or over a thousand.
fn could_group_thousands(cell: &str, mark: char) -> bool {
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    cell.trim_start_matches(['+', '-']).split_once(mark).is_some_and(|(head, tail)| {
        (1..=3).contains(&head.len())
            && !head.starts_with('0')
            && digits(head)
            && tail.len() == 3
            && digits(tail)
    })
}

/// The decimal mark that this cell proves, if it proves one.
fn proven_mark(cell: &str) -> Option<char> {
    let last = cell.chars().rfind(|c| matches!(c, '.' | ','))?;
    let other = if last == '.' { ',' } else { '.' };
    if cell.matches(last).count() > 1 {
        Some(other)
    } else {
        (!could_group_thousands(cell, last)).then_some(last)
    }
}

impl DecimalMarks {
    pub fn observe(&mut self, cell: &str) {
        if cell.bytes().any(|byte| byte.is_ascii_digit()) {
            let mark = proven_mark(cell);
            self.point |= mark == Some('.');
            self.comma |= mark == Some(',');
        }
    }

    /// These marks, or those of the whole file if this column proved none.
    pub fn or_from(self, columns: &[Self]) -> Self {
        if self.point || self.comma {
            return self;
        }
        Self {
            point: columns.iter().any(|marks| marks.point),
            comma: columns.iter().any(|marks| marks.comma),
        }
    }

    /// The cell's number, `None` if it is missing, or what is wrong with it.
    pub fn parse(self, cell: &str) -> Result<Option<f64>, String> {
        let finite = |value: f64| value.is_finite().then_some(value);
        if let (false, Ok(value)) = (self.comma, cell.parse()) {
            return Ok(finite(value));
        }
        if is_missing(cell) {
            return Ok(None);
        }
        let shown: String = cell.chars().take(40).collect();
        let cell = cell.trim_start_matches('\'').replace('\u{2212}', "-");
        let mark = match (proven_mark(&cell), self.point, self.comma) {
            (Some(mark), ..) => mark,
            (None, false, true) => ',',
            (None, true, false) => '.',
            (None, false, false) if !cell.contains(',') => '.',
            _ if !cell.contains(['.', ',']) => '.',
            _ => {
                return Err(format!(
                    "`{shown}` could have a decimal mark or a thousands separator; save the file with decimal points and no grouping"
                ));
            }
        };
        let (whole, fraction) = cell.split_once(mark).unwrap_or((&cell, ""));
        let groups: Vec<&str> = whole.split(['.', ',', '\'', '’', ' ', '\u{a0}', '\u{202f}']).collect();
        let point = if fraction.is_empty() { "" } else { "." };
        match format!("{}{point}{fraction}", groups.concat()).parse() {
            Ok(value) if groups[1..].iter().all(|group| group.len() == 3) => Ok(finite(value)),
            _ => {
                Err(format!("`{shown}` is not a number; correct it, or empty the cell to mark it as missing"))
            }
        }
    }
}
