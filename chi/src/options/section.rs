//! One section of a configuration, and the evaluation of users' expressions.

use std::cell::Cell;
use std::error::Error as StdError;
use std::sync::{Arc, OnceLock};

use parking_lot::ReentrantMutex;

use super::{CacheBuilder, Options};
use crate::base::{Error, Result};

/// Evaluates the options written in a macro. Their expressions may use `?`.
pub(crate) type Evaluate<T> = fn() -> Result<T, Box<dyn StdError>>;

/// Where a section's options come from.
#[derive(Clone)]
pub(crate) enum Source {
    Given(Options),
    /// The `config!` at this file and line.
    Macro(&'static str, Evaluate<CacheBuilder>),
}

/// Each section is evaluated by itself, so one that fails spoils only the caches that use it.
pub(super) struct Section {
    title: String,
    source: Source,
    /// The options that cannot stand in it.
    barred: &'static [&'static str],
    options: OnceLock<Result<Options>>,
    /// Held and set during the evaluation, so that an expression which needs its own section
    /// fails and does not wait for itself.
    is_under_way: ReentrantMutex<Cell<bool>>,
}

impl Section {
    pub(super) fn new(title: String, source: Source, barred: &'static [&'static str]) -> Arc<Self> {
        Arc::new(Self {
            title,
            source,
            barred,
            options: OnceLock::new(),
            is_under_way: ReentrantMutex::default(),
        })
    }

    pub(super) fn options(&self) -> Result<Options> {
        let is_under_way = self.is_under_way.lock();
        if is_under_way.replace(true) {
            return Err(Error::config(format!(
                "an expression in {} opens a cache that needs it",
                self.title
            )));
        }
        let titled = |cause| Error::config(format!("in {}", self.title)).with_cause(cause);
        let options = self.options.get_or_init(|| self.evaluate().map_err(titled));
        is_under_way.set(false);
        options.clone()
    }

    fn evaluate(&self) -> Result<Options> {
        let options = match &self.source {
            Source::Given(options) => options.clone(),
            Source::Macro(location, evaluate) => while_evaluating(location, evaluate)?.options,
        };
        match self.barred.iter().find(|name| options.get(name).is_some()) {
            Some(name) => Err(Error::config(format!("`{name}` cannot be set here"))),
            None => options.checked(),
        }
    }

    /// The section that takes the place of two with one name. It always fails.
    pub(super) fn defined_again_by(&self, other: &Self) -> Arc<Self> {
        let both = Self::new(self.title.clone(), self.source.clone(), self.barred);
        both.options
            .get_or_init(|| Err(self.clash(other, &self.title)));
        both
    }

    /// The error for `what` both sections define.
    pub(super) fn clash(&self, other: &Self, what: &str) -> Error {
        Error::config(match (&self.source, &other.source) {
            (Source::Macro(here, _), Source::Macro(there, _)) => {
                format!("{what} is defined twice, at {here} and at {there}")
            }
            _ => format!("{what} is defined twice"),
        })
    }
}

thread_local! {
    static EVALUATING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside an option's expression. A cached function that is first called
/// from there runs uncached, because its own options may be the ones under way.
pub(crate) fn is_evaluating() -> bool {
    EVALUATING.get()
}

/// Runs the expressions written at `location`. One that panics is a failure like any other.
pub(crate) fn while_evaluating<T>(
    location: &str,
    evaluate: impl FnOnce() -> Result<T, Box<dyn StdError>>,
) -> Result<T> {
    let outer = EVALUATING.replace(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(evaluate));
    EVALUATING.set(outer);
    let cause = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(cause)) => cause.to_string(),
        Err(_) => "it panicked".to_owned(),
    };
    Err(Error::config(format!("an option's expression at {location} failed")).with_cause(cause))
}
