//! A command's answer, for people and for programs. Nothing in either form can control a terminal.

use std::fmt::Write as _;
use std::io::{self, BufWriter, Write};

use serde_json::Value;

use crate::outcome::{Outcome, Status};

/// It is printed when the work is done, so a reader who hangs up cannot cut the work short.
pub(crate) struct Report {
    pub(crate) lines: Vec<String>,
    pub(crate) json: Value,
}

impl Report {
    pub(crate) fn print(&self, as_json: bool, outcome: &Outcome) {
        let mut out = BufWriter::new(io::stdout().lock());
        let written = if as_json {
            writeln!(out, "{}", printable_json(&self.json.to_string()))
        } else {
            (self.lines.iter()).try_for_each(|line| writeln!(out, "{}", printable(line)))
        };
        match written.and_then(|()| out.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                outcome.note(Status::Failed.because(format!("cannot write the output: {error}")));
            }
            _ => {}
        }
    }
}

/// Ends the heading of a column that is left out if its cells are all empty.
const RARE: char = '?';

/// Rows that are columns for people, and an array of objects for programs.
pub(crate) struct Table<const N: usize> {
    rows: Vec<[String; N]>,
    objects: Vec<Value>,
}

impl<const N: usize> Table<N> {
    pub(crate) fn new(headings: [&str; N]) -> Self {
        Self {
            rows: vec![headings.map(str::to_owned)],
            objects: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, cells: [String; N], object: Value) {
        self.rows.push(cells.map(|cell| printable(&cell)));
        self.objects.push(object);
    }

    pub(crate) fn into_report(mut self) -> Report {
        let is_used = |column: usize| {
            let mut cells = self.rows[1..].iter().map(|row| &row[column]);
            !self.rows[0][column].ends_with(RARE) || cells.any(|cell| !cell.is_empty())
        };
        let columns = Vec::from_iter((0..N - 1).filter(|&column| is_used(column)));
        self.rows[0]
            .iter_mut()
            .for_each(|heading| heading.retain(|it| it != RARE));
        let width_of = |cell: &String| cell.chars().count();
        let widths: [usize; N] = std::array::from_fn(|column| {
            let cells = self.rows.iter().map(|row| width_of(&row[column]));
            cells.max().unwrap_or(0)
        });
        let line = |row: &[String; N]| {
            let mut line = String::new();
            for (cell, width) in columns.iter().map(|&it| (&row[it], widths[it])) {
                line.push_str(cell);
                line.extend(std::iter::repeat_n(' ', width - width_of(cell) + 2));
            }
            line + &row[N - 1]
        };
        Report {
            lines: self.rows.iter().map(line).collect(),
            json: self.objects.into(),
        }
    }
}

/// For a rare column.
pub(crate) fn seconds_unless_zero(seconds: f64) -> String {
    match seconds > 0.0 {
        true => format!("{seconds:.3}s"),
        false => String::new(),
    }
}

pub(crate) fn printable(text: &str) -> String {
    escape(text, |letter, out| out.extend(letter.escape_default()))
}

/// One line of JSON. Within strings, it escapes the controls that JSON itself allows.
pub(crate) fn printable_json(line: &str) -> String {
    escape(line, |letter, out| {
        _ = write!(out, "\\u{:04x}", u32::from(letter));
    })
}

fn escape(text: &str, spell: impl Fn(char, &mut String)) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        let moves_text = matches!(
            letter,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        );
        if letter.is_control() || moves_text {
            spell(letter, &mut out);
        } else {
            out.push(letter);
        }
    }
    out
}
