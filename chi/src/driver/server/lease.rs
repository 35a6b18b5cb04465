//! Leases that are renewed while their holder lives, and so lapse soon after it dies.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::Result;
use crate::driver::{Claim, LeaseToken, Listener};

/// How long a lease stands after it was last renewed.
pub(crate) const LEASE_TERM: Duration = Duration::from_secs(5);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

/// The leases of one namespace, as its store keeps them.
pub(crate) trait Leases: Clone + Send + Sync + 'static {
    /// Takes the lease for one [term](LEASE_TERM) if it is free. True if `token` now holds it.
    fn acquire(&self, key: &[u8], token: LeaseToken) -> Result<bool>;

    /// Starts a new term, if `token` still holds the lease.
    fn renew(&self, key: &[u8], token: LeaseToken) -> Result<()>;

    /// Ends the lease, if `token` still holds it.
    fn release(&self, key: &[u8], token: LeaseToken) -> Result<()>;
}

/// Renews this process's leases in one store, on a thread that runs only while there are any.
/// Each store has its own, so that a stalled one costs no other its leases.
#[derive(Clone, Default)]
pub(crate) struct Renewer(Arc<Mutex<Held>>);

#[derive(Default)]
struct Held {
    renewals: HashMap<u64, Arc<dyn Fn() + Send + Sync>>,
    last_number: u64,
    has_thread: bool,
}

struct Guard<L: Leases> {
    renewer: Renewer,
    number: u64,
    leases: L,
    key: Vec<u8>,
    token: LeaseToken,
}

impl Renewer {
    pub(crate) fn claim(
        &self,
        leases: &impl Leases,
        key: &[u8],
        token: LeaseToken,
        listener: Option<Arc<dyn Listener>>,
    ) -> Result<Claim> {
        if !leases.acquire(key, token)? {
            return Ok(Claim::Busy);
        }
        let renewal = {
            let (leases, key) = (leases.clone(), key.to_vec());
            move || {
                if let (Err(error), Some(listener)) = (leases.renew(&key, token), &listener) {
                    listener.fault(error);
                }
            }
        };
        Ok(Claim::Granted(Box::new(Guard {
            number: self.enrol(Arc::new(renewal))?,
            renewer: self.clone(),
            leases: leases.clone(),
            key: key.to_vec(),
            token,
        })))
    }

    fn enrol(&self, renewal: Arc<dyn Fn() + Send + Sync>) -> Result<u64> {
        let mut held = self.0.lock();
        if !held.has_thread {
            let renewer = self.clone();
            let builder = thread::Builder::new().name("chi-leases".to_owned());
            builder.spawn(move || renewer.renew_until_idle())?;
            held.has_thread = true;
        }
        held.last_number += 1;
        let number = held.last_number;
        held.renewals.insert(number, renewal);
        Ok(number)
    }

    fn renew_until_idle(&self) {
        loop {
            thread::sleep(RENEWAL_INTERVAL);
            let mut held = self.0.lock();
            if held.renewals.is_empty() {
                held.has_thread = false;
                return;
            }
            let renewals: Vec<_> = held.renewals.values().cloned().collect();
            drop(held);
            for renew in renewals {
                // A fault handler may panic, which must not cost the others their leases.
                _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&*renew));
            }
        }
    }
}

impl<L: Leases> Drop for Guard<L> {
    fn drop(&mut self) {
        let renewal = self.renewer.0.lock().renewals.remove(&self.number);
        drop(renewal);
        // If this fails, the lease lapses by itself.
        _ = self.leases.release(&self.key, self.token);
    }
}
