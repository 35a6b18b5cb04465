//! `chi`: looks into and looks after the caches of programs that use chi.

mod args;
mod commands;
mod counts;
mod outcome;
mod printed;
mod progress;
mod report;
mod stores;

use std::process::ExitCode;

use clap::Parser;

use args::Args;
use outcome::Outcome;

fn main() -> ExitCode {
    let args = Args::parse();
    let outcome = Outcome::default();
    match commands::run(&args, &outcome) {
        Ok(report) => report.print(args.json, &outcome),
        Err(problem) => outcome.note(problem),
    }
    outcome.exit_code()
}
