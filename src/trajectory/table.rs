//! Finds the separator and the header of a text table, and walks its rows.

use std::borrow::Cow;

use super::cut_off::{self, COMPARED_ROWS};
use super::dates::Stamp;
use super::numbers::is_missing;
use crate::base::{Error, Result, ensure};

/// A title may push the header this far down.
const HEADER_SEARCH_LINES: usize = 200;
/// On a tie the first wins, so a lone column with decimal commas is not split.
const SEPARATORS: [u8; 5] = [b';', b'\t', b',', b'|', b' '];

pub(super) struct CsvText<'a> {
    /// The text from the header on.
    text: &'a str,
    lines_above: u64,
    separator: u8,
    header: Vec<String>,
    /// Whether the names come from elsewhere, and the text starts with a row of data.
    is_headless: bool,
}

impl<'a> CsvText<'a> {
    /// Takes as header the first line that has all the `required` names. If those are numbers from 1 up
    /// that no header has, they are the columns' places.
    pub fn find(text: &'a str, required: &[&String]) -> Result<Self> {
        let named = Self::named(text, required);
        let place = |name: &&String| name.parse::<usize>().ok().filter(|place| place.to_string() == **name);
        let Some(numbered) = Self::numbered(text) else { return named };
        let Some(places) = required.iter().map(place).collect::<Option<Vec<_>>>() else {
            let is_bare = numbered.lines_above == 0;
            let hint = |error| {
                Error::Invalid(format!(
                    "{error}; without a header, columns are named by their number, from 1"
                ))
            };
            return named.map_err(|error| if is_bare { hint(error) } else { error });
        };
        let width = numbered.header.len();
        let beyond = places.iter().find(|place| !(1..=width).contains(place));
        match (named, beyond) {
            (Ok(table), _)
                if table.lines_above < numbered.lines_above
                    || (table.lines_above == numbered.lines_above
                        && (beyond.is_some() || table.counts_up() || table.heads_numbers())) =>
            {
                Ok(table)
            }
            (_, Some(place)) => Err(Error::Invalid(format!(
                "there is no column {place}: columns count from 1, and line {} has {width}",
                numbered.lines_above + 1
            ))),
            _ => Ok(numbered),
        }
    }

    /// Rows with tabs between their cells, and no header of their own.
    pub fn with_names(text: &'a str, header: Vec<String>, required: &[&String]) -> Result<Self> {
        let table = Self { text, lines_above: 0, separator: b'\t', header, is_headless: true };
        table.check_names(required, "the labels are")?;
        Ok(table)
    }

    fn check_names(&self, required: &[&String], source: &str) -> Result<()> {
        let Some(missing) = required.iter().find(|name| !self.has(name)) else { return Ok(()) };
        let names: String = self.header.join(", ").chars().filter(|c| !c.is_control()).take(300).collect();
        Err(Error::Invalid(format!("no column is named `{missing}`; {source}: {names}")))
    }

    /// Drops a last line that was cut off, and gives its number.
    pub fn drop_cut_line(&mut self) -> Option<u64> {
        let (whole, last) = self.text.rsplit_once('\n')?;
        let is_row = |line: &&str| !line.trim().is_empty() && !line.trim_start().starts_with('#');
        let rows = if self.is_headless { whole } else { whole.split_once('\n')?.1 };
        let earlier: Vec<_> =
            rows.rsplit('\n').filter(is_row).take(COMPARED_ROWS).map(|line| self.cells_of(line)).collect();
        let closes_a_quote = last.matches('"').count() % 2 == 1 && whole.matches('"').count() % 2 == 1;
        if !(is_row(&last) && !closes_a_quote && cut_off::is_cut(&self.cells_of(last), &earlier)) {
            return None;
        }
        self.text = &self.text[..=whole.len()];
        Some(self.lines_above + self.text.lines().count() as u64 + 1)
    }

    /// Whether the header has a word above a column of numbers, or a row of units below it, as data would not.
    fn heads_numbers(&self) -> bool {
        const LOOKED_AT: usize = 3;
        let lines =
            self.text.lines().skip(1).filter(|line| !line.trim().is_empty() && !line.starts_with('#'));
        let below: Vec<Vec<String>> = lines.take(LOOKED_AT).map(|line| self.cells_of(line)).collect();
        let is_word = |cell: &String| !is_missing(cell) && !is_value(cell);
        let has_units = below.first().is_some_and(|row| !row.iter().any(|cell| is_value(cell)));
        let word_on_numbers = |(name, cell): (&String, &String)| is_word(name) && is_value(cell);
        has_units || below.last().is_some_and(|row| self.header.iter().zip(row).any(word_on_numbers))
    }

