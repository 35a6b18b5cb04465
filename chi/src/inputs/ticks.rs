//! This process's invalidations, in order.
//!
//! Each one takes the next *tick*. A value holds each of its tags with an *age*: the tick at which
//! the computation that named the tag began. It is outdated once the tag has a later tick.
//!
//! A tag has a [`TagState`] only while something holds it. A computation may name a tag long after
//! it began, so an invalidated tag is also held for as long as an older computation runs.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{TagId, running};
use crate::base::fork_gate::Registry;
use crate::driver::LeaseToken;

pub(crate) type Tick = u64;

/// It moves only once all that the new tick stands for can be read.
static TICK: AtomicU64 = AtomicU64::new(0);

/// Its lock puts the invalidations in order. The other locks of this file are taken only under it, so
/// a forked child finds them free. No [`TagState`] may be dropped under it.
static TAGS: Registry<TagStates> = Registry::new(TagStates {
    states: HashMap::with_hasher(BuildHasherDefault::new()),
    recent: VecDeque::new(),
    next_sweep: 0,
    forgotten_through: 0,
});

/// This many invalidated tags are held even if no computation needs them.
const ALWAYS_HELD: usize = 32;

/// If more are held, the tick of the oldest. A computation that began before it is why.
static HELD_FROM: AtomicU64 = AtomicU64::new(0);

struct TagStates {
    states: HashMap<TagId, Weak<TagState>, BuildHasherDefault<DefaultHasher>>,
    /// The invalidated tags that are held, each with the tick at which it joined the queue.
    recent: VecDeque<(Tick, Arc<TagState>)>,
    /// The length of `recent` at which to look for those that can go.
    next_sweep: usize,
    /// A tag that has no state may have been invalidated at this tick or before.
    forgotten_through: Tick,
}

#[inline]
pub(crate) fn now() -> Tick {
    TICK.load(SeqCst)
}

/// A new tick that outdates nothing. It tells the computations before it from those after it.
pub(crate) fn advance() -> Tick {
    let _in_order = TAGS.lock();
    TICK.fetch_add(1, SeqCst) + 1
}

/// Outdates every value of this process that has one of these tags.
pub(crate) fn invalidate(ids: &[TagId]) {
    with_next_tick(ids, |state, tick| state.alarm.sound(tick));
}

/// Outdates only the values that are older than `age`, and any that have very many tags.
pub(crate) fn invalidate_before(age: Tick, ids: &[TagId]) {
    with_next_tick(ids, |state, _| {
        if state.alarm.everywhere() < age {
            state.alarm.sound(age);
        }
    });
}

/// The tags that something may hold from before `age`.
pub(super) fn held_before(age: Tick) -> Vec<Arc<TagState>> {
    let mut states = Vec::from_iter(TAGS.lock().states.values().filter_map(Weak::upgrade));
    states.retain(|it| it.made_at < age && it.alarm.everywhere() < age && it.id != TagId::ANY);
    states
}

fn with_next_tick(ids: &[TagId], write: impl Fn(&TagState, Tick)) {
    let mut tags = TAGS.lock();
    let tick = now() + 1;
    for &id in ids.iter().chain([&TagId::ANY]) {
        let state = tags.state_of(id);
        write(&state, tick);
        if !state.is_recent.swap(true, Relaxed) {
            tags.recent.push_back((tick, state));
        }
    }
    TICK.store(tick, SeqCst);
    let unneeded = (tags.recent.len() >= tags.next_sweep).then(|| tags.sweep());
    drop((tags, unneeded));
}

/// For the end of a computation that began at `since`: lets go of the tags that only it needed.
#[inline]
pub(super) fn release_since(since: Tick) {
    #[cold]
    fn release() {
        let mut tags = TAGS.lock();
        let unneeded = tags.sweep();
        drop((tags, unneeded));
    }
    if since < HELD_FROM.load(Relaxed) {
        release();
    }
}

impl TagStates {
    fn state_of(&mut self, id: TagId) -> Arc<TagState> {
        let place = self.states.entry(id).or_default();
        place.upgrade().unwrap_or_else(|| {
            let state = Arc::new(TagState {
                id,
                made_at: now(),
                alarm: Alarm::new(self.forgotten_through, 0),
                in_stores: Mutex::default(),
                is_recent: AtomicBool::new(false),
            });
            *place = Arc::downgrade(&state);
            state
        })
    }

    /// Takes out the tags that were last invalidated before every running computation began.
    fn sweep(&mut self) -> Vec<Arc<TagState>> {
        let (oldest, mut unneeded) = (running::oldest().min(now()), Vec::new());
        while self.recent.len() > ALWAYS_HELD && self.recent[0].0 <= oldest {
            let Some((_, state)) = self.recent.pop_front() else {
                break;
            };
            let last = state.alarm.everywhere().max(state.alarm.in_a_store());
            if last > oldest {
                self.recent.push_back((last, state));
                continue;
            }
            state.is_recent.store(false, Relaxed);
            self.forgotten_through = self.forgotten_through.max(last);
            unneeded.push(state);
        }
        let is_long = self.recent.len() > ALWAYS_HELD;
        HELD_FROM.store(if is_long { self.recent[0].0 } else { 0 }, Relaxed);
        self.next_sweep = self.recent.len() + ALWAYS_HELD;
        self.recent.shrink_to(4 * self.next_sweep);
        unneeded
    }
}

