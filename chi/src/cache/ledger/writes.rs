//! Getting invalidations into the ledgers: in few writes, in a safe order, and in the end.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError, Weak};

use super::{Form, Ledger, Scoped, TagScope};
use crate::base::{BLOCKING, Error, ErrorKind, Result, Timekeeper, callbacks, lock};
use crate::cache::Side;
use crate::cache::backlog::{Backlog, Debtor};
use crate::driver::ledger::{Hold, MOST_IDS, Stamp, Write};
use crate::driver::{self, LeaseToken, Location};
use crate::inputs::ticks::{self, Tick};
use crate::inputs::{Tag, TagId};
use crate::options::DriverChoice;

/// In microseconds. A hold lapses after a minute and a random part of a second, which tells it from others.
const SECOND: u64 = 1_000_000;

/// The invalidations that wait for this process's write to a server to end.
#[derive(Default)]
pub(super) struct Queue {
    /// The first is being written. Those who come later join the last.
    batches: Mutex<VecDeque<(Batch, Outcome)>>,
    moved: Condvar,
}

type Outcome = Arc<OnceLock<Result<()>>>;

/// The makings of one write.
#[derive(Clone, Default)]
struct Batch {
    tags: Vec<Scoped>,
    holds: Vec<Hold>,
    releases: Vec<Hold>,
}

/// An invalidation that the store has yet to take, with the lapse of any hold that it is to release.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::cache) struct Owed(Scoped, Option<u64>);

impl Owed {
    fn releasing(&(id, lapse): &Hold) -> Self {
        Self(Scoped(TagScope::STORE, TagId(id)), Some(lapse))
    }

    /// The debts of one tag, from that with this `lapse` on.
    fn range(tag: Scoped, lapse: Option<u64>) -> RangeInclusive<Self> {
        Self(tag, lapse)..=Self(tag, Some(u64::MAX))
    }
}

impl Batch {
    fn len(&self) -> usize {
        self.tags.len() + self.holds.len()
    }

    fn of(scope: TagScope, ids: &[TagId]) -> Self {
        Self {
            tags: ids.iter().map(|&id| Scoped(scope, id)).collect(),
            ..Self::default()
        }
    }
}

impl Ledger {
    /// Invalidates the tags in all of this process's memory, and in the stores of the `ledgers`. Gives each
    /// store that has failed, with its fault.
    pub(in crate::cache) fn invalidate_everywhere(
        ids: &[TagId],
        ledgers: impl FnOnce() -> Vec<Arc<Self>>,
    ) -> Vec<(Arc<Self>, Error)> {
        // Before the list is taken: a cache that joins it later finds the tags invalid here.
        ticks::invalidate(ids);
        let (ledgers, mut faults) = (
            Self::with_siblings(ledgers()),
            Vec::<(Arc<Self>, Error)>::new(),
        );
        let Some((last, held)) = ledgers.split_last() else {
            return faults;
        };
        for ids in ids.chunks(MOST_IDS) {
            let lapse = now_in_micros() + 60 * SECOND + LeaseToken::random().get() % SECOND;
            let holds = Vec::from_iter(ids.iter().map(|id| (id.0, lapse)));
            let releasing = || Batch {
                releases: holds.clone(),
                ..Batch::of(TagScope::STORE, ids)
            };
            let mut submit = |ledger: &Arc<Self>, batch: Batch| match faults
                .iter()
                .any(|(failed, _)| Arc::ptr_eq(failed, ledger))
            {
                true => ledger.put_off(&batch),
                false => faults.extend(
                    ledger
                        .submit(batch)
                        .err()
                        .map(|it| (Arc::clone(ledger), it)),
                ),
            };
            // Told one by one, a store could take a new entry made from an old one of the next. So the
            // tags are first held invalid in all but the last, which is then the first to be told.
            let holding = || Batch {
                holds: holds.clone(),
                ..Batch::default()
            };
            held.iter().for_each(|ledger| submit(ledger, holding()));
            submit(last, Batch::of(TagScope::STORE, ids));
            held.iter().for_each(|ledger| submit(ledger, releasing()));
        }
        faults
    }

