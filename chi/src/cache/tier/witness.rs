//! How a computation that holds no lease learns that its key has been removed.
//!
//! Before its body it notes what the store has under the key, and it stores its value only over that.
//! Where the store has nothing it first puts a *placeholder*, which every reader takes for no entry.
//!
//! If another version has the lease, its value may come first. So the computation has the entry list it instead, and
//! stores its value only while it is listed.

use std::time::Duration;

use twox_hash::XxHash3_64;

use super::Tier;
use crate::base::{Result, Timestamp};
use crate::cache::Rules;
use crate::driver::LeaseToken;
use crate::entry::{Meta, OtherVersion, Record, Slot, Versions};
use crate::key::Key;
use crate::value::Encoded;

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

/// The entry that a key had, or the computation's place in its list.
#[derive(Clone, Copy)]
pub(crate) struct Witness {
    pub(super) id: u64,
    /// It has been put there for this computation.
    pub(crate) is_own: bool,
}

pub(super) fn is_placeholder(meta: &Meta) -> bool {
    meta.fingerprint == PLACEHOLDER && meta.uses_left == Some(0)
}

fn placeholder(now: Timestamp) -> Record {
    let meta = Meta {
        expires_at: now.plus(LIFETIME),
        uses_left: Some(0),
        fingerprint: PLACEHOLDER,
        ..Meta::new(now)
    };
    let value = Encoded::of_bytes(LeaseToken::random().get().to_le_bytes().to_vec());
    Record::new(meta, value.into())
}

/// Tells a stored entry from any other. It leaves out what a hit or a busy lock may change.
pub(super) fn id_of(Record { meta, payload, .. }: &Record) -> u64 {
    let value = payload.as_encoded().map_or(&[][..], Encoded::payload);
    XxHash3_64::oneshot_with_seed(meta.created_at.0 ^ meta.fingerprint, value)
}

impl Witness {
    pub(super) fn stands_in(self, newest: Option<&Record>) -> bool {
        let is_listed = |it| Versions::of(it).pending().any(|it| it.id == self.id);
        newest.is_some_and(|it| is_listed(it) || id_of(it) == self.id)
    }
}

impl Tier {
    /// One for each key of a page. A computation that goes beside another version's gives its token. `None` in memory.
    pub(crate) fn witnesses(
        &self,
        wanted: &[(Key, Option<LeaseToken>)],
        rules: &Rules,
    ) -> Vec<Result<Option<Witness>>> {
        let (now, mut witnesses) = (rules.clock.now(), vec![None; wanted.len()]);
        let (placeholder, keys) = (
            placeholder(now),
            Vec::from_iter(wanted.iter().map(|it| &it.0)),
        );
        let outcomes = self.relist((&keys, true), rules, |at, found| {
            let mut others = found.as_ref().map(Versions::of).unwrap_or_default();
            // A sweep could take away an entry that is due, which would look like a removal.
            let found = found.filter(|it| now < rules.discard_at(&it.meta).max(others.until()));
            let (is_own, newest) = (
                found.is_none(),
                found.unwrap_or_else(|| placeholder.clone()),
            );
            others.0.retain(|it| it.until > now);
            let Some(token) = wanted[at].1 else {
                witnesses[at] = Some(Witness {
                    id: id_of(&newest),
                    is_own,
                });
                return is_own.then_some((newest, others));
            };
            let (id, fingerprint) = (token.get(), token.version().unwrap_or(0).into());
            // Whoever was listed for this version has let go of its lease.
            others
                .0
                .retain(|it| !it.is_pending() || it.fingerprint != fingerprint);
            let (slot, until) = (Slot::NEWEST, now.plus(LIFETIME));
            others.0.push(OtherVersion {
                slot,
                fingerprint,
                id,
                until,
            });
            witnesses[at] = Some(Witness { id, is_own: true });
            Some((newest, others))
        });
        (outcomes.into_iter().zip(witnesses))
            .map(|(outcome, witness)| outcome.map(|()| witness))
            .collect()
    }

    /// Takes away what was put for a computation that has stored nothing.
    pub(crate) fn withdraw(&self, key: &Key, witness: Witness, rules: &Rules) -> Result<()> {
        let withdraw = |_, found: Option<Record>| {
            let newest = found.filter(|it| witness.stands_in(Some(it)))?;
            let mut others = Versions::of(&newest);
            others.0.retain(|it| it.id != witness.id);
            Some((newest, others))
        };
        (self.relist((&[key], true), rules, withdraw)).swap_remove(0)
    }
}
