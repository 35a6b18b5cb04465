//! Runs chi beside its peers, and prints the tables of `docs/performance.md`.

mod build_time;
mod cases;
mod chart;
mod footprint;
mod functions;
mod growth;
mod hit_ratio;
mod large;
mod library;
mod machine;
mod programs;
mod race;
mod recursion;
mod report;
mod scratch;
mod source;
mod work;

use anyhow::{Context, Result, bail, ensure};

use chart::Bar;
use race::{Case, Standing};
use scratch::Scratch;

const USAGE: &str = "\
Usage: cargo run --release --manifest-path benches/Cargo.toml -- [OPTIONS] [FILTER]...

  FILTER     Run only the measurements whose names contain this text
  --list     Print the names, and run nothing
  --quick    Fewer and shorter rounds, and small caches only
  --large    Also grow a `file` cache to a million entries, which takes minutes
  --prepare  Build what the measurements run or depend on, and measure nothing
  --calls N  For profilers: have each entrant of a race make N calls, and print no times";

#[derive(Default)]
struct Options {
    filters: Vec<String>,
    is_listing: bool,
    is_quick: bool,
    is_large: bool,
    is_preparing: bool,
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
                "--large" => options.is_large = true,
                "--prepare" => options.is_preparing = true,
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

    /// Those of `all` that are selected, unless none is.
    fn pick<'a, T>(&self, all: &'a [T], name: fn(&T) -> &str) -> Option<Vec<&'a T>> {
        let picked: Vec<_> = all.iter().filter(|one| self.selects(name(one))).collect();
        (!picked.is_empty()).then_some(picked)
    }
}

fn names() -> impl Iterator<Item = &'static str> {
    (programs::PROGRAMS.iter().map(|program| program.name))
        .chain(cases::all().map(|case| case.name))
        .chain([large::NAME, footprint::NAME, hit_ratio::NAME])
        .chain(recursion::STACKS.iter().map(|stack| stack.name))
        .chain(functions::RESULTS.iter().map(|results| results.name))
        .chain([build_time::NAME, source::NAME])
        .chain(growth::STORES.iter().map(|store| store.name))
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.as_slice() {
        [flag] if flag == "--help" || flag == "-h" => println!("{USAGE}"),
        [flag, subject] if flag == footprint::CHILD_FLAG => footprint::measure_here(subject)?,
        [flag, title] if flag == large::CHILD_FLAG => large::measure_here(title)?,
        [flag, url] if flag == cases::tags::WRITER_FLAG => cases::tags::invalidate_on_demand(url)?,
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

    let programs = options.pick(&programs::PROGRAMS, |program| program.name);
    let stacks = options.pick(&recursion::STACKS, |stack| stack.name);
    let results = options.pick(&functions::RESULTS, |results| results.name);
    if options.is_preparing {
        programs.map(|_| programs::build()).transpose()?;
        (stacks.iter().flatten()).try_for_each(|stack| stack.build().map(drop))?;
        return (results.iter().flatten()).try_for_each(|results| results.build_dependencies());
    }

    println!("{}", machine::describe());
    let mut bars = Vec::new();
    if let Some(programs) = programs {
        let table;
        (table, bars) = programs::measure(&programs, options.is_quick)?;
        println!("{table}");
    }
    bars.extend(run_races(cases, options.is_quick)?);
    save_chart(&bars)?;
    if options.selects(large::NAME) {
        println!("{}", large::measure()?);
    }
    if options.selects(footprint::NAME) {
        println!("{}", footprint::measure()?);
    }
    if options.selects(hit_ratio::NAME) {
        println!("{}", hit_ratio::measure()?);
    }
    if let Some(stacks) = stacks {
        println!("{}", recursion::measure(&stacks)?);
    }
    if let Some(results) = results {
        println!("{}", functions::measure(&results)?);
    }
    if options.selects(build_time::NAME) {
        println!("{}", build_time::measure()?);
    }
    if options.selects(source::NAME) {
        println!("{}", source::measure()?);
    }
    // Last, because so many files keep the disk busy for a while.
    if let Some(stores) = options.pick(&growth::STORES, |store| store.name) {
        let table = growth::measure(&stores, options.is_quick, options.is_large)?;
        println!("{table}");
    }
    Ok(())
}

fn run_races(cases: impl Iterator<Item = &'static Case>, is_quick: bool) -> Result<Vec<Bar>> {
    let standings: Vec<Standing> = cases
        .map(|case| case.race(is_quick).context(case.name))
        .collect::<Result<_>>()?;
    report::races(&standings).for_each(|table| println!("{table}"));
    Ok(standings.iter().filter_map(Bar::of).collect())
}

fn save_chart(bars: &[Bar]) -> Result<()> {
    if let Some(chart) = chart::draw(bars) {
        let path = library::target_folder().join("performance.svg");
        std::fs::create_dir_all(library::target_folder())?;
        std::fs::write(&path, chart)?;
        eprintln!("drew {}", path.display());
    }
    Ok(())
}
