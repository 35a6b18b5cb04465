//! What a caller holds of a key: its run, and a lease or else a witness.

use parking_lot::Mutex;

use super::commit::Commit;
use super::leases::for_refreshes;
use super::tier::{AmongVersions, PAGE, Permit, Witness};
use super::{Cache, Caller, Fetch, Goal, KeyRun, Rules};
use crate::base::{ErrorKind, Mode, Result};
use crate::driver::{Claim, Driver, LeaseToken, Stored};
use crate::entry::Record;
use crate::key::Key;

/// What a caller holds of a key, until it is dropped.
#[derive(Default)]
pub(crate) struct Ticket {
    lease: Option<HeldLease>,
    /// What stands in for a lease, or why nothing could.
    pub(crate) witness: Option<Result<Witness>>,
    /// Last, so that the waiters wake to a key that is free everywhere.
    pub(crate) run: Option<KeyRun>,
}

struct HeldLease {
    /// `None` once a write under it is done, which may have ended it.
    name: Option<Vec<u8>>,
    token: LeaseToken,
    /// The mutex only makes it `Sync`.
    _guard: Mutex<Box<dyn Send>>,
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
        let token = self.new_token();
        let mut claim = self.ask_for_lease(cache, key, token).await;
        if matches!(claim, Ok(Claim::Busy)) && self.is_held_by_other_version(cache, key).await {
            self.is_beside = true;
            claim = self.ask_for_lease(cache, key, token).await;
        }
        self.note_claim((cache, key), claim, token)
    }

    /// The same for the `callers` of a batch, in one call of the store. That also fetches each key, after its lease.
    pub(crate) async fn try_leases(
        cache: &Cache,
        callers: &mut [(&mut Self, &Key)],
    ) -> Vec<(bool, Option<Fetch>)> {
        let mut answers = Vec::from_iter(callers.iter().map(|_| (true, None)));
        let Some((first, _)) = callers.first().filter(|_| !cache.is_in_memory()) else {
            return answers;
        };
        let (mode, goal, own) = (first.mode, first.goal, cache.clone());
        let (mut singly, together): (Vec<_>, Vec<_>) =
            (0..callers.len()).partition(|&at| callers[at].0.is_beside);
        let lease = |&at: &usize| (callers[at].1.clone(), callers[at].0.new_token());
        let leases = Vec::from_iter(together.iter().map(lease));
        let ask = move || (own.lease_and_fetch(&leases, goal), leases);
        let (claims, leases) = cache.run_blocking(mode, ask).await;
        let mut busy = Vec::new();
        for ((at, (claim, fetch)), (_, token)) in together.into_iter().zip(claims).zip(leases) {
            let (caller, key) = &mut callers[at];
            let is_free = caller
                .note_claim((cache, key), claim, token)
                .unwrap_or(true);
            busy.extend((!is_free).then_some(at));
            answers[at] = (is_free, Some(fetch));
        }
        // They mostly have one holder. If not, the next try asks about another.
        if let Some((caller, key)) = busy.first().map(|&at| &mut callers[at]) {
            if caller.is_held_by_other_version(cache, key).await {
                singly.extend(busy);
            }
        }
        for at in singly {
            let (caller, key) = &mut callers[at];
            answers[at] = (caller.try_lease(cache, key).await.unwrap_or(true), None);
        }
        answers
    }

    fn new_token(&self) -> LeaseToken {
        (self.version).map_or_else(LeaseToken::random, LeaseToken::of_version)
    }

    /// False if the caller knows that already.
    async fn is_held_by_other_version(&mut self, cache: &Cache, key: &Key) -> bool {
        if self.is_beside || self.version.is_none() {
            return false;
        }
        let (own, key) = (cache.clone(), key.clone());
        let holder = cache.run_blocking(self.mode, move || own.version_of_holder(&key));
        holder.await.is_some_and(|it| Some(it) != self.version)
    }

    fn name_of_lease(&self, cache: &Cache, key: &Key) -> Vec<u8> {
        match self.version.filter(|_| self.is_beside) {
            Some(version) => cache.tier().name_of_lease(key, version),
            None => key.to_bytes(),
        }
    }

    async fn ask_for_lease(
        &mut self,
        cache: &Cache,
        key: &Key,
        token: LeaseToken,
    ) -> Result<Claim> {
        let name = self.name_of_lease(cache, key);
        if self.goal == Goal::Refresh {
            let own = cache.clone();
            let ask = move || for_refreshes(&[token], || vec![own.lease(&name, token)]);
            return cache.run_blocking(self.mode, ask).await.swap_remove(0);
        }
        let is_turn = self.goal == Goal::Turn;
        let may_await = self.mode == Mode::Offloaded && !is_turn;
        if let Some(driver) = cache.nonblocking().filter(|_| may_await) {
            let (claim, release) = driver.lease(&name, token).await?;
            self.lease_release = Some(Mutex::new(release));
            return Ok(claim);
        }
        let own = cache.clone();
        let lease = move || match own.lease(&name, token)? {
            // A mapped file has leases, and is only short of them for now.
            Claim::Unsupported if is_turn && own.geometry()?.is_some() => Ok(Claim::Busy),
            claim => Ok(claim),
        };
        cache.run_blocking(self.mode, lease).await
    }

    fn note_claim(
        &mut self,
        (cache, key): (&Cache, &Key),
        claim: Result<Claim>,
        token: LeaseToken,
    ) -> Result<bool> {
        self.refusal = match claim {
            Ok(Claim::Granted(guard)) => {
                self.ticket.lease = Some(HeldLease {
                    name: Some(self.name_of_lease(cache, key)),
                    token,
                    _guard: Mutex::new(guard),
                });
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
    /// Stores the record, unless the key has been removed or cleared since the run began.
    pub(crate) fn commit(
        &mut self,
        cache: &Cache,
        record: Record,
        rules: &Rules,
    ) -> Result<Stored> {
        Self::commit_all(cache, vec![(self, record, None)], rules).swap_remove(0)
    }

    /// The same for tickets of different keys, with one answer for each.
    pub(crate) fn commit_all(
        cache: &Cache,
        all: Vec<(&mut Self, Record, Option<&AmongVersions>)>,
        rules: &Rules,
    ) -> Vec<Result<Stored>> {
        let (mut commits, mut rests) =
            (Vec::with_capacity(all.len()), Vec::with_capacity(all.len()));
        for (ticket, record, among) in all {
            let (
                permit,
                Self {
                    run,
                    lease,
                    witness,
                },
            ) = (ticket.permit(), ticket);
            rests.push(run.is_some().then_some((lease, witness)));
            commits.extend(run.as_mut().map(|run| Commit {
                run,
                record,
                permit,
                among,
            }));
        }
        let mut answers = cache.commit(commits, rules).into_iter();
        let conclude = |rest: Option<(&mut Option<HeldLease>, &mut Option<_>)>| {
            let Some(((lease, witness), stored)) = rest.and_then(|it| Some((it, answers.next()?)))
            else {
                return Ok(Stored::Revoked);
            };
            if matches!(stored, Ok(Stored::Done)) && witness.take().is_none() {
                lease.iter_mut().for_each(|it| it.name = None);
            }
            stored
        };
        rests.into_iter().map(conclude).collect()
    }

    pub(super) fn permit(&self) -> Result<Permit> {
        match (&self.lease, &self.witness) {
            (_, Some(witness)) => witness.clone().map(Permit::Witness),
            (Some(lease), None) => Ok(Permit::Lease(lease.token)),
            (None, None) => Ok(Permit::Nothing),
        }
    }

    /// Whether letting go of it takes calls of the store.
    pub(crate) fn is_in_store(&self) -> bool {
        self.lease.is_some() || matches!(self.witness, Some(Ok(Witness { is_own: true, .. })))
    }

    /// Ends their leases in one call of the store, ahead of their [`release`](Self::release).
    pub(crate) fn end_leases<'a>(cache: &Cache, tickets: impl Iterator<Item = &'a Self>) {
        let held = tickets
            .filter(|it| it.witness.is_none())
            .flat_map(|it| &it.lease);
        let leases = Vec::from_iter(held.filter_map(|it| Some((it.name.as_deref()?, it.token))));
        if let Some(driver) = cache.tier().store.opened().filter(|_| leases.len() > 1) {
            leases.chunks(PAGE).for_each(|it| driver.release_many(it));
        }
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

    fn lease_and_fetch(
        &self,
        leases: &[(Key, LeaseToken)],
        goal: Goal,
    ) -> Vec<(Result<Claim>, Fetch)> {
        let epochs = Vec::from_iter(leases.iter().map(|it| self.epoch(&it.0)));
        let mut found = Vec::new();
        let mut ask = || {
            let claims;
            (claims, found) = self.tier().lease_and_fetch(leases).into_iter().unzip();
            claims
        };
        let claims = match goal {
            Goal::Refresh => for_refreshes(&Vec::from_iter(leases.iter().map(|it| it.1)), ask),
            _ => ask(),
        };
        found.resize(leases.len(), Ok(None));
        let fetches = found
            .into_iter()
            .zip(epochs)
            .map(|(found, seen)| Fetch { found, seen });
        claims.into_iter().zip(fetches).collect()
    }

    /// The mark of the version that has the key's lease, if that can be told.
    fn version_of_holder(&self, key: &Key) -> Option<u16> {
        let driver = self.tier().store.opened()?;
        driver.lease_holder(&key.to_bytes()).ok()??.version()
    }
}
