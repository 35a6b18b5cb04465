//! Calls that read and write an entry in one step.

use std::cell::RefCell;

use serde::Serialize;

use crate::base::Result;
use crate::cache::{Cache, Query, Revision, Rules, Side, expect_room};
use crate::entry::{Payload, Record};
use crate::key::Key;
use crate::options::SetOptions;

/// Which entry a conditional write wants to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    NoneValid,
    OneValid,
}

/// # Atomic updates
///
/// These are atomic across threads and processes, on every driver.
impl Cache {
    /// Stores `value` only if `key` has no valid entry. Returns whether it did.
    pub fn add(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let rules = self.rules();
        let (key, record) = self.encode(key, value, options.into(), &rules)?;
        self.store_if(Condition::NoneValid, &key, &record, &rules)
    }

    /// Stores `value` only if `key` has a valid entry. Returns whether it did.
    pub fn replace(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let rules = self.rules();
        let (key, record) = self.encode(key, value, options.into(), &rules)?;
        self.store_if(Condition::OneValid, &key, &record, &rules)
    }

    /// Adds text or bytes to the end of the value under `key`, and leaves its expiry as it is,
    /// past or not. Returns whether there was such a value and the longer one was stored.
    pub fn append(&self, key: impl Serialize, more: impl Serialize) -> Result<bool> {
        let (key, rules) = (self.key(Side::Set, key)?, self.rules());
        self.put_if(&key, &rules, |current| {
            let Some(current) = current else {
                return Ok(None);
            };
            let longer = rules
                .encoding
                .append(&*current.payload.encoded(&rules.encoding)?, &more)?;
            Ok(Some(Record::new(
                current.meta,
                Payload::from(longer).in_place_of(&current.payload),
            )))
        })
    }

    pub(super) fn store_if(
        &self,
        condition: Condition,
        key: &Key,
        record: &Record,
        rules: &Rules,
    ) -> Result<bool> {
        let (query, record) = (
            Query::new(rules),
            self.set_result(key, self.stamp_given(record))?,
        );
        let is_current = |current: &Record| self.is_current(key, current, &query, rules);
        let is_met = |current: Option<&Record>| {
            let is_valid = current.is_some_and(|current| query.is_in_time(key, current, rules));
            is_valid == (condition == Condition::OneValid)
        };
        // As with `set`, the value is newer than any being computed, unless it is declined.
        if self.flights().has(key)
            && self
                .peek(key)
                .is_ok_and(|current| is_met(current.filter(is_current).as_ref()))
        {
            self.flights().revoke(key);
        }
        // Inputs cannot be checked under the store's lock. An entry that has any is checked
        // outside it, and the verdict counts if that entry is still there.
        let mut verdict: Option<(Record, bool)> = None;
        loop {
            let unchecked = RefCell::new(None);
            let is_stored = self.put_if(key, rules, |mut current| {
                unchecked.take();
                if let Some(found) = current.filter(|it| it.payload.inputs().is_some()) {
                    let is_same = |(checked, _): &&(Record, bool)| {
                        checked.payload.has_same_inputs_as(&found.payload)
                    };
                    let Some(&(_, is_current)) = verdict.as_ref().filter(is_same) else {
                        unchecked.replace(Some(found.clone()));
                        return Ok(None);
                    };
                    current = current.filter(|_| is_current);
                }
                Ok(is_met(current).then(|| record.clone().into_owned()))
            })?;
            match unchecked.into_inner() {
                Some(found) => verdict = Some((found.clone(), is_current(&found))),
                None => return Ok(is_stored),
            }
        }
    }

    fn put_if(
        &self,
        key: &Key,
        rules: &Rules,
        decide: impl Fn(Option<&Record>) -> Result<Option<Record>>,
    ) -> Result<bool> {
        let mut put = None;
        let stored = self.modify(key, rules, |current| {
            put = decide(current)?;
            Ok(put.clone().map_or(Revision::Keep, Revision::Put))
        });
        let is_applied = self.set_result(key, stored.and_then(expect_room))?;
        Ok(put
            .inspect(|record| self.log_set(key, record, is_applied))
            .is_some()
            && is_applied)
    }
}
