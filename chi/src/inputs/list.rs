//! A computation's inputs: its own, and the lists of its callees, which it shares and never copies.
//!
//! Lists can nest as deeply as calls do, so nothing here recurses.
#![allow(
    clippy::mutable_key_type,
    reason = "a tag is hashed by its id, which never changes"
)]

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use foldhash::{HashMap, HashSet};

use super::ticks::StoreTicks;
use super::{Input, MissReason};
use crate::base::watch::state_of;
use crate::base::{Error, ErrorKind, Result, Timestamp};

/// Past this many, a stored list has [`Input::AnyTag`] in place of its tags.
pub(super) const MOST_TAGS: usize = 1024;
/// An entry with more files, variables and functions than this stays out of stores.
pub(super) const MOST_OTHERS: usize = 16_384;

/// A list that nests deeper is made flat, so that an endless chain of calls holds no endless list.
const MOST_NESTED: u32 = 100_000;

/// The inputs of a computation so far.
#[derive(Default)]
pub(crate) struct Gathered {
    own: HashSet<Input>,
    /// By address.
    callees: HashMap<usize, Arc<List>>,
    /// The state of each path whose bytes were hashed, from before that.
    hashed: Vec<(Arc<Path>, u64)>,
    until: Option<Timestamp>,
    fault: Option<Error>,
    is_declared: bool,
}

impl Gathered {
    /// Adds an input that passes to every caller.
    pub(super) fn declare(&mut self, input: Input) {
        self.is_declared = true;
        self.own.insert(input);
    }

    /// Adds an input that only `track` asks for.
    pub(crate) fn follow(&mut self, input: Input) {
        self.own.insert(input);
    }

    pub(crate) fn note_hashed(&mut self, path: Arc<Path>, state: u64) {
        self.hashed.push((path, state));
    }

    pub(crate) fn end_by(&mut self, time: Timestamp) {
        self.until = (self.until.into_iter().chain([time]).min()).filter(|until| !until.is_never());
    }

    /// Notes an input that cannot be named, so that nothing made from it is stored.
    pub(crate) fn spoil(&mut self, fault: Error) {
        self.is_declared = true;
        self.fault.get_or_insert(fault);
    }

    pub(super) fn inherit(&mut self, list: &Arc<List>) {
        self.is_declared |= list.is_declared;
        (self.callees.entry(Arc::as_ptr(list).addr())).or_insert_with(|| Arc::clone(list));
    }

    pub(super) fn into_list(mut self) -> Arc<List> {
        // The body may have read other bytes than were hashed, which may yet be put back.
        for (path, state) in self.hashed {
            if state_of(&path) != state {
                self.own.insert(Input::File(path, state));
            }
        }
        let adds_nothing = self.own.is_empty() && self.until.is_none() && self.fault.is_none();
        let callees = Vec::from_iter(self.callees.into_values());
        if let ([only], true) = (&callees[..], adds_nothing) {
            return Arc::clone(only);
        }
        let until = self.until.unwrap_or(Timestamp::NEVER);
        let mut list = List::new(Vec::from_iter(self.own), callees, until, self.is_declared);
        list.fault = self.fault.or(list.fault.take());
        if list.nesting > MOST_NESTED {
            let flat = list.flat();
            let own = flat.as_deref().unwrap_or_default().to_vec();
            let fault = list.fault.clone().or(flat.err());
            list = List::new(own, Vec::new(), list.until, self.is_declared);
            list.fault = fault;
        }
        Arc::new(list)
    }
}

type Lists = Vec<Arc<List>>;

/// Each field but the first two speaks of the callees' lists too.
pub(crate) struct List {
    own: Box<[Input]>,
    callees: Lists,
    nesting: u32,
    /// When the first of the followed callees' values expires.
    pub(super) until: Timestamp,
    pub(crate) fault: Option<Error>,
    /// Something in it passes even to callers without `track`.
    pub(super) is_declared: bool,
    pub(crate) has_tags: bool,
    pub(crate) has_outside: bool,
    /// The last answer of [`last_invalidated`](Self::last_invalidated), and a seal over that and
    /// the store's tick at the time. A torn pair fails the seal.
    memo: [AtomicU64; 2],
    /// `None` inside if there are too many.
    flat: OnceLock<Option<Box<[Input]>>>,
}

impl List {
    pub(super) fn new(own: Vec<Input>, callees: Lists, until: Timestamp, declared: bool) -> Self {
        Self {
            nesting: callees.iter().map(|it| it.nesting + 1).max().unwrap_or(0),
            until: callees.iter().map(|it| it.until).fold(until, Ord::min),
            fault: callees.iter().find_map(|it| it.fault.clone()),
            is_declared: declared,
            has_tags: own.iter().any(Input::is_tag) || callees.iter().any(|it| it.has_tags),
            has_outside: own.iter().any(Input::is_outside)
                || callees.iter().any(|it| it.has_outside),
            memo: Default::default(),
            flat: OnceLock::new(),
            own: own.into(),
            callees,
        }
    }

