//! Why a value cannot be a key.

use std::fmt;

use super::MAX_DEPTH;
use crate::base::{Error, ErrorKind};

/// An [`Error`] in the form that serde asks for.
#[derive(Debug)]
pub(super) struct Refusal(pub(super) Error);

impl Refusal {
    #[cold]
    pub(super) fn too_deep() -> Self {
        let message = format!("the key nests deeper than {MAX_DEPTH} levels");
        Self(Error::new(ErrorKind::Limit, message))
    }
}

impl serde::ser::Error for Refusal {
    #[cold]
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self(Error::new(ErrorKind::Key, "the key cannot be encoded").with_cause(cause.to_string()))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Refusal {}
