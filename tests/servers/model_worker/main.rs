//! A process of the model test in `cases/model`: `model-worker DRIVER ADDRESS WRAPPER BUILD`.
//!
//! It reads one order a line, a word and then numbers, and answers each with one line. A function's
//! body prints `running`, and then takes orders too, until one says what to return.

use std::io::stdin;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use function::Function;
use functions::{CLOCK, controls_of};

mod barriers;
#[path = "../cases/support/common.rs"]
#[allow(dead_code, reason = "this worker needs only a part")]
mod common;
mod drivers;
#[path = "../cases/model/function.rs"]
mod function;
mod functions;
mod setup;

/// The functions that this build has in the store.
static STORED: OnceLock<Vec<Function>> = OnceLock::new();

fn main() -> chi::Result<()> {
    let [driver, address, wrapper, build] =
        [1, 2, 3, 4].map(|at| std::env::args().nth(at).unwrap());
    let stored = setup::install(driver, &address, &wrapper, build == "new")?;
    // Each run starts with no entries, and with every L1 listening.
    for &function in &stored {
        (controls_of(function).clear)()?;
    }
    chi::cache("markers")?.set("first", ())?;
    chi::cache("markers")?.remove("first")?;
    barriers::await_canaries(STORED.get_or_init(|| stored))?;
    println!("ok");
    serve();
    Ok(())
}

fn body(node: usize) -> usize {
    if node == barriers::CANARY_NODE {
        return barriers::canary_body();
    }
    println!("running");
    serve()
}

/// Obeys orders up to a `return`, and gives its value.
fn serve() -> usize {
    loop {
        let mut line = String::new();
        stdin().read_line(&mut line).unwrap();
        let mut words = line.split_whitespace();
        // No word means that the test has gone.
        let order = words.next().unwrap_or_else(|| std::process::exit(0));
        let numbers = Vec::from_iter(words.map(|word| word.parse().unwrap()));
        match (order, &numbers[..]) {
            ("return", &[value]) => return value,
            ("call", &[function, node]) => println!("{}", call(Function::ALL[function], node)),
            _ => println!("{}", obey(order, &numbers).map_or("failed", |()| "ok")),
        }
    }
}

/// The value, after `l1` if an L1 has served it, or else after `value`.
fn call(function: Function, node: usize) -> String {
    let controls = controls_of(function);
    let l1_hits = || (controls.cache)().l1_cache().map(|l1| l1.stats().hits);
    let (before, value) = (l1_hits(), (controls.call)(node));
    format!(
        "{} {value}",
        if l1_hits() > before { "l1" } else { "value" }
    )
}

fn obey(order: &str, numbers: &[usize]) -> chi::Result<()> {
    let controls = |function: usize| controls_of(Function::ALL[function]);
    let stored = STORED.get().unwrap();
    match (order, numbers) {
        ("tag", &[tag]) => chi::tag(tag),
        ("invalidate-tags", tags) => chi::invalidate_tags(tags)?,
        ("invalidate-tag-in", &[function, tag]) => {
            (controls(function).cache)().invalidate_tag(tag)?
        }
        ("invalidate", &[function, node]) => (controls(function).invalidate)(node)?,
        ("clear", &[function]) => (controls(function).clear)()?,
        ("advance", &[minutes]) => CLOCK.advance(Duration::from_secs(60 * minutes as u64)),
        ("refuse", &[is_on]) => drivers::IS_REFUSING.store(is_on == 1, SeqCst),
        ("mark", &[process]) => barriers::mark(process)?,
        ("await-notices", []) => barriers::await_notices()?,
        ("owe-canaries", []) => barriers::owe_canaries(stored),
        ("await-canaries", []) => barriers::await_canaries(stored)?,
        ("set-probe", []) => barriers::set_probe()?,
        ("await-retry", []) => barriers::await_retry()?,
        _ => panic!("unknown order: {order} {numbers:?}"),
    }
    Ok(())
}
