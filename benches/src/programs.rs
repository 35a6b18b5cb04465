//! Whole programs, each run in a fresh process: the time from start to exit, and the peak memory.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::chart::Bar;
use crate::library::{Profile, for_both, output};
use crate::race::Spread;
use crate::report::{Bytes, Nanos, Ratio, Table};

pub struct Program {
    /// What follows the slash is the argument that `programs/shared` knows it by.
    pub name: &'static str,
    title: &'static str,
}

pub const PROGRAMS: [Program; 7] = [
    Program {
        name: "program/collatz",
        title: "Collatz lengths, `u64 -> u32`",
    },
    Program {
        name: "program/partitions",
        title: "partitions, `(i32, i32) -> i64`",
    },
    Program {
        name: "program/splits",
        title: "ways to split texts, `String -> u64`",
    },
    Program {
        name: "program/knapsack",
        title: "knapsack, `(u32, u32)` to a struct",
    },
    Program {
        name: "program/catalan",
        title: "Catalan numbers, in a small table",
    },
    Program {
        name: "program/distances",
        title: "edit distances, cleared for each pair",
    },
    Program {
        name: "program/two-threads",
        title: "Collatz lengths, 2 threads",
    },
];

/// chi's executable, and its peer's.
pub fn build() -> Result<[PathBuf; 2]> {
    for_both(|library| library.build_programs(Profile::Release))
}

/// The table, and a bar for each program's time.
pub fn measure(programs: &[&Program], is_quick: bool) -> Result<(Table, Vec<Bar>)> {
    let executables = build()?;
    let mut table = Table::new(
        "Whole programs",
        &["Program", "Measure", "chi", "`#[cached]`", "Ratio"],
    );
    let mut bars = Vec::new();
    for program in programs {
        eprintln!("measuring {}", program.name);
        let rounds = (0..if is_quick { 3 } else { 9 })
            .map(|round| program.round(&executables, round).context(program.name))
            .collect::<Result<Vec<_>>>()?;
        let title = program.title;
        let ([ours, theirs], ratio) = compare(&rounds, |run| run.nanos);
        table.add(&[&title, &"time", &Nanos(ours), &Nanos(theirs), &ratio]);
        let peer = "`#[cached]`";
        bars.push(Bar { title, peer, ratio });
        let ([ours, theirs], ratio) = compare(&rounds, |run| run.peak_bytes);
        table.add(&[&title, &"peak memory", &Bytes(ours), &Bytes(theirs), &ratio]);
    }
    // A mean of only some programs would not compare with another run's.
    if programs.len() == PROGRAMS.len() {
        let mean = geometric_mean(&bars);
        table.add(&[&"geometric mean of all", &"time", &"", &"", &mean]);
    }
    Ok((table, bars))
}

fn geometric_mean(bars: &[Bar]) -> Ratio {
    let product: f64 = bars.iter().map(|bar| bar.ratio.median).product();
    Ratio(product.powf(1.0 / bars.len() as f64))
}

/// Each library's median, and chi's figure over its peer's round by round.
fn compare(rounds: &[[Run; 2]], figure: fn(&Run) -> f64) -> ([f64; 2], Spread) {
    let spread = |of: &dyn Fn(&[Run; 2]) -> f64| Spread::of(rounds.iter().map(of).collect());
    let medians = [0, 1].map(|library| spread(&|runs| figure(&runs[library])).median);
    let ratio = spread(&|[ours, theirs]| figure(ours) / figure(theirs));
    (medians, ratio)
}

struct Run {
    answer: String,
    nanos: f64,
    peak_bytes: f64,
}

impl Program {
    /// chi's run and its peer's. Each goes first in turn.
    fn round(&self, executables: &[PathBuf; 2], round: usize) -> Result<[Run; 2]> {
        let first = round % 2;
        let mut runs = [
            self.run(&executables[first])?,
            self.run(&executables[1 - first])?,
        ];
        runs.rotate_left(first);
        let [ours, theirs] = runs.each_ref().map(|run| &run.answer);
        ensure!(ours == theirs, "chi answers {ours}, and its peer {theirs}");
        Ok(runs)
    }

    fn run(&self, executable: &Path) -> Result<Run> {
        let start = Instant::now();
        let printed = output(Command::new(executable).args(self.name.rsplit('/').next()))?;
        let nanos = start.elapsed().as_nanos() as f64;
        let words = printed.trim().trim_end_matches(" kB").split_once(' ');
        let (answer, kilobytes) = words.context("the program did not state its peak memory")?;
        Ok(Run {
            answer: answer.to_owned(),
            nanos,
            peak_bytes: kilobytes.parse::<f64>()? * 1024.0,
        })
    }
}
