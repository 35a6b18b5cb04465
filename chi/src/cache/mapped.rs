//! A plain hit on a mapped file.
//!
//! Such a store answers in less time than it takes to make a request of it, and it costs little to
//! ask twice. So a function looks here first, and leaves all but a plain hit to the stored way.

use super::counters::Counter;
use super::{Cache, Rules, Side};
use crate::base::ErrorKind;
use crate::base::packed::PackedRef;
use crate::entry::{Meta, stored};
use crate::value::Encoded;

impl Cache {
    /// Whether [`glance_mapped`](Self::glance_mapped) may be called.
    pub(crate) fn is_plainly_mapped(&self) -> bool {
        matches!(self.driver_name(), "mmap" | "shared_mem") && self.l1_cache().is_none()
    }

    /// Offers `take` an entry that is fresh for every reader, with no test to pass and no use to
    /// record. Returns whether it was taken, and counts only that.
    #[inline]
    pub(crate) fn glance_mapped(
        &self,
        key: PackedRef<'_>,
        take: impl FnOnce(&Meta, Encoded, &Rules) -> bool,
    ) -> bool {
        let (tier, rules) = (self.tier(), self.lend_rules());
        if !tier.key_rules.keep_keys_of(key.len()) {
            return false;
        }
        let Ok(Some(driver)) = tier.store.driver() else {
            return false;
        };
        let bytes = match driver.fetch(&key.to_small_bytes()) {
            Ok(Some(bytes)) => bytes,
            Ok(None) => return false,
            Err(error) => {
                // Damage has been mended by now, so the stored way would not hear of it.
                if error.kind() == ErrorKind::Damaged {
                    self.report(Side::Get, Some(&key.into()), error);
                }
                return false;
            }
        };
        let len = bytes.len() as u64;
        let is_taken = stored::unpack_proven(bytes).is_ok_and(|(meta, encoded)| {
            stored::Extras::before(&encoded).is_none()
                && rules.serves_plainly(&meta)
                && take(&meta, encoded, &rules)
        });
        if is_taken {
            tier.tally.add(Counter::BytesRead, len);
            tier.tally.add(Counter::Hits, 1);
        }
        is_taken
    }
}
