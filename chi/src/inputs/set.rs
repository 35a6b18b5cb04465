//! A set of inputs, each with its age. A caller copies a small one, and shares a large one.
//!
//! Sets can nest as deeply as calls do, so nothing here recurses.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::{HashMap, HashSet};

use super::ticks::{Alarm, Tick};

/// A set that nests deeper, and deeper than its base is large, is made flat. So an endless chain of
/// calls holds each input once, at a constant cost for each link.
const MOST_NESTED: usize = 100_000;

pub(super) trait Member: Clone + Eq + Hash {
    /// A flat set of at most this many is copied.
    const MOST_COPIED: usize;

    /// What is to watch a set that is not copied.
    fn alarm(_own: &[(Self, Tick)], _shared: &[Arc<Set<Self>>]) -> Option<Arc<Alarm>> {
        None
    }
}

pub(super) struct Set<T> {
    own: Box<[(T, Tick)]>,
    shared: Vec<Arc<Self>>,
    /// No member is older than this.
    renewed_at: AtomicU64,
    pub(super) alarm: Option<Arc<Alarm>>,
    nesting: usize,
    /// The size of the largest flat set within it.
    base: usize,
    /// Of the members of a large, flat set, in any order.
    digest: u64,
}

impl<T: Member> Set<T> {
    pub(super) fn new(own: Vec<(T, Tick)>, shared: Vec<Arc<Self>>) -> Arc<Self> {
        let is_large = own.len() > T::MOST_COPIED;
        let hash =
            |(member, _): &(T, _)| BuildHasherDefault::<DefaultHasher>::new().hash_one(member);
        Arc::new(Self {
            renewed_at: AtomicU64::new(0),
            alarm: (is_large || !shared.is_empty())
                .then(|| T::alarm(&own, &shared))
                .flatten(),
            nesting: shared.iter().map(|it| it.nesting + 1).max().unwrap_or(0),
            base: shared.iter().map(|it| it.base).fold(own.len(), Ord::max),
            digest: (own.iter().filter(|_| is_large).map(hash)).fold(0, u64::wrapping_add),
            own: own.into(),
            shared,
        })
    }

    /// The members that are not in a shared set.
    #[inline]
    pub(super) fn own(&self) -> impl Iterator<Item = (&T, Tick)> {
        let renewed_at = self.renewed_at.load(Relaxed);
        (self.own.iter()).map(move |(member, age)| (member, renewed_at.max(*age)))
    }

    /// Makes the members of a flat set as young as `tick`, at which none had been invalidated.
    pub(super) fn renew(&self, tick: Tick) {
        self.renewed_at.fetch_max(tick, Relaxed);
    }

    /// These `sets` and those within them, once each, as far as they are `wanted`.
    pub(super) fn walk<'a>(
        sets: impl IntoIterator<Item = &'a Arc<Self>>,
        wanted: impl Fn(&Self) -> bool,
    ) -> impl Iterator<Item = &'a Arc<Self>>
    where
        T: 'a,
    {
        let (mut pending, mut seen) = (Vec::from_iter(sets), HashSet::default());
        std::iter::from_fn(move || {
            let set = std::iter::from_fn(|| pending.pop())
                .find(|it| wanted(it) && seen.insert(Arc::as_ptr(it)))?;
            pending.extend(&set.shared);
            Some(set)
        })
    }

    /// Each member once, at its oldest, and in the same order each time.
    pub(super) fn flat(self: &Arc<Self>) -> Vec<(&T, Tick)> {
        if self.shared.is_empty() {
            return self.own().collect();
        }
        let (mut members, mut places) = (Vec::<(_, Tick)>::new(), HashMap::default());
        for (member, age) in Self::walk([self], |_| true).flat_map(|it| it.own()) {
            let place = places
                .entry(member)
                .or_insert_with(|| (members.push((member, age)), members.len() - 1).1);
            members[*place].1 = members[*place].1.min(age);
        }
        members
    }
}

