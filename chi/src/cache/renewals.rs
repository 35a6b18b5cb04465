//! Lets the readers of one idle entry share the write that renews it.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};

use super::Rules;
use crate::base::fork::PerProcess;
use crate::base::lock;
use crate::entry::Meta;
use crate::key::Key;

/// The lifespans that hits are writing to one store just now.
#[derive(Default)]
pub(super) struct Renewals(PerProcess<Mutex<HashMap<Key, Meta>>>);

/// Lists a write until it is dropped, unless an earlier one of the key is listed.
pub(super) struct Renewal<'a>(&'a Renewals, Option<&'a Key>);

/// Whether one write of `used` will do for several hits. Each use of a count is its own, and a policy may want to see
/// each hit stored.
pub(super) fn is_mere_renewal(used: &Meta, rules: &Rules) -> bool {
    used.uses_left.is_none() && rules.policy.is_none()
}

impl Renewals {
    /// `None` if a write is under way that will do for this hit too. Should that one fail, the
    /// entry only expires sooner.
    pub(super) fn begin<'a>(
        &'a self,
        key: &'a Key,
        used: Meta,
        rules: &Rules,
    ) -> Option<Renewal<'a>> {
        if !is_mere_renewal(&used, rules) {
            return Some(Renewal(self, None));
        }
        let mut under_way = self.under_way();
        if let Some(other) = under_way.get(key) {
            return (rules.is_worth_writing(other, &used)).then(|| Renewal(self, None));
        }
        under_way.insert(key.clone(), used);
        Some(Renewal(self, Some(key)))
    }

    fn under_way(&self) -> MutexGuard<'_, HashMap<Key, Meta>> {
        lock(self.0.get_or_init(Mutex::default))
    }
}

impl Drop for Renewal<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.1 {
            self.0.under_way().remove(key);
        }
    }
}
