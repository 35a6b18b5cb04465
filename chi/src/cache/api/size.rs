//! Calls about size.

use crate::base::{Error, Result};
use crate::cache::{Cache, Side};
use crate::driver::{Discardable, Driver, Usage};
use crate::options::{IntoCount, IntoSize, IntoValue, Value, to_limit};

/// # Size
///
/// An entry's size is that of its key, its header and its value.
impl Cache {
    /// The bytes held; on `raw_memory`, the entries. A store that is not size aware may have to
    /// look at every entry.
    pub fn get_size(&self) -> Result<u64> {
        self.tier().weigh_all();
        Ok(self.counted(Side::Get, self.tier().usage())?.bytes)
    }

    /// The entries held, expired or not.
    pub fn get_entry_count(&self) -> Result<u64> {
        Ok(self.counted(Side::Get, self.tier().usage())?.entries)
    }

    /// Discards entries, in the order of the `discard_policy`, until no more than `size` is held.
    pub fn discard_to_size(&self, size: impl IntoSize) -> Result<()> {
        let discard = |bytes| self.tier().discard_to(Usage::new(bytes, u64::MAX));
        let size = to_limit("max_size", size.into_value());
        self.counted(Side::Set, size.and_then(discard))
    }

    /// What the `chi` command needs to reduce several namespaces as one. `None` if the store cannot tell. Not public API.
    #[doc(hidden)]
    pub fn discardable(&self) -> Result<Option<Vec<Discardable>>> {
        let driver = self.counted(Side::Get, self.tier().store.driver())?;
        self.counted(Side::Get, driver.map_or(Ok(None), Driver::discardable))
    }

    /// The `max_size` option.
    pub fn max_size(&self) -> Option<u64> {
        Some(self.tier().sizing.limits().max.bytes).filter(|&max| max != u64::MAX)
    }

    /// The `max_entries` option.
    pub fn max_entries(&self) -> Option<u64> {
        Some(self.tier().sizing.limits().max.entries).filter(|&max| max != u64::MAX)
    }

    /// Changes `max_size`, and discards what no longer fits. `u64::MAX` lifts the limit.
    pub fn set_max_size(&self, size: impl IntoSize) -> Result<()> {
        self.set_limit("max_size", size.into_value(), |max| &mut max.bytes)
    }

    /// Changes `max_entries`, and discards what no longer fits. `u64::MAX` lifts the limit.
    pub fn set_max_entries(&self, entries: impl IntoCount) -> Result<()> {
        self.set_limit("max_entries", entries.into_value(), |max| &mut max.entries)
    }

    fn set_limit(&self, name: &str, value: Value, field: fn(&mut Usage) -> &mut u64) -> Result<()> {
        let check = |spec| self.tier().plan.driver.check(spec);
        let checked = chi_grammar::options::find(name).and_then(check);
        self.located(checked.map_err(Error::config))?;
        let limit = self.located(to_limit(name, value.clone()))?;
        self.set_option(name, value)?;
        let changed = self.tier().change_limits(|max| *field(max) = limit);
        self.counted(Side::Set, changed)
    }
}