    /// Whether the header is 0, 1, 2 and so on, as pandas writes it, or the same from 1.
    fn counts_up(&self) -> bool {
        let names =
            || self.header.iter().filter(|name| !name.is_empty()).map(|name| name.parse::<usize>().ok());
        names().count() > 1 && (0..2).any(|first| names().eq((first..).map(Some).take(names().count())))
    }

    /// The table that starts at the first line that is mostly numbers.
    fn numbered(text: &'a str) -> Option<Self> {
        let rank = |table: &Self| {
            let values = table.header.iter().filter(|cell| is_value(cell)).count();
            let others = table.header.iter().filter(|cell| !is_missing(cell)).count().saturating_sub(values);
            (values > others).then_some((others == 0, table.header.len() > 1))
        };
        let mut offset = 0;
        for (above, line) in text.split_inclusive('\n').take(HEADER_SEARCH_LINES).enumerate() {
            let tables = SEPARATORS.map(|separator| Self::at(&text[offset..], line, above as u64, separator));
            let best = tables.into_iter().rev().filter(|table| rank(table).is_some()).max_by_key(rank);
            if let Some(table) = best.filter(|_| !line.starts_with(['#', '%'])) {
                let header = (1..=table.header.len()).map(|place| place.to_string()).collect();
                return Some(Self { header, is_headless: true, ..table });
            }
            offset += line.len();
        }
        None
    }

    fn named(text: &'a str, required: &[&String]) -> Result<Self> {
        let found = |table: &Self| required.iter().filter(|name| table.has(name)).count();
        let rank = |table: &Self| (found(table), table.separator != b' ', table.header.len());
        let mut closest: Option<Self> = None;
        let mut offset = 0;
        for (above, line) in text.split_inclusive('\n').take(HEADER_SEARCH_LINES).enumerate() {
            // Splitting at spaces would find the names in a title, so numbers must follow.
            let tables = SEPARATORS.map(|separator| Self::at(&text[offset..], line, above as u64, separator));
            let plausible =
                tables.into_iter().filter(|table| table.separator != b' ' || table.starts_with_numbers());
            for table in plausible {
                if closest.as_ref().is_none_or(|best| rank(&table) > rank(best)) {
                    closest = Some(table);
                }
            }
            if closest.as_ref().is_some_and(|best| found(best) == required.len()) {
                break;
            }
            offset += line.len();
        }
        let table = closest.ok_or_else(|| Error::Invalid("the file is empty".into()))?;
        table.check_names(required, &format!("line {} has", table.lines_above + 1))?;
        Ok(table)
    }

    fn at(text: &'a str, line: &str, lines_above: u64, separator: u8) -> Self {
        let mut table = Self { text, lines_above, separator, header: Vec::new(), is_headless: false };
        table.header = table.cells_of(line);
        table
    }

    fn cells_of(&self, line: &str) -> Vec<String> {
        let Some(Ok(record)) = self.reader(line).records().next() else { return Vec::new() };
        self.cells(&record).into_iter().map(str::to_owned).collect()
    }

    fn starts_with_numbers(&self) -> bool {
        let mut cells = self.text.lines().skip(1).flat_map(str::split_whitespace).take(2);
        cells.all(|cell| cell.parse::<f64>().is_ok())
    }

