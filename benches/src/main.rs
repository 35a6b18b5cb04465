//! Runs chi beside its peers, and prints the tables of `docs/performance.md`.

mod build_time;
mod cases;
mod chart;
mod footprint;
mod growth;
mod machine;
mod race;
mod report;
mod scratch;
mod work;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use race::{Case, Standing};
use scratch::Scratch;

const USAGE: &str = "\
Usage: cargo run --release --manifest-path benches/Cargo.toml -- [OPTIONS] [FILTER]...

  FILTER     Run only the measurements whose names contain this text
  --list     Print the names, and run nothing
  --quick    Fewer and shorter rounds, and small caches only
  --calls N  For profilers: have each entrant of a race make N calls, and print no times";

#[derive(Default)]
struct Options {
    filters: Vec<String>,
    is_listing: bool,
    is_quick: bool,
    calls: Option<u64>,
}

impl Options {
    fn parse(arguments: &[String]) -> Result<Self> {
        let mut options = Self::default();
        let mut arguments = arguments.iter();
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--list" => options.is_listing = true,
                "--quick" => options.is_quick = true,
                "--calls" => {
                    let calls = arguments.next().and_then(|calls| calls.parse().ok());
                    options.calls = Some(calls.context("`--calls` needs a number")?);
                }
                flag if flag.starts_with('-') => bail!("unknown option `{flag}`\n\n{USAGE}"),
                filter => options.filters.push(filter.to_owned()),
            }
        }
        for filter in &options.filters {
            let is_known = names().any(|name| name.contains(filter));
            ensure!(is_known, "no name contains `{filter}`; see `--list`");
        }
        Ok(options)
    }

    fn selects(&self, name: &str) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|filter| name.contains(filter))
    }
}

fn names() -> impl Iterator<Item = &'static str> {
    let races = cases::all().map(|case| case.name);
    let stores = growth::STORES.iter().map(|store| store.name);
    races
        .chain([footprint::NAME, build_time::NAME])
        .chain(stores)
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.as_slice() {
        [flag] if flag == "--help" || flag == "-h" => println!("{USAGE}"),
        [flag, subject] if flag == footprint::CHILD_FLAG => footprint::measure_here(subject)?,
        _ => run(&Options::parse(&arguments)?)?,
    }
    Ok(())
}

fn run(options: &Options) -> Result<()> {
    if options.is_listing {
        let selected = names().filter(|name| options.selects(name));
        selected.for_each(|name| println!("{name}"));
        return Ok(());
    }
    ensure!(
        !cfg!(debug_assertions),
        "a debug build says nothing about speed; add `--release`"
    );
    let _scratch = Scratch::create()?;
    let mut cases = cases::all().filter(|case| options.selects(case.name));
    if let Some(calls) = options.calls {
        return cases.try_for_each(|case| case.profile(calls));
    }

    println!("{}", machine::describe());
    run_races(cases, options.is_quick)?;
    if options.selects(footprint::NAME) {
        println!("{}", footprint::measure()?);
    }
    if options.selects(build_time::NAME) {
        println!("{}", build_time::measure(options.is_quick)?);
    }
    // Last, because a million files keep the disk busy for a while.
    let stores: Vec<_> = (growth::STORES.iter())
        .filter(|store| options.selects(store.name))
        .collect();
    if !stores.is_empty() {
        println!("{}", growth::measure(&stores, options.is_quick)?);
    }
    Ok(())
}

fn run_races(cases: impl Iterator<Item = &'static Case>, is_quick: bool) -> Result<()> {
    let standings: Vec<Standing> = cases
        .map(|case| case.race(is_quick).context(case.name))
        .collect::<Result<_>>()?;
    report::races(&standings).for_each(|table| println!("{table}"));
    if let Some(chart) = chart::draw(&standings) {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("target");
        let path = folder.join("performance.svg");
        std::fs::create_dir_all(folder)?;
        std::fs::write(&path, chart)?;
        eprintln!("drew {}", path.display());
    }
    Ok(())
}
