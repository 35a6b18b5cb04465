//! The two limits on a value, and the errors that state them.

use crate::base::{Error, ErrorKind};

/// How many containers, options, newtypes and variants may enclose a part of a value.
pub(super) const MAX_DEPTH: usize = 128;

pub(super) fn too_deep(max_depth: usize) -> Error {
    let message = format!("the value nests deeper than the limit of {max_depth} levels");
    Error::new(ErrorKind::Limit, message)
}

pub(super) fn too_large(max_size: u64) -> Error {
    let max_size = chi_grammar::size::format(max_size);
    let message = format!("the value is larger than max_value_size ({max_size})");
    Error::new(ErrorKind::Limit, message)
}

pub(super) fn check_size(len: usize, max_size: u64) -> Result<(), Error> {
    if len as u64 > max_size {
        return Err(too_large(max_size));
    }
    Ok(())
}
