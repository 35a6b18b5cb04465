//! The policy of inputs: when an entry that has any is outdated.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::judge::Outdated;
use super::ledger::{self, Answer, Inquiry, Ledger, old};
use super::{Cache, Query, Revision, Rules, Side, Warning};
use crate::base::{ErrorKind, Result};
use crate::driver::ledger::Stamp;
use crate::entry::{Record, Slot};
use crate::inputs::ticks::{self, Tick};
use crate::inputs::{Inputs, MissReason, Stamped, Tag};
use crate::key::Key;
use crate::program;

/// A hit moves its entry's stamp forward once that is this share of the ledger's retention behind.
const RESTAMPS_PER_RETENTION: u64 = 16;

/// The ledger's answer about an entry's tags, as of the entry's stamp.
pub(crate) struct Heard {
    inputs: Arc<Inputs>,
    /// From before it was asked.
    since: Tick,
    answer: Result<Answer>,
}

impl Heard {
    pub(super) fn is_about(&self, inputs: &Arc<Inputs>) -> bool {
        Arc::ptr_eq(&self.inputs, inputs)
    }
}

/// Whether each tag has been invalidated after this `count`.
fn inquiries(inputs: &Inputs, count: u64) -> Vec<Inquiry<'_>> {
    let tags = inputs.list.tags().into_iter();
    tags.map(|(tag, _)| Inquiry::new(tag, count)).collect()
}

impl Cache {
    /// Whether the record is not [outdated](Self::why_outdated). A fault counts as that, and is reported.
    pub(crate) fn is_current(&self, key: &Key, old: &Record, query: &Query, rules: &Rules) -> bool {
        let reason = self.why_outdated(Some(key), old, query, rules);
        matches!(self.tolerate(Side::Get, key, reason), Some(None))
    }

    /// The same for a value in hand, which is needed because the store or the source has failed. If the
    /// store cannot be asked, what this process knows is enough. If it has lost a record, it is not.
    pub(crate) fn may_stand_in(&self, record: &Record, query: &Query, rules: &Rules) -> bool {
        let reason = self.why_outdated(None, record, query, rules);
        reason.map_or_else(|it| it.kind() != ErrorKind::Damaged, |it| it.is_none())
    }

    /// With the `place` where the entry is stored, this may move its stamp forward.
    pub(super) fn check_inputs(
        &self,
        place: Option<(&Key, Slot)>,
        (inputs, heard): (&Inputs, Option<&Heard>),
        rules: &Rules,
    ) -> Outdated {
        let (tier, since) = (self.tier(), heard.map_or_else(ticks::now, |it| it.since));
        let is_vouched = inputs.is_vouched();
        // What this process knows comes first, because it holds even if the store is down.
        if is_vouched || tier.ledger.is_none() {
            let reason = inputs.why_outdated(&tier.ticks, &rules.clock);
            if reason.is_some() || tier.ledger.is_none() {
                return Ok(reason);
            }
        }
        let mut age = since;
        if let Some(ledger) = self.ledger_for(inputs) {
            let (answer, stamped) = match self.check_stamp(ledger, inputs, heard)? {
                Ok(good) => good,
                Err(reason) => return Ok(Some(reason)),
            };
            let is_due = answer.stamp.count - stamped > ledger.retention() / RESTAMPS_PER_RETENTION;
            (place.filter(|_| is_due)).inspect(|&it| self.restamp(it, inputs, answer.stamp, rules));
            age = answer.age;
        }
        if is_vouched {
            return Ok(None);
        }
        if let Some(function) = program::edited_function(inputs) {
            if program::is_known_only_once_called(&function) {
                let what = format!(
                    "cannot reuse what other processes have stored until {function} has been called, whose `version` may depend on a generic parameter; write that as a literal"
                );
                self.warn(Warning::UnknownCallee, what);
            }
            return Ok(Some(MissReason::Changed(function)));
        }
        inputs.vouch(&tier.ticks, since, age);
        Ok(inputs.why_outdated(&tier.ticks, &rules.clock))
    }