/// The latest invalidations of a tag, or of any in a large set of tags.
///
/// A set is told as they happen, so that a hit need not look through it.
pub(super) struct Alarm {
    /// The last that concerned the whole process. For a set, any but 0 says that it is outdated.
    everywhere: AtomicU64,
    /// The last that concerned only some one store.
    in_a_store: AtomicU64,
    /// The sets that have this tag or set, and are not yet outdated.
    holders: Mutex<Vec<Weak<Self>>>,
}

impl Alarm {
    fn new(everywhere: Tick, in_a_store: Tick) -> Self {
        Self {
            everywhere: everywhere.into(),
            in_a_store: in_a_store.into(),
            holders: Mutex::default(),
        }
    }

    /// The alarm of a set with these parts. Each counts from its age, which is 0 for a set.
    pub(super) fn over<'a>(parts: impl Iterator<Item = (&'a Self, Tick)>) -> Arc<Self> {
        let (alarm, _in_order) = (Arc::new(Self::new(0, 0)), TAGS.lock());
        for (part, age) in parts {
            if part.everywhere() > age {
                alarm.everywhere.store(part.everywhere(), SeqCst);
                break;
            }
            alarm.in_a_store.fetch_max(part.in_a_store(), SeqCst);
            let mut holders = part.holders.lock();
            if holders.len() == holders.capacity() {
                holders.retain(|holder| holder.strong_count() > 0);
                // Leaves room for as many again, so that the sweeps cost a constant for each set.
                let left = holders.len();
                holders.shrink_to(2 * left);
                holders.reserve_exact(left.max(1));
            }
            holders.push(Arc::downgrade(&alarm));
        }
        alarm
    }

    #[inline]
    pub(super) fn everywhere(&self) -> Tick {
        self.everywhere.load(SeqCst)
    }

    #[inline]
    pub(super) fn in_a_store(&self) -> Tick {
        self.in_a_store.load(SeqCst)
    }

    /// A set stays outdated, so each is told only once.
    fn sound(&self, tick: Tick) {
        self.everywhere.store(tick, SeqCst);
        let mut untold = std::mem::take(&mut *self.holders.lock());
        while let Some(holder) = untold.pop() {
            if let Some(holder) = holder.upgrade() {
                holder.everywhere.store(tick, SeqCst);
                untold.append(&mut holder.holders.lock());
            }
        }
    }

    fn sound_in_a_store(&self, tick: Tick) {
        self.in_a_store.store(tick, SeqCst);
        let mut untold = self.holders.lock().clone();
        while let Some(holder) = untold.pop() {
            let is_news = |it: &Arc<Self>| it.in_a_store.swap(tick, SeqCst) != tick;
            if let Some(holder) = holder.upgrade().filter(is_news) {
                untold.extend_from_slice(&holder.holders.lock());
            }
        }
    }
}

/// When one tag was last invalidated.
pub(super) struct TagState {
    pub(super) id: TagId,
    made_at: Tick,
    pub(super) alarm: Alarm,
    in_stores: Mutex<Vec<(Weak<StoreTicks>, Tick)>>,
    is_recent: AtomicBool,
}

impl TagState {
    pub(super) fn of(id: TagId) -> Arc<Self> {
        TAGS.lock().state_of(id)
    }

    /// When it was last invalidated in this `store` alone.
    pub(super) fn last_in(&self, store: &StoreTicks) -> Tick {
        let _no_fork = TAGS.lock();
        let in_stores = self.in_stores.lock();
        let here = in_stores
            .iter()
            .find(|(it, _)| std::ptr::eq(it.as_ptr(), store));
        here.map_or(0, |&(_, tick)| tick)
    }
}

impl Drop for TagState {
    fn drop(&mut self) {
        let states = &mut TAGS.lock().states;
        // The tag may have a new state by now.
        if (states.get(&self.id)).is_some_and(|state| state.strong_count() == 0) {
            states.remove(&self.id);
            if states.capacity() > 8 * states.len().max(ALWAYS_HELD) {
                states.shrink_to(2 * states.len());
            }
        }
    }
}

/// The invalidations that concern one store alone.
///
/// They count from the start of an entry's own computation, whatever the ages of its tags, because
/// its callees may be in other stores, where they are still good.
pub(crate) struct StoreTicks {
    salt: u64,
    pub(super) last: AtomicU64,
    /// The last that concerned every tag.
    pub(super) all_tags: AtomicU64,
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

    pub(crate) fn invalidate(self: &Arc<Self>, ids: &[TagId]) {
        let own = Arc::downgrade(self);
        with_next_tick(ids, |state, tick| {
            let mut in_stores = state.in_stores.lock();
            in_stores.retain(|(store, _)| store.strong_count() > 0 && !store.ptr_eq(&own));
            in_stores.push((own.clone(), tick));
            state.alarm.sound_in_a_store(tick);
            self.last.store(tick, SeqCst);
        });
    }

    pub(crate) fn invalidate_all_tags(&self) {
        let _in_order = TAGS.lock();
        self.all_tags.store(now() + 1, SeqCst);
        TICK.fetch_add(1, SeqCst);
    }
}
