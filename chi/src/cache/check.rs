//! Proving that a store will do what calls ask of it.

use std::time::Duration;

use super::Cache;
use super::ledger::records::{TREE_KEY, pack_bytes};
use crate::base::{Error, ErrorKind, Result, Timekeeper};
use crate::driver::{Claim, Driver, Hints, LeaseToken, Location, Stored};
use crate::entry::Meta;
use crate::program;

/// For the trial entry of a process that dies before it has removed that.
const LIFETIME: Duration = Duration::from_secs(60);

impl Cache {
    pub(super) fn check_store(&self) -> Result<()> {
        let tier = self.tier();
        let Some(driver) = tier.store.driver()? else {
            return Ok(());
        };
        driver.check()?;
        // A mapped file is open for writing or not at all, and there as in this process a write could evict.
        if !self.may_be_shared() || driver.geometry().is_some() || !driver.capabilities().stores {
            return Ok(());
        }
        try_an_entry(driver)
    }

    /// Has the stores on disk make their folders, which would otherwise change a watched one while a body runs.
    pub(crate) fn make_folders(&self) {
        for cache in self
            .tiers()
            .into_iter()
            .filter(|it| it.abilities().location == Location::Files)
        {
            // Any fault will show in the call that this is for.
            _ = (cache.tier().store.driver()).and_then(|it| it.map_or(Ok(()), Driver::check));
        }
    }

    /// Also gives the program's computations a reading of the ledger to be dated by.
    pub(super) fn check_ledger(&self) -> Result<()> {
        let Some(ledger) = self
            .tier()
            .ledger
            .as_ref()
            .filter(|_| program::needs_ledger())
        else {
            return Ok(());
        };
        ledger.read_counter(false)?;
        // A server's rights may go by name. On a disk they are the root's, and a trial would leave a folder.
        match self.abilities().location {
            Location::Server => try_an_entry(ledger.driver()?),
            _ => Ok(()),
        }
    }
}

/// Takes one entry through all that a miss and an invalidation do. No listing shows its key.
fn try_an_entry(driver: &dyn Driver) -> Result<()> {
    let (token, now) = (LeaseToken::random(), Timekeeper::System.now());
    let (key, end) = (
        [&TREE_KEY[..1], b"check", &token.get().to_le_bytes()].concat(),
        now.plus(LIFETIME),
    );
    let failed = |step: &'static str| {
        move |cause: Error| {
            Error::new(cause.kind(), format!("a trial {step} has failed")).with_cause(cause)
        }
    };
    driver.fetch(&key).map_err(failed("read"))?;
    let claim = driver.lease(&key, token).map_err(failed("lease"))?;
    let entry = pack_bytes(
        &Meta {
            expires_at: end,
            ..Meta::new(now)
        },
        Vec::new(),
    );
    let hints = Hints {
        now,
        expires_at: end,
        discard_at: end,
        lease: matches!(claim, Claim::Granted(_)).then_some(token),
        ..Hints::default()
    };
    let stored = driver
        .store(&key, &entry, &hints)
        .map_err(failed("write"))?;
    let found = driver.fetch(&key).map_err(failed("read"));
    drop(claim);
    driver.remove(&key).map_err(failed("removal"))?;
    match stored == Stored::Done && found? != Some(entry) {
        true => Err(Error::new(
            ErrorKind::Store,
            "a trial read has not given back what was written",
        )),
        false => Ok(()),
    }
}
