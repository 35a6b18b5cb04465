//! This process's invalidations, in order.
//!
//! Each one takes the next *tick*. A computation notes the tick at its start, and its entry is
//! outdated once any of its tags has a later one. A tag has a [`TagState`] only while something
//! holds the tag. What happened to it before is bounded from above by a sketch of fixed size.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Tag, TagId};
use crate::base::fork::{PerProcess, Process};
use crate::driver::LeaseToken;

/// It moves only once all that the new tick stands for can be read.
static TICK: AtomicU64 = AtomicU64::new(0);
/// The last tick that concerned every store.
static LAST_EVERYWHERE: AtomicU64 = AtomicU64::new(0);
/// Each invalidation is written to two cells, so the lesser of a tag's two is never too early.
static SKETCH: [AtomicU64; 1 << 15] = [const { AtomicU64::new(0) }; 1 << 15];
static REGISTRY: PerProcess<Registry> = PerProcess::new();

/// In place of a store's salt.
const EVERYWHERE: u64 = 0;

#[derive(Default)]
struct Registry {
    /// Its lock also puts the invalidations in order.
    states: Mutex<HashMap<TagId, Weak<TagState>, foldhash::fast::RandomState>>,
    holds: AtomicU32,
}

fn registry() -> &'static Registry {
    REGISTRY.get_or_init(Registry::default)
}

#[inline]
pub(crate) fn now() -> u64 {
    TICK.load(SeqCst)
}

fn with_next_tick(write: impl FnOnce(u64)) {
    let _in_order = registry().states.lock();
    let tick = now() + 1;
    write(tick);
    TICK.store(tick, SeqCst);
}

fn cells(id: TagId, salt: u64) -> [&'static AtomicU64; 2] {
    let hash = id.0 ^ salt;
    [hash, hash >> 32].map(|bits| &SKETCH[bits as usize % SKETCH.len()])
}

/// `last` is the latest tick under this salt. Any later one in the cells is another store's.
fn sketched(id: TagId, salt: u64, last: &AtomicU64) -> u64 {
    let [first, second] = cells(id, salt).map(|cell| cell.load(SeqCst));
    first.min(second).min(last.load(SeqCst))
}

/// When one tag was last invalidated.
pub(super) struct TagState {
    pub(super) id: TagId,
    /// A forked child has a registry of its own, and so knows this state only by the sketch.
    process: Process,
    made_at: u64,
    everywhere: AtomicU64,
    /// By the store's salt, oldest first.
    in_stores: Mutex<Vec<(u64, u64)>>,
    holds: AtomicU32,
}

impl TagState {
    const MOST_STORES: usize = 64;

    pub(super) fn of(id: TagId) -> Arc<Self> {
        let mut states = registry().states.lock();
        if let Some(state) = states.get(&id).and_then(Weak::upgrade) {
            return state;
        }
        if states.len() == states.capacity() {
            states.retain(|_, state| state.strong_count() > 0);
            // Leaves room for as many again, so that the sweeps cost a constant for each tag.
            let left = states.len();
            states.shrink_to(2 * left);
            states.reserve(left.max(16));
        }
        let state = Arc::new(Self {
            id,
            process: Process::current(),
            made_at: now(),
            everywhere: AtomicU64::new(sketched(id, EVERYWHERE, &LAST_EVERYWHERE)),
            in_stores: Mutex::default(),
            holds: AtomicU32::new(0),
        });
        states.insert(id, Arc::downgrade(&state));
        state
    }

    pub(super) fn last_invalidated(&self, ticks: &StoreTicks) -> u64 {
        let floor = ticks.all_tags.load(SeqCst);
        let sketched_here = || sketched(self.id, ticks.salt, &ticks.last);
        if !self.process.is_current() {
            let everywhere = sketched(self.id, EVERYWHERE, &LAST_EVERYWHERE);
            return everywhere.max(sketched_here()).max(floor);
        }
        if self.holds.load(SeqCst) > 0 {
            return u64::MAX;
        }
        let everywhere = self.everywhere.load(SeqCst).max(floor);
        if ticks.last.load(SeqCst) <= everywhere {
            return everywhere;
        }
        let in_stores = self.in_stores.lock();
        let here = in_stores.iter().find(|(salt, _)| *salt == ticks.salt);
        let here = here.map_or_else(|| sketched_here().min(self.made_at), |&(_, tick)| tick);
        // Read again, because a store that has lost its place has moved there.
        here.max(self.everywhere.load(SeqCst)).max(floor)
    }

    fn write(&self, salt: u64, tick: u64) {
        for cell in cells(self.id, salt) {
            cell.store(tick, SeqCst);
        }
        if salt == EVERYWHERE {
            self.everywhere.store(tick, SeqCst);
            return LAST_EVERYWHERE.store(tick, SeqCst);
        }
        let mut in_stores = self.in_stores.lock();
        in_stores.retain(|&(other, _)| other != salt);
        in_stores.push((salt, tick));
        if in_stores.len() > Self::MOST_STORES {
            self.everywhere.fetch_max(in_stores.remove(0).1, SeqCst);
        }
    }
}

/// The invalidations that concern one store: those of the whole process, and those of it alone.
pub(crate) struct StoreTicks {
    salt: u64,
    last: AtomicU64,
    /// The last tick that concerned every tag here.
    all_tags: AtomicU64,
}

impl StoreTicks {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            salt: LeaseToken::random().get(),
            last: AtomicU64::new(0),
            all_tags: AtomicU64::new(0),
        })
    }

    /// The current tick, in a form that no other store has. What was worked out for the store holds
    /// while this stays.
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.salt.wrapping_add(now())
    }

    pub(crate) fn invalidate(&self, tag: &Tag) {
        with_next_tick(|tick| {
            tag.state.write(self.salt, tick);
            self.last.store(tick, SeqCst);
        });
    }

    pub(crate) fn invalidate_all_tags(&self) {
        with_next_tick(|tick| {
            self.all_tags.store(tick, SeqCst);
            self.last.store(tick, SeqCst);
        });
    }

    /// When any tag at all was last invalidated.
    pub(super) fn last_invalidated(&self) -> u64 {
        match registry().holds.load(SeqCst) {
            0 => LAST_EVERYWHERE.load(SeqCst).max(self.last.load(SeqCst)),
            _ => u64::MAX,
        }
    }
}

/// Keeps a tag invalid in every store while the stores are told, so that no entry in memory is made
/// from a stored one that is about to go, nor the reverse. Dropping it ends the invalidation.
pub(crate) struct Hold(Arc<TagState>);

impl Hold {
    pub(crate) fn new(tag: &Tag) -> Self {
        let state = TagState::of(tag.id());
        with_next_tick(|tick| {
            state.holds.fetch_add(1, SeqCst);
            registry().holds.fetch_add(1, SeqCst);
            state.write(EVERYWHERE, tick);
        });
        Self(state)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        with_next_tick(|tick| {
            self.0.write(EVERYWHERE, tick);
            self.0.holds.fetch_sub(1, SeqCst);
            registry().holds.fetch_sub(1, SeqCst);
        });
    }
}
