//! What the behaviour suite is told about a driver.

use std::any::Any;
use std::fmt;

use crate::options::CacheBuilder;

/// The store that one test of the [behaviour suite](super::behaviour_suite) runs on.
///
/// The suite expects everything of it, except what is declared here or in the driver's
/// [`Capabilities`](crate::driver::Capabilities). A declaration is tested too: what a driver is
/// said to lack, it must refuse.
#[must_use]
pub struct Subject {
    pub(super) builder: CacheBuilder,
    pub(super) is_shared: bool,
    pub(super) lists_namespaces: bool,
    pub(super) has_own_clock: bool,
    guards: Vec<Box<dyn Any>>,
}

impl Subject {
    /// The store that `builder` names. The suite adds a clock and namespaces of its own, so tests
    /// may share a server.
    pub fn new(builder: CacheBuilder) -> Self {
        Self {
            builder,
            is_shared: true,
            lists_namespaces: true,
            has_own_clock: false,
            guards: Vec::new(),
        }
    }

    /// Keeps `guard`, such as a temporary folder or a server, until the test is over.
    pub fn keeping(mut self, guard: impl Any) -> Self {
        self.guards.push(Box::new(guard));
        self
    }

    /// Declares that each cache built has entries of its own, as in `memory` without `global`.
    pub fn unshared(mut self) -> Self {
        self.is_shared = false;
        self
    }

    /// Declares that the driver cannot list namespaces.
    pub fn without_namespace_list(mut self) -> Self {
        self.lists_namespaces = false;
        self
    }

    /// Declares that the store drops expired entries by its own clock, which the suite cannot move.
    pub fn with_own_clock(mut self) -> Self {
        self.has_own_clock = true;
        self
    }
}

impl fmt::Debug for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subject")
            .field("builder", &self.builder)
            .finish_non_exhaustive()
    }
}
