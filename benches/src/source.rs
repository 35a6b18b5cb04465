//! What `track_source!` adds to a rebuild and to a hit.
//!
//! The programs are generated under `target/`. Each is built with the macro and without it, in turn.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;

use crate::library::{Profile, output, target_folder, workspace_folder};
use crate::report::{Nanos, Ratio, Table};

pub const NAME: &str = "source";

const ROUNDS: usize = 7;
/// What [`module`] writes.
const LINES_A_MODULE: usize = 500;

/// Prints the nanoseconds of a hit in the binary, and of one in its library, which never has the macro.
const HITS: &str = r#"
#[chi::cached(track)]
fn stage(key: u64) -> u64 { library::helper(key) }

fn time(call: fn(u64) -> u64) -> f64 {
    const CALLS: u64 = 3_000_000;
    (0..1024).for_each(|key| _ = call(key));
    let start = std::time::Instant::now();
    (0..CALLS).for_each(|key| _ = std::hint::black_box(call(std::hint::black_box(key % 1024))));
    start.elapsed().as_nanos() as f64 / CALLS as f64
}

fn main() { println!("{} {}", time(stage), time(library::stage)) }
"#;

const LIBRARY: &str = "
pub fn helper(key: u64) -> u64 { key * 3 }

#[chi::cached(track)]
pub fn stage(key: u64) -> u64 { helper(key) }
";

pub fn measure() -> Result<Table> {
    eprintln!("measuring {NAME}");
    let mut table = Table::new(
        "`track_source!`",
        &["Case", "With", "Without", "Difference", "Ratio"],
    );
    let mut add = |case: &str, [with, without]: [f64; 2]| {
        let sign = if with < without { "-" } else { "+" };
        let difference = format!("{sign}{}", Nanos((with - without).abs()));
        table.add(&[
            &case,
            &Nanos(with),
            &Nanos(without),
            &difference,
            &Ratio(with / without),
        ]);
    };
    for (case, lines) in [("12,500", 12_500), ("50,000", 50_000)] {
        add(
            &format!("rebuilding {case} lines after one edit, debug"),
            rebuilds(lines)?,
        );
    }
    let programs = both("hits", HITS)?;
    for program in &programs {
        fs::write(program.folder.join("src/lib.rs"), LIBRARY)?;
        program.build(Profile::Release)?;
    }
    for (column, case) in [
        "hit under `track`",
        "hit under `track`, in a library that lacks its binary's macro",
    ]
    .into_iter()
    .enumerate()
    {
        add(
            case,
            medians(&programs, |program, _| {
                let printed = output(&mut Command::new(
                    Profile::Release.executable(&program.name),
                ))?;
                Ok(printed
                    .split_whitespace()
                    .nth(column)
                    .unwrap_or_default()
                    .parse()?)
            })?,
        );
    }
    Ok(table)
}

fn rebuilds(lines: usize) -> Result<[f64; 2]> {
    let count = lines / LINES_A_MODULE;
    let modules = String::from_iter((0..count).map(|n| format!("pub mod m{n};\n")));
    let main = format!(
        "#[chi::cached(track)]\nfn stage(id: u64) -> u64 {{ m{}::step0(id) }}\nfn main() {{ println!(\"{{}}\", stage(1)) }}\n",
        count - 1
    );
    let programs = both(&lines.to_string(), &(modules + &main))?;
    let write = |program: &Program, n, edit| {
        fs::write(program.folder.join(format!("src/m{n}.rs")), module(n, edit))
    };
    for program in &programs {
        (0..count).try_for_each(|n| write(program, n, 0))?;
        program.build(Profile::Debug)?;
    }
    medians(&programs, |program, round| {
        write(program, count / 2, round + 1)?;
        let start = Instant::now();
        program.build(Profile::Debug)?;
        Ok(start.elapsed().as_nanos() as f64)
    })
}

/// Twenty types, each with methods, an impl of a trait and a function that calls the module before.
fn module(n: usize, edit: usize) -> String {
    let part = |part: usize| {
        let (edit, before) = (if part == 0 { edit } else { 0 }, n.saturating_sub(1));
        let next = if n == 0 {
            "id".into()
        } else {
            format!("crate::m{before}::step{}(id)", (part + 1) % 20)
        };
        format!(
            r#"use std::collections::BTreeMap as Map{part};
/// A row of the table, with what has been counted in it.
#[derive(Clone, Debug, Default)]
pub struct Row{part} {{
    pub id: u64,
    pub counts: Map{part}<String, u64>,
}}
impl Row{part} {{
    pub fn new(id: u64) -> Self {{
        let counts = Map{part}::from([(id.to_string(), id + {edit})]);
        Self {{ id, counts }}
    }}
    pub fn total(&self) -> u64 {{
        self.counts.values().map(|count| count.wrapping_mul(self.id)).sum()
    }}
}}
impl std::fmt::Display for Row{part} {{
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {{
        write!(f, "{{}}: {{}}", self.id, self.total())
    }}
}}
pub fn step{part}(id: u64) -> u64 {{
    let row = Row{part}::new({next});
    row.total() % 1000 + row.to_string().len() as u64
}}
"#
        )
    };
    (0..20).map(part).collect()
}

struct Program {
    name: String,
    folder: PathBuf,
}

/// With the macro, and without it.
fn both(name: &str, main: &str) -> Result<[Program; 2]> {
    Ok([
        Program::new(
            format!("source-{name}-with"),
            &format!("chi::track_source!();\n{main}"),
        )?,
        Program::new(format!("source-{name}-without"), main)?,
    ])
}

fn medians(
    programs: &[Program; 2],
    mut measure: impl FnMut(&Program, usize) -> Result<f64>,
) -> Result<[f64; 2]> {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        for (program, times) in programs.iter().zip(&mut times) {
            times.push(measure(program, round)?);
        }
    }
    Ok(times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    }))
}

impl Program {
    fn new(name: String, main: &str) -> Result<Self> {
        let folder = target_folder().join(&name);
        let write = |path: &str, text: &str| fs::write(folder.join(path), text);
        fs::create_dir_all(folder.join("src"))?;
        write(
            "Cargo.toml",
            &format!(
                "[workspace]\n[package]\nname = \"{name}\"\nedition = \"2024\"\n[lib]\nname = \"library\"\n\
                 [dependencies]\nchi = {{ path = \"../../../chi\" }}\n"
            ),
        )?;
        write("src/lib.rs", "")?;
        write("src/main.rs", main)?;
        fs::copy(
            workspace_folder().join("Cargo.lock"),
            folder.join("Cargo.lock"),
        )?;
        Ok(Self { name, folder })
    }

    fn build(&self, profile: Profile) -> Result<()> {
        let mut command = profile.build();
        command.args(["--offline", "--manifest-path"]);
        output(command.arg(self.folder.join("Cargo.toml"))).map(drop)
    }
}
