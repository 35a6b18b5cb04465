//! The one way to the program's logger, which may itself call cached functions.

use std::cell::Cell;
use std::io::Write;

use log::{Level, LevelFilter};

use super::callbacks;

thread_local! {
    static IS_IN_LOGGER: Cell<bool> = const { Cell::new(false) };
}

/// Runs `call`, which goes to a logger, unless this thread has come from there.
pub(crate) fn unless_nested<R>(call: impl FnOnce() -> R) -> Option<R> {
    if IS_IN_LOGGER.replace(true) {
        return None;
    }
    scopeguard::defer!(IS_IN_LOGGER.set(false));
    Some(call())
}

/// Whether a line that is logged now reaches a logger.
pub(crate) fn has_logger() -> bool {
    log::max_level() != LevelFilter::Off && !IS_IN_LOGGER.get()
}

/// Logs the line once no lock is held.
pub(crate) fn log(level: Level, line: String) {
    callbacks::run(move || _ = unless_nested(|| log::log!(target: "chi", level, "{line}")));
}

/// For what the user must hear of: at `warn`, or on stderr if there is no logger.
pub(crate) fn warn(line: &str) {
    match has_logger() {
        true => log(Level::Warn, one_line(line)),
        false => print(line),
    }
}

/// Unlike `eprintln!`, this does not panic when stderr is closed.
pub(crate) fn print(line: &str) {
    let _ = writeln!(std::io::stderr(), "chi: {}", one_line(line));
}

/// A cause may quote a server or a damaged file, so its control characters are escaped.
pub(crate) fn one_line(text: &str) -> String {
    let escape = |character: char| match character.is_control() {
        true => character.escape_debug().to_string(),
        false => character.to_string(),
    };
    text.chars().map(escape).collect()
}
