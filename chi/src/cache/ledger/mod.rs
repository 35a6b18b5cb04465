//! A store's ledger: its record of invalidations, which all its namespaces share.
//!
//! The ledger counts the invalidations, and knows the count at each tag's last. A stored entry has a
//! *stamp*, a count at which it was good, and is outdated once one of its tags has a later count.
//!
//! `tree` keeps a ledger in any driver that has no [`TagLog`] of its own. `writes` gets invalidations
//! into the ledgers, and `notices` brings those of other processes to this one's memory. `history`
//! relates a ledger's counts to this process's ticks.

mod history;
mod members;
mod notices;
pub(super) mod old;
pub(super) mod records;
mod tree;
mod writes;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

pub(super) use history::History;
use members::Members;
use notices::Hearing;
use tree::Tree;
use writes::Queue;

use super::backlog::Backlog;
use super::store::External;
use crate::base::fork::PerProcess;
use crate::base::fork_gate::Registry;
use crate::base::{Error, Result, Timekeeper};
use crate::driver::tag_log::{
    EVERY_TAG, Line, RETENTION, Reading, Stamp, TagLog, TagLogSlot, Write,
};
use crate::driver::{Location, Settings, StoreId};
use crate::inputs::ticks::Tick;
use crate::inputs::{Tag, TagId};
use crate::options::DriverChoice;

static BY_STORE: Registry<BTreeMap<StoreId, Weak<Ledger>>> = Registry::new(BTreeMap::new());

pub(super) struct Ledger {
    id: StoreId,
    store: External,
    location: Location,
    own_log: TagLogSlot,
    history: Registry<History>,
    members: Registry<Members>,
    queue: PerProcess<Queue>,
    /// Lines are being moved down its tree, in the background.
    is_tidying: PerProcess<AtomicBool>,
    backlog: Backlog<Scoped>,
    hearing: PerProcess<Hearing>,
}

/// Whose entries an invalidation concerns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scope(u64);

impl Scope {
    const STORE: Self = Self(0);

