//! What becomes of a fault: returned to the caller, or else reported.

use std::cell::Cell;
use std::sync::atomic::Ordering;

use log::Level;

use super::Cache;
use super::counters::Counter;
use crate::base::{Error, Result, callbacks, logging};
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
            _ => (options.fault_callback(name)).map_or(Self::Log, Self::Callback),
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
            Some(key) => error.at_key(&key.discreet()),
            None => error,
        }
    }

    pub(super) fn located<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| self.locate(error, None))
    }

    /// Counts a fault that goes back to the caller.
    pub(crate) fn fault(&self, side: Side, key: Option<&Key>, error: Error) -> Error {
        self.count(match side {
            Side::Get => Counter::GetErrors,
            Side::Set => Counter::SetErrors,
        });
        self.locate(error, key)
    }

    /// The same, for the result of a call that is about no one key.
    pub(super) fn counted<T>(&self, side: Side, result: Result<T>) -> Result<T> {
        result.map_err(|error| self.fault(side, None, error))
    }

    /// Counts a fault that no caller is returned, and applies the user's policy to it.
    pub(crate) fn report(&self, side: Side, key: Option<&Key>, error: Error) {
        self.handle(side, self.fault(side, key, error));
    }

    /// The same, for a result that the call can do without.
    pub(crate) fn tolerate<T>(&self, side: Side, key: &Key, result: Result<T>) -> Option<T> {
        (result.map_err(|error| self.report(side, Some(key), error))).ok()
    }

    /// Reports what went well but could go better. That is no reason to panic.
    pub(super) fn advise(&self, advice: Error) {
        let advice = self.fault(Side::Get, None, advice);
        match self.rules().on_get_error {
            Handler::Panic => self.apply_later(Handler::Log, advice),
            _ => self.handle(Side::Get, advice),
        }
    }

    /// Applies the user's policy to a fault that has been counted.
    pub(crate) fn handle(&self, side: Side, error: Error) {
        match side {
            Side::Get => self.apply_later(self.rules().on_get_error.clone(), error),
            Side::Set => self.apply_later(self.rules().on_set_error.clone(), error),
        }
    }

    /// Once no lock is held.
    fn apply_later(&self, handler: Handler, error: Error) {
        let (cache, kind) = (self.clone(), 1 << error.kind() as u32);
        callbacks::run(move || match handler {
            Handler::Ignore => {}
            Handler::Warn => logging::print(&error.to_string()),
            Handler::Panic if !std::thread::panicking() => panic!("{error}"),
            // A callback that uses the failing cache would otherwise be called without end.
            Handler::Callback(callback) if !IN_CALLBACK.replace(true) => {
                scopeguard::defer!(IN_CALLBACK.set(false));
                callback(&error);
            }
            _ if logging::has_logger() => {
                logging::log(Level::Error, logging::one_line(&error.to_string()))
            }
            _ if cache.tier().kinds_printed.fetch_or(kind, Ordering::Relaxed) & kind == 0 => {
                logging::print(&format!(
                    "{error} (later faults of this kind show only in a logger)"
                ));
            }
            _ => {}
        });
    }
}

thread_local! {
    static IN_CALLBACK: Cell<bool> = const { Cell::new(false) };
}
