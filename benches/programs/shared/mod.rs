//! Programs that are compiled once for each library, and differ only in whose attribute they use.

mod catalan;
mod collatz;
mod distances;
mod knapsack;
mod partitions;
mod recursion;
mod splits;

use std::process::ExitCode;

/// Runs the program that the arguments name. Prints its answer, and the process's peak memory.
pub fn main() -> ExitCode {
    let Some(answer) = run(&std::env::args().skip(1).collect::<Vec<_>>()) else {
        eprintln!(
            "expected `catalan`, `collatz`, `distances`, `knapsack`, `partitions`, `splits`, \
             `two-threads` or `recursion STACK_BYTES LEVELS`"
        );
        return ExitCode::FAILURE;
    };
    let status = std::fs::read_to_string("/proc/self/status").expect("this needs Linux's /proc");
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    println!("{answer} {}", peak.expect("Linux states the peak").trim());
    ExitCode::SUCCESS
}

fn run(arguments: &[String]) -> Option<u64> {
    match arguments {
        [name] if name == "catalan" => Some(catalan::run()),
        [name] if name == "collatz" => Some(collatz::run()),
        [name] if name == "distances" => Some(distances::run()),
        [name] if name == "knapsack" => Some(knapsack::run()),
        [name] if name == "partitions" => Some(partitions::run()),
        [name] if name == "splits" => Some(splits::run()),
        [name] if name == "two-threads" => Some(collatz::run_on_two_threads()),
        [name, stack, levels] if name == "recursion" => {
            Some(recursion::run(stack.parse().ok()?, levels.parse().ok()?))
        }
        _ => None,
    }
}
