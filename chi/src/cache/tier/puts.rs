//! Storing records in one tier, one or many at a time.
//!
//! A write that depends on what its key has, for a witness or for other versions' sake, is made only over that.
//! If another write has come between, the key is read again.

use super::entries::displace;
use super::packing::{Outgoing, time_to_sweep_by};
use super::shift::Shift;
use super::{Permit, ReadAs, Tier, Witness};
use crate::base::{ErrorKind, Result};
use crate::cache::store::Store;
use crate::cache::{Rules, Version};
use crate::driver::{Driver, Fetched, Location, Over, Stored, Usage, update_each};
use crate::entry::{Meta, Record, Versions};
use crate::inputs::Detail;
use crate::key::Key;

/// The most entries in one call of a driver.
pub(crate) const PAGE: usize = crate::driver::MOST_KEYS;
/// A page ends with the entry that takes it past this.
const PAGE_BYTES: u64 = crate::driver::MOST_BYTES as u64;
/// A store that turns a write away this often, and shows no change, is not asked to compare again.
const MOST_IDLE_CONFLICTS: u8 = 3;

/// A record on its way into a tier.
#[derive(Clone, Copy)]
pub(in crate::cache) struct Put<'a> {
    pub(in crate::cache) key: &'a Key,
    pub(in crate::cache) record: &'a Record,
    pub(in crate::cache) permit: Permit,
    pub(in crate::cache) among: Option<&'a AmongVersions>,
}

/// Has a write replace only the entry of the writer's own version.
pub(crate) struct AmongVersions {
    pub(crate) writer: Version,
    /// What the key had at the writer's last look, if that was nothing of another version.
    pub(crate) expected: Option<Over>,
}

/// One write to a driver, until the driver has given its last answer.
struct Draft<'a> {
    put: Put<'a>,
    entry: Outgoing,
    detail: Detail,
    /// `None` while the key has yet to be read.
    over: Option<Over>,
    shift: Shift,
    /// What the last tries were made over in vain, and how many.
    conflicts: Option<(Over, u8)>,
    outcome: Option<Result<Stored>>,
}

impl<'a> Put<'a> {
    pub(in crate::cache) fn new(key: &'a Key, record: &'a Record, permit: Permit) -> Self {
        Self {
            key,
            record,
            permit,
            among: None,
        }
    }

    fn witness(&self) -> Option<Witness> {
        match self.permit {
            Permit::Witness(witness) => Some(witness),
            _ => None,
        }
    }

    fn first_try(&self) -> Option<Over> {
        match (self.permit, self.among) {
            (Permit::Witness(_), _) => None,
            (_, Some(among)) => among.expected.clone(),
            (_, None) => Some(Over::Anything),
        }
    }
}

impl Tier {
    pub(in crate::cache) fn put(&self, put: Put, rules: &Rules) -> Result<Stored> {
        let Put { key, record, .. } = put;
        let Store::Local(local) = &self.store else {
            return self.put_all(&[put], rules).swap_remove(0);
        };
        let row = self.row(Some(key), &record.meta, self.size_of(record, rules)?, rules);
        let now = time_to_sweep_by(row.discard_at, &record.meta, rules);
        let mut written = self.sizing.blank_written();
        (local.memory).insert(key.packed(), row, &record.payload, now, &mut written);
        Ok(self.note_written(written, true))
    }

    /// One answer for each, in order.
    pub(in crate::cache) fn put_all(&self, puts: &[Put], rules: &Rules) -> Vec<Result<Stored>> {
        let mut outcomes = Vec::with_capacity(puts.len());
        let fault = match &self.store {
            Store::Local(_) => return puts.iter().map(|&put| self.put(put, rules)).collect(),
            // It can stand in for memory, so it has to take values that cannot be encoded.
            _ if self.abilities.location == Location::Nowhere => None,
            Store::External(external) => (external.driver())
                .and_then(|driver| self.put_pages(driver, puts, rules, &mut outcomes))
                .err(),
        };
        outcomes.resize_with(puts.len(), || fault.clone().map_or(Ok(Stored::Done), Err));
        outcomes
    }

