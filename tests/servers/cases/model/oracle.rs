//! Which hits chi may serve, and which misses it may have.
//!
//! The two rules leave a gap. For example, a late notice may drop a copy that is newer than its
//! invalidation. Such a call may hit or miss.

use std::collections::HashMap;

use super::fleet::FLAKY;
use super::function::Function;
use super::history::{Ages, Change, Entry, Key, Reach, Target, Time, Value};

#[derive(Default)]
pub(super) struct Oracle {
    pub(super) minute: u64,
    pub(super) is_refusing: bool,
    now: Time,
    values: Vec<Value>,
    changes: Vec<Change>,
    /// The last entry that the store is sure to have taken under each key.
    store: HashMap<Key, Entry>,
    processes: [Process; 3],
}

#[derive(Default)]
struct Process {
    /// Its last entry under each key in memory or in an L1, with whether chi had to keep that.
    copies: HashMap<Key, (Entry, bool)>,
    /// When it has read the store's count of invalidations.
    readings: Vec<Time>,
    /// When the store may last have refused one of its values for each tag. That acts as a notice.
    refusals: Ages,
    /// The keys that have been written since it last got its notices, which will drop its copies.
    overwritten: Vec<Key>,
    last_notices: Time,
}

impl Oracle {
    pub(super) fn tick(&mut self) -> Time {
        self.now += 1;
        self.now
    }

    pub(super) fn value(&self, number: usize) -> &Value {
        &self.values[number]
    }

    pub(super) fn next_value(&self) -> usize {
        self.values.len()
    }

    pub(super) fn refuses(&self, process: usize) -> bool {
        self.is_refusing && process == FLAKY
    }

    /// The changes that outdate a value, whoever knows of them.
    pub(super) fn outdating(&self, number: usize) -> impl Iterator<Item = &Change> {
        (self.changes.iter()).filter(move |it| it.outdates(&self.values[number], &self.values))
    }

    /// Checks a hit in memory or in an L1: the process knows of nothing that outdates the value.
    pub(super) fn hit_in_process(&self, process: usize, key: Key, number: usize) -> Entry {
        let copy = self.processes[process].copies.get(&key);
        let (entry, _) = copy.expect("a hit on a copy that the process never had");
        assert_eq!(entry.value, number, "a hit on another value than the last");
        self.check_hit(key, number, |change| change.heard.contains_key(&process));
        entry.clone()
    }

    /// Checks a hit in the store: it has been told of nothing that outdates the value, and the
    /// process owes it no such thing.
    pub(super) fn hit_in_store(&mut self, process: usize, key: Key, number: usize) -> Entry {
        self.check_hit(key, number, |it| {
            it.reach == Reach::Store || it.is_owed_by(process)
        });
        let (since, value) = (self.tick(), &self.values[number]);
        assert!(!value.is_write_refused, "a hit on {value:?}");
        let entry = Entry {
            value: number,
            since,
            ages: value.tags.keys().map(|&tag| (tag, since)).collect(),
        };
        self.processes[process].readings.push(since);
        self.processes[process]
            .copies
            .insert(key, (entry.clone(), true));
        self.store.insert(key, entry.clone());
        entry
    }

    fn check_hit(&self, key: Key, number: usize, is_binding: impl Fn(&Change) -> bool) {
        let value = &self.values[number];
        assert_eq!(value.key, key, "a hit on another key's value");
        assert!(self.minute < value.expires, "an expired hit: {value:?}");
        if let Some(change) = self.outdating(number).find(|it| is_binding(it)) {
            panic!("an outdated hit: {value:?} after {change:?}");
        }
    }

    /// Checks a call that neither memory nor an L1 has answered.
    pub(super) fn miss_in_process(&self, process: usize, key: Key) {
        if let Some((entry, true)) = self.processes[process].copies.get(&key) {
            // Each try at a removal may send its notice, even if it fails.
            let is_retried = |it: &Change| {
                it.reach == Reach::Owed && it.is_removal() && it.counts_from(key, entry).is_some()
            };
            let has_cause = self.may_have_dropped(process, key, entry)
                || self.may_be_gone(process, key, entry)
                || self.changes.iter().any(is_retried);
            assert!(
                has_cause,
                "process {process} has lost {entry:?} for no cause"
            );
        }
    }

    /// Checks a call that the store has not answered.
    pub(super) fn miss_in_store(&self, process: usize, key: Key) {
        if let Some(entry) = self.store.get(&key) {
            assert!(
                self.may_be_gone(process, key, entry),
                "the store has lost {entry:?} for no cause"
            );
        }
    }

    /// Whether the entry has expired, the store has since been told of a change to it, or the
    /// process owes one.
    fn may_be_gone(&self, process: usize, key: Key, entry: &Entry) -> bool {
        let is_cause = |change: &Change| {
            change.counts_from(key, entry).is_some_and(|age| {
                (change.reach == Reach::Store && change.at > age) || change.is_owed_by(process)
            })
        };
        self.minute >= self.values[entry.value].expires || self.changes.iter().any(is_cause)
    }

