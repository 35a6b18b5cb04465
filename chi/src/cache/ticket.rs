//! What a caller holds of a key: its run, and a lease or else a witness.

use parking_lot::Mutex;

use super::tier::{AmongVersions, Permit, Witness};
use super::{Cache, Caller, Goal, KeyRun, Rules};
use crate::base::{ErrorKind, Mode, Result};
use crate::driver::{Claim, Driver, LeaseToken, Stored};
use crate::entry::Record;
use crate::key::Key;

/// What a caller holds of a key, until it is dropped.
#[derive(Default)]
pub(crate) struct Ticket {
    /// The mutex only makes the guard `Sync`.
    pub(crate) lease: Option<(LeaseToken, Mutex<Box<dyn Send>>)>,
    /// What stands in for a lease, or why nothing could.
    pub(crate) witness: Option<Result<Witness>>,
    /// Last, so that the waiters wake to a key that is free everywhere.
    pub(crate) run: Option<KeyRun>,
}

pub(super) enum Refusal {
    Busy,
    Unsupported,
    /// Another version has the key's lease, and this one has its own.
    Beside(LeaseToken),
}

impl Caller {
    /// Returns false only if someone else has the key's lease.
    pub(crate) async fn try_lease(&mut self, cache: &Cache, key: &Key) -> Result<bool> {
        if cache.is_in_memory() {
            return Ok(true);
        }
        let token = self
            .version
            .map_or_else(LeaseToken::random, LeaseToken::of_version);
        let mut claim = self.ask_for_lease(cache, key, token).await;
        if matches!(claim, Ok(Claim::Busy)) && !self.is_beside && self.version.is_some() {
            let (own, owned) = (cache.clone(), key.clone());
            let holder = cache.run_blocking(self.mode, move || own.version_of_holder(&owned));
            self.is_beside = holder.await.is_some_and(|it| Some(it) != self.version);
            if self.is_beside {
                claim = self.ask_for_lease(cache, key, token).await;
            }
        }
        self.note_claim(cache, claim, token)
    }

    async fn ask_for_lease(
        &mut self,
        cache: &Cache,
        key: &Key,
        token: LeaseToken,
    ) -> Result<Claim> {
        let name = match self.version.filter(|_| self.is_beside) {
            Some(version) => cache.tier().name_of_lease(key, version),
            None => key.to_bytes(),
        };
        let (is_turn, is_refresh) = (self.goal == Goal::Turn, self.goal == Goal::Refresh);
        let may_await = self.mode == Mode::Offloaded && !is_turn && !is_refresh;
        if let Some(driver) = cache.nonblocking().filter(|_| may_await) {
            let (claim, release) = driver.lease(&name, token).await?;
            self.lease_release = Some(Mutex::new(release));
            return Ok(claim);
        }
        let ask = if is_refresh {
            Cache::lease_in_background
        } else {
            Cache::lease
        };
        let own = cache.clone();
        let lease = move || match ask(&own, &name, token)? {
            // A mapped file has leases, and is only short of them for now.
            Claim::Unsupported if is_turn && own.geometry()?.is_some() => Ok(Claim::Busy),
            claim => Ok(claim),
        };
        cache.run_blocking(self.mode, lease).await
    }

    fn note_claim(
        &mut self,
        cache: &Cache,
        claim: Result<Claim>,
        token: LeaseToken,
    ) -> Result<bool> {
        self.refusal = match claim {
            Ok(Claim::Granted(guard)) => {
                self.ticket.lease = Some((token, Mutex::new(guard)));
                // No removal revokes such a lease.
                self.is_beside.then_some(Ok(Refusal::Beside(token)))
            }
            Ok(Claim::Busy) => Some(Ok(Refusal::Busy)),
            Ok(Claim::Unsupported) => Some(Ok(Refusal::Unsupported)),
            Err(error) if self.goal == Goal::Turn => return Err(error),
            // The write will meet the same fault, and it is a fault in writing.
            Err(error) => {
                cache.log_passing("no lease", &error);
                Some(Err(error))
            }
        };
        Ok(!matches!(self.refusal, Some(Ok(Refusal::Busy))))
    }

    /// Gets a caller that goes ahead with no lease a witness in its place.
    ///
    /// That takes a write. A store that gives no leases would need one for each miss, so there it is
    /// taken only for a key that `has_controls`.
    pub(crate) async fn take_witness(&mut self, cache: &Cache, key: &Key, has_controls: bool) {
        self.ticket.witness = match self.refusal.take() {
            None => None,
            Some(Ok(Refusal::Unsupported) | Err(_)) if !(has_controls && cache.may_be_shared()) => {
                None
            }
            Some(Err(error)) if error.kind() == ErrorKind::Unavailable => Some(Err(error)),
            Some(refusal) => {
                let (own, key) = (cache.clone(), key.clone());
                let beside = match refusal {
                    Ok(Refusal::Beside(token)) => Some(token),
                    _ => None,
                };
                let witness = move || own.tier().witness(&key, beside, &own.rules());
                cache.run_blocking(self.mode, witness).await.transpose()
            }
        };
    }
}

impl Ticket {
    /// Stores the `new` record, unless the key has been removed or cleared since the run began.
    pub(crate) fn commit(
        &mut self,
        cache: &Cache,
        new: (Record, Option<&AmongVersions>),
        rules: &Rules,
    ) -> Result<Stored> {
        let permit = self.permit();
        let commit = |run| cache.commit(run, new, permit, rules);
        let stored = self.run.as_mut().map_or(Ok(Stored::Revoked), commit)?;
        self.witness.take_if(|_| stored == Stored::Done);
        Ok(stored)
    }

    pub(super) fn permit(&self) -> Result<Permit> {
        match (&self.lease, &self.witness) {
            (_, Some(witness)) => witness.clone().map(Permit::Witness),
            (Some((token, _)), None) => Ok(Permit::Lease(*token)),
            (None, None) => Ok(Permit::Nothing),
        }
    }

    /// Whether letting go of it takes calls of the store.
    pub(crate) fn is_in_store(&self) -> bool {
        self.lease.is_some() || matches!(self.witness, Some(Ok(Witness { is_own: true, .. })))
    }

    /// Lets go of the key.
    pub(crate) fn release(&mut self, cache: &Cache, key: &Key) {
        if let Some(Ok(witness @ Witness { is_own: true, .. })) = self.witness {
            // A placeholder that stays does no harm.
            _ = cache.tier().withdraw(key, witness, &cache.rules());
        }
        *self = Self::default();
    }
}

impl Cache {
    /// Asks to be the one process that computes what has this `name`.
    pub(crate) fn lease(&self, name: &[u8], token: LeaseToken) -> Result<Claim> {
        let lease = |driver: &dyn Driver| driver.lease(name, token);
        (self.tier().store.driver()?).map_or(Ok(Claim::Unsupported), lease)
    }

    /// The mark of the version that has the key's lease, if that can be told.
    fn version_of_holder(&self, key: &Key) -> Option<u16> {
        let driver = self.tier().store.opened()?;
        driver.lease_holder(&key.to_bytes()).ok()??.version()
    }
}
