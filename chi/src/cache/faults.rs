//! What becomes of a fault: returned to the caller, or else reported.

use std::io::Write;
use std::sync::atomic::Ordering;

use super::counters::Counter;
use super::{Cache, callbacks};
use crate::base::Error;
use crate::key::Key;
use crate::options::{FaultCallback, Options};

/// Whether a fault came in reading or in writing.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    Get,
    Set,
}

/// The value of `on_get_error` or `on_set_error`.
#[derive(Clone)]
pub(super) enum Handler {
    Log,
    Ignore,
    Warn,
    Panic,
    Callback(FaultCallback),
}

impl Handler {
    pub(super) fn new(options: &Options, name: &str) -> Self {
        match options.text(name) {
            Some("ignore") => Self::Ignore,
            Some("warn") => Self::Warn,
            Some("panic" | "die") => Self::Panic,
            _ => options
                .fault_callback(name)
                .map_or(Self::Log, Self::Callback),
        }
    }

    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Ignore => "ignore",
            Self::Warn => "warn",
            Self::Panic => "panic",
            Self::Callback(_) => "callback",
        }
    }
}

impl Cache {
    /// Says where an error happened.
    pub(crate) fn locate(&self, error: Error, key: Option<&Key>) -> Error {
        let error = error.in_cache(&self.label(), self.namespace());
        match key {
            Some(key) => error.at_key(key),
            None => error,
        }
    }

    /// Counts a fault that goes back to the caller.
    pub(crate) fn fault(&self, side: Side, key: Option<&Key>, error: Error) -> Error {
        let counter = match side {
            Side::Get => Counter::GetErrors,
            Side::Set => Counter::SetErrors,
        };
        self.tier().tally.add(counter, 1);
        self.locate(error, key)
    }

    /// Counts a fault that no caller is returned, and applies the user's policy to it.
    pub(crate) fn report(&self, side: Side, key: Option<&Key>, error: Error) {
        self.handle(side, self.fault(side, key, error));
    }

    /// Applies the user's policy to a fault that has been counted.
    pub(crate) fn handle(&self, side: Side, error: Error) {
        let handler = match side {
            Side::Get => self.rules().on_get_error.clone(),
            Side::Set => self.rules().on_set_error.clone(),
        };
        let cache = self.clone();
        callbacks::run(move || match handler {
            Handler::Ignore => {}
            Handler::Log if log::max_level() != log::LevelFilter::Off => {
                log::error!(target: "chi", "{error}")
            }
            Handler::Log if cache.is_first_of_its_kind(&error) => {
                print(format_args!(
                    "{error} (later faults of this kind show only in a logger)"
                ));
            }
            Handler::Log => {}
            Handler::Warn => print(format_args!("{error}")),
            Handler::Panic => panic!("{error}"),
            Handler::Callback(callback) => callback(&error),
        });
    }

    fn is_first_of_its_kind(&self, error: &Error) -> bool {
        let bit = 1 << error.kind() as u32;
        self.tier().kinds_printed.fetch_or(bit, Ordering::Relaxed) & bit == 0
    }
}

/// Unlike `eprintln!`, this does not panic when stderr is closed. A cause may quote a server or
/// a damaged file, so its control characters are escaped.
fn print(message: std::fmt::Arguments<'_>) {
    let mut line = String::from("chi: ");
    for character in message.to_string().chars() {
        if character.is_control() {
            line.extend(character.escape_debug());
        } else {
            line.push(character);
        }
    }
    let _ = writeln!(std::io::stderr(), "{line}");
}
