//! What it takes to store a value that has tags: a stamp, which is a count of the store's ledger at
//! which the value was good.
//!
//! A value is as old as the oldest thing that it was made from. So before it gets its stamp, the ledger
//! is asked about each of its tags from that tag's own age.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::judge::Outdated;
use super::ledger::{Answer, FIRST_CONTACT, History, Inquiry, Ledger, TagScope};
use super::{Cache, Query, Rules};
use crate::base::Result;
use crate::driver::ledger::Stamp;
use crate::entry::Record;
use crate::inputs::ticks::{self, Tick};
use crate::inputs::{Inputs, MissReason, Stamped, Tag, TagKind};
use crate::program;

/// A value's tags, each with the count from which the ledger is to be asked about it.
struct Dated<'a> {
    inputs: &'a Inputs,
    tags: Vec<(&'a Tag, Tick)>,
    /// The latest that this process had seen of the counter.
    known: Stamp,
    /// `None` if a ledger has been lost since the age of one.
    inquiries: Option<Vec<Inquiry<'a>>>,
}

impl Cache {
    /// Whether a computation should [read the counter](Self::read_counter) before it starts. Where
    /// no tags have been seen, a program that has any reads it once, and any other never.
    ///
    /// A caller that `has_just_asked` the ledger about some entry has its reading.
    pub(crate) fn wants_reading(&self, query: &Query, has_just_asked: bool) -> bool {
        let wants_first = |ledger: &Arc<Ledger>| match ledger.last_reading() {
            None => Self::has_ever_invalidated() || program::needs_ledger(),
            Some(stamp) if stamp == Stamp::default() => program::needs_ledger(),
            Some(_) => !ledger.has_doubted().load(Ordering::SeqCst),
        };
        let wants_fresh = !has_just_asked && self.expects_tags(query);
        (self.tier().ledger.as_ref()).is_some_and(|it| wants_fresh || wants_first(it))
    }

    /// Asks the store for its counter. If that fails, so will the write, which reports it.
    ///
    /// Only a ledger that was there before a computation can show that it has been lost since. So
    /// one is started wherever tags are known to be possible, before any is seen.
    pub(crate) fn read_counter(&self, query: &Query) {
        let starts_ledger = self.expects_tags(query) || program::needs_ledger();
        for ledger in self
            .tier()
            .ledger
            .iter()
            .filter(|it| it.read_counter(starts_ledger).is_ok())
        {
            doubt_earliest_values(ledger);
        }
    }

    fn expects_tags(&self, query: &Query) -> bool {
        self.tier().has_seen_tags.load(Ordering::Relaxed) || query.needs_calls
    }

    /// The latest that this process has seen of the store's counter.
    pub(crate) fn last_reading(&self) -> Option<Stamp> {
        self.tier().ledger.as_ref()?.last_reading()
    }

    /// Judges computed records, and stamps those that are good. Each comes with the reading from before its
    /// computation, if any was taken.
    pub(super) fn stamp_computed(
        &self,
        mut records: Vec<&mut Record>,
        rules: &Rules,
    ) -> Vec<Outdated> {
        let (mut to_stamp, mut first_reading) = (Vec::new(), None);
        let mut checks = Vec::from_iter(records.iter().enumerate().map(|(at, record)| {
            let Some(inputs) = record.payload.inputs() else {
                return Ok(None);
            };
            // First, so that an invalidation in this process either shows below or reaches the store.
            let ledger = self.ledger_for(inputs);
            let reason = inputs.why_outdated(&self.tier().ticks, &rules.clock);
            match (ledger.filter(|_| reason.is_none()), inputs.stamp) {
                (None, _) => return Ok(reason),
                (Some(_), Stamped::At(reading)) => to_stamp.push((at, Arc::clone(inputs), reading)),
                (Some(ledger), _) => {
                    let read = first_reading.get_or_insert_with(|| ledger.read_counter(false));
                    return read.clone().map(|_| Some(MissReason::Unstamped));
                }
            }
            Ok(None)
        }));
        let Some(ledger) = self.tier().ledger.as_ref().filter(|_| !to_stamp.is_empty()) else {
            return checks;
        };
        let asked = Vec::from_iter(to_stamp.iter().map(|it| (&*it.1, Some(it.2))));
        for ((at, inputs, _), stamp) in to_stamp.iter().zip(self.stamp_by_age(ledger, &asked)) {
            let record = &mut *records[*at];
            match stamp {
                Ok(Some(stamp)) => {
                    *record = record.with_inputs(inputs.with_stamp(Stamped::At(stamp)))
                }
                Ok(None) => {
                    // If a dead writer's hold is why, a program that ends soon has no time to wait for the background.
                    self.retry_tags_of(record);
                    checks[*at] = Ok(Some(MissReason::SomeTag));
                }
                Err(error) => checks[*at] = Err(error),
            }
        }
        checks
    }

