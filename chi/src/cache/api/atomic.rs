//! Calls that read and write an entry in one step.

use serde::Serialize;

use crate::base::Result;
use crate::cache::{Cache, Query, Revision, Side, expect_room, store::Decide};
use crate::entry::{Payload, Record};
use crate::key::Key;
use crate::options::SetOptions;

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
        let (key, record) = self.encode(key, value, options.into())?;
        self.store_if(&key, record, |is_valid| !is_valid)
    }

    /// Stores `value` only if `key` has a valid entry. Returns whether it did.
    pub fn replace(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let (key, record) = self.encode(key, value, options.into())?;
        self.store_if(&key, record, |is_valid| is_valid)
    }

    /// Adds text or bytes to the end of the value under `key`, and leaves its expiry as it is,
    /// past or not. Returns whether there was such a value and the longer one was stored.
    pub fn append(&self, key: impl Serialize, more: impl Serialize) -> Result<bool> {
        let (key, rules) = (self.key(Side::Set, key)?, self.rules());
        let lengthen = |Record { meta, payload, .. }: &Record| {
            let longer = (rules.encoding).append(&*payload.encoded(&rules.encoding)?, &more)?;
            let longer = Payload::from(longer).in_place_of(payload);
            Ok(Record::new(*meta, longer))
        };
        self.put_if(&key, &mut |current| current.map(lengthen).transpose())
    }

    /// Stores `new` if `when`, which is told whether the key has a valid entry, agrees.
    pub(super) fn store_if(
        &self,
        key: &Key,
        mut new: Record,
        when: fn(bool) -> bool,
    ) -> Result<bool> {
        self.retry_for_entry(key, &new);
        let rules = &self.rules();
        let query = Query::new(rules);
        let stamped = self.set_result(key, self.stamp_given(&new))?;
        new.payload = new.payload.made_from(stamped);
        let is_current = |current: &Record| self.is_current(key, current, &query, rules);
        let is_in_time = |current: &Record| query.is_in_time(key, current, rules);
        let is_met = |current: Option<&Record>| when(current.is_some_and(is_in_time));
        // As with `set`, the value is newer than any being computed, unless it is declined.
        let would_store = |current: Option<Record>| is_met(current.filter(is_current).as_ref());
        let is_contended = self.flights().has(key);
        let supersedes = is_contended && self.peek(key).is_ok_and(would_store);
        // Inputs cannot be checked under the store's lock. An entry that has any is checked
        // outside it, and the verdict counts if that entry is still there.
        let (mut checked, mut was_current) = (None::<Record>, false);
        self.flights().superseding(supersedes.then_some(key), || {
            loop {
                let is_checked = |Record { payload, .. }: &Record| {
                    (checked.as_ref()).is_some_and(|it| it.payload.has_same_inputs_as(payload))
                };
                let mut unchecked = None;
                let is_stored = self.put_if(key, &mut |current| {
                    let with_inputs = current.filter(|it| it.payload.inputs().is_some());
                    unchecked = with_inputs.filter(|it| !is_checked(it)).cloned();
                    let current = current.filter(|_| with_inputs.is_none() || was_current);
                    Ok((unchecked.is_none() && is_met(current)).then(|| new.clone()))
                })?;
                match &unchecked {
                    Some(found) => (was_current, checked) = (is_current(found), unchecked),
                    // The look before the write has failed, or the entry has changed since.
                    None if is_stored && is_contended && !supersedes => {
                        return self.flights().superseding([key], || Ok(true));
                    }
                    None => return Ok(is_stored),
                }
            }
        })
    }

    fn put_if(&self, key: &Key, decide: Decide<Option<Record>>) -> Result<bool> {
        let mut put = None;
        let stored = self.modify(key, &self.rules(), |current| {
            put = decide(current)?;
            Ok(put.clone().map_or(Revision::Keep, Revision::Put))
        });
        let is_applied = self.set_result(key, stored.and_then(expect_room))?;
        let put = put.inspect(|record| self.log_set(key, record, is_applied));
        Ok(put.is_some() && is_applied)
    }
}
