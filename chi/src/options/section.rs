//! One section of a configuration, and the evaluation of users' expressions.

use std::cell::Cell;
use std::error::Error as StdError;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{CacheBuilder, Options};
use crate::base::fork::PerProcess;
use crate::base::{Error, ErrorKind, Monotonic, Result, block_on};
use crate::flight::{Flight, Joined, Role, Run, Runner, Waited};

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
    options: Evaluated<Options>,
}

impl Section {
    pub(super) fn new(title: String, source: Source, barred: &'static [&'static str]) -> Arc<Self> {
        Arc::new(Self {
            title,
            source,
            barred,
            options: Evaluated::new(),
        })
    }

    pub(super) fn options(&self) -> Result<Options> {
        let titled = |cause| Error::config(format!("in {}", self.title)).with_cause(cause);
        self.options
            .get_or(|| self.evaluate().map_err(titled))
            .cloned()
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
            .outcome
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

/// What the user's expressions gave. They run once, with no lock held.
pub(crate) struct Evaluated<T> {
    outcome: OnceLock<Result<T>>,
    under_way: PerProcess<Arc<Flight<()>>>,
}

impl<T> Evaluated<T> {
    pub(crate) const fn new() -> Self {
        Self {
            outcome: OnceLock::new(),
            under_way: PerProcess::new(),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.outcome.get().is_some()
    }

    /// The error is of the kind `Unavailable` if another thread takes too long over it.
    pub(crate) fn get_or(&self, evaluate: impl FnOnce() -> Result<T>) -> Result<&T> {
        if !self.is_done() {
            let _turn = take_turn(self.under_way.get_or_init(|| Flight::new(None)))?;
            if !self.is_done() {
                let _ = self.outcome.set(evaluate());
            }
        }
        let outcome = self.outcome.get().expect("it was set by now");
        outcome.as_ref().map_err(Error::clone)
    }
}

fn take_turn(flight: &Arc<Flight<()>>) -> Result<Run<()>> {
    /// The other thread's expression may be waiting for a lock that this thread holds.
    const PATIENCE: Duration = Duration::from_secs(5);
    let (clock, runner) = (Monotonic::default(), Runner::thread());
    let deadline = clock.now().plus(PATIENCE);
    loop {
        let waiter = match flight.join((Role::Turn, runner), clock.now(), Duration::MAX) {
            Joined::Lead(turn, _) => return Ok(turn),
            Joined::Wait(waiter) => waiter,
        };
        match block_on(waiter.wait(runner, clock.sleep_until(deadline))) {
            Waited::Ended(_) => {}
            Waited::Deadlock => {
                return Err(Error::config(
                    "an option's expression opens a cache that needs it",
                ));
            }
            Waited::TimedOut => {
                let message = "another thread is still evaluating an option's expression";
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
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
