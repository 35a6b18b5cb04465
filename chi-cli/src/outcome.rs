//! What went wrong, and the exit code that says so.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use chi::ErrorKind;

use crate::progress;
use crate::report::printable;

/// The exit codes. The highest that applies is used.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    /// What was asked for is not there, or was kept.
    Unmet = 1,
    Usage = 2,
    Damaged = 3,
    Failed = 4,
}

pub(crate) struct Problem {
    status: Status,
    message: String,
}

pub(crate) type Result<T> = std::result::Result<T, Problem>;

impl Status {
    pub(crate) fn because(self, message: impl Display) -> Problem {
        Problem {
            status: self,
            message: message.to_string(),
        }
    }
}

impl From<chi::Error> for Problem {
    fn from(error: chi::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Config => Status::Usage,
            ErrorKind::Damaged => Status::Damaged,
            _ => Status::Failed,
        };
        status.because(error)
    }
}

/// How the run has gone so far. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Outcome(Arc<AtomicU8>);

impl Outcome {
    /// Tells the user of a problem. The command goes on with whatever else it can do.
    pub(crate) fn note(&self, problem: impl Into<Problem>) {
        let Problem { status, message } = problem.into();
        self.raise(status);
        warn(message);
    }

    /// The value, or else `None` and a note.
    pub(crate) fn ok<T>(&self, result: std::result::Result<T, impl Into<Problem>>) -> Option<T> {
        result.map_err(|problem| self.note(problem)).ok()
    }

    /// For a problem that the report itself tells of.
    pub(crate) fn raise(&self, status: Status) {
        self.0.fetch_max(status as u8, Ordering::Relaxed);
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        self.0.load(Ordering::Relaxed).into()
    }
}

/// Unlike `eprintln!`, this does not panic when stderr is closed.
pub(crate) fn warn(message: impl Display) {
    progress::erase();
    let line = printable(&message.to_string());
    _ = writeln!(std::io::stderr(), "chi: {line}");
}