    /// Whether the process has since heard of a change to the entry, however late.
    fn may_have_dropped(&self, process: usize, key: Key, entry: &Entry) -> bool {
        let refusals = &self.processes[process].refusals;
        let is_news = |change: &Change| {
            (change.counts_from(key, entry))
                .is_some_and(|age| change.heard.get(&process) > Some(&age))
        };
        self.changes.iter().any(is_news)
            || entry
                .ages
                .iter()
                .any(|(tag, age)| refusals.get(tag) > Some(age))
    }

    /// Notes that a body starts, and gives the time.
    pub(super) fn start(&mut self, process: usize, key: Key) -> Time {
        let now = self.tick();
        if key.function.is_stored() {
            self.processes[process].readings.push(now);
        }
        now
    }

    /// Notes that a body has returned the [next value](Self::next_value), which is in `entry`.
    pub(super) fn finish(&mut self, process: usize, value: Value, entry: &Entry) {
        let key = value.key;
        self.values.push(value);
        let is_kept = !key.function.is_stored() || self.offer_to_store(process, key, entry);
        let copies = &mut self.processes[process].copies;
        if key.function == Function::Limited {
            let others = copies.iter_mut().filter(|it| it.0.function == key.function);
            others.for_each(|(_, (_, is_kept))| *is_kept = false);
        }
        copies.insert(key, (entry.clone(), is_kept));
    }

    /// Whether the store has to take a computed entry.
    fn offer_to_store(&mut self, process: usize, key: Key, entry: &Entry) -> bool {
        let (now, is_dropped) = (self.tick(), self.may_have_dropped(process, key, entry));
        let unheard = self.unheard_tags(process, key, entry);
        let is_doubtful =
            is_dropped || !unheard.is_empty() || self.may_be_gone(process, key, entry);
        let is_taken = !is_doubtful && !self.refuses(process);
        if is_taken {
            let ages = entry.ages.keys().map(|&tag| (tag, now)).collect();
            self.store.insert(
                key,
                Entry {
                    since: now,
                    ages,
                    ..*entry
                },
            );
        }
        // With no objection of its own, the process asks the store, and learns what outdates the value.
        for change in self.changes.iter_mut().filter(|_| !is_dropped) {
            let is_tags = change.reach == Reach::Store && matches!(change.target, Target::Tags(_));
            if is_tags && change.outdates(&self.values[entry.value], &self.values) {
                change.heard.entry(process).or_insert(now);
            }
        }
        (self.processes[process].refusals).extend(unheard.into_iter().map(|tag| (tag, now)));
        for (other, Process { overwritten, .. }) in self.processes.iter_mut().enumerate() {
            // After a failed write, a process heeds its own notices too.
            if other != process || other == FLAKY {
                overwritten.push(key);
            }
        }
        is_taken
    }

    /// The entry's tags that have an invalidation which the process has not heard of, and cannot
    /// tell to be older than the entry.
    ///
    /// A function in memory does not ask the store before it runs. So to the store, its value is as
    /// old as the process's last reading before that. A callee in another namespace hears nothing
    /// of `Cache::invalidate_tag`, even from its own process.
    fn unheard_tags(&self, process: usize, key: Key, entry: &Entry) -> Vec<usize> {
        let readings = &self.processes[process].readings;
        let reading_at = |age| readings.iter().rfind(|&&it| it <= age).map_or(0, |&it| it);
        let is_unheard = |it: &&Change| {
            let is_for_one_namespace = matches!(it.target, Target::TagIn(..));
            it.reach == Reach::Store && (is_for_one_namespace || !it.heard.contains_key(&process))
        };
        let mut tags = Vec::new();
        for change in self.changes.iter().filter(is_unheard) {
            let later = change
                .tags_of(key, entry)
                .filter(|it| change.at > reading_at(it.1));
            tags.extend(later.map(|(tag, _)| tag));
        }
        tags
    }

    pub(super) fn change(&mut self, by: usize, target: Target, reach: Reach) {
        let at = self.tick();
        // The store answers an invalidation with its count.
        if reach == Reach::Store && matches!(target, Target::Tags(_) | Target::TagIn(..)) {
            self.processes[by].readings.push(at);
        }
        let heard = [(by, at)].into();
        self.changes.push(Change {
            target,
            reach,
            at,
            by,
            heard,
        });
    }

    /// Notes that the retries have landed, each as a new change. Gives their number.
    pub(super) fn land_retries(&mut self) -> usize {
        let mut targets = Vec::new();
        for change in self.changes.iter_mut().filter(|it| it.reach == Reach::Owed) {
            change.reach = Reach::Process;
            targets.push(change.target.clone());
        }
        let count = targets.len();
        targets
            .into_iter()
            .for_each(|it| self.change(FLAKY, it, Reach::Store));
        count
    }

    /// Notes that the process has applied every notice so far.
    pub(super) fn hear(&mut self, process: usize) {
        let now = self.tick();
        let Process {
            copies,
            overwritten,
            last_notices,
            ..
        } = &mut self.processes[process];
        for change in self.changes.iter_mut().filter(|it| it.at > *last_notices) {
            // After a failed write, a process heeds the notices of its own removals too.
            let is_heeded = change.by != process || (process == FLAKY && change.is_removal());
            if change.reach == Reach::Store && is_heeded {
                change.heard.insert(process, now);
            }
        }
        for key in overwritten.drain(..) {
            copies
                .entry(key)
                .and_modify(|(_, is_kept)| *is_kept = false);
        }
        *last_notices = now;
    }
}
