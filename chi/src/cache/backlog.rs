//! Invalidations that a store has failed to take. They are tried again until it has them.

use std::collections::BTreeMap;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::base::background::{self, UnderWay, Work};
use crate::base::fork::PerProcess;
use crate::base::fork_gate::Registry;
use crate::base::platform::HAS_THREADS;
use crate::base::{Monotonic, Pool, Result, block_on};
use crate::driver::ledger::MOST_IDS;

/// Past this many debts, one coarse debt takes the place of them all.
const MOST_DEBTS: usize = 100_000;
/// The pauses between tries double from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A store that stays down keeps one thread.
static RETRIES: Pool = Pool::new("chi-retry", 16).elastic();

/// What a store has yet to be told.
pub(super) struct Backlog<T> {
    debts: Registry<Debts<T>>,
    is_empty: AtomicBool,
    /// A forked child keeps the debts, but not the threads that were at work on them.
    workers: PerProcess<Workers>,
}

struct Debts<T> {
    /// Each with the number of its last failure, so that one which fails again during a try stays.
    all: BTreeMap<T, u64>,
    failures: u64,
    /// Present while there are any.
    under_way: Option<UnderWay>,
}

#[derive(Default)]
struct Workers {
    is_scheduled: AtomicBool,
    is_trying: AtomicBool,
}

impl<T> Backlog<T> {
    pub(super) fn new() -> Self {
        Self {
            debts: Registry::new(Debts {
                all: BTreeMap::new(),
                failures: 0,
                under_way: None,
            }),
            is_empty: AtomicBool::new(true),
            workers: PerProcess::new(),
        }
    }

    /// What `look` makes of the debts, or the default if there are none.
    #[inline]
    pub(super) fn look<R: Default>(&self, look: impl FnOnce(&BTreeMap<T, u64>) -> R) -> R {
        match self.is_empty.load(SeqCst) {
            true => R::default(),
            false => look(&self.debts.lock().all),
        }
    }

    /// Ends a change of the debts.
    fn settle(&self, mut debts: impl DerefMut<Target = Debts<T>>) {
        self.is_empty.store(debts.all.is_empty(), SeqCst);
        let under_way = (!debts.all.is_empty()).then(|| Work::Retry.begin());
        let ended = std::mem::replace(&mut debts.under_way, under_way);
        drop((debts, ended));
    }

    fn workers(&self) -> &Workers {
        self.workers.get_or_init(Workers::default)
    }
}

/// What has a [`Backlog`].
pub(super) trait Debtor: Send + Sync + Sized + 'static {
    type Debt: Clone + Ord;

    /// This many debts take hardly longer to pay than one.
    const FEW: usize;

    fn backlog(&self) -> &Backlog<Self::Debt>;

    /// A debt that covers all of these.
    fn in_place_of<'a>(debts: impl Iterator<Item = &'a Self::Debt>) -> Self::Debt;

    /// Tells the store.
    fn pay(self: &Arc<Self>, debts: &[Self::Debt]) -> Result<()>;

    fn owe(self: &Arc<Self>, new: impl Iterator<Item = Self::Debt>) {
        let backlog = self.backlog();
        let mut debts = backlog.debts.lock();
        let failure = debts.failures + 1;
        debts.failures = failure;
        debts.all.extend(new.map(|debt| (debt, failure)));
        if debts.all.len() > MOST_DEBTS {
            debts.all = BTreeMap::from([(Self::in_place_of(debts.all.keys()), failure)]);
        }
        backlog.settle(debts);
        schedule(self);
    }

    /// The debts to try for a caller who needs its `own` paid: all, if they are few.
    fn with_the_rest(&self, own: Vec<Self::Debt>) -> Vec<Self::Debt> {
        let is_due = |all: &BTreeMap<_, _>| !own.is_empty() && all.len() <= Self::FEW;
        let all = |all: &BTreeMap<_, _>| is_due(all).then(|| all.keys().cloned().collect());
        self.backlog().look(all).unwrap_or(own)
    }

    /// Tries these debts now, unless another thread is at work. Hold no lock.
    ///
    /// A fault is not reported: the call that first met it has returned it.
    fn retry(self: &Arc<Self>, due: &[Self::Debt]) {
        let backlog = self.backlog();
        if due.is_empty() || backlog.workers().is_trying.swap(true, SeqCst) {
            return;
        }
        scopeguard::defer! {
            backlog.workers().is_trying.store(false, SeqCst);
            schedule(self);
        }
        let last_failure = backlog.debts.lock().failures;
        for due in due.chunks(MOST_IDS).take_while(|due| self.pay(due).is_ok()) {
            let mut debts = backlog.debts.lock();
            let all = &mut debts.all;
            for debt in due {
                if all
                    .get(debt)
                    .is_some_and(|&failure| failure <= last_failure)
                {
                    all.remove(debt);
                }
            }
            backlog.settle(debts);
        }
    }
}

/// Has a thread try again until the backlog is empty, unless one does.
fn schedule<D: Debtor>(debtor: &Arc<D>) {
    let backlog = debtor.backlog();
    if !HAS_THREADS
        || backlog.is_empty.load(SeqCst)
        || backlog.workers().is_scheduled.swap(true, SeqCst)
    {
        return;
    }
    let unschedule = |it: Arc<D>| it.backlog().workers().is_scheduled.store(false, SeqCst);
    let debtor = scopeguard::guard(Arc::clone(debtor), unschedule);
    RETRIES.spawn(move || {
        let (clock, mut pause) = (Monotonic::default(), FIRST_PAUSE);
        while !debtor.backlog().is_empty.load(SeqCst) {
            for _ in 0..pause.as_millis() / FIRST_PAUSE.as_millis() {
                block_on(clock.sleep_until(clock.now().plus(FIRST_PAUSE)));
                if background::is_awaited() {
                    break;
                }
            }
            let due = Vec::from_iter(debtor.backlog().debts.lock().all.keys().cloned());
            debtor.retry(&due);
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        // A debt that has come since the last look has found this thread still scheduled.
        let same = Arc::clone(&debtor);
        drop(debtor);
        schedule(&same);
    });
}
