//! What has become of the tries to replace a function's old values, and so when and where to try next.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Cache, Warning};
use crate::base::fork::PerProcess;
use crate::base::{Moment, Timestamp};
use crate::entry::{Meta, stored};
use crate::key::Key;

/// Without `retry_after`, this many failures may be chance. After them, the pause doubles.
const BY_CHANCE: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// After this many lost refreshes, an entry is renewed by a caller. After twice as many, so are all of a
/// function that has never had a value from the background.
const MOST_LOST: u32 = 3;

#[derive(Default)]
pub(crate) struct Failures {
    keys: PerProcess<Mutex<FailedKeys>>,
    /// A refresh has given a value. Until then, the background may lack something that the body needs.
    has_refreshed: AtomicBool,
    lost: AtomicU32,
    errors: AtomicU32,
    /// The number of errors at which a caller has last tried in the background's place.
    errors_at_trial: AtomicU32,
    has_passed_trial: AtomicBool,
}

/// The keys whose computations have failed while they had an old value.
#[derive(Default)]
struct FailedKeys {
    by_key: HashMap<Key, FailedKey>,
    uses: u64,
    next_sweep: usize,
}

#[derive(Clone, Copy)]
struct FailedKey {
    /// When the old value was stored. A new value starts with a clean record.
    of_entry: Timestamp,
    count: u32,
    /// The refreshes that have panicked, been dropped or found another key.
    lost: u32,
    retry_at: Moment,
    last_use: u64,
}

impl FailedKeys {
    fn find(&mut self, key: &Key, old: &Meta) -> Option<&mut FailedKey> {
        let found = (self.by_key.get_mut(key)).filter(|it| it.of_entry == old.created_at)?;
        self.uses += 1;
        found.last_use = self.uses;
        Some(found)
    }

    /// Keeps the `most` that were used last, since the cache cannot have more old values than that.
    fn sweep(&mut self, now: Moment, most: usize) {
        (self.by_key).retain(|_, it| now < it.retry_at.plus(LONGEST_PAUSE));
        if self.by_key.len() > most {
            let mut uses = Vec::from_iter(self.by_key.values().map(|it| it.last_use));
            let (_, &mut newest_dropped, _) = uses.select_nth_unstable_by_key(most, |&it| !it);
            self.by_key.retain(|_, it| it.last_use > newest_dropped);
        }
        self.next_sweep = 2 * self.by_key.len() + 4;
        self.by_key.shrink_to(self.next_sweep);
    }
}

impl Failures {
    fn of(&self, key: &Key, old: &Meta) -> Option<FailedKey> {
        self.keys.get()?.lock().find(key, old).copied()
    }

    /// Whether this process has seen a try to replace the entry end in vain.
    pub(crate) fn has_failed(&self, key: &Key, old: &Meta) -> bool {
        self.of(key, old).is_some()
    }

    pub(crate) fn is_backing_off(&self, key: &Key, old: &Meta, now: Moment) -> bool {
        self.of(key, old).is_some_and(|it| now < it.retry_at)
    }

    pub(crate) fn has_refreshed(&self) -> bool {
        self.has_refreshed.load(Relaxed)
    }

    /// For a refresh that has run to its end.
    pub(crate) fn note_refresh(&self, has_value: bool) {
        match has_value {
            true => self.has_refreshed.store(true, Relaxed),
            false => _ = self.errors.fetch_add(1, Relaxed),
        }
    }

    /// Whether this caller is to find out if the background's errors are its own. The trials grow rarer, so
    /// that in an outage few callers wait.
    pub(crate) fn takes_trial(&self) -> bool {
        let errors = self.errors.load(Relaxed);
        let take = |last: u32| (errors >= BY_CHANCE && errors / 4 >= last).then_some(errors);
        !self.has_refreshed()
            && self
                .errors_at_trial
                .fetch_update(Relaxed, Relaxed, take)
                .is_ok()
    }
}

impl Cache {
    /// A caller has got a value where the background has not, so the next error brings another trial. The first
    /// time, a backend may just have come back.
    pub(crate) fn note_trial_passed(&self) {
        let failures = self.failures();
        failures.errors.store(BY_CHANCE - 1, Relaxed);
        failures.errors_at_trial.store(0, Relaxed);
        if failures.has_passed_trial.swap(true, Relaxed) {
            self.warn_of_background("fail where a caller succeeds");
        }
    }

    fn warn_of_background(&self, why: &str) {
        let what = format!(
            "has a caller wait for its new value, because its refreshes {why}; pass what it reads from a thread-local or a task-local as an argument"
        );
        self.warn(Warning::NoBackground, what);
    }

    fn change_failure(&self, key: &Key, old: &Meta, change: impl FnOnce(&mut FailedKey, Moment)) {
        let (now, max) = (self.now_for_waits(), self.tier().sizing.limits().max);
        let mut keys = self.failures().keys.get_or_init(Mutex::default).lock();
        if keys.by_key.len() >= keys.next_sweep {
            let most = max.entries.min(max.bytes / stored::HEADER_LEN as u64);
            keys.sweep(now, most.try_into().unwrap_or(usize::MAX));
        }
        let mut failure = keys.find(key, old).copied().unwrap_or(FailedKey {
            of_entry: old.created_at,
            count: 0,
            lost: 0,
            retry_at: now,
            last_use: 0,
        });
        change(&mut failure, now);
        keys.uses += 1;
        failure.last_use = keys.uses;
        keys.by_key.insert(key.clone(), failure);
    }

    /// Puts off the next try to replace the `old` entry.
    pub(crate) fn note_failure(&self, key: &Key, old: &Meta, retry_after: Option<Duration>) {
        self.change_failure(key, old, |failure, now| {
            failure.count = failure.count.saturating_add(1);
            let doublings = failure.count.checked_sub(BY_CHANCE + 1);
            let factor = doublings.map_or(0, |doublings| 2_u32.saturating_pow(doublings));
            failure.retry_at =
                now.plus(retry_after.unwrap_or((FIRST_PAUSE * factor).min(LONGEST_PAUSE)));
        });
    }

    pub(crate) fn note_lost_refresh(&self, key: &Key, old: &Meta) {
        self.failures().lost.fetch_add(1, Relaxed);
        self.change_failure(key, old, |failure, _| {
            failure.lost = failure.lost.saturating_add(1)
        });
    }

    /// Whether the background has shown that it cannot renew the `old` entry.
    pub(crate) fn loses_refreshes(&self, key: &Key, old: &Meta) -> bool {
        let failures = self.failures();
        let loses = failures.of(key, old).is_some_and(|it| it.lost >= MOST_LOST)
            || (!failures.has_refreshed() && failures.lost.load(Relaxed) >= 2 * MOST_LOST);
        if loses {
            self.warn_of_background("panic, are dropped or get another key in the background");
        }
        loses
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_records_stay_within_the_limit_and_those_in_use_stay() {
        let cache = Cache::builder().max_entries(10).build().unwrap();
        let (old, hour) = (Meta::new(Timestamp(1)), Some(Duration::from_secs(3600)));
        let key = |number: u32| Key::new(&number).unwrap();
        for number in 0..10_000 {
            cache.note_failure(&key(number), &old, hour);
            assert!(
                cache
                    .failures()
                    .is_backing_off(&key(0), &old, cache.now_for_waits())
            );
            assert!(cache.failures().keys.get().unwrap().lock().by_key.len() <= 24);
        }
    }
}