    fn reader<'t>(&self, text: &'t str) -> csv::Reader<&'t [u8]> {
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(self.separator).has_headers(false).flexible(true);
        builder.from_reader(text.as_bytes())
    }

    fn cells<'r>(&self, record: &'r csv::StringRecord) -> Vec<&'r str> {
        // The CSV reader leaves the quotes on a cell that has a space before them.
        let unquote =
            |cell: &'r str| cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell);
        let cells = record.iter().map(|cell| unquote(cell.trim()).trim());
        cells.filter(|cell| self.separator != b' ' || !(cell.is_empty() || *cell == "#")).collect()
    }

    fn has(&self, name: &str) -> bool {
        !self.matches(name).is_empty()
    }

    /// Exact matches if there are any, else those that differ only in case and spacing.
    fn matches(&self, name: &str) -> Vec<usize> {
        let select = |same: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..self.header.len()).filter(|&index| same(&self.header[index])).collect()
        };
        let exact = select(&|cell| cell == name);
        let plain = plain_name(name);
        if exact.is_empty() { select(&|cell| plain_name(cell) == plain) } else { exact }
    }

    pub fn column(&self, name: &str) -> Result<Option<usize>> {
        match self.matches(name)[..] {
            [] => Ok(None),
            [index] => Ok(Some(index)),
            [first, second, ..] => Err(Error::Invalid(format!(
                "line {}: columns {} and {} could both be `{name}`; rename one",
                self.lines_above + 1,
                first + 1,
                second + 1
            ))),
        }
    }

    pub fn is_header(&self, cells: &[&str]) -> bool {
        !self.is_headless
            && cells.len() == self.header.len()
            && self.header.iter().zip(cells).all(|(name, cell)| name == cell)
    }

    pub fn may_have_commas_in_cells(&self) -> bool {
        self.text.contains(if self.separator == b',' { '"' } else { ',' })
    }

    /// An error that points at one cell.
    pub fn fault(&self, line: u64, column: usize, problem: &str) -> Error {
        Error::Invalid(format!("line {line}, column {} (`{}`): {problem}", column + 1, self.header[column]))
    }

    /// Calls `visit` with the line number and cells of each row that is not blank or a comment.
    pub fn for_each_row(&self, mut visit: impl FnMut(u64, &[&str]) -> Result<()>) -> Result<()> {
        let text = self.without_comments();
        let mut reader = self.reader(&text);
        let mut record = csv::StringRecord::new();
        let mut next = |record: &mut csv::StringRecord| {
            reader.read_record(record).map_err(|error| Error::Invalid(error.to_string()))
        };
        if !self.is_headless {
            next(&mut record)?;
        }
        let width = self.header.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        while next(&mut record)? {
            let line = self.line_of(&text, &record);
            let cells = self.cells(&record);
            let comment = cells.first().is_some_and(|cell| *cell == "#" || cell.starts_with("# "));
            if comment || cells.iter().all(|cell| cell.is_empty()) {
                continue;
            }
            // An unclosed quote would swallow the rows below it without a word.
            let is_row = |inner: &str| {
                let mut parts = inner.split(self.separator as char);
                let count = parts.clone().count();
                (width > 1 && count >= width.max(3))
                    || (count >= width && parts.any(|part| part.trim().parse::<f64>().is_ok()))
            };
            let swallowed = cells.iter().any(|cell| cell.lines().skip(1).any(is_row));
            ensure!(!swallowed, "line {line}: a quote is opened and not closed");
            let extra = cells.iter().skip(self.header.len()).position(|cell| !cell.is_empty());
            ensure!(
                extra.is_none(),
                "line {line}, column {}: the row has more cells than the header's {width}; \
                 if numbers have decimal commas, separate the cells with semicolons",
                self.header.len() + extra.unwrap_or(0) + 1
            );
            visit(line, &cells)?;
        }
        Ok(())
    }

    /// With comment lines emptied, since a quote in one would open a cell.
    fn without_comments(&self) -> Cow<'a, str> {
        let is_comment = |line: &str| {
            let first = line.trim_start().split([self.separator as char, '\n']).next().unwrap_or("");
            let is_lone = self.header.len() > 1 && !line.contains(self.separator as char);
            first.starts_with('#')
                && !is_missing(first)
                && (is_lone || first == "#" || first.starts_with("# ") || line.matches('"').count() % 2 == 1)
        };
        if !self.text.contains('#') {
            return Cow::Borrowed(self.text);
        }
        let kept = |(index, line): (usize, &'a str)| if index > 0 && is_comment(line) { "\n" } else { line };
        Cow::Owned(self.text.split_inclusive('\n').enumerate().map(kept).collect())
    }

    /// The reader's position is where it started to look, before any empty lines.
    fn line_of(&self, text: &str, record: &csv::StringRecord) -> u64 {
        record.position().map_or(0, |position| {
            let rest = &text.as_bytes()[position.byte() as usize..];
            self.lines_above + position.line() + rest.iter().take_while(|&&byte| byte == b'\n').count() as u64
        })
    }
}

fn is_value(cell: &str) -> bool {
    cell.replace(',', ".").parse::<f64>().is_ok() || Stamp::parse(cell).is_some()
}

/// Lower case, without spacing, a comment sign, or the apostrophe that keeps a formula text.
pub(super) fn plain_name(name: &str) -> String {
    let name = name.trim().trim_start_matches(['#', '\'']);
    let words = name.split(|c: char| c.is_whitespace() || c == '_').filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}
