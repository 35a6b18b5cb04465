//! Writing dirty entries back: on demand, and to make room.

use std::time::Duration;

use super::{PATIENCE, ReadThrough, Source};
use crate::base::Result;
use crate::cache::{Revision, Rules, Side, Turn};
use crate::driver::Stored;
use crate::entry::{Meta, Record};
use crate::key::Key;

/// A store that is blocked writes back one in this many of the entries in its way, so that the
/// cost of listing them is spread over many writes.
const BATCH_DIVISOR: usize = 4;
/// Making room gives up after this many failures: the source may be down, and slow to say so.
const MAX_FAILURES: usize = 3;

impl<S: Source> ReadThrough<S> {
    /// Writes every dirty entry to the source, whichever process wrote it. They stay cached.
    ///
    /// An entry that fails stays dirty, and does not hold up the others. The first error is
    /// returned, and any more go to `on_set_error`.
    pub fn flush(&self) -> Result<()> {
        self.flush_where(|_| true)
    }

    /// Removes the expired entries, first writing back those that are dirty.
    pub fn purge(&self) -> Result<()> {
        let now = self.cache.rules().clock.now();
        let flushed = self.flush_where(|meta| meta.is_expired(now));
        flushed.and(self.cache.purge())
    }

    /// [Flushes](Self::flush), and then empties the cache of all but what is still dirty.
    pub fn clear(&self) -> Result<()> {
        let flushed = self.flush();
        flushed.and(self.cache.clear())
    }

    /// Empties the cache. Dirty entries are thrown away, and never reach the source.
    pub fn quick_clear(&self) -> Result<()> {
        let rules = self.cache.rules();
        for key in self.dirty_keys(|_| true)? {
            // A write-back under way is let finish, but one that hangs does not save its entry.
            let _turn = self.cache.take_turn(&key, PATIENCE).ok();
            let removed = self.cache.modify(&key, &rules, |_| Ok(Revision::Remove));
            self.cache.set_result(&key, removed)?;
        }
        self.cache.clear()
    }

    fn flush_where(&self, is_due: impl Fn(&Meta) -> bool) -> Result<()> {
        let rules = self.cache.rules();
        let mut outcome = Ok(());
        for key in self.dirty_keys(is_due)? {
            let turn = self.cache.take_turn(&key, PATIENCE);
            let written = turn.and_then(|turn| self.clean(&turn, &rules));
            if outcome.is_ok() {
                outcome = self.cache.set_result(&key, written);
            } else {
                self.tolerate(Side::Set, &key, written);
            }
        }
        outcome
    }

    fn dirty_keys(&self, is_wanted: impl Fn(&Meta) -> bool) -> Result<Vec<Key>> {
        let mut keys = Vec::new();
        if self.may_hold_dirty() {
            for key in self.cache.get_keys()? {
                let record = self.cache.get_result(&key, self.cache.peek(&key))?;
                if record.is_some_and(|record| record.meta.dirty && is_wanted(&record.meta)) {
                    keys.push(key);
                }
            }
        }
        Ok(keys)
    }

    /// Writes back the entry whose turn this is, if it is dirty.
    pub(super) fn clean(&self, turn: &Turn, rules: &Rules) -> Result<()> {
        let key = turn.key();
        let Some(written) = self.cache.peek(key)?.filter(|record| record.meta.dirty) else {
            return Ok(());
        };
        let row = Self::decode(written.clone(), rules)?;
        if let Some(value) = &row.value {
            let message = "the entry stays dirty, because the source's write failed";
            (self.source.write(&row.key, value))
                .map_err(|cause| self.source_error(message, key, cause))?;
        }
        // A `remove` on the cache itself ends the turn, and another write may have followed it.
        let written = written.payload.encoded(&rules.encoding)?;
        let mark = |current: Option<&Record>| match current {
            Some(Record { meta, payload, .. })
                if payload.encoded(&rules.encoding)?.payload() == written.payload() =>
            {
                Ok(Revision::Retime(Meta {
                    dirty: false,
                    ..*meta
                }))
            }
            _ => Ok(Revision::Keep),
        };
        self.cache.modify(key, rules, mark).map(drop)
    }

    /// Stores `record`, writing back the dirty entries that are in its way. It stays blocked if
    /// they fail, or if others are at work on them all.
    pub(super) fn store(&self, turn: &mut Turn, record: &Record, rules: &Rules) -> Result<Stored> {
        /// Other writers may take the room that this one makes, but not for ever.
        const MAX_ROUNDS: usize = 32;

        let mut failures = 0;
        let mut stored = self.cache.store_in_turn(turn, record.clone(), rules)?;
        for _ in 0..MAX_ROUNDS {
            match &stored {
                Stored::Blocked(keys) if self.make_room(keys, turn, &mut failures, rules) => {}
                _ => break,
            }
            stored = self.cache.store_in_turn(turn, record.clone(), rules)?;
        }
        Ok(stored)
    }

    /// Returns whether any of the entries under `keys` can now be evicted.
    fn make_room(&self, keys: &[Vec<u8>], own: &Turn, failures: &mut usize, rules: &Rules) -> bool {
        let mut cleaned = 0;
        for key in keys.iter().map(|bytes| Key::from_bytes(bytes)) {
            if cleaned * BATCH_DIVISOR >= keys.len() || *failures >= MAX_FAILURES {
                break;
            }
            let written = if key == *own.key() {
                self.clean(own, rules)
            } else if let Ok(turn) = self.cache.take_turn(&key, Duration::ZERO) {
                self.clean(&turn, rules)
            } else {
                continue;
            };
            match self.tolerate(Side::Set, &key, written) {
                Some(()) => cleaned += 1,
                None => *failures += 1,
            }
        }
        cleaned > 0
    }
}
