//! Finding damage that no key leads to.

use crate::base::{Error, Result};
use crate::cache::{Cache, Side};

/// # Damage
impl Cache {
    /// One error for each entry so broken that [`get_keys`](Self::get_keys) leaves it out. Damage
    /// to a listed entry shows when [`get_object`](Self::get_object) reads it.
    pub fn get_unlisted_damage(&self) -> Result<Vec<Error>> {
        let found = (self.tier().store.driver())
            .and_then(|driver| driver.map_or(Ok(Vec::new()), |driver| driver.unlisted_damage()))
            .map_err(|error| self.fault(Side::Get, None, error))?;
        let locate = |error| self.locate(error, None);
        Ok(found.into_iter().map(locate).collect())
    }
}
