//! Leases that are renewed while their holder lives, and so lapse soon after it dies.

use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use crate::base::fork::{PerProcess, Process};
use crate::base::{Result, lock, shedding};
use crate::driver::{Claim, Lease, LeaseToken, Listener};

/// How long a lease stands after it was last renewed.
pub(crate) const LEASE_TERM: Duration = Duration::from_secs(5);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

/// The leases of one namespace, as its store keeps them.
pub(crate) trait Leases: Send + Sync + 'static {
    /// Starts a new term for each lease that its token still holds, in few round trips.
    fn renew(&self, leases: &[Lease]) -> Result<()>;

    /// Ends each lease that its token still holds, in few round trips.
    fn release(&self, leases: &[Lease]) -> Result<()>;

    /// Whether [`release`](Self::release) waits for the store.
    fn blocks(&self) -> bool {
        true
    }

    /// Equal for the handles of one store that can renew each other's leases.
    fn scope(&self) -> String;

    fn listener(&self) -> Option<&dyn Listener>;
}

/// Renews this process's leases in one store, on a thread that runs only while there are any.
/// Each store has its own, so that a stalled one costs no other its leases.
#[derive(Clone, Default)]
pub(crate) struct Renewer(Arc<PerProcess<Mutex<Roll>>>);

#[derive(Default)]
struct Roll {
    /// By token, and then by a number: a wrapping driver may use one token in several namespaces.
    holdings: BTreeMap<(u64, u64), Arc<Holding>>,
    last_number: u64,
    has_thread: bool,
}

struct Holding {
    leases: Box<dyn Leases>,
    key: Vec<u8>,
    token: LeaseToken,
}

struct Guard {
    renewer: Renewer,
    place: (u64, u64),
    holder: Process,
}

impl Renewer {
    /// The answer to a request for a lease of one [term](LEASE_TERM).
    pub(crate) fn claim(
        &self,
        leases: &(impl Leases + Clone),
        lease: Lease,
        is_granted: bool,
    ) -> Result<Claim> {
        match is_granted {
            true => self.hold(leases.clone(), lease),
            false => Ok(Claim::Busy),
        }
    }

    /// Keeps up a lease that was just acquired.
    pub(crate) fn hold(&self, leases: impl Leases, (key, token): Lease) -> Result<Claim> {
        let (leases, key) = (Box::new(leases), key.to_vec());
        let mut roll = self.roll();
        if !roll.has_thread {
            let renewer = self.clone();
            let builder = thread::Builder::new().name("chi-leases".to_owned());
            builder.spawn(move || renewer.renew_until_idle())?;
            roll.has_thread = true;
        }
        roll.last_number += 1;
        let place = (token.get(), roll.last_number);
        (roll.holdings).insert(place, Arc::new(Holding { leases, key, token }));
        Ok(Claim::Granted(Box::new(Guard {
            renewer: self.clone(),
            place,
            holder: Process::current(),
        })))
    }

    /// Stops keeping up the `ended` leases, so that their guards do nothing. Gives those that it was keeping up.
    pub(crate) fn forget<'a>(
        &self,
        leases: &impl Leases,
        ended: impl IntoIterator<Item = Lease<'a>>,
    ) -> Vec<Lease<'a>> {
        let mut ended = ended.into_iter().peekable();
        if ended.peek().is_none() {
            return Vec::new();
        }
        let (scope, mut roll) = (leases.scope(), self.roll());
        let take = |lease @ (key, token): Lease<'a>| {
            let mut same = (roll.holdings).range((token.get(), 0)..=(token.get(), u64::MAX));
            let (&place, _) = same.find(|(_, it)| it.key == key && it.leases.scope() == scope)?;
            Some((lease, roll.holdings.remove(&place)))
        };
        // The holdings are dropped after the lock, as that may wake a task.
        let (held, _holdings): (_, Vec<_>) = ended.filter_map(take).unzip();
        drop(roll);
        held
    }

    /// Does for all of these at once what their guards would do.
    pub(crate) fn release(&self, leases: &impl Leases, unwanted: &[Lease]) {
        let held = self.forget(leases, unwanted.iter().copied());
        if !held.is_empty() && shedding::admit().is_ok() {
            _ = leases.release(&held);
        }
    }

    fn roll(&self) -> MutexGuard<'_, Roll> {
        lock(self.0.get_or_init(Mutex::default))
    }

    fn renew_until_idle(&self) {
        loop {
            thread::sleep(RENEWAL_INTERVAL);
            let mut roll = self.roll();
            if roll.holdings.is_empty() {
                roll.has_thread = false;
                return;
            }
            let holdings: Vec<_> = roll.holdings.values().cloned().collect();
            drop(roll);
            // A fault handler may panic, which must not end the renewals.
            _ = catch_unwind(AssertUnwindSafe(|| renew_all(&holdings)));
        }
    }
}

fn renew_all(holdings: &[Arc<Holding>]) {
    let mut batches = HashMap::<_, (_, Vec<Lease>)>::new();
    for Holding { leases, key, token } in holdings.iter().map(|holding| &**holding) {
        let (_, batch) = (batches.entry(leases.scope())).or_insert((leases, Vec::new()));
        batch.push((key, *token));
    }
    // Users' handlers wait until every lease has had its turn.
    let faults: Vec<_> = (batches.into_values())
        .filter_map(|(leases, batch)| Some((leases.renew(&batch).err()?, leases.listener()?)))
        .collect();
    for (error, listener) in faults {
        listener.fault(error);
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // A child has only a copy of the guard: the lease is still its parent's.
        if !self.holder.is_current() {
            return;
        }
        let holding = self.renewer.roll().holdings.remove(&self.place);
        // A lease that is not released lapses by itself.
        if let Some(holding) = holding.filter(|it| !it.leases.blocks() || shedding::admit().is_ok())
        {
            _ = holding.leases.release(&[(&holding.key, holding.token)]);
        }
    }
}
