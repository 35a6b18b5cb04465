//! Four worker processes share one function's results through a memory-mapped file.
//!
//! Each asks for the same five numbers, and each number is computed by one of them alone.

use std::error::Error;
use std::process::{self, Command, Stdio};
use std::time::Duration;

use chi::cached;

const WORKERS: usize = 4;
const LIMITS: [u32; 5] = [1_000, 2_000, 5_000, 10_000, 20_000];

#[cached(driver = "mmap", cache_size = "1 MB")]
fn primes_below(limit: u32) -> usize {
    println!("process {} computes primes_below({limit})", process::id());
    std::thread::sleep(Duration::from_millis(50));
    let is_prime = |n: &u32| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    (2..limit).filter(is_prime).count()
}

fn work(first: usize) {
    let mut counts = [0; LIMITS.len()];
    for at in (0..LIMITS.len()).map(|step| (first + step) % LIMITS.len()) {
        counts[at] = primes_below(LIMITS[at]);
    }
    println!("process {} has {counts:?}", process::id());
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(number) = std::env::args().nth(1) {
        work(number.parse()?);
        return Ok(());
    }

    // The file would outlive the workers, so it goes in a folder that is removed at the end.
    let root = tempfile::tempdir()?;
    let start = |number: usize| {
        Command::new(std::env::current_exe()?)
            .arg(number.to_string())
            .env("CHI_CACHE_DIR", root.path())
            .stdout(Stdio::piped())
            .spawn()
    };
    let workers: Vec<_> = (0..WORKERS).map(start).collect::<Result<_, _>>()?;

    let mut computations = 0;
    for worker in workers {
        let output = worker.wait_with_output()?;
        if !output.status.success() {
            return Err(format!("a worker ended with {}", output.status).into());
        }
        let said = String::from_utf8(output.stdout)?;
        computations += said.matches("computes").count();
        print!("{said}");
    }
    println!(
        "{} calls, {computations} computations",
        WORKERS * LIMITS.len()
    );
    Ok(())
}
