//! Writing and deleting.

use serde::Serialize;

use super::PATIENCE;
use super::access::Access;
use super::doubts::Doubts;
use super::layer::{Calls, Layer};
use crate::base::{ErrorKind, Result, Timestamp};
use crate::cache::{Revision, Side};
use crate::driver::Stored;
use crate::entry::{Meta, Record};
use crate::key::Key;

/// Casts doubt on a key whose change was given up half way, by a cancelled task or a panic.
struct Unfinished<'a>(Option<(&'a Doubts, Key)>);

impl Unfinished<'_> {
    fn finish(mut self) {
        self.0 = None;
    }
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|(doubts, key)| doubts.add(key));
    }
}

impl<C: Calls> Layer<C> {
    pub(super) async fn write<Q>(&self, key: &Q, value: &C::Value) -> Result<()>
    where
        Q: Serialize + ToOwned<Owned = C::Key> + ?Sized,
    {
        let (mut at, key) = (self.access(Side::Set, key)?, key.to_owned());
        let record = Self::encode(&at, Ok((&key, value)), 0).and_then(|record| {
            // A dirty entry that cannot be read could never be written back.
            if self.writes_back {
                Self::decode(record.clone(), &at.rules)?;
            }
            Ok(record)
        });
        let record = at.tolerate(Side::Set, record);
        let mut failure = "the source's write failed";
        loop {
            self.take_turn_to_change(&mut at).await?;
            let (true, Some(record)) = (self.writes_back, &record) else {
                break;
            };
            match self.store_dirty(&at, record.clone()).await? {
                Stored::Done => return Ok(()),
                Stored::Revoked => at.end_turn(),
                Stored::TooLarge => break,
                Stored::Blocked(_) => {
                    failure = "the cache is full of dirty entries, and the source's write failed";
                    break;
                }
            }
        }

        self.change_source(&at, self.source.write(&key, value), failure)
            .await?;
        if let (false, true, Some(record)) = (self.writes_back, at.has_turn(), &record) {
            let stored = self.store(&at, record).await;
            if at.tolerate(Side::Set, stored) == Some(Stored::Done) {
                return Ok(());
            }
        }
        self.forget(at).await
    }

    pub(super) async fn delete<Q>(&self, key: &Q) -> Result<Option<C::Value>>
    where
        Q: Serialize + ToOwned<Owned = C::Key> + ?Sized,
    {
        let (mut at, key) = (self.access(Side::Set, key)?, key.to_owned());
        self.take_turn_to_change(&mut at).await?;
        let row = (at.peek().await)
            .and_then(|record| record.map(|it| Self::decode(it, &at.rules)).transpose());
        let cached = at
            .tolerate(Side::Get, row)
            .flatten()
            .and_then(|row| row.value);

        let delete = self.source.delete(&key, cached.as_ref());
        self.change_source(&at, delete, "the source's delete failed")
            .await?;
        self.forget(at).await.map(|()| cached)
    }

    /// Writing through can do without the turn. Writing back cannot: an older dirty value might
    /// reach the source afterwards.
    async fn take_turn_to_change(&self, at: &mut Access) -> Result<()> {
        self.settle_doubts(at).await;
        let taken = at.take_turn(PATIENCE).await;
        if self.writes_back {
            return self.cache.set_result(&at.key, taken);
        }
        at.tolerate(Side::Set, taken);
        Ok(())
    }

    async fn store_dirty(&self, at: &Access, mut record: Record) -> Result<Stored> {
        record.meta.dirty = true;
        match self.store(at, &record).await {
            Err(error) if error.kind() == ErrorKind::Limit => Ok(Stored::TooLarge),
            Err(error) => {
                // An L1 keeps what its parent fails to store, but this write has not happened.
                at.drop_l1_copies().await;
                Err(self.cache.fault(Side::Set, Some(&at.key), error))
            }
            stored => stored,
        }
    }

    /// Expires a clean entry before the source changes, so that it is not served if this caller
    /// ends in between, or if the source reports an error but has changed all the same.
    async fn change_source(
        &self,
        at: &Access,
        change: impl Future<Output = Result<(), super::SourceError>>,
        failure: &str,
    ) -> Result<()> {
        // A second ago, so that a machine whose clock trails a little agrees.
        let past = Timestamp(at.rules.clock.now().0.saturating_sub(1_000_000_000));
        let expire = move |meta: Meta| Revision::expire_at(meta.stale_at().min(past), meta);
        // Without a turn the cache is down, and has been reported.
        let is_expired = at.has_turn()
            && at
                .tolerate(Side::Set, at.revise_clean(expire).await)
                .is_some();
        at.drop_l1_copies().await;
        let is_at_risk = !is_expired && !self.writes_back;
        let unfinished = Unfinished(is_at_risk.then(|| (&*self.doubts, at.key.clone())));
        let changed = at.ask(change, failure).await;
        unfinished.finish();
        changed
    }

    /// Removes an entry that the source has left behind, and any that a read under way would store.
    async fn forget(&self, mut at: Access) -> Result<()> {
        if !self.writes_back {
            let doubts = self.doubts.clone();
            let remove = move |at: &Access| {
                let removed = at.cache.remove_keys(std::slice::from_ref(&at.key));
                removed.inspect_err(|_| doubts.add(&at.key))
            };
            at.tolerate(Side::Set, at.run(remove).await);
            return Ok(());
        }
        // If a `clear` has ended this turn, someone else may have it now. Revoking theirs could
        // let two write-backs overlap, so it is waited for.
        let remove = async {
            at.discard().await?;
            at.end_turn();
            at.take_turn(PATIENCE).await?;
            at.revise_clean(|_| Revision::Remove).await
        };
        let removed = remove.await;
        at.end_turn();
        self.cache.set_result(&at.key, removed)
    }
}
