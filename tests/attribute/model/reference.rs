//! What the options mean, written as plainly as possible. Times are in seconds.

use std::collections::HashMap;

use super::subjects::{Case, Outcome, SUBJECTS, Written, is_wanted, lifetime_of};

const NEVER: u64 = u64::MAX / 2;

#[derive(Clone, Copy)]
struct Entry {
    outcome: Outcome,
    created: u64,
    expires: u64,
    /// Use does not renew the entry beyond this.
    deadline: u64,
    uses_left: u64,
}

pub struct Model<'a> {
    case: &'a Case,
    written: Written,
    entries: HashMap<u8, Entry>,
    pub now: u64,
    pub runs: u32,
}

impl<'a> Model<'a> {
    pub fn new(case: &'a Case) -> Self {
        Self {
            case,
            written: SUBJECTS[case.subject].written,
            entries: HashMap::new(),
            now: 0,
            runs: 0,
        }
    }

    /// A call whose body would give `next`.
    pub fn call(&mut self, key: u8, next: Outcome) -> Outcome {
        if let Some(entry) = self.fresh(key) {
            self.keep(
                key,
                Entry {
                    uses_left: entry.uses_left - 1,
                    ..entry
                },
            );
            if self.written.is_refreshed
                && 2 * (self.now - entry.created) >= entry.expires - entry.created
            {
                self.runs += 1;
                if next.is_ok() {
                    self.store(key, next, 0);
                }
            }
            return entry.outcome;
        }
        let stale = self.entries.get(&key).copied();
        if let (Some(entry), Some(_)) = (self.entries.get_mut(&key), self.case.busy_lock) {
            entry.expires = entry.expires.min(self.now);
        }
        let is_usable = |stale: &Entry| {
            stale.outcome.is_ok() && self.now < stale.expires + self.case.stale_if_error
        };
        match stale.filter(is_usable) {
            Some(stale) if next.is_err() => {
                self.runs += 1;
                stale.outcome
            }
            _ => self.refresh(key, next),
        }
    }

    pub fn refresh(&mut self, key: u8, next: Outcome) -> Outcome {
        self.runs += 1;
        self.store(key, next, 1);
        next
    }

    pub fn peek(&self, key: u8) -> Option<Outcome> {
        self.fresh(key).map(|entry| entry.outcome)
    }

    pub fn prime(&mut self, key: u8, outcome: Outcome) {
        self.invalidate(key);
        self.store(key, outcome, 0);
    }

    pub fn invalidate(&mut self, key: u8) {
        self.entries.remove(&key);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    fn fresh(&self, key: u8) -> Option<Entry> {
        let is_young = |entry: &Entry| {
            self.written
                .oldest
                .is_none_or(|oldest| self.now - entry.created < oldest)
        };
        self.entries
            .get(&key)
            .copied()
            .filter(|entry| self.now < entry.expires && is_young(entry))
    }

    fn store(&mut self, key: u8, outcome: Outcome, uses_taken: u64) {
        let is_stored = match outcome {
            Ok(value) => is_wanted(&value) && (value.is_some() || self.case.cache_none),
            Err(_) => self.case.cache_err,
        };
        let negative = self
            .written
            .negative_expires_in
            .filter(|_| !matches!(outcome, Ok(Some(_))));
        let own = outcome
            .ok()
            .filter(|_| self.written.has_expires_with)
            .map(|value| lifetime_of(&value));
        let deadline = negative
            .or(own)
            .or(self.case.expires_in)
            .map_or(NEVER, |span| self.now + span);
        if is_stored {
            let uses_left = self.case.num_uses.unwrap_or(NEVER) - uses_taken;
            self.keep(
                key,
                Entry {
                    outcome,
                    created: self.now,
                    expires: deadline,
                    deadline,
                    uses_left,
                },
            );
        } else if outcome.is_ok() {
            self.invalidate(key);
        }
    }

    /// Keeps an entry that has just been made or used.
    fn keep(&mut self, key: u8, entry: Entry) {
        let idle = if entry.uses_left == 0 {
            0
        } else {
            self.case.expires_idle.unwrap_or(NEVER)
        };
        self.entries.insert(
            key,
            Entry {
                expires: entry.deadline.min(self.now + idle),
                ..entry
            },
        );
    }
}
