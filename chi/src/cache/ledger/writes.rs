//! Getting invalidations into the ledgers: in few writes, in a safe order, and in the end.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};

use super::{Ledger, Scope, Scoped, now_in_micros};
use crate::base::{BLOCKING, Error, ErrorKind, Result, callbacks, lock};
use crate::cache::Side;
use crate::cache::backlog::{Backlog, Debtor};
use crate::driver::tag_log::{Hold, MOST_IDS, Stamp, Write};
use crate::driver::{self, LeaseToken, Location};
use crate::inputs::{Tag, TagId, ticks};
use crate::options::DriverChoice;

/// In microseconds. The hold of a process that has died ends after a minute, and up to one such.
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
#[derive(Default)]
struct Batch {
    tags: Vec<Scoped>,
    holds: Vec<Hold>,
    releases: Vec<Hold>,
}

impl Batch {
    fn of(scope: Scope, ids: &[TagId]) -> Self {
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
            let mut submit = |ledger: &Arc<Self>, holds: &[Hold], releases: &[Hold]| {
                let (holds, releases) = (holds.to_vec(), releases.to_vec());
                let batch = Batch {
                    holds,
                    releases,
                    ..Batch::of(Scope::STORE, ids)
                };
                match faults.iter().any(|(failed, _)| Arc::ptr_eq(failed, ledger)) {
                    true => ledger.put_off(&batch.tags),
                    false => faults.extend(
                        ledger
                            .submit(batch)
                            .err()
                            .map(|it| (Arc::clone(ledger), it)),
                    ),
                }
            };
            // Told one by one, a store could take a new entry made from an old one of the next. So the
            // tags are first held invalid in all but the last, which is then the first to be told.
            let lapse = now_in_micros() + 60 * SECOND + LeaseToken::random().get() % SECOND;
            let holds = Vec::from_iter(ids.iter().map(|id| (id.0, lapse)));
            held.iter().for_each(|ledger| submit(ledger, &holds, &[]));
            submit(last, &[], &[]);
            held.iter().for_each(|ledger| submit(ledger, &[], &holds));
        }
        faults
    }

    /// Each ledger once, and those that another build has made under the same roots with other drivers.
    fn with_siblings(ledgers: Vec<Arc<Self>>) -> Vec<Arc<Self>> {
        let mut all = Vec::<Arc<Self>>::new();
        for ledger in ledgers {
            let settings = ledger.store.settings();
            let drivers =
                (ledger.location == Location::Files).then(|| driver::with_ledgers(settings));
            let open = |name| Self::of(&DriverChoice::Builtin(name), settings);
            for one in [Arc::clone(&ledger)]
                .into_iter()
                .chain(drivers.into_iter().flatten().map(open))
            {
                if !all.iter().any(|known| Arc::ptr_eq(known, &one)) {
                    all.push(one);
                }
            }
        }
        all
    }

    /// Invalidates the tags for the entries with this `scope`.
    pub(in crate::cache) fn invalidate_in(
        self: &Arc<Self>,
        scope: Scope,
        ids: &[TagId],
    ) -> Result<()> {
        let mut outcome = Ok(());
        for batch in ids.chunks(MOST_IDS).map(|ids| Batch::of(scope, ids)) {
            match outcome {
                Ok(()) => outcome = self.submit(batch),
                Err(_) => self.put_off(&batch.tags),
            }
        }
        outcome
    }

    fn submit(self: &Arc<Self>, batch: Batch) -> Result<()> {
        let tags = batch.tags.clone();
        let written = match self.location {
            // A callback that invalidates would wait for its own thread.
            Location::Server => callbacks::postponed_during(|| self.write_in_turn(batch)),
            _ => self.write_batch(batch),
        };
        written.inspect_err(|_| self.put_off(&tags))
    }

    /// Has the callers who come during one write share the next.
    fn write_in_turn(self: &Arc<Self>, mut batch: Batch) -> Result<()> {
        let Queue { batches, moved } = self.queue.get_or_init(Queue::default);
        let mut queue = lock(batches);
        let has_room = |(last, _): &&mut (Batch, _)| last.tags.len() + batch.tags.len() <= MOST_IDS;
        if let Some((last, outcome)) = queue.iter_mut().skip(1).next_back().filter(has_room) {
            last.tags.append(&mut batch.tags);
            last.holds.append(&mut batch.holds);
            last.releases.append(&mut batch.releases);
            let outcome = Arc::clone(outcome);
            drop(moved.wait_while(queue, |_| outcome.get().is_none()));
            return outcome.get().cloned().unwrap_or_else(|| Err(interrupted()));
        }
        let outcome = Outcome::default();
        queue.push_back((batch, Arc::clone(&outcome)));
        let turn = moved.wait_while(queue, |queue| !Arc::ptr_eq(&queue[0].1, &outcome));
        let batch = std::mem::take(&mut turn.unwrap_or_else(PoisonError::into_inner)[0].0);
        scopeguard::defer! {
            outcome.get_or_init(|| Err(interrupted()));
            lock(batches).pop_front();
            moved.notify_all();
        }
        let written = self.write_batch(batch);
        outcome.get_or_init(|| written).clone()
    }

    fn write_batch(
        self: &Arc<Self>,
        Batch {
            tags,
            holds,
            releases,
        }: Batch,
    ) -> Result<()> {
        let (ids, now) = (tags.iter().map(|tag| tag.id()).collect(), now_in_micros());
        self.announcing(&tags, |notice| {
            self.write(&Write {
                ids,
                holds,
                releases,
                now,
                notice,
            })
        })
    }

    pub(super) fn write(self: &Arc<Self>, write: &Write) -> Result<Stamp> {
        let tree = match self.log()? {
            Ok(own) => return own.write(write),
            Err(tree) => tree,
        };
        let head = tree.write(write)?;
        let (stamp, is_tidying) = (head.stamp, self.is_tidying.get_or_init(AtomicBool::default));
        // The invalidation stands if this fails, and the next one tries again.
        let move_down = |ledger: &Self, head| {
            let moved = ledger
                .log()
                .and_then(|log| log.err().map_or(Ok(()), |it| it.move_down(head)));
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
    fn put_off(self: &Arc<Self>, tags: &[Scoped]) {
        self.owe(tags.iter().copied());
        // What has been read from the store until now is outdated too.
        self.apply(tags);
    }

    /// Whether the store has yet to be told of an invalidation of one of an entry's tags.
    pub(in crate::cache) fn owes(&self, scope: Scope, tags: &[&Tag]) -> bool {
        self.backlog.has(|owed| {
            let is_owed = |id| {
                [Scope::STORE, scope]
                    .iter()
                    .any(|&it| owed.contains_key(&Scoped(it, id)))
            };
            is_owed(TagId::EVERY)
                || tags
                    .iter()
                    .any(|it| it.id() == TagId::ANY || is_owed(it.id()))
        })
    }
}

impl Debtor for Ledger {
    type Debt = Scoped;

    fn backlog(&self) -> &Backlog<Scoped> {
        &self.backlog
    }

    fn in_place_of<'a>(_: impl Iterator<Item = &'a Scoped>) -> Scoped {
        Scoped(Scope::STORE, TagId::EVERY)
    }

    fn pay(self: &Arc<Self>, tags: &[Scoped]) -> Result<()> {
        self.write_batch(Batch {
            tags: tags.to_vec(),
            ..Batch::default()
        })?;
        // Other processes have had the old entries all this while, and may have stored what they made
        // from them in the other stores.
        let ids = Vec::from_iter(tags.iter().filter(|it| it.0 == Scope::STORE).map(|it| it.1));
        if !ids.is_empty()
            && Self::reached()
                .iter()
                .any(|other| !Arc::ptr_eq(other, self))
        {
            Self::invalidate_everywhere(&ids, || {
                [Self::reached(), vec![Arc::clone(self)]].concat()
            });
        }
        Ok(())
    }
}

fn interrupted() -> Error {
    Error::new(
        ErrorKind::Store,
        "the thread that was to write the invalidation has panicked",
    )
}
