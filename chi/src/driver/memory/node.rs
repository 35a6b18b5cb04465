//! A stored value and its lifespan.
//!
//! Only the expiry time and the use count of a node ever change. Any other edit makes a new node,
//! so a reader sees one version whole, and what it does to an old version reaches no later one.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Item;
use super::table::Address;
use crate::base::packed::Packed;
use crate::base::{Meta, Timestamp, Variance};

pub(super) struct Node<V> {
    pub(super) key: Packed,
    pub(super) address: Address,
    pub(super) value: V,
    created_at: Timestamp,
    expires_at: AtomicU64,
    terms: Arc<Terms>,
}

/// The part of an entry's [`Meta`] that entries written alike can share.
struct Terms {
    fixed: Fixed,
    is_plain: bool,
    /// The uses left and two flags. Terms with a use count are never shared.
    uses: Option<AtomicU64>,
}

/// An update has read the count and may write it back.
const FROZEN: u64 = 1 << 63;
/// The node has left the table.
const RETIRED: u64 = 1 << 62;
const COUNT: u64 = RETIRED - 1;

#[derive(Clone, Copy, PartialEq)]
struct Fixed {
    fingerprint: u64,
    ends_at: Timestamp,
    discard: Discard,
    variance: Variance,
    dirty: bool,
}

/// When the store may drop an entry unasked.
#[derive(Clone, Copy, PartialEq)]
enum Discard {
    At(Timestamp),
    NanosAfterExpiry(u64),
}

impl<V> Node<V> {
    pub(super) fn new(
        key: Packed,
        address: Address,
        item: Item<V>,
        recent: &mut RecentTerms,
    ) -> Self {
        let Item {
            value, meta, hints, ..
        } = item;
        let discard_at = hints.discard_at;
        let discard = match discard_at.0.checked_sub(meta.expires_at.0) {
            Some(grace) if !discard_at.is_never() => Discard::NanosAfterExpiry(grace),
            _ => Discard::At(discard_at),
        };
        let fixed = Fixed {
            fingerprint: meta.fingerprint,
            ends_at: meta.ends_at,
            discard,
            variance: meta.variance,
            dirty: meta.dirty,
        };
        Self {
            key,
            address,
            value,
            created_at: meta.created_at,
            expires_at: AtomicU64::new(meta.expires_at.0),
            terms: recent.share(fixed, meta.uses_left),
        }
    }

    #[inline]
    pub(super) fn meta(&self) -> Meta {
        let Terms { fixed, uses, .. } = &*self.terms;
        Meta {
            created_at: self.created_at,
            expires_at: self.expires_at(),
            ends_at: fixed.ends_at,
            uses_left: uses.as_ref().map(|uses| uses.load(Relaxed) & COUNT),
            variance: fixed.variance,
            fingerprint: fixed.fingerprint,
            dirty: fixed.dirty,
        }
    }

    #[inline]
    pub(super) fn fingerprint(&self) -> u64 {
        self.terms.fixed.fingerprint
    }

    #[inline]
    pub(super) fn expires_at(&self) -> Timestamp {
        Timestamp(self.expires_at.load(Relaxed))
    }

    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.terms.is_plain
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.terms.fixed.dirty
    }

    /// Never moves back.
    pub(super) fn discard_at(&self) -> Timestamp {
        match self.terms.fixed.discard {
            Discard::At(time) => time,
            Discard::NanosAfterExpiry(grace) => {
                Timestamp(self.expires_at().0.saturating_add(grace))
            }
        }
    }

    #[inline]
    pub(super) fn renew(&self, expires_at: Timestamp) {
        if self.expires_at() < expires_at {
            self.expires_at.fetch_max(expires_at.0, Relaxed);
        }
    }

    #[inline]
    pub(super) fn try_spend_use(&self) -> bool {
        let spend = |uses: u64| (2..=COUNT).contains(&uses).then(|| uses - 1);
        let uses = self.terms.uses.as_ref();
        uses.is_some_and(|uses| uses.fetch_update(Relaxed, Relaxed, spend).is_ok())
    }

    /// Holds the use count still until the result is dropped.
    pub(super) fn freeze(&self) -> Option<Frozen<'_>> {
        let uses = self.terms.uses.as_ref()?;
        (uses.fetch_or(FROZEN, Relaxed) & FROZEN == 0).then(|| Frozen(uses))
    }

    /// Holds the use count still for good.
    pub(super) fn retire(&self) {
        if let Some(uses) = &self.terms.uses {
            uses.fetch_or(RETIRED, Relaxed);
        }
    }
}

pub(super) struct Frozen<'a>(&'a AtomicU64);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.fetch_and(!FROZEN, Relaxed);
    }
}

/// The terms of the latest few kinds of write: a namespace may serve several functions.
#[derive(Default)]
pub(super) struct RecentTerms {
    terms: [Option<Arc<Terms>>; 8],
    oldest: usize,
}

impl RecentTerms {
    fn share(&mut self, fixed: Fixed, uses_left: Option<u64>) -> Arc<Terms> {
        let is_shareable = uses_left.is_none() && fixed.ends_at.is_never();
        let mut known = self.terms.iter().flatten();
        if is_shareable && let Some(terms) = known.find(|terms| terms.fixed == fixed) {
            return Arc::clone(terms);
        }
        let terms = Arc::new(Terms {
            fixed,
            is_plain: is_shareable && fixed.variance == Variance::NONE,
            uses: uses_left.map(|uses| AtomicU64::new(uses.min(Meta::MAX_USES))),
        });
        if is_shareable {
            self.terms[self.oldest] = Some(Arc::clone(&terms));
            self.oldest = (self.oldest + 1) % self.terms.len();
        }
        terms
    }
}
