//! A store's ledger: its record of invalidations, which all its namespaces share.
//!
//! The ledger counts the invalidations, and knows the count at each tag's last. A stored entry has a
//! *stamp*, a count at which it was good, and is outdated once one of its tags has a later count.
//!
//! `tree` keeps a ledger in any driver that has no [`OwnLedger`] of its own. `writes` gets invalidations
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
use std::sync::{Arc, OnceLock, Weak};

use foldhash::{HashMap, HashSet};
pub(super) use history::{FIRST_CONTACT, History};
use members::Members;
use notices::Hearing;
use tree::Tree;
use writes::{Owed, Queue};

use super::backlog::Backlog;
use super::store::External;
use crate::base::fork::PerProcess;
use crate::base::fork_gate::Registry;
use crate::base::{Error, ErrorKind, Result, Timestamp};
use crate::driver::ledger::{
    EVERY_TAG, Line, OwnLedger, OwnLedgerSlot, RETENTION, Reading, Stamp, Write,
};
use crate::driver::{AccessId, Driver, Location, Settings, StoreId};
use crate::inputs::ticks::Tick;
use crate::inputs::{Tag, TagId};
use crate::options::DriverChoice;

type Id = (StoreId, AccessId);
type Open = BTreeMap<Id, (Weak<Ledger>, Weak<Shared>)>;

static OPEN: Registry<Open> = Registry::new(BTreeMap::new());

/// A store's ledger, as the caches with one set of timeouts, pool and login reach it.
pub(super) struct Ledger {
    id: Id,
    store: External,
    location: Location,
    own: OwnLedgerSlot,
    /// The store of the first cache, and the same once a custom driver has refused to open again.
    entries: (Weak<External>, OnceLock<Arc<External>>),
    queue: PerProcess<Queue>,
    /// Lines are being moved down its tree, in the background.
    is_tidying: PerProcess<AtomicBool>,
    is_listening: PerProcess<AtomicBool>,
    is_listed: AtomicBool,
    shared: Arc<Shared>,
}

/// What this process knows of a store's ledger, however it is reached.
struct Shared {
    history: Registry<History>,
    members: Registry<Members>,
    backlog: Backlog<Owed>,
    hearing: PerProcess<Hearing>,
    has_doubted: AtomicBool,
}

