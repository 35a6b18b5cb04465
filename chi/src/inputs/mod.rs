//! What an entry was made from, and whether that still stands. It knows no cache.
//!
//! A running computation has a frame (`frames`) that gathers each [`Input`]. At its end they become
//! a [`List`], which its callers share. `ticks` orders this process's invalidations, and `ledger`
//! is the form in which a store keeps its own.

mod code;
mod declare;
mod fields;
pub(crate) mod frames;
mod input;
pub(crate) mod ledger;
mod list;
mod stored;
pub(crate) mod ticks;
mod tracker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::{Result, Timekeeper, Timestamp};
pub use code::{Tracked, TrackedRegistration, Uses};
pub(crate) use code::{function_path, has_tracked_code};
pub use declare::{depend_on_content, depend_on_env, depend_on_file, secret_tag, tag};
pub(crate) use input::{Input, MissReason, Tag, TagId};
use ledger::Stamp;
pub(crate) use list::{Gathered, List};
use ticks::StoreTicks;
pub use tracker::Tracker;

/// The inputs of one entry, and the moment from which an invalidation counts against it.
pub(crate) struct Inputs {
    pub(crate) list: Arc<List>,
    /// The list also has every function that was called, as `track` needs.
    pub(crate) has_calls: bool,
    /// That moment by the counter of the store that the entry is in, or is on its way to.
    pub(crate) stamp: Option<Stamp>,
    /// That moment in this process, or [`UNVOUCHED`].
    since: AtomicU64,
    /// The store's [tick](StoreTicks::now) at which its tags were last found good.
    good_at: AtomicU64,
}

/// The entry has been read from a store, and has yet to be checked against that store's ledger.
const UNVOUCHED: u64 = u64::MAX;

impl Inputs {
    fn new(list: Arc<List>, has_calls: bool, since: u64) -> Self {
        Self {
            list,
            has_calls,
            stamp: None,
            since: AtomicU64::new(since),
            good_at: AtomicU64::new(0),
        }
    }

    /// For a value that the caller gives now, unless it needs none. It has called nothing.
    pub(crate) fn given(tags: &[Result<Tag>], has_calls: bool) -> Result<Option<Arc<Self>>> {
        if tags.is_empty() && !has_calls {
            return Ok(None);
        }
        let (since, mut gathered) = (ticks::now(), Gathered::default());
        for tag in tags {
            gathered.declare(Input::Tag(tag.clone()?));
        }
        Ok(Some(Arc::new(Self::new(
            gathered.into_list(),
            has_calls,
            since,
        ))))
    }

    pub(crate) fn with_stamp(&self, stamp: Option<Stamp>) -> Arc<Self> {
        let since = self.since.load(Ordering::Relaxed);
        Arc::new(Self {
            stamp,
            ..Self::new(Arc::clone(&self.list), self.has_calls, since)
        })
    }

    /// Whether the two are one in memory, or were read from the same bytes.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || (!other.is_vouched() && self.to_bytes().ok() == other.to_bytes().ok())
    }

    pub(crate) fn is_vouched(&self) -> bool {
        self.since.load(Ordering::Relaxed) != UNVOUCHED
    }

    /// Notes that the store's ledger, read after the tick `since`, had nothing against the entry.
    pub(crate) fn vouch(&self, since: u64) {
        self.since.store(since, Ordering::Relaxed);
    }

    /// The store's [tick](StoreTicks::now) at which its tags were last found good, and when a value that
    /// it was made from expires. `None` if they never were, or if there are files to look at too.
    pub(crate) fn last_found_good(&self) -> Option<(u64, Timestamp)> {
        let tick = self.good_at.load(Ordering::Relaxed);
        (tick != 0 && !self.list.has_outside).then_some((tick, self.list.until))
    }

    /// What this process knows against an entry in `store`. It looks at any files, which may block.
    pub(crate) fn objection(&self, store: &StoreTicks, clock: &Timekeeper) -> Option<MissReason> {
        let (at, since) = (store.now(), self.since.load(Ordering::Relaxed));
        if since == UNVOUCHED {
            return Some(MissReason::SomeTag);
        }
        if self.good_at.load(Ordering::Relaxed) != at {
            if self.list.last_invalidated(store, at) > since {
                return Some(self.list.blame(store, since));
            }
            self.good_at.store(at, Ordering::Relaxed);
        }
        if !clock.is_before(self.list.until) {
            return Some(MissReason::CalleeExpired);
        }
        self.list.changed_outside().map(MissReason::Changed)
    }
}