    /// Asks the ledger about a stored entry. For a good one, gives the answer and the entry's count.
    fn check_stamp(
        &self,
        ledger: &Arc<Ledger>,
        inputs: &Inputs,
        heard: Option<&Heard>,
    ) -> Result<Result<(Answer, u64), MissReason>> {
        let (tier, tags) = (self.tier(), inputs.list.tags());
        if !inputs.is_vouched() && !ledger.debts_for(tier.scope, || &tags).is_empty() {
            return Ok(Err(MissReason::InBacklog));
        }
        let tags = Vec::from_iter(tags.into_iter().map(|(tag, _)| tag));
        let ask = |count| ledger.ask(tier.scope, &inquiries(inputs, count));
        let blame = |tag: &Tag| Ok(Err(MissReason::Tag(tag.clone())));
        let (answer, stamp) = match (inputs.stamp, tier.store.driver()?) {
            (Stamped::At(stamp), _) => (
                heard.map_or_else(|| ask(stamp.count), |it| it.answer.clone())?,
                stamp,
            ),
            // Every invalidation in the store's ledger is taken to be later than such an entry.
            (Stamped::InOldLedger(stamp), Some(driver)) => {
                let noted = match old::check(driver, &tags, stamp)? {
                    old::Finding::Invalidated(tag) => return blame(tag),
                    old::Finding::Good(noted) => noted,
                };
                let answer = ask(0)?;
                let epoch = noted.unwrap_or(answer.stamp.epoch);
                if noted.is_none() && epoch != 0 {
                    self.do_without(old::note_sequel(driver, epoch));
                }
                (answer, Stamp { epoch, count: 0 })
            }
            // A store that is down has to show as that.
            _ => return ask(u64::MAX).map(|_| Err(MissReason::Unstamped)),
        };
        match answer.invalidated.first() {
            Some(&(place, _)) if answer.stamp.follows(stamp) => blame(tags[place]),
            _ if answer.follows(stamp) => Ok(Ok((answer, stamp.count))),
            _ => Err(ledger::lost()),
        }
    }

    /// Asks the ledger about all these records at once, ahead of their [checks](Self::check_inputs). Gives the
    /// place of each that it has a say in, with its answer.
    pub(crate) fn hear_of<'a>(
        &self,
        records: impl Iterator<Item = Option<(&'a Record, &'a Query)>>,
    ) -> Vec<(usize, Arc<Heard>)> {
        let stamped = |(at, it): (_, Option<(&'a Record, &Query)>)| {
            let (record, query) = it?;
            let inputs = record.payload.inputs()?;
            let is_own = query
                .version
                .as_ref()
                .is_none_or(|it| it.mismatch(record).is_none());
            let Stamped::At(stamp) = inputs.stamp else {
                return None;
            };
            is_own.then(|| self.ledger_for(inputs))??;
            Some((at, inputs, inquiries(inputs, stamp.count)))
        };
        let (tier, since) = (self.tier(), ticks::now());
        let asked = Vec::from_iter(records.enumerate().filter_map(stamped));
        let Some(ledger) = tier.ledger.as_ref().filter(|_| !asked.is_empty()) else {
            return Vec::new();
        };
        let answers =
            ledger.ask_for_each(tier.scope, &Vec::from_iter(asked.iter().map(|it| &*it.2)));
        let heard = |(&(at, inputs, _), answer): (&(_, &Arc<Inputs>, _), _)| {
            let inputs = Arc::clone(inputs);
            (
                at,
                Arc::new(Heard {
                    inputs,
                    since,
                    answer,
                }),
            )
        };
        asked.iter().zip(answers).map(heard).collect()
    }

    /// Has an entry that is still being read outlive what the ledger forgets.
    fn restamp(&self, place: (&Key, Slot), inputs: &Inputs, stamp: Stamp, rules: &Rules) {
        let is_judged = |it: &&Record| {
            it.payload
                .inputs()
                .is_some_and(|own| inputs.is_same_as(own))
        };
        let restamp =
            |it: &Record| Revision::Annotate(it.with_inputs(inputs.with_stamp(Stamped::At(stamp))));
        let decide = &mut |current: Option<&Record>| {
            Ok(current.filter(is_judged).map_or(Revision::Keep, restamp))
        };
        self.do_without(self.tier().update(place, rules, decide).map(drop));
    }

    /// For a write that a hit does not depend on, and that the next hit tries again.
    fn do_without(&self, written: Result<()>) {
        if let Err(error) = written {
            self.log_passing("a hit could not write", &error);
        }
    }

    /// The ledger that has a say in an entry with these inputs. This may block.
    pub(super) fn ledger_for(&self, inputs: &Inputs) -> Option<&Arc<Ledger>> {
        // A caller that tracks has to know how far the L1 lags, even if the entry has no tags.
        if inputs.list.has_tags() || (inputs.has_calls && self.tier().listening_in.is_some()) {
            self.note_use_of_tags();
            self.listen_for_tags();
        }
        self.tier()
            .ledger
            .as_ref()
            .filter(|_| inputs.list.has_tags())
    }

    /// Has this process's invalidations reach the cache and its subcaches from now on.
    pub(crate) fn note_use_of_tags(&self) {
        let tier = &self.0.tier;
        if !tier.has_seen_tags.load(Ordering::SeqCst) {
            self.subcaches().for_each(Self::note_use_of_tags);
            tier.ledger.iter().for_each(|ledger| ledger.join(tier));
            tier.has_seen_tags.store(true, Ordering::SeqCst);
        }
    }

    /// Has other processes' invalidations reach the L1, if the store can tell of them.
    pub(super) fn listen_for_tags(&self) {
        let tier = self.tier();
        (tier.ledger.iter().filter(|_| tier.listening_in.is_some())).for_each(Ledger::listen);
    }
}
