//! Gives a racing call every chance to overtake, with no timer: chi logs that a call has to wait.

use std::cell::Cell;
use std::sync::mpsc;
use std::thread::Scope;

thread_local! {
    /// Dropped when this thread's call first waits.
    static RUNNING: Cell<Option<mpsc::Sender<()>>> = const { Cell::new(None) };
}

struct Watcher;

impl log::Log for Watcher {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        if record.args().to_string().contains("waits for another") {
            RUNNING.take();
        }
    }

    fn flush(&self) {}
}

/// Starts `call` on a thread, and returns once it has ended or is waiting for a key.
pub fn run_until_it_waits<'scope>(
    scope: &'scope Scope<'scope, '_>,
    call: impl FnOnce() + Send + 'scope,
) {
    _ = log::set_logger(&Watcher);
    log::set_max_level(log::LevelFilter::Debug);
    let (running, stopped) = mpsc::channel();
    scope.spawn(move || {
        RUNNING.set(Some(running));
        call();
        RUNNING.take();
    });
    _ = stopped.recv();
}
