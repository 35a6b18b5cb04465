//! Memoization: a function's key, one computation per key, what to store, and stale values.
//!
//! `#[cached]` expands to a static [`Site`] and a [`Call`]. A hit in memory ends there. Anything
//! else becomes an `Attempt`, which finds a value or wins the right to compute one, and a [`Kit`],
//! which holds the little that depends on the value's type.

mod attempt;
mod call;
mod compute;
mod controls;
mod function;
pub(crate) mod isolation;
mod keyed;
mod kit;
pub(crate) mod namespaces;
pub(crate) mod probe;
mod refresh;
mod request;
mod site;
mod watch;

pub use call::{Argument, Call};
pub use function::FunctionOptions;
pub use kit::Kit;
pub use refresh::{Loan, Refresh, set_spawner};
pub use site::{Declaration, Registration, Site};