    /// Each ledger once, and those that another build has made under the same roots with other drivers.
    fn with_siblings(ledgers: Vec<Arc<Self>>) -> Vec<Arc<Self>> {
        let siblings = ledgers
            .iter()
            .filter(|it| it.location == Location::Files)
            .flat_map(|ledger| {
                let settings = ledger.store.settings();
                let open = |name| Self::of(&DriverChoice::Builtin(name), settings, Weak::new());
                driver::with_ledgers(settings).into_iter().map(open)
            });
        Self::one_for_each_store(ledgers.iter().cloned().chain(siblings))
    }

    /// Finishes, in the background, the invalidations whose writers seem to have died.
    pub(super) fn take_over_lapsed(self: &Arc<Self>, holds: &[Hold]) {
        let lapsed = holds.iter().filter(|hold| hold.1 < now_in_micros());
        let is_new = |debt: &Owed| !self.backlog().look(|owed| owed.contains_key(debt));
        let new = Vec::from_iter(lapsed.map(Owed::releasing).filter(is_new));
        if !new.is_empty() {
            self.owe(new.into_iter());
        }
    }

    /// Invalidates the tags for the entries with this `scope`.
    pub(in crate::cache) fn invalidate_in(
        self: &Arc<Self>,
        scope: TagScope,
        ids: &[TagId],
    ) -> Result<()> {
        let mut outcome = Ok(());
        for batch in ids.chunks(MOST_IDS).map(|ids| Batch::of(scope, ids)) {
            match outcome {
                Ok(()) => outcome = self.submit(batch),
                Err(_) => self.put_off(&batch),
            }
        }
        outcome
    }

    fn submit(self: &Arc<Self>, batch: Batch) -> Result<()> {
        let written = match self.location {
            // A callback that invalidates would wait for its own thread.
            Location::Server => callbacks::postponed_during(|| self.write_in_turn(&batch)),
            _ => self.write_batch(&batch),
        };
        written.inspect_err(|_| self.put_off(&batch))
    }

    /// Has the callers who come during one write share the next.
    fn write_in_turn(self: &Arc<Self>, batch: &Batch) -> Result<()> {
        let Queue { batches, moved } = self.queue.get_or_init(Queue::default);
        let mut queue = lock(batches);
        let has_room = |(last, _): &&mut (Batch, _)| last.len() + batch.len() <= MOST_IDS;
        if let Some((last, outcome)) = queue.iter_mut().skip(1).next_back().filter(has_room) {
            last.tags.extend(&batch.tags);
            last.holds.extend(&batch.holds);
            last.releases.extend(&batch.releases);
            let outcome = Arc::clone(outcome);
            drop(moved.wait_while(queue, |_| outcome.get().is_none()));
            return outcome.get().cloned().unwrap_or_else(|| Err(interrupted()));
        }
        let outcome = Outcome::default();
        queue.push_back((batch.clone(), Arc::clone(&outcome)));
        let turn = moved.wait_while(queue, |queue| !Arc::ptr_eq(&queue[0].1, &outcome));
        let batch = std::mem::take(&mut turn.unwrap_or_else(PoisonError::into_inner)[0].0);
        scopeguard::defer! {
            outcome.get_or_init(|| Err(interrupted()));
            lock(batches).pop_front();
            moved.notify_all();
        }
        let written = self.write_batch(&batch);
        outcome.get_or_init(|| written).clone()
    }

    fn write_batch(self: &Arc<Self>, batch: &Batch) -> Result<()> {
        self.announcing(&batch.tags, |notice| {
            self.write(&Write {
                ids: batch.tags.iter().map(|tag| tag.id()).collect(),
                holds: batch.holds.clone(),
                releases: batch.releases.clone(),
                notice,
            })
        })
    }