    /// The error is the answer to all that are left.
    fn put_pages(
        &self,
        driver: &dyn Driver,
        puts: &[Put],
        rules: &Rules,
        outcomes: &mut Vec<Result<Stored>>,
    ) -> Result<()> {
        let limits = self.sizing.limits();
        let mut drafts = puts.iter().map(|&put| self.draft(put, rules)).peekable();
        while let Some(first) = drafts.next() {
            let mut page = match first {
                Ok(first) => vec![first],
                Err(error) => {
                    outcomes.push(Err(error));
                    continue;
                }
            };
            // Under a limit, a value that does not fit must make room before the next arrives.
            let is_alone = limits.is_limited() && !self.abilities.batches_writes;
            let has_company = !is_alone && outcomes.len() + 1 < puts.len();
            let before = (has_company && limits.is_limited()).then(|| driver.usage());
            let (before, mut bytes) = (before.transpose()?, page[0].entry.size);
            while has_company && page.len() < PAGE && bytes < PAGE_BYTES {
                let entries = page.len() as u64 + 1;
                let fits = |next: &Draft| {
                    let bytes = bytes + next.entry.size;
                    let after = |it: Usage| Usage::new(it.bytes + bytes, it.entries + entries);
                    before.and_then(|it| limits.target(after(it))).is_none()
                };
                let Some(Ok(next)) = drafts.next_if(|it| it.as_ref().is_ok_and(fits)) else {
                    break;
                };
                bytes += next.entry.size;
                page.push(next);
            }
            self.put_page(driver, &mut page, rules);
            outcomes.extend(page.into_iter().filter_map(|it| it.outcome));
            match outcomes.last() {
                Some(Err(it)) if it.kind() == ErrorKind::Unavailable => return Err(it.clone()),
                _ => {}
            }
        }
        Ok(())
    }

