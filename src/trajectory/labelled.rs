//! Serial logs, in which each value comes with its name: `u: 0.5, y: 0.1` or `u=0.5 y=0.1`.

use std::collections::HashMap;

use super::dates::Stamp;
use super::numbers::split_unit;
use super::places::is_time_name;
use super::table::plain_name;

/// What may stand around a name or a value, as in JSON or a plotter's `>name:value`.
const WRAPPING: [char; 8] = [' ', '"', '\'', '{', '}', '>', '<', '\0'];
const SEPARATORS: [char; 5] = [',', ';', '\t', '|', '&'];

/// The values as a table with tabs. Each row stays on the line on which it began.
pub(super) struct LabelledLog {
    pub names: Vec<String>,
    pub text: String,
}

struct Cell<'a> {
    name: &'a str,
    value: &'a str,
}

impl LabelledLog {
    /// `None` unless most lines have labelled cells.
    pub fn of(text: &str, required: &[&String]) -> Option<Self> {
        let required: Vec<String> = required.iter().map(|name| plain_name(name)).collect();
        let lines: Vec<Vec<Cell>> = text.split('\n').map(|line| cells(line, &required)).collect();
        let labelled = lines.iter().filter(|cells| !cells.is_empty()).count();
        let names = usual_names(&lines, &required);
        let has_all = required.iter().all(|name| names.iter().any(|own| plain_name(own) == *name));
        let is_most = 2 * labelled > text.lines().filter(|line| !line.trim().is_empty()).count();
        if !(labelled > 1 && (is_most || (has_all && labelled > 2 * names.len()))) {
            return None;
        }

        let mut columns: HashMap<String, usize> =
            names.iter().map(|name| plain_name(name)).zip(0..).collect();
        // An exact spelling wins, since `t` and `T` may both be there.
        columns.extend(names.iter().map(|name| name.to_string()).zip(0..));
        let column_of = |name: &str| columns.get(name).or_else(|| columns.get(&plain_name(name))).copied();
        let mut rows = vec![Vec::<Option<&str>>::new(); lines.len()];
        let mut open = None::<usize>;
        for (line, cells) in lines.iter().enumerate() {
            let known = || cells.iter().filter_map(|cell| Some((column_of(cell.name)?, cell.value)));
            // A row may be spread over lines, and goes on until a name comes again.
            let is_new = |row: &Vec<Option<&str>>| {
                known().all(|(column, _)| row[column..].iter().all(Option::is_none))
            };
            if known().next().is_some() {
                let row = open.filter(|&row| is_new(&rows[row])).unwrap_or(line);
                rows[row].resize(names.len(), None);
                known().for_each(|(column, value)| rows[row][column] = Some(value));
                open = Some(row);
            }
        }
        let is_unended = !text.ends_with('\n');
        // Only the last line may look cut off, so the last row goes there.
        if let Some(row) = open.filter(|_| is_unended && lines.last().is_some_and(|cells| !cells.is_empty()))
        {
            rows.truncate(row + 1);
            while rows[row].pop_if(|value| value.is_none_or(str::is_empty)).is_some() {}
        }
        let line = |row: &Vec<Option<&str>>| {
            row.iter().map(|value| value.unwrap_or("")).collect::<Vec<_>>().join("\t")
        };
        let text = rows.iter().map(line).collect::<Vec<_>>().join("\n");
        Some(Self { names: names.into_iter().map(str::to_owned).collect(), text })
    }
}

/// The names of the samples, without those of a banner or a status line, in the order of the fullest line.
fn usual_names<'a>(lines: &[Vec<Cell<'a>>], required: &[String]) -> Vec<&'a str> {
    let mut counts = HashMap::<&str, usize>::new();
    lines.iter().flatten().for_each(|cell| *counts.entry(cell.name).or_default() += 1);
    let most = counts.values().copied().max().unwrap_or(0);
    let frequent: Vec<String> =
        counts.iter().filter(|(_, count)| 2 * **count > most).map(|(name, _)| plain_name(name)).collect();
    let is_wanted = |plain: &String| required.contains(plain) && !frequent.contains(plain);
    counts.retain(|name, count| 2 * *count > most || is_wanted(&plain_name(name)));
    let usual = |cells: &&Vec<Cell>| cells.iter().filter(|cell| counts.contains_key(cell.name)).count();
    let fullest = lines.iter().rev().max_by_key(usual);
    let all = fullest.into_iter().chain(lines).flatten().map(|cell| cell.name);
    all.filter(|name| counts.remove(name).is_some()).collect()
}

fn cells<'a>(line: &'a str, required: &[String]) -> Vec<Cell<'a>> {
    let mut cells = Vec::new();
    if line.trim_start().starts_with('#') {
        return cells;
    }
    let mut open = None;
    let mut value_start = 0;
    let mut previous_mark = 0;
    for (mark, _) in line.match_indices([':', '=']) {
        let from = std::mem::replace(&mut previous_mark, mark + 1);
        let Some((start, name)) = name_ending(&line[from..mark], required) else { continue };
        cells.extend(open.replace(name).map(|name| cell(name, &line[value_start..from + start])));
        value_start = mark + 1;
    }
    cells.extend(open.map(|name| cell(name, &line[value_start..])));
    cells
}

/// The name at the end of some text, and where it starts. It is one word, unless a longer name is asked for.
fn name_ending<'a>(text: &'a str, required: &[String]) -> Option<(usize, &'a str)> {
    const MAX_WORDS: usize = 6;
    let text = text.trim_end_matches(WRAPPING);
    let is_boundary = |character: char| SEPARATORS.contains(&character) || WRAPPING.contains(&character);
    let starts = text.rmatch_indices(is_boundary).map(|(place, _)| place + 1).chain([0]).take(MAX_WORDS);
    let endings: Vec<(usize, &str)> = starts.map(|start| (start, &text[start..])).collect();
    let is_word = |name: &str| name.starts_with(|first: char| first.is_alphabetic() || first == '_');
    let asked = endings.iter().rfind(|(_, name)| is_word(name) && required.contains(&plain_name(name)));
    // A unit in brackets belongs to the word before it.
    let plain = endings.iter().find(|(_, name)| !name.starts_with(['(', '[']));
    asked.or(plain.filter(|(_, name)| is_word(name))).copied()
}

/// A value ends at a separator, which a decimal comma is not, and its unit is dropped unless it is the time's.
fn cell<'a>(name: &'a str, text: &'a str) -> Cell<'a> {
    let text = text.trim_start().trim_start_matches(WRAPPING);
    let ends = |&(place, separator): &(usize, &str)| {
        separator != "," || !text[place + 1..].starts_with(|next: char| next.is_ascii_digit())
    };
    let whole = text[..text.match_indices(SEPARATORS).find(ends).map_or(text.len(), |(place, _)| place)]
        .trim_end_matches(WRAPPING);
    let value = match split_unit(whole) {
        _ if is_time_name(name) || Stamp::parse(whole).is_some() => whole,
        Some((number, _)) => number,
        None => whole.split(WRAPPING).next().unwrap_or(whole),
    };
    Cell { name, value }
}