    /// The inputs of a record that the caller gave, with their stamp, if they need one. A value that is
    /// outdated already gets none, and so replaces the entry before it with a miss.
    pub(super) fn stamp_given(&self, record: &Record) -> Result<Option<Arc<Inputs>>> {
        let inputs = record.payload.inputs();
        let Some((inputs, ledger)) = inputs.and_then(|it| Some((it, self.ledger_for(it)?))) else {
            return Ok(None);
        };
        if inputs.stamp != Stamped::AsItsComputation {
            let (stamp, age) = ledger.read_counter(true)?;
            inputs.vouch(&self.tier().ticks, inputs.since(), age);
            return Ok(Some(inputs.with_stamp(Stamped::At(stamp))));
        }
        ledger.started()?;
        let stamp = (self.stamp_by_age(ledger, &[(inputs, None)])).swap_remove(0)?;
        Ok(Some(
            inputs.with_stamp(stamp.map_or(Stamped::No, Stamped::At)),
        ))
    }

    /// As a subcache: readies a copy of the parent's record, unless that is outdated.
    pub(super) fn stamp_copy(&self, record: &Record) -> Result<Option<Record>> {
        let has_ledger = self.tier().ledger.is_some();
        let inputs = record.payload.inputs();
        let Some(inputs) = inputs.filter(|inputs| has_ledger || !inputs.is_vouched()) else {
            return Ok(Some(record.clone()));
        };
        // An invalidation reaches the parent first. So one that this reading includes shows there.
        let reading = self
            .ledger_for(inputs)
            .map(|it| it.read_counter(true))
            .transpose()?;
        let is_good =
            |it: &Self| matches!(it.check_inputs(None, (inputs, None), &it.rules()), Ok(None));
        Ok(self.parent_cache().filter(is_good).map(|_| match reading {
            Some((stamp, _)) => record.with_inputs(inputs.with_stamp(Stamped::At(stamp))),
            None => record.clone(),
        }))
    }

    /// For each value, the ledger's stamp as it is now, unless a tag has been invalidated since its age. Any
    /// reading was taken just before the computation; a given value has none.
    fn stamp_by_age(
        &self,
        ledger: &Arc<Ledger>,
        values: &[(&Inputs, Option<Stamp>)],
    ) -> Vec<Result<Option<Stamp>>> {
        doubt_earliest_values(ledger);
        let dated = Vec::from_iter(
            values
                .iter()
                .map(|&(it, reading)| self.date(ledger, it, reading)),
        );
        let inquiries = (dated.iter()).map(|it| it.inquiries.as_deref().unwrap_or_default());
        let answers = ledger.ask_for_each(self.tier().scope, &Vec::from_iter(inquiries));
        let mut answered_tags = Vec::new();
        let heed = |(
            Dated {
                inputs,
                tags,
                known,
                inquiries,
            },
            answer,
        ): (_, Result<Answer>)| {
            let (answer, since) = (answer?, inputs.since());
            if inquiries.is_none() || !answer.follows(known) {
                self.outdate(tags.iter().map(|&(tag, age)| (tag, age < since)));
                return Ok(None);
            }
            let culprits = (answer.invalidated.iter())
                .map(|&(place, is_wide)| (tags[place].0, is_wide || tags[place].1 < since));
            self.outdate(culprits);
            answered_tags.extend(tags);
            Ok(Some((inputs, answer.stamp)))
        };
        let stamps = Vec::from_iter(dated.into_iter().zip(answers).map(heed));
        if !answered_tags.is_empty() {
            let unheard = unheard_elsewhere(ledger, &answered_tags);
            self.outdate(unheard.into_iter().map(|tag| (tag, true)));
        }
        // Last, because the history counts on the ticks of whatever has been heard meanwhile.
        let is_good = |it: &(&Inputs, _)| it.0.invalidated_tag(&self.tier().ticks).is_none();
        let finish = |it: Result<Option<_>>| Ok(it?.filter(is_good).map(|it| it.1));
        stamps.into_iter().map(finish).collect()
    }