    /// Each list once, this one first. `descends` says whose callees are wanted.
    fn walk(&self, descends: impl Fn(&Self) -> bool) -> impl Iterator<Item = &Self> {
        let (mut first, mut pending, mut seen) = (Some(self), Vec::new(), HashSet::default());
        std::iter::from_fn(move || {
            let list = first.take().or_else(|| pending.pop())?;
            if descends(list) {
                let is_new = |callee: &&Arc<Self>| seen.insert(Arc::as_ptr(callee));
                pending.extend(list.callees.iter().filter(is_new).map(|callee| &**callee));
            }
            Some(list)
        })
    }

    /// A file or variable that is no longer as it was. This may block.
    pub(super) fn changed_outside(&self) -> Option<Input> {
        if !self.has_outside {
            return None;
        }
        let mut seen = HashSet::default();
        (self.walk(|list| list.has_outside))
            .flat_map(|list| &list.own)
            .find(|input| input.is_outside() && seen.insert(*input) && input.has_changed_outside())
            .cloned()
    }

    /// When any of the tags was last invalidated. `store_tick` is a reading of [`StoreTicks::now`].
    pub(super) fn last_invalidated(&self, ticks: &StoreTicks, store_tick: u64) -> u64 {
        let seal = |tick: u64| store_tick ^ tick.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let remembered = |list: &Self| {
            let [tick, sealed] = list.memo.each_ref().map(|it| it.load(Ordering::Relaxed));
            let memo = (sealed == seal(tick)).then_some(tick);
            if list.has_tags { memo } else { Some(0) }
        };
        if let Some(tick) = remembered(self) {
            return tick;
        }
        // Threads with other ticks overwrite the memos, so the walk keeps its own answers too.
        let mut answers = HashMap::default();
        let (mut callers, mut list, mut next, mut latest) = (Vec::new(), self, 0, 0);
        loop {
            if let Some(callee) = list.callees.get(next) {
                next += 1;
                match remembered(callee).or_else(|| answers.get(&Arc::as_ptr(callee)).copied()) {
                    Some(tick) => latest = latest.max(tick),
                    None => {
                        callers.push((list, next, latest));
                        (list, next, latest) = (callee, 0, 0);
                    }
                }
                continue;
            }
            let tick = (list.own.iter().map(|input| tick_of(input, ticks))).fold(latest, u64::max);
            list.memo[0].store(tick, Ordering::Relaxed);
            list.memo[1].store(seal(tick), Ordering::Relaxed);
            let Some(caller) = callers.pop() else {
                return tick;
            };
            answers.insert(std::ptr::from_ref(list), tick);
            (list, next, latest) = (caller.0, caller.1, caller.2.max(tick));
        }
    }

    /// Which tag is later than `since`. Finding it takes a walk, so only a log is told.
    pub(super) fn blame(&self, ticks: &StoreTicks, since: u64) -> MissReason {
        if log::max_level() < log::Level::Debug {
            return MissReason::SomeTag;
        }
        let mut inputs = (self.walk(|list| list.has_tags).take(MOST_TAGS)).flat_map(|it| &it.own);
        let culprit = inputs.find(|input| tick_of(input, ticks) > since).cloned();
        culprit.map_or(MissReason::SomeTag, MissReason::Changed)
    }

    /// Every input once, within the bounds of a stored list.
    pub(crate) fn flat(&self) -> Result<&[Input]> {
        if self.callees.is_empty() && self.own.len() <= MOST_TAGS {
            return Ok(&self.own);
        }
        let flat = self.flat.get_or_init(|| self.flatten()).as_deref();
        flat.ok_or_else(|| {
            let most = format!("{MOST_OTHERS} files, variables and functions");
            let message = format!("the entry has more than {most} as inputs");
            Error::new(ErrorKind::Limit, message)
        })
    }

    fn flatten(&self) -> Option<Box<[Input]>> {
        let (mut tags, mut others) = (HashSet::default(), HashSet::default());
        let mut is_coarse = false;
        // A list that was flat when the walk came to it is still flat here.
        for list in self.walk(|list| list.flat.get().is_none()) {
            for input in list.flat.get().map_or(Some(&*list.own), Option::as_deref)? {
                if !input.is_tag() {
                    others.insert(input);
                } else if !is_coarse {
                    tags.insert(input);
                    is_coarse = *input == Input::AnyTag || tags.len() > MOST_TAGS;
                }
            }
        }
        if is_coarse {
            tags = HashSet::from_iter([&Input::AnyTag]);
        }
        (others.len() <= MOST_OTHERS).then(|| tags.into_iter().chain(others).cloned().collect())
    }
}

fn tick_of(input: &Input, ticks: &StoreTicks) -> u64 {
    match input {
        Input::Tag(tag) => tag.state.last_invalidated(ticks),
        Input::AnyTag => ticks.last_invalidated(),
        _ => 0,
    }
}

impl Drop for List {
    fn drop(&mut self) {
        let mut pending = std::mem::take(&mut self.callees);
        while let Some(callee) = pending.pop() {
            if let Some(mut last) = Arc::into_inner(callee) {
                pending.append(&mut last.callees);
            }
        }
    }
}