    pub(super) fn write(self: &Arc<Self>, write: &Write) -> Result<Stamp> {
        let tree = match self.form()? {
            Form::Own(own) => return own.write(write),
            Form::Tree(tree) => tree,
        };
        let head = tree.write(write)?;
        let (stamp, is_tidying) = (head.stamp, self.is_tidying.get_or_init(AtomicBool::default));
        // The invalidation stands if this fails, and the next one tries again.
        let move_down = |ledger: &Self, head| {
            let moved = ledger.tree().and_then(|tree| tree.move_down(head));
            moved.unwrap_or_else(|error| ledger.report(Side::Set, error));
        };
        match head.is_full() {
            false => {}
            // A program may end before the background gets its turn, so a very full head does not wait.
            true if !tree.is_remote || head.lines() > 2 * MOST_IDS => move_down(self, head),
            true if is_tidying.swap(true, SeqCst) => {}
            true => {
                let done = |it: Arc<Self>| {
                    it.is_tidying
                        .get()
                        .iter()
                        .for_each(|it| it.store(false, SeqCst))
                };
                let ledger = scopeguard::guard(Arc::clone(self), done);
                BLOCKING.spawn(move || move_down(&ledger, head));
            }
        }
        Ok(stamp)
    }

    /// Has this process take the entries with these tags for misses until the store has been told.
    fn put_off(
        self: &Arc<Self>,
        Batch {
            tags,
            holds,
            releases,
        }: &Batch,
    ) {
        let mut debts = Vec::from_iter(holds.iter().chain(releases).map(Owed::releasing));
        // The tags of a release are those of its holds.
        if debts.is_empty() {
            debts.extend(tags.iter().map(|&tag| Owed(tag, None)));
        }
        let tags = Vec::from_iter(debts.iter().map(|debt| debt.0));
        // A tag that fails again and again is one debt. If a later hold of it has landed, that lapses.
        self.backlog().look(|owed| {
            for debt in &mut debts {
                let earlier = owed.range(Owed::range(debt.0, Some(0))).next();
                earlier.inspect(|(earlier, _)| debt.1 = earlier.1);
            }
        });
        self.owe(debts.into_iter());
        // What has been read from the store until now is outdated too.
        self.apply(&tags);
    }

    /// The invalidations of an entry's tags that the store has yet to be told of.
    pub(in crate::cache) fn debts_for<'a, T: AsRef<[(&'a Tag, Tick)]>>(
        &self,
        scope: TagScope,
        tags: impl FnOnce() -> T,
    ) -> Vec<Owed> {
        self.backlog().look(|owed| {
            let (mut debts, tags) = (Vec::new(), tags());
            for id in (tags.as_ref().iter().map(|it| it.0.id())).chain([TagId::EVERY]) {
                for tag in [TagScope::STORE, scope].map(|scope| Scoped(scope, id)) {
                    debts.extend(owed.range(Owed::range(tag, None)).map(|it| it.0.clone()));
                }
                debts.extend(owed.keys().next().filter(|_| id == TagId::ANY).cloned());
            }
            debts
        })
    }
}

impl Debtor for Ledger {
    type Debt = Owed;
    const FEW: usize = MOST_IDS;

    fn backlog(&self) -> &Backlog<Owed> {
        &self.shared.backlog
    }

    fn in_place_of<'a>(_: impl Iterator<Item = &'a Owed>) -> Owed {
        Owed(Scoped(TagScope::STORE, TagId::EVERY), None)
    }

    fn pay(self: &Arc<Self>, debts: &[Owed]) -> Result<()> {
        let tags = Vec::from_iter(debts.iter().map(|debt| debt.0));
        let ids = Vec::from_iter(
            tags.iter()
                .filter(|it| it.0 == TagScope::STORE)
                .map(|it| it.1),
        );
        let releases = Vec::from_iter(debts.iter().filter_map(|it| Some((it.0.id(), it.1?))));
        self.write_batch(&Batch {
            tags,
            releases,
            ..Batch::default()
        })?;
        // Other processes have had the old entries all this while, and may have stored what they made
        // from them in the other stores.
        if !ids.is_empty()
            && Self::reached()
                .iter()
                .any(|other| !other.is_of_same_store(self))
        {
            Self::invalidate_everywhere(&ids, || {
                [Self::reached(), vec![Arc::clone(self)]].concat()
            });
        }
        Ok(())
    }
}

/// The time that holds lapse by.
fn now_in_micros() -> u64 {
    Timekeeper::System.now().0 / 1000
}

fn interrupted() -> Error {
    Error::new(
        ErrorKind::Store,
        "the thread that was to write the invalidation has panicked",
    )
}
