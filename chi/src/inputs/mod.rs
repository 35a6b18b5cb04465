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
pub(crate) use code::{function_path, has_tracked_code, path_around};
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
    last_good_tick: AtomicU64,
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
            last_good_tick: AtomicU64::new(0),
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
        let inputs = Self::new(gathered.into_list(), has_calls, since);
        Ok(Some(Arc::new(inputs)))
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

    /// The store's [tick](StoreTicks::now) at which the tags were last found good, and when a value
    /// that the entry was made from expires. `None` if they never were, or if files need a look too.
    pub(crate) fn last_found_good(&self) -> Option<(u64, Timestamp)> {
        let tick = self.last_good_tick.load(Ordering::Relaxed);
        (tick != 0 && !self.list.has_outside).then_some((tick, self.list.until))
    }

    /// Why this process knows the entry to be outdated, in the store that has these `ticks`. It
    /// looks at any files, which may block.
    pub(crate) fn why_outdated(&self, ticks: &StoreTicks, time: &Timekeeper) -> Option<MissReason> {
        let (store_tick, since) = (ticks.now(), self.since.load(Ordering::Relaxed));
        if since == UNVOUCHED {
            return Some(MissReason::SomeTag);
        }
        if self.last_good_tick.load(Ordering::Relaxed) != store_tick {
            if self.list.last_invalidated(ticks, store_tick) > since {
                return Some(self.list.blame(ticks, since));
            }
            self.last_good_tick.store(store_tick, Ordering::Relaxed);
        }
        if !time.is_before(self.list.until) {
            return Some(MissReason::CalleeExpired);
        }
        self.list.changed_outside().map(MissReason::Changed)
    }
}
