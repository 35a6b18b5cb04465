//! Random programs over mixed stores, in which every answer must be the uncached one.
//!
//! A node's value is made from one cell of data and from lower nodes. Each change of a cell is
//! made known in the one way that the cell's readers rely on.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::task::Poll;
use std::time::Duration;

use chi::{Cache, ManualClock, cached};

use crate::rig::{Map, child, is_child, root};
use crate::tasks::poll_once;

const NODES: usize = 20;
const CELLS: usize = 8;

static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);
static MAP: LazyLock<Map> = LazyLock::new(Map::default);

chi::config! {
    driver "model_map" = |_| Ok(Box::new(MAP.clone())),
}

#[derive(Default)]
struct Program {
    /// Each node's cell and callees.
    nodes: Vec<(usize, Vec<usize>)>,
    cells: [u64; CELLS],
    /// A cell that the next body to read it changes straight afterwards.
    races: Option<usize>,
    runs: usize,
}

thread_local! {
    static PROGRAM: RefCell<Program> = RefCell::default();
}

fn file_of(cell: usize) -> Option<std::path::PathBuf> {
    (cell == 0).then(|| root().join("cell"))
}

fn change(cell: usize) {
    let value = PROGRAM.with_borrow_mut(|program| {
        program.cells[cell] += 1;
        program.cells[cell]
    });
    match file_of(cell) {
        Some(path) => std::fs::write(path, value.to_string()).unwrap(),
        None => chi::invalidate_tag(("cell", cell)).unwrap(),
    }
}

fn evaluate(node: usize, call: fn(usize) -> u64) -> u64 {
    let (cell, callees) = PROGRAM.with_borrow(|program| program.nodes[node].clone());
    file_of(cell).iter().for_each(chi::depend_on_content);
    let (own, is_raced) = PROGRAM.with_borrow_mut(|program| {
        program.runs += 1;
        (
            program.cells[cell],
            program.races.take_if(|raced| *raced == cell).is_some(),
        )
    });
    if is_raced {
        change(cell);
    }
    chi::tag(("cell", cell));
    callees
        .into_iter()
        .map(call)
        .fold(own, |so_far, it| so_far.wrapping_mul(1_000_003) ^ it)
}

fn uncached(node: usize) -> u64 {
    evaluate(node, uncached)
}

fn call(node: usize) -> u64 {
    match node % 6 {
        0 => in_memory(node),
        1 => evicted(node),
        2 => expiring(node),
        3 => layered(node),
        4 => match poll_once(&mut Box::pin(awaited(node))) {
            Poll::Ready(value) => value,
            Poll::Pending => panic!("a call in memory waits for nothing"),
        },
        _ => tracking(node),
    }
}

#[cached(controls)]
fn in_memory(node: usize) -> u64 {
    evaluate(node, call)
}

#[cached(max_entries = 2, num_uses = 3, controls)]
fn evicted(node: usize) -> u64 {
    evaluate(node, call)
}

#[cached(driver = "mmap", root_dir = root(), cache_size = "1 MB", expires_in = "5 s", clock = CLOCK.clone(), controls)]
fn expiring(node: usize) -> u64 {
    evaluate(node, call)
}

#[cached(driver = "model_map", l1_cache { driver = "memory", max_entries = 2 }, on_get_error = "ignore", controls)]
fn layered(node: usize) -> u64 {
    evaluate(node, call)
}

#[cached(controls)]
async fn awaited(node: usize) -> u64 {
    evaluate(node, call)
}

#[cached(driver = "file", root_dir = root(), track, clock = CLOCK.clone(), controls)]
fn tracking(node: usize) -> u64 {
    evaluate(node, call)
}

fn run(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut node = |at: usize| {
        (
            rng.usize(..CELLS),
            (0..rng.usize(..=at.min(2)))
                .map(|_| rng.usize(..at))
                .collect(),
        )
    };
    let nodes = (0..NODES).map(&mut node).collect();
    PROGRAM.with_borrow_mut(|program| program.nodes = nodes);
    let caches = [
        in_memory_cache(),
        evicted_cache(),
        expiring_cache(),
        layered_cache(),
        awaited_cache(),
        tracking_cache(),
    ];
    caches.iter().try_for_each(Cache::clear).unwrap();
    let (mut calls, mut hits) = (0, 0);
    for step in 0..150 {
        let node = rng.usize(..NODES);
        match rng.u32(..30) {
            0 | 1 => change(rng.usize(..CELLS)),
            2 => CLOCK.advance(Duration::from_secs(3)),
            3 => in_memory_invalidate(node).unwrap(),
            4 => {
                let mut entries = MAP.entries.lock().unwrap();
                entries.retain(|_, _| rng.u8(..3) > 0);
            }
            5 => {
                PROGRAM.with_borrow_mut(|program| {
                    program.races = Some(program.nodes[rng.usize(..=node)].0)
                });
                call(node);
                PROGRAM.with_borrow_mut(|program| program.races = None);
            }
            // Enough to move the ledger's lines to its pages.
            6 => (0..12).for_each(|_| caches[3].invalidate_tag(rng.u32(..)).unwrap()),
            _ => {
                let expected = uncached(node);
                PROGRAM.with_borrow_mut(|program| program.runs = 0);
                assert_eq!(
                    call(node),
                    expected,
                    "seed {seed}, step {step}, node {node}"
                );
                (calls, hits) = (
                    calls + 1,
                    hits + PROGRAM.with_borrow(|it| usize::from(it.runs == 0)),
                );
            }
        }
    }
    assert!(
        hits * 5 > calls,
        "seed {seed}: only {hits} of {calls} calls hit"
    );
}

/// In a process of its own, because it invalidates often.
#[test]
fn every_answer_is_the_uncached_one() {
    match is_child() {
        true => (0..8).for_each(run),
        false => drop(child(
            "model::every_answer_is_the_uncached_one",
            tempfile::tempdir().unwrap().path(),
            &[],
        )),
    }
}
