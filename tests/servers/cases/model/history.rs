//! What has happened in a run: the values that were computed, and the changes that bear on them.

use std::collections::{BTreeMap, BTreeSet};

use super::function::Function;

/// The test's own count of events. No two have the same.
pub(super) type Time = u64;

/// The call of a function with one argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub(super) function: Function,
    pub(super) node: usize,
}

/// What one run of a body has returned. Its number is its place among the run's values.
#[derive(Debug)]
pub(super) struct Value {
    pub(super) key: Key,
    pub(super) started: Time,
    /// Each tag, own or inherited, with the start of the earliest body that named it.
    pub(super) tags: Ages,
    pub(super) callees: Vec<usize>,
    /// The minute on the workers' clocks.
    pub(super) expires: u64,
    pub(super) is_write_refused: bool,
}

/// A time for each tag.
pub(super) type Ages = BTreeMap<usize, Time>;

pub(super) fn keep_older(ages: &mut Ages, others: &Ages) {
    for (&tag, &age) in others {
        let own = ages.entry(tag).or_insert(age);
        *own = age.min(*own);
    }
}

/// A value in the store, or in one process's memory.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) value: usize,
    /// When its computation began, or the store last found it good.
    pub(super) since: Time,
    /// For each tag, the oldest such time among the entries that it was made from.
    pub(super) ages: Ages,
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    /// `chi::invalidate_tags`
    Tags(BTreeSet<usize>),
    /// `Cache::invalidate_tag`
    TagIn(Function, usize),
    /// `f_invalidate`
    Key(Key),
    /// `f_clear`
    Function(Function),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reach {
    Store,
    /// Only the memory of the process that made it.
    Process,
    /// The store has refused it, and the process has yet to retry with success.
    Owed,
}

/// An invalidation or a removal.
#[derive(Debug)]
pub(super) struct Change {
    pub(super) target: Target,
    pub(super) reach: Reach,
    pub(super) at: Time,
    pub(super) by: usize,
    /// When each process that knows of it has last been told.
    pub(super) heard: BTreeMap<usize, Time>,
}

impl Change {
    pub(super) fn is_removal(&self) -> bool {
        matches!(self.target, Target::Key(_) | Target::Function(_))
    }

    pub(super) fn is_owed_by(&self, process: usize) -> bool {
        self.reach == Reach::Owed && self.by == process
    }

    /// Whether the value is outdated wherever this change is known.
    pub(super) fn outdates(&self, value: &Value, values: &[Value]) -> bool {
        let is_older = value.started < self.at;
        match &self.target {
            Target::Tags(tags) => {
                (value.tags.iter()).any(|(tag, &read)| tags.contains(tag) && read < self.at)
            }
            Target::TagIn(function, tag) => {
                let is_outdated = |&callee: &usize| self.outdates(&values[callee], values);
                value.key.function == *function
                    && value.tags.contains_key(tag)
                    && (is_older || value.callees.iter().any(is_outdated))
            }
            Target::Key(key) => value.key == *key && is_older,
            Target::Function(function) => value.key.function == *function && is_older,
        }
    }

    /// The time after which this change counts against the entry. `None` if it concerns only others.
    pub(super) fn counts_from(&self, key: Key, entry: &Entry) -> Option<Time> {
        let ages = self.tags_of(key, entry).map(|(_, age)| age);
        match &self.target {
            Target::Key(own) => (key == *own).then_some(entry.since),
            Target::Function(own) => (key.function == *own).then_some(entry.since),
            Target::Tags(_) => ages.min(),
            Target::TagIn(..) => ages.min().map(|age| age.min(entry.since)),
        }
    }

    /// The entry's tags that this change invalidates, with their ages.
    pub(super) fn tags_of(&self, key: Key, entry: &Entry) -> impl Iterator<Item = (usize, Time)> {
        let ages = entry.ages.iter().map(|(&tag, &age)| (tag, age));
        ages.filter(move |(tag, _)| match &self.target {
            Target::Tags(tags) => tags.contains(tag),
            Target::TagIn(function, own) => key.function == *function && tag == own,
            Target::Key(_) | Target::Function(_) => false,
        })
    }
}
