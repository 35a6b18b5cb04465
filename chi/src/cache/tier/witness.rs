//! How a computation that holds no lease learns that its key has been removed.
//!
//! Before its body it notes what the store has under the key, and it stores its value only over that.
//! Where the store has nothing it first puts a *placeholder*, which every reader takes for no entry.

use std::time::Duration;

use twox_hash::XxHash3_64;

use super::Tier;
use crate::base::Result;
use crate::cache::Rules;
use crate::cache::ledger::records::pack_bytes;
use crate::driver::{Change, Driver, Hints, LeaseToken, Stored};
use crate::entry::{Meta, stored};
use crate::key::Key;

/// A placeholder has this fingerprint, and no uses left.
const PLACEHOLDER: u64 = u64::from_le_bytes(*b"reserved");
/// How long one is kept whose process has died.
const LIFETIME: Duration = Duration::from_secs(86_400);

/// What has to hold for a write to happen.
#[derive(Clone, Copy)]
pub(in crate::cache) enum Permit {
    Nothing,
    Lease(LeaseToken),
    Witness(Witness),
}

/// The entry that a key had.
#[derive(Clone, Copy)]
pub(crate) struct Witness {
    digest: u64,
    /// It is a placeholder that has been put for this computation.
    pub(crate) is_own: bool,
}

pub(super) fn is_placeholder(meta: &Meta) -> bool {
    meta.fingerprint == PLACEHOLDER && meta.uses_left == Some(0)
}

/// It leaves out what a hit or a busy lock may change.
fn digest_of(entry: &[u8]) -> Option<u64> {
    let (meta, value) = stored::unpack(entry.to_vec()).ok()?;
    Some(XxHash3_64::oneshot_with_seed(
        meta.created_at.0 ^ meta.fingerprint,
        value.payload(),
    ))
}

impl Witness {
    /// Makes the `change` if the entry under `name` is still this one.
    pub(super) fn change(
        self,
        driver: &dyn Driver,
        name: &[u8],
        change: impl Fn() -> Change,
    ) -> Result<Stored> {
        let mut is_there = false;
        let stored = driver.update(name, &mut |found| {
            is_there = found.and_then(digest_of) == Some(self.digest);
            if is_there { change() } else { Change::Keep }
        })?;
        Ok(if is_there { stored } else { Stored::Revoked })
    }
}

impl Tier {
    /// `None` in memory.
    pub(crate) fn witness(&self, key: &Key, rules: &Rules) -> Result<Option<Witness>> {
        let Some(driver) = self.store.driver()? else {
            return Ok(None);
        };
        let now = rules.clock.now();
        let end = now.plus(LIFETIME);
        let meta = Meta {
            expires_at: end,
            uses_left: Some(0),
            fingerprint: PLACEHOLDER,
            ..Meta::new(now)
        };
        let placeholder = pack_bytes(&meta, LeaseToken::random().get().to_le_bytes().to_vec());
        let hints = Hints {
            now,
            expires_at: end,
            discard_at: end,
            ..Hints::default()
        };
        let mut found = None;
        driver.update(&key.to_bytes(), &mut |entry| {
            // A sweep could take away an entry that is due, which would look like a removal.
            let is_kept =
                |it: &&[u8]| stored::read_meta(it).is_ok_and(|it| now < rules.discard_at(&it));
            found = entry.filter(is_kept).and_then(digest_of);
            found.map_or_else(|| Change::Put(placeholder.clone(), hints), |_| Change::Keep)
        })?;
        let is_own = found.is_none();
        Ok(found
            .or_else(|| digest_of(&placeholder))
            .map(|digest| Witness { digest, is_own }))
    }

    /// Takes away the placeholder of a computation that has stored nothing.
    pub(crate) fn withdraw(&self, key: &Key, witness: Witness) -> Result<()> {
        let withdraw = |driver| {
            witness
                .change(driver, &key.to_bytes(), || Change::Remove)
                .map(drop)
        };
        self.store.driver()?.map_or(Ok(()), withdraw)
    }
}
