//! Finding the entry files that no longer say whose they are.

use super::envelope;
use super::layout::{Found, Layout};
use crate::base::{Error, ErrorKind, Result};

/// It takes no lock and writes nothing.
pub(super) fn find(layout: &Layout) -> Result<Vec<Error>> {
    let mut damage = Vec::new();
    layout.walk(&mut |found| {
        if let Found::Entry { id, path, .. } = found {
            match envelope::inspect(path, id) {
                Err(error) if error.kind() == ErrorKind::Damaged => damage.push(error),
                outcome => drop(outcome?),
            }
        }
        Ok(())
    })?;
    Ok(damage)
}
