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
        let (scale, unit) = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")]
            .into_iter()
            .find(|(scale, _)| self.0 >= *scale)
            .unwrap_or((1.0, "ns"));
        let amount = self.0 / scale;
        let decimals = usize::from(amount < 100.0) + usize::from(amount < 10.0);
        write!(f, "{amount:.decimals$} {unit}")
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { low, median, high } = self;
        write!(f, "**{median:.2}** ({low:.2}–{high:.2})")
    }
}

/// The races that have a target, and then every other comparison.
pub fn races(standings: &[Standing]) -> impl Iterator<Item = Table> {
    let mut targets = Table::new(
        "Targets",
        &[
            "Case", "Peer", "chi", "The peer", "Ratio", "At most", "Verdict",
        ],
    );
    let mut others = Table::new(
        "Other comparisons",
        &["Case", "Peer", "chi", "The peer", "Ratio"],
    );
    for standing in standings {
        let Standing { case, chi, .. } = standing;
        let mut target = case.target;
        for peer in [&standing.peer].into_iter().chain(&standing.others) {
            let (ours, theirs, ratio) = (Nanos(chi.median()), Nanos(peer.median()), chi.over(peer));
            let cells: [&dyn fmt::Display; _] = [&case.title, &peer.name, &ours, &theirs, &ratio];
            match target.take() {
                Some(most) => {
                    let verdict = if ratio.median <= most {
                        "met"
                    } else {
                        "missed"
                    };
                    targets.add(&[&cells[..], &[&format!("{most:.2}"), &verdict]].concat());
                }
                None => others.add(&cells),
            }
        }
    }
    [targets, others]
        .into_iter()
        .filter(|table| !table.rows.is_empty())
}