/// How a ledger is kept.
enum Form<'a> {
    Own(&'a dyn OwnLedger),
    Tree(Tree<'a>),
}

/// Whose entries an invalidation concerns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TagScope(u64);

impl TagScope {
    pub(super) const STORE: Self = Self(0);

    /// One namespace's.
    pub(super) fn from_hash(hash: u64) -> Self {
        // An id keeps its first bits in any scope, so both of a tag's lines are in the same records.
        Self(hash >> 16 | 1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scoped(TagScope, TagId);

impl Scoped {
    /// The id that the ledger knows it by.
    fn id(self) -> u64 {
        self.0.0 ^ self.1.0
    }
}

/// Whether a tag has been invalidated after some count.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Inquiry<'a> {
    pub(super) tag: &'a Tag,
    /// For invalidations in the whole store.
    pub(super) after: u64,
    /// For those in the entry's namespace.
    pub(super) after_in_scope: u64,
}

impl<'a> Inquiry<'a> {
    pub(super) fn new(tag: &'a Tag, after: u64) -> Self {
        let after_in_scope = after;
        Self {
            tag,
            after,
            after_in_scope,
        }
    }
}

#[derive(Clone)]
pub(super) struct Answer {
    /// The default if the store has no ledger.
    pub(super) stamp: Stamp,
    /// The place of each inquiry whose tag has been invalidated, and whether in the whole store.
    pub(super) invalidated: Vec<(usize, bool)>,
    /// A part of the ledger that it needs is lost.
    pub(super) is_incomplete: bool,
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
    /// The ledger of the store that has these `entries`. It opens on first use.
    pub(super) fn beside(choice: &DriverChoice, entries: &Arc<External>) -> Arc<Self> {
        Self::of(choice, entries.settings(), Arc::downgrade(entries))
    }

    fn of(choice: &DriverChoice, settings: &Settings, entries: Weak<External>) -> Arc<Self> {
        let location = choice.abilities().location;
        let mut settings = settings.for_ledger();
        let id = (
            settings.store_id(choice.identity(), location),
            settings.access_id(),
        );
        let mut open = OPEN.lock();
        if let Some(ledger) = open.get(&id).and_then(|(ledger, _)| ledger.upgrade()) {
            return ledger;
        }
        let mut of_store = open.iter().filter(|(other, _)| other.0 == id.0);
        let shared = of_store
            .find_map(|(_, (_, shared))| shared.upgrade())
            .unwrap_or_else(|| {
                Arc::new(Shared {
                    history: Registry::new(History::default()),
                    members: Registry::new(Members::default()),
                    backlog: Backlog::new(),
                    hearing: PerProcess::new(),
                    has_doubted: AtomicBool::new(false),
                })
            });
        Arc::new_cyclic(|ledger| {
            open.insert(id.clone(), (Weak::clone(ledger), Arc::downgrade(&shared)));
            let own = OwnLedgerSlot::default();
            settings.own_ledger = Some(Arc::clone(&own));
            settings.listener = Some(Arc::new(notices::Ear(Weak::clone(ledger))));
            Self {
                id,
                store: External::new(choice.clone(), settings),
                location,
                own,
                entries: (entries, OnceLock::new()),
                queue: PerProcess::new(),
                is_tidying: PerProcess::new(),
                is_listening: PerProcess::new(),
                is_listed: AtomicBool::new(false),
                shared,
            }
        })
    }

    pub(super) fn is_of_same_store(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    fn form(&self) -> Result<Form<'_>> {
        // The driver gives its own as it opens.
        let tree = Form::Tree(self.tree()?);
        Ok((self.own.get()).map_or(tree, |own| Form::Own(&**own)))
    }

    fn tree(&self) -> Result<Tree<'_>> {
        let (driver, is_remote) = (self.driver()?, self.location == Location::Server);
        Ok(Tree { driver, is_remote })
    }

    /// A custom driver may have a store that can be opened only once. The ledger then lies among the entries.
    pub(super) fn driver(&self) -> Result<&dyn Driver> {
        let (first, chosen) = &self.entries;
        if let Some(entries) = chosen.get() {
            return entries.driver();
        }
        let is_new = self.location == Location::Unknown && !self.store.is_open();
        // The entries come first, or the ledger could take the only handle.
        let entries = is_new
            .then(|| first.upgrade().filter(|it| it.driver().is_ok()))
            .flatten();
        self.store.driver().or_else(|error| {
            // After a passing fault, this process would not share the ledger of the others.
            let is_final =
                |it: &Arc<External>| error.kind() != ErrorKind::Unavailable && !it.can_open_again();
            match entries.filter(is_final) {
                Some(entries) => self
                    .store
                    .driver()
                    .or_else(|_| chosen.get_or_init(|| entries).driver()),
                None => Err(error),
            }
        })
    }

    /// None of its records expires, but a purge also removes the files that failed writes have left.
    pub(super) fn purge(&self, now: Timestamp) -> Result<()> {
        if self.location == Location::Files && self.store.is_open() {
            self.store.driver()?.purge(now.to_system_time())?;
        }
        Ok(())
    }

    /// How many invalidations an entry outlives if nobody reads it.
    pub(super) fn retention(&self) -> u64 {
        self.tree().map_or(RETENTION, |tree| tree.retention())
    }

    pub(super) fn last_reading(&self) -> Option<Stamp> {
        self.shared.history.lock().last()
    }

    /// `look` may run no code of the user's.
    pub(super) fn with_history<R>(&self, look: impl FnOnce(&History) -> R) -> R {
        look(&self.shared.history.lock())
    }

    /// Whether this process's earliest values have been held against the ledger.
    pub(super) fn has_doubted(&self) -> &AtomicBool {
        &self.shared.has_doubted
    }

    fn read(&self, lines: &[Line]) -> Result<(Reading, Tick)> {
        let known = self.last_reading();
        let reading = match self.form()? {
            Form::Own(own) => own.read(lines)?,
            Form::Tree(tree) => tree.read(lines)?,
        };
        self.note_first_heard(reading.stamp);
        let age = self.shared.history.lock().note(reading.stamp, known);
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
        Ok((stamp, self.shared.history.lock().note(stamp, known)))
    }

    /// The last reading. If none has found a ledger, this starts one.
    pub(super) fn started(self: &Arc<Self>) -> Result<Stamp> {
        let known = self.last_reading().filter(|it| *it != Stamp::default());
        known.map_or_else(|| Ok(self.read_counter(true)?.0), Ok)
    }

    /// Asks about the tags of an entry whose namespace has this `scope`.
    pub(super) fn ask(self: &Arc<Self>, scope: TagScope, inquiries: &[Inquiry]) -> Result<Answer> {
        let per_tag = if scope == TagScope::STORE { 1 } else { 2 };
        let lines_of = |it: &Inquiry| {
            let (id, in_scope) = (it.tag.id(), Scoped(scope, it.tag.id()).id());
            [(id.0, it.after), (in_scope, it.after_in_scope)]
                .into_iter()
                .take(per_tag)
        };
        let lines = Vec::from_iter(inquiries.iter().flat_map(lines_of));
        let (mut reading, age) = self.read(&lines)?;
        self.take_over_lapsed(&reading.holds);
        let mut held = Vec::from_iter(reading.holds.iter().map(|hold| hold.0));
        held.sort_unstable();
        let is_held = |id| held.binary_search(&id).is_ok();
        for (place, &Inquiry { tag, after, .. }) in inquiries.iter().enumerate() {
            let has_any_changed = reading.stamp.count > after || !held.is_empty();
            if is_held(tag.id().0)
                || is_held(EVERY_TAG)
                || (tag.id() == TagId::ANY && has_any_changed)
            {
                reading.invalidated.push(per_tag * place);
            }
        }
        let invalidated = reading
            .invalidated
            .iter()
            .map(|line| (line / per_tag, line % per_tag == 0));
        Ok(Answer {
            stamp: reading.stamp,
            invalidated: invalidated.collect(),
            is_incomplete: reading.is_incomplete,
            age,
        })
    }

    /// The same for several entries, in one reading.
    pub(super) fn ask_for_each(
        self: &Arc<Self>,
        scope: TagScope,
        entries: &[&[Inquiry]],
    ) -> Vec<Result<Answer>> {
        let one_by_one = || entries.iter().map(|it| self.ask(scope, it)).collect();
        if entries.len() < 2 {
            return one_by_one();
        }
        let (asked, mut seen) = (entries.iter().copied().flatten(), HashSet::default());
        let asked = Vec::from_iter(asked.filter(|&it| seen.insert(it)).copied());
        let mut all = match self.ask(scope, &asked) {
            // What is lost may concern only a few of them.
            Ok(all) if all.is_incomplete => return one_by_one(),
            Ok(all) => all,
            Err(error) => return vec![Err(error); entries.len()],
        };
        #[allow(
            clippy::mutable_key_type,
            reason = "a tag is hashed by what never changes"
        )]
        let mut invalidated = HashMap::<_, bool>::default();
        for (place, is_wide) in std::mem::take(&mut all.invalidated) {
            *invalidated.entry(asked[place]).or_default() |= is_wide;
        }
        let answer = |own: &&[Inquiry]| {
            let culprit = |(place, it)| Some((place, *invalidated.get(it)?));
            let invalidated = own.iter().enumerate().filter_map(culprit).collect();
            Ok(Answer { invalidated, ..all })
        };
        entries.iter().map(answer).collect()
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.stop_hearing();
        let mut open = OPEN.lock();
        // The store may have a new one by now.
        if (open.get(&self.id)).is_some_and(|(ledger, _)| ledger.strong_count() == 0) {
            open.remove(&self.id);
        }
    }
}
