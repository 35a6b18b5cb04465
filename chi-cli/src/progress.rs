//! A line on stderr that shows how long work is going. Only a terminal gets it.

use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::report::printable;

/// Work that is shorter than this shows nothing.
const INTERVAL: Duration = Duration::from_millis(250);
/// A line that wraps cannot be drawn over.
const MAX_TITLE_CHARS: usize = 40;

static IS_SHOWN: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub(crate) struct Progress {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    pub(crate) fn expect(&self, total: usize) {
        self.total.store(total as u64, Relaxed);
    }

    pub(crate) fn step(&self) {
        self.done.fetch_add(1, Relaxed);
    }

    fn describe(&self) -> String {
        match (self.done.load(Relaxed), self.total.load(Relaxed)) {
            (0, 0) => String::new(),
            (done, 0) => format!("{done}, "),
            (done, total) => format!("{done}/{total}, "),
        }
    }
}

/// Runs `work`. Another thread draws the line, so that it moves even during one long call.
pub(crate) fn during<T>(title: &str, work: impl FnOnce(&Progress) -> T) -> T {
    let progress = &Progress::default();
    if !stderr().is_terminal() {
        return work(progress);
    }
    let title: String = printable(title).chars().take(MAX_TITLE_CHARS).collect();
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        let start = Instant::now();
        scope.spawn(move || {
            while ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let (count, seconds) = (progress.describe(), start.elapsed().as_secs());
                IS_SHOWN.store(true, Relaxed);
                _ = write!(stderr(), "\r{title}: {count}{seconds}s\x1b[K");
            }
            erase();
        });
        work(progress)
    })
}

/// Makes way for other output.
pub(crate) fn erase() {
    if IS_SHOWN.swap(false, Relaxed) {
        _ = write!(stderr(), "\r\x1b[K");
    }
}
