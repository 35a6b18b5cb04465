//! What a hundred cached functions, each with a result struct of its own, cost to build.
//!
//! The program is generated under `target/`. Its dependencies are built beforehand, untimed.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::library::{Library, Profile, for_both, output, target_folder, workspace_folder};
use crate::report::{Bytes, Nanos, Ratio, Table};

const FUNCTIONS: usize = 100;

/// A sort of result struct.
pub struct Results {
    pub name: &'static str,
    title: &'static str,
    derives: &'static str,
}

pub const RESULTS: [Results; 2] = [
    Results {
        name: "functions/clone",
        title: "`Clone` alone",
        derives: "Clone",
    },
    Results {
        name: "functions/serde",
        title: "`Clone` and serde",
        derives: "Clone, serde::Serialize, serde::Deserialize",
    },
];

pub fn measure(sorts: &[&Results]) -> Result<Table> {
    let mut table = Table::new(
        "Building a program of 100 functions",
        &["Results", "Measure", "chi", "`#[cached]`", "Ratio"],
    );
    for results in sorts {
        eprintln!("measuring {}", results.name);
        let title = results.title;
        for (profile, name) in [(Profile::Debug, "debug"), (Profile::Release, "release")] {
            let [one, their_one] = for_both(|library| results.build(library, profile, 1))?;
            let [all, their_all] = for_both(|library| results.build(library, profile, FUNCTIONS))?;
            for (clock, ours, theirs) in [
                ("time", all.nanos, their_all.nanos),
                ("processor time", all.busy_nanos, their_all.busy_nanos),
            ] {
                let (measure, ratio) = (format!("{name} build, {clock}"), Ratio(ours / theirs));
                table.add(&[&title, &measure, &Nanos(ours), &Nanos(theirs), &ratio]);
            }
            if let Profile::Release = profile {
                let [ours, theirs] = [(all, one), (their_all, their_one)]
                    .map(|(all, one)| (all.bytes - one.bytes) / (FUNCTIONS - 1) as f64);
                let (measure, ratio) = ("bytes a function", Ratio(ours / theirs));
                table.add(&[&title, &measure, &Bytes(ours), &Bytes(theirs), &ratio]);
            }
        }
    }
    Ok(table)
}

struct Build {
    nanos: f64,
    /// Of all the compiler's threads together.
    busy_nanos: f64,
    /// The executable's size.
    bytes: f64,
}

impl Results {
    pub fn build_dependencies(&self) -> Result<()> {
        for profile in [Profile::Debug, Profile::Release] {
            for_both(|library| self.build(library, profile, 1))?;
        }
        Ok(())
    }

    fn build(&self, library: Library, profile: Profile, count: usize) -> Result<Build> {
        let package = format!("{}-functions", library.0);
        let folder = target_folder().join(&package);
        let manifest_path = folder.join("Cargo.toml");
        fs::create_dir_all(folder.join("src"))?;
        fs::write(&manifest_path, manifest(library, &package))?;
        let lock = workspace_folder().join("Cargo.lock");
        fs::copy(lock, folder.join("Cargo.lock"))?;
        fs::write(folder.join("src/main.rs"), self.source(library, count))?;

        let mut command = profile.build();
        command.args(["--offline", "--manifest-path"]);
        let (start, busy_before) = (Instant::now(), children_busy_nanos()?);
        output(command.arg(manifest_path))?;
        Ok(Build {
            nanos: start.elapsed().as_nanos() as f64,
            busy_nanos: children_busy_nanos()? - busy_before,
            bytes: fs::metadata(profile.executable(&package))?.len() as f64,
        })
    }

    /// The structs' fields have names of their own, so that the compiler cannot merge their code.
    fn source(&self, Library(library): Library, count: usize) -> String {
        let derives = self.derives;
        let function = |n| {
            format!(
                "#[derive({derives})]
pub struct Result{n} {{ pub id{n}: u64, pub name{n}: String, pub scores{n}: Vec<u32> }}

#[{library}::cached]
fn function{n}(id: u64) -> Result{n} {{
    Result{n} {{ id{n}: id + {n}, name{n}: id.to_string(), scores{n}: vec![{n}; 3] }}
}}

"
            )
        };
        let call = |n| format!("    std::hint::black_box(function{n}(id));\n");
        let functions: String = (0..count).map(function).collect();
        let calls: String = (0..count).map(call).collect();
        format!("{functions}fn main() {{\n    let id = std::process::id().into();\n{calls}}}\n")
    }
}

fn manifest(Library(library): Library, package: &str) -> String {
    // The copied lock picks the peer's version.
    let source = match library {
        "chi" => r#"{ path = "../../../chi" }"#,
        _ => r#""*""#,
    };
    format!(
        r#"[workspace]

[package]
name = "{package}"
edition = "2024"

[dependencies]
{library} = {source}
serde = {{ version = "1", features = ["derive"] }}

# Or a run would reuse the work of the last.
[profile.dev.package.{package}]
incremental = false

[profile.release.package.{package}]
strip = true
"#
    )
}

/// The processor time, in user and kernel mode, of the children that have ended.
fn children_busy_nanos() -> Result<f64> {
    const NANOS_A_TICK: f64 = 1e7;
    let stat = fs::read_to_string("/proc/self/stat").context("this needs Linux's /proc")?;
    let (_, after_name) = stat.rsplit_once(')').context("/proc/self/stat is odd")?;
    let ticks = after_name.split_whitespace().skip(13).take(2);
    Ok(ticks.map(str::parse::<f64>).sum::<Result<f64, _>>()? * NANOS_A_TICK)
}
