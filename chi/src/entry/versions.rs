//! The list of a key's other versions, which its newest entry carries.
//!
//! An older version counts only while it is listed. So whatever removes or replaces the newest entry drops
//! them all in that one step, even a program that knows nothing of versions.

use super::stored::Extras;
use super::{Payload, Record};
use crate::base::Timestamp;
use crate::base::fields::{Fields, from_numbers};

/// Where a key keeps one of its entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub(crate) u8);

impl Slot {
    /// Under the key itself.
    pub(crate) const NEWEST: Self = Self(0);
}

/// Another version of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OtherVersion {
    /// [`Slot::NEWEST`] for one that is still being computed, and will go there.
    pub(crate) slot: Slot,
    pub(crate) fingerprint: u64,
    /// Tells the entry from any other in that slot, or the computation from any other.
    pub(crate) id: u64,
    /// When it is of no more use.
    pub(crate) until: Timestamp,
}

impl OtherVersion {
    pub(crate) fn is_pending(&self) -> bool {
        self.slot == Slot::NEWEST
    }
}

/// The most recently stored come first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Versions(pub(crate) Vec<OtherVersion>);

impl Versions {
    /// Those of a record that has just been read from a store.
    #[inline]
    pub(crate) fn of(Record { payload, .. }: &Record) -> Self {
        let extras = Payload::as_encoded(payload).and_then(Extras::before);
        extras.map(Self::among).unwrap_or_default()
    }

    pub(crate) fn among(extras: Extras<'_>) -> Self {
        let mut fields = Fields(extras.versions.unwrap_or_default());
        let next = || {
            Some(OtherVersion {
                slot: Slot(fields.byte()?),
                fingerprint: fields.number()?,
                id: fields.number()?,
                until: Timestamp(fields.number()?),
            })
        };
        Self(std::iter::from_fn(next).collect())
    }

    pub(crate) fn to_bytes(&self) -> Option<Vec<u8>> {
        let bytes = |it: &OtherVersion| {
            std::iter::once(it.slot.0).chain(from_numbers([it.fingerprint, it.id, it.until.0]))
        };
        (!self.is_empty()).then(|| self.0.iter().flat_map(bytes).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn stored(&self) -> impl Iterator<Item = &OtherVersion> {
        self.0.iter().filter(|it| !it.is_pending())
    }

    pub(crate) fn has(&self, slot: Slot) -> bool {
        self.stored().any(|it| it.slot == slot)
    }

    pub(crate) fn pending(&self) -> impl Iterator<Item = &OtherVersion> {
        self.0.iter().filter(|it| it.is_pending())
    }

    /// Until when the entry that lists them has to stay for their sake.
    pub(crate) fn until(&self) -> Timestamp {
        (self.0.iter()).fold(Timestamp(0), |latest, it| latest.max(it.until))
    }
}
