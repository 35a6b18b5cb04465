//! Waiting for what chi does in the background.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use chi::{Cache, Result, SetOptions};

use crate::function::{Function, MARKERS};
use crate::functions::controls_of;

/// A node and a tag that the model knows nothing of.
pub(crate) const CANARY_NODE: usize = usize::MAX;
const CANARY_TAG: &str = "canary";

static CANARY_RUNS: AtomicUsize = AtomicUsize::new(0);

/// The test gives up on a worker that stays here.
fn wait_until(mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    while !condition()? {
        thread::sleep(Duration::from_micros(200));
    }
    Ok(())
}

fn markers() -> Result<Cache> {
    Ok(chi::cache("markers")?.l1_cache().unwrap().clone())
}

/// Puts the markers into their L1, for the test to remove from the store.
pub(crate) fn mark(process: usize) -> Result<()> {
    markers()?.set_multi((0..MARKERS).map(|marker| ((process, marker), ())), "never")
}

/// Notices are applied in order, so once the markers are gone, all earlier ones have been.
pub(crate) fn await_notices() -> Result<()> {
    let markers = markers()?;
    wait_until(|| Ok(markers.get_keys()?.is_empty()))
}

pub(crate) fn canary_body() -> usize {
    chi::tag(CANARY_TAG);
    CANARY_RUNS.fetch_add(1, SeqCst)
}

/// While writes are refused: adds a last debt to each backlog.
pub(crate) fn owe_canaries(functions: &[Function]) {
    chi::invalidate_tag(CANARY_TAG).unwrap_err();
    for &function in functions {
        (controls_of(function).invalidate)(CANARY_NODE).unwrap_err();
    }
}

/// A canary is a miss while it is owed. So once the store serves each, every backlog is empty.
pub(crate) fn await_canaries(functions: &[Function]) -> Result<()> {
    functions.iter().try_for_each(|&function| {
        let controls = controls_of(function);
        wait_until(|| {
            if let Some(l1) = (controls.cache)().l1_cache() {
                l1.invalidate_tag(CANARY_TAG)?;
            }
            let runs = CANARY_RUNS.load(SeqCst);
            (controls.call)(CANARY_NODE);
            Ok(CANARY_RUNS.load(SeqCst) == runs)
        })
    })
}

/// Stores an entry that another process's retry of its canary will outdate.
pub(crate) fn set_probe() -> Result<()> {
    chi::cache("probes")?.set_with("probe", (), SetOptions::new().tag(CANARY_TAG))
}

pub(crate) fn await_retry() -> Result<()> {
    let probes = chi::cache("probes")?;
    wait_until(|| Ok(probes.get::<()>("probe")?.is_none()))
}
