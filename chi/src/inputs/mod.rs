//! What an entry was made from, and whether that still stands. It knows no cache.
//!
//! A running computation has a frame (`frames`) that gathers each [`Tag`] and each other [`Input`].
//! At its end they become a [`List`], which passes to its callers. `ticks` orders this process's
//! invalidations, and `strays` finds the computations for what other threads meet.

mod code;
mod declare;
pub(crate) mod frames;
mod input;
mod list;
mod running;
mod set;
mod source;
mod stored;
pub(crate) mod strays;
mod tag;
pub(crate) mod ticks;
mod tracker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::{Result, Timekeeper, Timestamp};
use crate::driver::ledger::Stamp;
pub use code::{Tracked, TrackedRegistration, Uses};
pub(crate) use code::{function_path, path_around, tracked_code_of};
pub use declare::{
    Tags, depend_on_content, depend_on_env, depend_on_file, secret_tag, tag, tag_elements,
};
pub(crate) use input::{Input, MissReason};
pub(crate) use list::{Gathered, List};
pub(crate) use source::SourceDigest;
pub(crate) use stored::Detail;
pub(crate) use tag::{Tag, TagId, TagKind};
use ticks::{StoreTicks, Tick};
pub use tracker::Tracker;

/// The inputs of one entry, and the moment from which an invalidation counts against it.
pub(crate) struct Inputs {
    pub(crate) list: List,
    /// The list also has every function that was called, as `track` needs.
    pub(crate) has_calls: bool,
    /// What its own function could reach, under `track_source!`. Its callers do not inherit this.
    pub(crate) source: Option<Arc<SourceDigest>>,
    pub(crate) stamp: Stamped,
    /// When its computation began, or it was checked against its store. Or else [`UNVOUCHED`].
    since: AtomicU64,
}

/// Where an entry stands in the ledger of the store that it is in, or is on its way to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stamped {
    /// Nowhere. If it has tags, it is a miss in any store that has a ledger.
    No,
    /// Nowhere yet. It was given within a computation, and is as old as that.
    AsItsComputation,
    At(Stamp),
    /// In the ledger that its namespace had in format 2.
    InOldLedger(Stamp),
}

/// The entry has been read from a store, and has yet to be checked against that store's ledger.
const UNVOUCHED: Tick = Tick::MAX;

impl Inputs {
    fn new(list: List, has_calls: bool, stamp: Stamped, since: Tick) -> Arc<Self> {
        Arc::new(Self {
            list,
            has_calls,
            source: None,
            stamp,
            since: AtomicU64::new(since),
        })
    }

    /// For a value that the caller gives, unless it needs none. It has called nothing.
    ///
    /// Within a computation the value is as old as what that has read. The computation takes its
    /// tags too, since it has the same data in hand.
    pub(crate) fn given(tags: &[Result<Tag>], has_calls: bool) -> Result<Option<Arc<Self>>> {
        if tags.is_empty() && !has_calls {
            return Ok(None);
        }
        let tags = tags.iter().cloned().collect::<Result<Vec<_>>>()?;
        let start = frames::start().filter(|_| !tags.is_empty());
        let since = start.unwrap_or_else(ticks::now);
        let mut own = Gathered::new(since);
        for tag in tags {
            let mut age = since;
            frames::gather(|computation| {
                age = computation.age_of(&tag);
                computation.declared().add_tag(tag.clone());
            });
            own.declared().add_tag_of_age(tag, age);
        }
        let stamp = start.map_or(Stamped::No, |_| Stamped::AsItsComputation);
        Ok(Some(Self::new(own.list(), has_calls, stamp, since)))
    }

    pub(crate) fn with_stamp(&self, stamp: Stamped) -> Arc<Self> {
        Arc::new(Self {
            stamp,
            ..self.copy()
        })
    }

    pub(crate) fn with_source(&self, source: Option<Arc<SourceDigest>>) -> Arc<Self> {
        Arc::new(Self {
            source,
            ..self.copy()
        })
    }

    fn copy(&self) -> Self {
        Self {
            list: self.list.clone(),
            source: self.source.clone(),
            since: AtomicU64::new(self.since()),
            ..*self
        }
    }

    /// Whether the two are one in memory, or were read from the same bytes.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        let bytes = |it: &Self| it.to_bytes(Detail::Exact).ok();
        std::ptr::eq(self, other) || (!other.is_vouched() && bytes(self) == bytes(other))
    }

    #[inline]
    pub(crate) fn since(&self) -> Tick {
        self.since.load(Relaxed)
    }

    pub(crate) fn is_vouched(&self) -> bool {
        self.since() != UNVOUCHED
    }

    /// Notes that the ledger of this `store`, read after the tick `since`, had nothing against an
    /// entry that was read or given. Unless this process has, its tags take the `age` of that reading.
    pub(crate) fn vouch(&self, store: &StoreTicks, since: Tick, age: Tick) {
        self.since.store(since, Relaxed);
        if self.list.is_untouched(store, since) {
            self.list.tags.iter().for_each(|tags| tags.renew(age));
        }
    }

    /// When a value that the entry was made from expires. `None` if each hit has to look at files
    /// or variables.
    pub(crate) fn good_until(&self) -> Option<Timestamp> {
        (!self.list.has_outside).then_some(self.list.until)
    }

    /// Whether it is plain, with no lock taken, that no tag of an entry in this `store` has been
    /// invalidated.
    #[inline(never)]
    pub(crate) fn is_untouched(&self, store: &StoreTicks) -> bool {
        self.is_vouched() && self.list.is_untouched(store, self.since())
    }

    /// The tag that this process has invalidated for an entry in this `store`.
    pub(crate) fn invalidated_tag(&self, store: &StoreTicks) -> Option<MissReason> {
        match self.is_vouched() {
            true => self.list.invalidated_tag(store, self.since()),
            false => Some(MissReason::SomeTag),
        }
    }

    /// Why this process knows an entry in this `store` to be outdated. It looks at any files, which
    /// may block.
    pub(crate) fn why_outdated(&self, store: &StoreTicks, time: &Timekeeper) -> Option<MissReason> {
        let has_ended = || !time.is_before(self.list.until);
        (self.invalidated_tag(store))
            .or_else(|| has_ended().then_some(MissReason::CalleeExpired))
            .or_else(|| {
                self.list
                    .changed_outside()
                    .cloned()
                    .map(MissReason::Changed)
            })
    }
}
