//! The records of a ledger that lie among a namespace's entries. They take none of the entries' room.
//!
//! A namespace has any only if it had a ledger in format 2, or if a custom driver keeps all namespaces
//! in one place.

use parking_lot::Mutex;

use super::{ReadAs, Tier};
use crate::base::Result;
use crate::cache::ledger::old;
use crate::cache::ledger::records::{TREE_KEY, absent_if_damaged, is_reserved};
use crate::driver::ledger::Stamp;
use crate::driver::{Driver, Location, Usage};

/// What they took when they were last measured, for how many more writes that will do, and the last
/// reading of the ledger then.
#[derive(Default)]
pub(super) struct Measured(Mutex<(Usage, u64, Option<Stamp>)>);

impl Measured {
    pub(super) fn forget(&self) {
        self.0.lock().1 = 0;
    }
}

impl Tier {
    /// The room that they take. After a [use](ReadAs::Use) they are the last to be discarded.
    pub(super) fn reserved_usage(&self, driver: &dyn Driver, read_as: ReadAs) -> Result<Usage> {
        let fetch = |key: &[u8]| absent_if_damaged(self.fetch_bytes(driver, key, read_as));
        let mut keys = Vec::new();
        if self.abilities.location == Location::Unknown
            && driver.capabilities().lists_keys
            && fetch(TREE_KEY)?.is_some()
        {
            keys.extend(driver.keys()?.into_iter().filter(|key| is_reserved(key)));
        } else if let Some(head) = fetch(old::HEAD_KEY)? {
            keys.extend(
                old::other_keys(head)
                    .into_iter()
                    .chain([old::HEAD_KEY.to_vec()]),
            );
        }
        keys.iter().try_fold(Usage::default(), |usage, key| {
            let add = |bytes: Vec<u8>| {
                Usage::new(
                    usage.bytes + (key.len() + bytes.len()) as u64,
                    usage.entries + 1,
                )
            };
            Ok(fetch(key)?.map_or(usage, add))
        })
    }

    /// The same for a write that evicts, in a store that holds this many `entries`. They are measured again
    /// if they may have grown, and else only often enough never to be the least recently used.
    pub(super) fn reserved_usage_for_write(
        &self,
        driver: &dyn Driver,
        entries: u64,
    ) -> Result<Usage> {
        let may_be_here =
            (self.ledger.as_ref()).filter(|_| self.abilities.location == Location::Unknown);
        let reading = may_be_here.and_then(|ledger| ledger.last_reading());
        match &mut *self.measured.0.lock() {
            (usage, left @ 1.., then) if *then == reading => {
                *left -= 1;
                return Ok(*usage);
            }
            _ => {}
        }
        let usage = self.reserved_usage(driver, ReadAs::Use)?;
        *self.measured.0.lock() = (usage, entries.saturating_sub(usage.entries) / 8, reading);
        Ok(usage)
    }
}
