//! The policy of inputs: when an entry is outdated, and what it takes to store one that has any.

use std::sync::{Arc, atomic::Ordering};

use super::{Cache, Query, Rules, Side, judge::Outdated};
use crate::base::{ErrorKind, Result};
use crate::entry::Record;
use crate::inputs::ledger::Stamp;
use crate::inputs::{Inputs, MissReason, Uses, ticks};
use crate::key::Key;
use crate::program;

impl Cache {
    /// Whether the record is not [outdated](Self::why_outdated). A fault counts as that, and is reported.
    pub(crate) fn is_current(&self, key: &Key, old: &Record, query: &Query, rules: &Rules) -> bool {
        let reason = self.tolerate(Side::Get, key, self.why_outdated(old, query, rules));
        matches!(reason, Some(None))
    }

    pub(super) fn check_inputs(&self, inputs: &Inputs, rules: &Rules) -> Outdated {
        let (tier, since) = (self.tier(), ticks::now());
        let is_vouched = inputs.is_vouched();
        // What this process knows comes first, because it holds even if the store is down.
        if is_vouched || !tier.has_ledger() {
            let reason = inputs.why_outdated(&tier.ticks, &rules.clock);
            if reason.is_some() || !tier.has_ledger() {
                return Ok(reason);
            }
        }
        if inputs.list.has_tags {
            self.note_use_of_tags();
            if let Some(reason) = tier.invalidated_tag(inputs)? {
                return Ok(Some(reason));
            }
        }
        if is_vouched {
            return Ok(None);
        }
        if let Some(function) = program::edited_function(&inputs.list) {
            return Ok(Some(MissReason::Changed(function)));
        }
        inputs.vouch(since);
        Ok(inputs.why_outdated(&tier.ticks, &rules.clock))
    }

    /// Whether a computation should [read the counter](Self::read_counter) before it starts. Where
    /// no tags have been seen, a program that has any reads it once, and any other never.
    pub(crate) fn wants_reading(&self, query: &Query) -> bool {
        let may_have_tags = || ticks::now() > 0 || Uses::Tags.is_in_program();
        self.tier().has_ledger()
            && (self.expects_tags(query) || (self.last_reading().is_none() && may_have_tags()))
    }

    /// Asks the store for its counter. If that fails, so will the write, which reports it.
    ///
    /// Only a ledger that was there before a computation can show that it has been lost since. So
    /// one is started wherever tags are known to be possible, before any is seen.
    pub(crate) fn read_counter(&self, query: &Query) {
        _ = (self.tier()).read_counter(self.expects_tags(query) || Uses::Tags.is_in_program());
    }

    fn expects_tags(&self, query: &Query) -> bool {
        self.tier().has_seen_tags.load(Ordering::Relaxed) || query.needs_calls
    }

    /// The latest that this process has seen of the store's counter.
    pub(crate) fn last_reading(&self) -> Option<Stamp> {
        *self.tier().last_reading.get()?.lock()
    }

    /// Judges a computed record, which has the reading from before its computation if any was taken.
    pub(super) fn check_computed(&self, record: &Record, rules: &Rules) -> Outdated {
        let Some(inputs) = record.payload.inputs() else {
            return Ok(None);
        };
        // First, so that an invalidation in this process either shows below or reaches the store.
        if inputs.list.has_tags {
            self.note_use_of_tags();
        }
        match self.check_inputs(inputs, rules) {
            // The store has been cleared meanwhile, or has lost what would tell.
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(Some(MissReason::SomeTag)),
            outdated => outdated,
        }
    }

    /// The inputs of a record that is good as of now, with the stamp that says so, if they need one.
    pub(super) fn stamp_given(&self, record: &Record) -> Result<Option<Arc<Inputs>>> {
        match record.payload.inputs() {
            Some(inputs) if inputs.list.has_tags && self.tier().has_ledger() => {
                self.note_use_of_tags();
                let stamp = self.tier().read_counter(true)?;
                Ok(Some(inputs.with_stamp(Some(stamp))))
            }
            _ => Ok(None),
        }
    }

    /// As a subcache: readies a copy of the parent's record, unless that is outdated.
    pub(super) fn stamp_copy(&self, record: &Record) -> Result<Option<Record>> {
        let has_ledger = self.tier().has_ledger();
        let inputs = record.payload.inputs();
        let Some(inputs) = inputs.filter(|inputs| has_ledger || !inputs.is_vouched()) else {
            return Ok(Some(record.clone()));
        };
        // An invalidation reaches the parent first. So one that this reading includes shows there.
        let stamp = (self.stamp_given(record)?).map_or(inputs.stamp, |stamped| stamped.stamp);
        let is_good = |it: &Self| matches!(it.check_inputs(inputs, &it.rules()), Ok(None));
        Ok(match self.parent_cache().filter(is_good) {
            Some(_) if has_ledger => Some(record.with_inputs(inputs.with_stamp(stamp))),
            parent => parent.map(|_| record.clone()),
        })
    }
}