    fn draft<'a>(&self, put: Put<'a>, rules: &Rules) -> Result<Draft<'a>> {
        let detail = Detail::Exact;
        Ok(Draft {
            entry: self.pack((put.key, put.record), &Versions::default(), rules, detail)?,
            over: put.first_try(),
            shift: Shift::default(),
            conflicts: None,
            outcome: None,
            detail,
            put,
        })
    }

    /// Gives each draft its outcome.
    fn put_page(&self, driver: &dyn Driver, page: &mut [Draft], rules: &Rules) {
        while page.iter().any(|it| it.outcome.is_none()) {
            self.read_for(driver, page, rules);
            self.move_aside(driver, page, rules);
            let (sent, too_large): (Vec<_>, Vec<_>) = (open(page).filter(|it| it.over.is_some()))
                .partition(|it| self.sizing.limits().admits(it.entry.size));
            let mut answers = self.send(driver, &sent);
            let displaced = displace_all(driver, too_large.iter()).into_iter();
            answers.extend(displaced.map(|it| it.and(Ok(Some(Stored::TooLarge)))));
            for (draft, answer) in sent.into_iter().chain(too_large).zip(answers) {
                let outcome = answer.and_then(|it| self.take_answer(draft, it, rules));
                draft.outcome = outcome.transpose();
            }
        }
        self.tidy(driver, page);
    }

    /// Readies the drafts whose keys have yet to be read, unless what is found settles their outcomes.
    fn read_for(&self, driver: &dyn Driver, page: &mut [Draft], rules: &Rules) {
        let mut unread = Vec::from_iter(open(page).filter(|it| it.over.is_none()));
        if unread.is_empty() {
            return;
        }
        let names = Vec::from_iter(unread.iter().map(|it| &*it.entry.name));
        let found = self.fetch_all(driver, &names, ReadAs::Peek);
        let aim = |(draft, found): (&mut &mut Draft, _)| {
            let newest = self.aim(draft, found);
            newest.map_err(|it| draft.outcome = Some(it)).ok()?
        };
        let newest = Vec::from_iter(unread.iter_mut().zip(found).map(aim));
        let among = (unread.iter().zip(&newest))
            .map(|(it, newest)| Some((it.put.key, newest.as_ref()?, &it.put.among?.writer)));
        let mut older = vec![Ok(None); unread.len()];
        for (at, found) in self.own_older(among, ReadAs::Peek) {
            older[at] = found.map(|it| it.map(|it| it.meta));
        }
        let all = unread.into_iter().zip(newest.into_iter().zip(older));
        for (draft, (newest, older)) in all.filter(|it| it.0.outcome.is_none()) {
            let outcome = older.and_then(|older| self.prepare(draft, newest, older, rules));
            draft.outcome = outcome.transpose();
        }
    }

    /// Has a draft go over what was `found`, and gives that entry. The error is the draft's outcome.
    fn aim(&self, draft: &mut Draft, found: Fetched) -> Result<Option<Record>, Result<Stored>> {
        let witness = draft.put.witness();
        let (over, found) = match found {
            Ok(found) => (Over::entry(found.as_deref()), found),
            Err(error) if error.kind() == ErrorKind::Damaged => (Over::Anything, None),
            Err(error) if error.kind() == ErrorKind::Unavailable || witness.is_some() => {
                return Err(Err(error));
            }
            Err(_) => (Over::Anything, None),
        };
        let is_stuck = draft.conflicts == Some((over.clone(), MOST_IDLE_CONFLICTS));
        let newest = found.and_then(|it| self.read_any(it));
        if witness.is_some_and(|it| is_stuck || !it.stands_in(newest.as_ref())) {
            return Err(Ok(Stored::Revoked));
        }
        draft.over = Some(if is_stuck { Over::Anything } else { over });
        Ok(newest)
    }

    /// Has a draft list the versions that are to stay, unless its size then settles its outcome.
    fn prepare(
        &self,
        draft: &mut Draft,
        newest: Option<Record>,
        own_older: Option<Meta>,
        rules: &Rules,
    ) -> Result<Option<Stored>> {
        let claim = draft.put.witness().map(|it| it.id);
        let shift = (draft.put.among.zip(newest))
            .map(|(among, newest)| self.shift((newest, own_older), (&among.writer, claim), rules))
            .unwrap_or_default();
        let was_alone = std::mem::replace(&mut draft.shift, shift).kept.is_empty();
        if was_alone && draft.shift.kept.is_empty() {
            return Ok(None);
        }
        self.repack(draft, rules)?;
        let limits = self.sizing.limits();
        if limits.admits(draft.entry.size) {
            return Ok(None);
        }
        // It may fit alone, or with fewer of its tags told apart. Otherwise the others need not go.
        let alone = (draft.put.key, draft.put.record);
        match limits.admits((self.pack(alone, &Versions::default(), rules, Detail::Coarse)?).size) {
            true => self.take_answer(draft, Some(Stored::TooLarge), rules),
            false => Ok(Some(Stored::TooLarge)),
        }
    }

    fn repack(&self, draft: &mut Draft, rules: &Rules) -> Result<()> {
        let Put { key, record, .. } = draft.put;
        draft.entry = self.pack((key, record), &draft.shift.kept, rules, draft.detail)?;
        draft.entry.hints.is_quiet &= !draft.shift.outdates_copies;
        Ok(())
    }

    /// Copies to their slots the entries that are to stay as old versions. One that cannot be is not listed.
    fn move_aside(&self, driver: &dyn Driver, page: &mut [Draft], rules: &Rules) {
        let (drafts, moved): (Vec<_>, Vec<_>) = open(page)
            .filter_map(|it| it.shift.moved.take().map(|moved| (it, moved)))
            .unzip();
        let old = (drafts.iter().zip(&moved)).map(|(it, old)| (it.put.key, old, it.entry.size));
        let are_kept = self.keep_in_slots(driver, old, rules);
        for (draft, _) in drafts.into_iter().zip(are_kept).filter(|it| !it.1) {
            let Shift { kept, freed, .. } = &mut draft.shift;
            freed.push(kept.0.remove(0).slot);
            draft.outcome = self.repack(draft, rules).err().map(Err);
        }
    }

    fn send(&self, driver: &dyn Driver, drafts: &[&mut Draft]) -> Vec<Result<Option<Stored>>> {
        let writes = Vec::from_iter(drafts.iter().map(|draft| {
            let mut write = draft.entry.as_write();
            if let Permit::Lease(token) = draft.put.permit {
                write.hints.lease = Some(token);
            }
            // A user's driver need heed a lease only in `store`. No other version computes beside the holder there.
            let compares = write.hints.lease.is_none() || self.abilities.is_shared();
            write.over = (draft.over.as_ref().filter(|_| compares)).unwrap_or(write.over);
            write
        }));
        if writes.is_empty() {
            return Vec::new();
        }
        let answers = driver.store_if(&writes);
        // A store that is full, or has a limit of its own, may still remove what the value has outdated.
        let refused = drafts.iter().zip(&answers).filter(|(draft, answer)| {
            let is_sole = draft.shift.kept.is_empty() && draft.put.witness().is_none();
            is_sole && (answer.as_ref()).is_err_and(|it| it.kind() != ErrorKind::Unavailable)
        });
        displace_all(driver, refused.map(|it| it.0));
        answers
    }

    /// The outcome, or else the draft is ready for another try.
    fn take_answer(
        &self,
        draft: &mut Draft,
        answer: Option<Stored>,
        rules: &Rules,
    ) -> Result<Option<Stored>> {
        let inputs = draft.put.record.payload.inputs();
        let can_coarsen =
            matches!(draft.detail, Detail::Exact) && inputs.is_some_and(|it| it.has_many_tags());
        match answer {
            None => {
                let (over, earlier) = (draft.over.take(), draft.conflicts.take());
                let count =
                    |over: &Over| earlier.filter(|it| it.0 == *over).map_or(1, |it| it.1 + 1);
                draft.conflicts = over.map(|over| (over.clone(), count(&over)));
                return Ok(None);
            }
            Some(Stored::TooLarge) if !draft.shift.kept.is_empty() => {}
            Some(Stored::TooLarge) if can_coarsen => draft.detail = Detail::Coarse,
            outcome => return Ok(outcome),
        }
        (draft.put.among, draft.shift) = (None, Shift::default());
        draft.over = draft.put.first_try();
        self.repack(draft, rules).map(|()| None)
    }

    /// What follows the writes of a page.
    fn tidy(&self, driver: &dyn Driver, page: &mut [Draft]) {
        let is_done = |it: &Draft| matches!(it.outcome, Some(Ok(Stored::Done)));
        let freed = (page.iter().filter(|it| is_done(it)))
            .flat_map(|it| it.shift.freed.iter().map(|&slot| (it.put.key, slot)));
        self.remove_slots(driver, freed);
        let last = page.iter().rposition(is_done);
        for (at, Draft { entry, outcome, .. }) in page.iter_mut().enumerate() {
            *outcome = outcome.take().map(|stored| {
                let stored = stored?;
                self.after_put(driver, entry, &stored)?;
                if Some(at) == last {
                    self.enforce_limits(driver, &entry.name)?;
                }
                Ok(stored)
            });
        }
    }
}

fn open<'a, 'b>(page: &'a mut [Draft<'b>]) -> impl Iterator<Item = &'a mut Draft<'b>> {
    page.iter_mut().filter(|it| it.outcome.is_none())
}

/// Removes the entries that these drafts cannot replace.
fn displace_all<'a, 'b: 'a>(
    driver: &dyn Driver,
    drafts: impl Iterator<Item = &'a &'a mut Draft<'b>>,
) -> Vec<Result<()>> {
    let names = Vec::from_iter(drafts.map(|it| &*it.entry.name));
    update_each(driver, &names, &mut |_, found| displace(found))
}
