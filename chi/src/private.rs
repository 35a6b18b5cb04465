//! What the macros' expansions and `chi-cli` name. None of it is public API.

pub use inventory::submit;

pub use crate::cache::TestBuild;
pub use crate::driver::ledger::NAMESPACE as LEDGER_NAMESPACE;
pub use crate::inputs::strays::{EnteredRelay, Relay, Relayed};
pub use crate::inputs::{Tags, Tracked, TrackedRegistration, Uses, secret_tag, tag_elements};
pub use crate::key::AnyArray;
pub use crate::memoize::{
    Argument, CachedFn, Call, Computation, Describe, KeyCheck, Output, OwnedArgument,
};
pub use crate::options::{Block, Item};
pub use crate::program::{
    CrateSource, Declaration, Edition, FunctionOptions, Registration, SourceRegistration,
};

pub mod probe {
    pub use crate::memoize::probe::*;
}

pub mod batch {
    pub use crate::memoize::batch::{Batch, Shape, again, now};
}

pub mod features {
    pub use crate::driver::features::*;
}

pub fn namespace(name: impl AsRef<str>) -> String {
    name.as_ref().to_owned()
}
