//! Leases that are renewed while their holder lives, and so lapse soon after it dies.

use std::collections::HashMap;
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
    /// Takes the lease for one [term](LEASE_TERM) if it is free. True if the token now holds it.
    fn acquire(&self, lease: Lease) -> Result<bool>;

    /// Starts a new term for each lease that its token still holds, in few round trips.
    fn renew(&self, leases: &[Lease]) -> Result<()>;

    /// Ends the lease, if the token still holds it.
    fn release(&self, lease: Lease) -> Result<()>;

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
    by_number: HashMap<u64, Arc<Holding>>,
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
    number: u64,
    holder: Process,
}

impl Renewer {
    pub(crate) fn claim(&self, leases: &(impl Leases + Clone), lease: Lease) -> Result<Claim> {
        match leases.acquire(lease)? {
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
        let number = roll.last_number;
        (roll.by_number).insert(number, Arc::new(Holding { leases, key, token }));
        Ok(Claim::Granted(Box::new(Guard {
            renewer: self.clone(),
            number,
            holder: Process::current(),
        })))
    }

    fn roll(&self) -> MutexGuard<'_, Roll> {
        lock(self.0.get_or_init(Mutex::default))
    }

    fn renew_until_idle(&self) {
        loop {
            thread::sleep(RENEWAL_INTERVAL);
            let mut roll = self.roll();
            if roll.by_number.is_empty() {
                roll.has_thread = false;
                return;
            }
            let holdings: Vec<_> = roll.by_number.values().cloned().collect();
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
        let holding = self.renewer.roll().by_number.remove(&self.number);
        // A lease that is not released lapses by itself.
        if let Some(holding) = holding.filter(|it| !it.leases.blocks() || shedding::admit().is_ok())
        {
            _ = holding.leases.release((&holding.key, holding.token));
        }
    }
}