impl<T> Drop for Set<T> {
    fn drop(&mut self) {
        let mut pending = std::mem::take(&mut self.shared);
        while let Some(set) = pending.pop() {
            if let Some(mut last) = Arc::into_inner(set) {
                pending.append(&mut last.shared);
            }
        }
    }
}

fn keep_older<T: Eq + Hash>(ages: &mut HashMap<T, Tick>, member: T, age: Tick) {
    let known = ages.entry(member).or_insert(age);
    *known = age.min(*known);
}

/// A set that is still growing.
pub(super) struct Union<T> {
    own: HashMap<T, Tick>,
    /// By address.
    shared: HashMap<usize, Arc<Set<T>>>,
    /// Those of the flat ones among `shared`.
    digests: HashSet<u64>,
    /// The largest set that has been copied. If nothing is added to it, it is the result.
    largest: Option<Arc<Set<T>>>,
    /// How many members have come one by one.
    added: usize,
}

impl<T: Member> Union<T> {
    pub(super) fn new() -> Self {
        Self {
            own: HashMap::default(),
            shared: HashMap::default(),
            digests: HashSet::default(),
            largest: None,
            added: 0,
        }
    }

    pub(super) fn add(&mut self, member: T, age: Tick) {
        self.added += 1;
        keep_older(&mut self.own, member, age);
    }

    pub(super) fn include(&mut self, set: &Arc<Set<T>>) {
        let address = Arc::as_ptr(set).addr();
        if self.largest.as_ref().is_some_and(|it| Arc::ptr_eq(it, set))
            || self.shared.contains_key(&address)
        {
            return;
        }
        // Each hit outside memory brings a new set. To share every one would grow with the hits.
        let mut is_repeated = || !self.digests.insert(set.digest);
        match set.shared.is_empty() && (set.own.len() <= T::MOST_COPIED || is_repeated()) {
            true => self.copy(set),
            false => _ = self.shared.insert(address, Arc::clone(set)),
        }
    }

    fn copy(&mut self, set: &Arc<Set<T>>) {
        for (member, age) in set.own() {
            match self.own.get_mut(member) {
                Some(known) => *known = age.min(*known),
                None => _ = self.own.insert(member.clone(), age),
            }
        }
        let is_largest = (self.largest.as_ref()).is_none_or(|it| it.own.len() < set.own.len());
        if is_largest && set.shared.is_empty() {
            self.largest = Some(Arc::clone(set));
        }
    }

    fn make_flat(&mut self) {
        let shared = std::mem::take(&mut self.shared);
        Set::walk(shared.values(), |_| true).for_each(|set| self.copy(set));
    }

    pub(super) fn age_of(&mut self, member: &T) -> Option<Tick> {
        self.make_flat();
        self.own.get(member).copied()
    }

    /// What it has so far. `None` if that is nothing.
    pub(super) fn set(&mut self) -> Option<Arc<Set<T>>> {
        let shared = || self.shared.values();
        if self.own.is_empty() && self.shared.len() <= 1 {
            return shared().next().cloned();
        }
        let is_deep = shared().any(|it| it.nesting >= it.base.max(MOST_NESTED));
        // Copying then costs no more than gathering has, and the members may well be the same.
        let is_cheap = shared().all(|it| it.shared.is_empty())
            && shared().map(|it| it.own.len()).sum::<usize>() <= 2 * self.added;
        if !self.shared.is_empty() && (is_deep || is_cheap) {
            self.make_flat();
        }
        let is_all = |set: &&Arc<Set<T>>| {
            self.shared.is_empty()
                && set.own.len() == self.own.len()
                && set
                    .own()
                    .all(|(member, age)| self.own.get(member) == Some(&age))
        };
        Some(
            self.largest
                .as_ref()
                .filter(is_all)
                .cloned()
                .unwrap_or_else(|| {
                    let own = self.own.iter().map(|(member, age)| (member.clone(), *age));
                    Set::new(own.collect(), self.shared.values().cloned().collect())
                }),
        )
    }
}