    fn date<'a>(&self, ledger: &Ledger, inputs: &'a Inputs, reading: Option<Stamp>) -> Dated<'a> {
        let (tier, tags, since) = (self.tier(), inputs.list.tags(), inputs.since());
        let (heard, has_l1_outside) = (ledger.heard(), ledger.has_l1_outside());
        let (known, inquiries) = ledger.with_history(|history| {
            let known = history.last().unwrap_or_default();
            let count_at = |age| match reading {
                Some(reading) if age >= since && reading.epoch == known.epoch => {
                    Some(history.count_at(age)?.max(reading.count))
                }
                Some(_) => history.count_at(age),
                None => history.count_for_given(age),
            };
            let counts = tags.iter().map(|&(tag, age)| {
                let lags =
                    |it: &Stamp| it.epoch == known.epoch && (has_l1_outside || is_ageless(tag));
                let heeding =
                    |count: u64| heard.filter(lags).map_or(count, |it| it.count.min(count));
                let after = heeding(count_at(age)?);
                // Only this cache's own L1 can have lagged behind an invalidation in its namespace, and it was
                // empty before the first reading.
                let after_in_scope = match &tier.l1 {
                    Some(_) => heeding(count_at(age.max(history.first_contact().min(since)))?),
                    None => count_at(since)?,
                };
                Some(Inquiry {
                    tag,
                    after,
                    after_in_scope,
                })
            });
            (known, counts.collect::<Option<Vec<_>>>())
        });
        Dated {
            inputs,
            tags,
            known,
            inquiries,
        }
    }

    /// Outdates what has these tags: in the whole process where that is asked for, or else in this cache.
    /// A callee that is too old for the store is then computed anew, so that its callers can be stored.
    fn outdate<'a>(&self, tags: impl Iterator<Item = (&'a Tag, bool)>) {
        let (mut everywhere, mut here) = (Vec::new(), Vec::new());
        for (tag, is_wide) in tags {
            (if is_wide { &mut everywhere } else { &mut here }).push(tag.id());
        }
        (!everywhere.is_empty()).then(|| ticks::invalidate(&everywhere));
        for cache in self.tiers().into_iter().filter(|_| !here.is_empty()) {
            cache.tier().ticks.invalidate(&here);
        }
    }
}

/// Whether the tag's age is that of a call, and says nothing of the entry that answered the call.
fn is_ageless(tag: &Tag) -> bool {
    tag.kind != TagKind::User
}

/// Once for each ledger: what memory has from before the first reading of any ledger counts as older than
/// every invalidation. So the values go that would be refused, before a stored value is made from them.
fn doubt_earliest_values(ledger: &Arc<Ledger>) {
    if ledger.has_doubted().load(Ordering::SeqCst) {
        return;
    }
    let first_contact = FIRST_CONTACT.load(Ordering::SeqCst);
    let tags = Tag::held_before(first_contact);
    if !tags.is_empty() {
        let inquiries = Vec::from_iter(tags.iter().map(|tag| Inquiry::new(tag, 0)));
        let ids = match ledger.ask(TagScope::STORE, &inquiries) {
            Ok(answer) if !answer.is_incomplete => {
                Vec::from_iter(answer.invalidated.iter().map(|it| tags[it.0].id()))
            }
            _ => tags.iter().map(Tag::id).collect(),
        };
        (!ids.is_empty()).then(|| ticks::invalidate_before(first_contact, &ids));
    }
    ledger.has_doubted().store(true, Ordering::SeqCst);
}

/// The tags that other stores know to be outdated. They are asked only about what the `own` ledger cannot
/// date: what is older than its first reading, and what may have come from their L1s.
fn unheard_elsewhere<'a>(own: &Arc<Ledger>, tags: &[(&'a Tag, Tick)]) -> Vec<&'a Tag> {
    let (mut unheard, first_contact) = (Vec::new(), own.with_history(History::first_contact));
    for other in Ledger::reached()
        .into_iter()
        .filter(|other| !other.is_of_same_store(own))
    {
        let (heard, has_l1_outside) = (other.heard(), other.has_l1_outside());
        let inquiries = other.with_history(|history| {
            let inquiry = |&(tag, age): &(&'a Tag, Tick)| {
                let heard = heard
                    .filter(|_| has_l1_outside || is_ageless(tag))
                    .map(|it| it.count);
                let dated = history.first_contact().max(age) < first_contact;
                let counts = heard
                    .into_iter()
                    .chain(history.count_at(age).filter(|_| dated));
                Some(Inquiry::new(tag, counts.min()?))
            };
            Vec::from_iter(tags.iter().filter_map(inquiry))
        });
        // While a store is down, its L1s keep only what is computed here.
        let answer = (!inquiries.is_empty()).then(|| other.ask(TagScope::STORE, &inquiries).ok());
        let invalidated = answer
            .flatten()
            .into_iter()
            .flat_map(|answer| answer.invalidated);
        unheard.extend(invalidated.map(|(place, _)| inquiries[place].tag));
    }
    unheard
}
