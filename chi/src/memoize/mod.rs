//! Memoization: a function's identity, its key, what to store, and stale values.
//!
//! `#[cached]` expands to a static [`Site`] and a [`Call`]. A call that finds no value gets a
//! [`Running`] computation: a mark in its table on the direct way, or an `Attempt` on the stored
//! way. Only `output` knows the value's type.

mod arguments;
mod attempt;
mod background;
mod call;
mod compute;
mod configured;
mod controls;
mod function;
mod invalidation;
pub(crate) mod isolation;
pub(crate) mod namespaces;
mod output;
pub(crate) mod probe;
mod refresh;
mod request;
mod reservation;
mod running;
mod site;
mod tracking;
mod watch;

pub use arguments::{KeyCheck, OwnedArgument};
pub use background::{Refresh, set_spawner};
pub use call::{Argument, Begun, Call, out_of_line};
pub use controls::Tags;
pub use function::FunctionOptions;
pub use invalidation::{invalidate_tag, invalidate_tag_async};
pub use output::{Describe, Output};
pub use running::Running;
pub use site::{Declaration, Registration, Site};
pub use tracking::Edition;
