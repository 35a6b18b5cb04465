//! Markdown tables.

use std::fmt;

use crate::race::{Spread, Standing};

pub struct Table {
    title: &'static str,
    columns: &'static [&'static str],
    rows: Vec<String>,
}

impl Table {
    pub fn new(title: &'static str, columns: &'static [&'static str]) -> Self {
        Self {
            title,
            columns,
            rows: Vec::new(),
        }
    }

    pub fn add(&mut self, cells: &[&dyn fmt::Display]) {
        assert_eq!(cells.len(), self.columns.len());
        let cells: Vec<_> = cells.iter().map(ToString::to_string).collect();
        self.rows.push(cells.join(" | "));
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "## {}\n\n| {} |", self.title, self.columns.join(" | "))?;
        writeln!(f, "|{}", "---|".repeat(self.columns.len()))?;
        self.rows
            .iter()
            .try_for_each(|row| writeln!(f, "| {row} |"))
    }
}

/// A time, which prints with three significant digits.
pub struct Nanos(pub f64);

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, 1000.0, ["ns", "µs", "ms", "s"])
    }
}

/// A size, which prints with three significant digits.
pub struct Bytes(pub f64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, 1024.0, ["B", "KB", "MB", "GB"])
    }
}

fn write_scaled(
    f: &mut fmt::Formatter<'_>,
    amount: f64,
    step: f64,
    units: [&str; 4],
) -> fmt::Result {
    let steps = (1..4).filter(|&steps| amount >= step.powi(steps)).count();
    let amount = amount / step.powi(steps as i32);
    let decimals = usize::from(amount < 100.0) + usize::from(amount < 10.0);
    write!(f, "{amount:.decimals$} {}", units[steps])
}

/// chi's figure over its peer's, where each was taken once.
pub struct Ratio(pub f64);

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "**{:.2}**", self.0)
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { low, median, high } = self;
        write!(f, "**{median:.2}** ({low:.2}–{high:.2})")
    }
}

/// The main races, and then every other comparison.
pub fn races(standings: &[Standing]) -> impl Iterator<Item = Table> {
    const COLUMNS: &[&str] = &["Case", "Peer", "chi", "The peer", "Ratio"];
    let mut tables = ["Single calls", "Other comparisons"].map(|title| Table::new(title, COLUMNS));
    for standing in standings {
        let Standing { case, chi, .. } = standing;
        let peers = [&standing.peer].into_iter().chain(&standing.others);
        for (place, peer) in peers.enumerate() {
            let (ours, theirs, ratio) = (Nanos(chi.median()), Nanos(peer.median()), chi.over(peer));
            let table = &mut tables[usize::from(!case.is_main || place > 0)];
            table.add(&[&case.title, &peer.name, &ours, &theirs, &ratio]);
        }
    }
    tables.into_iter().filter(|table| !table.rows.is_empty())
}