    /// One namespace's.
    pub(super) fn from_hash(hash: u64) -> Self {
        // An id keeps its first bits in any scope, so both of a tag's lines are in the same records.
        Self(hash >> 16 | 1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scoped(Scope, TagId);

impl Scoped {
    /// The id that the ledger knows it by.
    fn id(self) -> u64 {
        self.0.0 ^ self.1.0
    }
}

/// Whether a tag has been invalidated after some count.
pub(super) struct Question<'a> {
    pub(super) tag: &'a Tag,
    /// For invalidations in the whole store.
    pub(super) after: u64,
    /// For those in the entry's namespace.
    pub(super) after_in_scope: u64,
}

impl<'a> Question<'a> {
    pub(super) fn new(tag: &'a Tag, after: u64) -> Self {
        let after_in_scope = after;
        Self {
            tag,
            after,
            after_in_scope,
        }
    }
}

pub(super) struct Answer {
    /// The default if the store has no ledger.
    pub(super) stamp: Stamp,
    /// The place of each question whose tag has been invalidated, and whether in the whole store.
    pub(super) invalidated: Vec<(usize, bool)>,
    is_incomplete: bool,
    /// The age of a value that this answer has found good.
    pub(super) age: Tick,
}

impl Answer {
    /// Whether it tells of all that has happened since the `earlier` reading.
    pub(super) fn follows(&self, earlier: Stamp) -> bool {
        self.stamp.follows(earlier) && !self.is_incomplete
    }
}

pub(super) fn lost() -> Error {
    Error::damaged("the record of the entry's tags is lost or damaged")
}

impl Ledger {
    /// The ledger of the store that has a namespace with these `settings`. It opens on first use.
    pub(super) fn of(choice: &DriverChoice, settings: &Settings) -> Arc<Self> {
        let location = choice.abilities().location;
        let mut settings = settings.for_ledger();
        let id = settings.store_id(choice.identity(), location);
        let mut by_store = BY_STORE.lock();
        let place = by_store.entry(id.clone()).or_default();
        place.upgrade().unwrap_or_else(|| {
            Arc::new_cyclic(|ledger| {
                place.clone_from(ledger);
                let own_log = TagLogSlot::default();
                settings.tag_log = Some(Arc::clone(&own_log));
                settings.listener = Some(Arc::new(notices::Ear(Weak::clone(ledger))));
                Self {
                    id,
                    store: External::new(choice.clone(), settings),
                    location,
                    own_log,
                    history: Registry::new(History::default()),
                    members: Registry::new(Members::default()),
                    queue: PerProcess::new(),
                    is_tidying: PerProcess::new(),
                    backlog: Backlog::new(),
                    hearing: PerProcess::new(),
                }
            })
        })
    }

    /// The driver's own way to keep a ledger, or else a tree in it.
    fn log(&self) -> Result<Result<&dyn TagLog, Tree<'_>>> {
        let (driver, is_remote) = (self.store.driver()?, self.location == Location::Server);
        Ok((self.own_log.get().map(Box::as_ref)).ok_or(Tree { driver, is_remote }))
    }

    /// How many invalidations an entry outlives if nobody reads it.
    pub(super) fn retention(&self) -> u64 {
        (self.log().ok().and_then(Result::err)).map_or(RETENTION, |tree| tree.retention())
    }

    pub(super) fn last_reading(&self) -> Option<Stamp> {
        self.history.lock().last()
    }

    /// `look` may run no code of the user's.
    pub(super) fn with_history<R>(&self, look: impl FnOnce(&History) -> R) -> R {
        look(&self.history.lock())
    }

    fn read(&self, lines: &[Line]) -> Result<(Reading, Tick)> {
        let known = self.last_reading();
        let reading = self
            .log()?
            .map_or_else(|it| it.read(lines), |it| it.read(lines))?;
        self.note_first_heard(reading.stamp);
        let age = self.history.lock().note(reading.stamp, known);
        Ok((reading, age))
    }

    /// The counter as it is now. Without a ledger that is the default, unless one is to be started.
    pub(super) fn read_counter(self: &Arc<Self>, starts_ledger: bool) -> Result<(Stamp, Tick)> {
        let (Reading { stamp, .. }, age) = self.read(&[])?;
        if stamp != Stamp::default() || !starts_ledger {
            return Ok((stamp, age));
        }
        let (known, stamp) = (self.last_reading(), self.write(&Write::default())?);
        self.note_first_heard(stamp);
        Ok((stamp, self.history.lock().note(stamp, known)))
    }

    /// Asks only about invalidations in the whole store.
    pub(super) fn ask_in_store(&self, questions: &[Question]) -> Result<Answer> {
        self.ask(Scope::STORE, questions)
    }

    /// Asks about the tags of an entry whose namespace has this `scope`.
    pub(super) fn ask(&self, scope: Scope, questions: &[Question]) -> Result<Answer> {
        let lines_of = |&Question {
                            tag,
                            after,
                            after_in_scope,
                        }: &Question| {
            [
                (tag.id().0, after),
                (Scoped(scope, tag.id()).id(), after_in_scope),
            ]
        };
        let lines = Vec::from_iter(questions.iter().flat_map(lines_of));
        let (mut reading, age) = self.read(&lines)?;
        let mut held = Vec::new();
        if !reading.holds.is_empty() {
            let now = now_in_micros();
            held.extend(reading.holds.iter().filter(|it| now < it.1).map(|it| it.0));
            held.sort_unstable();
        }
        let is_held = |id| held.binary_search(&id).is_ok();
        for (place, &Question { tag, after, .. }) in questions.iter().enumerate() {
            let has_any_changed = reading.stamp.count > after || !held.is_empty();
            if is_held(tag.id().0)
                || is_held(EVERY_TAG)
                || (tag.id() == TagId::ANY && has_any_changed)
            {
                reading.invalidated.push(2 * place);
            }
        }
        let invalidated = reading
            .invalidated
            .iter()
            .map(|line| (line / 2, line % 2 == 0));
        Ok(Answer {
            stamp: reading.stamp,
            invalidated: invalidated.collect(),
            is_incomplete: reading.is_incomplete,
            age,
        })
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        let mut by_store = BY_STORE.lock();
        // The store may have a new one by now.
        if (by_store.get(&self.id)).is_some_and(|ledger| ledger.strong_count() == 0) {
            by_store.remove(&self.id);
        }
    }
}

/// The time that holds lapse by.
fn now_in_micros() -> u64 {
    Timekeeper::System.now().0 / 1000
}
