//! Writing and deleting.

use serde::Serialize;

use super::{PATIENCE, ReadThrough, Source};
use crate::base::{ErrorKind, Result, Timestamp};
use crate::cache::{Revision, Rules, Side, Turn};
use crate::driver::Stored;
use crate::entry::{Meta, Record};
use crate::key::Key;

impl<S: Source> ReadThrough<S> {
    /// Writes an item to the source, and then to the cache.
    ///
    /// With [`write_back`](Self::write_back) it goes only to the cache, unless it is too large,
    /// no room can be made, or serde would not bring it back. After an error, the dirty entries
    /// are as they were.
    pub fn write<Q>(&self, key: &Q, value: &S::Value) -> Result<()>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        let (stored_key, rules) = (self.cache.key(Side::Set, key)?, self.cache.rules());
        let key = key.to_owned();
        let record = Self::encode(&stored_key, Ok((&key, value)), 0, &rules).and_then(|record| {
            // A dirty entry that cannot be read could never be written back.
            if self.writes_back {
                Self::decode(record.clone(), &rules)?;
            }
            Ok(record)
        });
        let record = self.tolerate(Side::Set, &stored_key, record);
        let mut failure = "the source's write failed";
        let mut turn = loop {
            let mut turn = self.turn_to_change(&stored_key)?;
            let (true, Some(held), Some(record)) = (self.writes_back, &mut turn, &record) else {
                break turn;
            };
            match self.store_dirty(held, record.clone(), &rules)? {
                Stored::Done => return Ok(()),
                Stored::Revoked => continue,
                Stored::TooLarge => {}
                Stored::Blocked(_) => {
                    failure = "the cache is full of dirty entries, and the source's write failed";
                }
            }
            break turn;
        };

        self.outdate(&stored_key, turn.as_ref(), &rules);
        if let Err(cause) = self.source.write(&key, value) {
            return Err(self.source_error(failure, &stored_key, cause));
        }
        if let (false, Some(held), Some(record)) = (self.writes_back, &mut turn, &record) {
            let stored = self.store(held, record, &rules);
            if self.tolerate(Side::Set, &stored_key, stored) == Some(Stored::Done) {
                return Ok(());
            }
        }
        self.forget(&stored_key, turn, &rules)
    }

    /// Deletes an item from the source, also with write-back, and then from the cache. Returns the
    /// value that the cache held, expired or not. If the source fails, a dirty entry stays.
    pub fn delete<Q>(&self, key: &Q) -> Result<Option<S::Value>>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        let (stored_key, rules) = (self.cache.key(Side::Set, key)?, self.cache.rules());
        let turn = self.turn_to_change(&stored_key)?;
        let row = (self.cache.peek(&stored_key))
            .and_then(|record| record.map(|it| Self::decode(it, &rules)).transpose());
        let row = self.tolerate(Side::Get, &stored_key, row).flatten();
        let cached = row.and_then(|row| row.value);

        self.outdate(&stored_key, turn.as_ref(), &rules);
        if let Err(cause) = self.source.delete(&key.to_owned(), cached.as_ref()) {
            return Err(self.source_error("the source's delete failed", &stored_key, cause));
        }
        self.forget(&stored_key, turn, &rules).map(|()| cached)
    }

    /// Writing through can do without the turn. Writing back cannot: an older dirty value might
    /// reach the source afterwards.
    fn turn_to_change(&self, key: &Key) -> Result<Option<Turn>> {
        self.doubts.settle(&self.cache, key);
        let turn = self.cache.take_turn(key, PATIENCE);
        if self.writes_back {
            self.cache.set_result(key, turn.map(Some))
        } else {
            Ok(self.tolerate(Side::Set, key, turn))
        }
    }

    fn store_dirty(&self, turn: &mut Turn, mut record: Record, rules: &Rules) -> Result<Stored> {
        record.meta.dirty = true;
        match self.store(turn, &record, rules) {
            Err(error) if error.kind() == ErrorKind::Limit => Ok(Stored::TooLarge),
            Err(error) => {
                // An L1 keeps what its parent fails to store, but this write has not happened.
                self.cache.drop_l1_copies(Some(turn.key()));
                Err(self.cache.fault(Side::Set, Some(turn.key()), error))
            }
            stored => stored,
        }
    }

    /// Expires a clean entry before the source changes, so that it is not served if this process
    /// dies in between, or if the source reports an error but has changed all the same.
    fn outdate(&self, key: &Key, turn: Option<&Turn>, rules: &Rules) {
        // A second ago, so that a machine whose clock trails a little agrees.
        let past = Timestamp(rules.clock.now().0.saturating_sub(1_000_000_000));
        let expire = |meta: Meta| {
            Revision::Retime(Meta {
                expires_at: meta.stale_at().min(past),
                ..meta
            })
        };
        // Without a turn the cache is down, and has been reported.
        if turn.is_some() {
            self.tolerate(Side::Set, key, self.revise_clean(key, rules, expire));
        }
        self.cache.drop_l1_copies(Some(key));
    }

    /// Removes an entry that the source has left behind, and any that a read under way would store.
    fn forget(&self, key: &Key, turn: Option<Turn>, rules: &Rules) -> Result<()> {
        if !self.writes_back {
            if let Err(error) = self.cache.remove_keys(std::slice::from_ref(key)) {
                self.doubts.add(key);
                self.cache.report(Side::Set, Some(key), error);
            }
            return Ok(());
        }
        // If a `clear` has ended this turn, someone else may have it now. Revoking theirs could
        // let two write-backs overlap, so it is waited for.
        let remove = || {
            self.cache.modify(key, rules, |_| Ok(Revision::Remove))?;
            drop(turn);
            let _turn = self.cache.take_turn(key, PATIENCE)?;
            self.revise_clean(key, rules, |_| Revision::Remove)
        };
        self.cache.set_result(key, remove())
    }

    /// Applies `revise` to the entry, unless it is absent or dirty.
    pub(super) fn revise_clean(
        &self,
        key: &Key,
        rules: &Rules,
        revise: impl Fn(Meta) -> Revision,
    ) -> Result<()> {
        let decide = |current: Option<&Record>| match current {
            Some(Record { meta, .. }) if !meta.dirty => Ok(revise(*meta)),
            _ => Ok(Revision::Keep),
        };
        self.cache.modify(key, rules, decide).map(drop)
    }
}
