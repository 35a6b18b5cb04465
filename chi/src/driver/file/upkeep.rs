//! Work on many entries: listing, clearing, purging, sweeping and discarding.
//!
//! The lock is taken for one entry at a time, so writers carry on meanwhile.

use std::collections::HashSet;
use std::fs;

use super::envelope::{self, Envelope, if_sound};
use super::index::{Index, describes};
use super::layout::{Found, Id};
use super::namespace::Namespace;
use super::tree::{Priority, Row};
use super::{lease, sys};
use crate::base::{Result, Timestamp};
use crate::driver::{Discardable, Discarded, Usage};

/// A write adds one entry, so any number above one catches up.
const SWEPT_PER_WRITE: usize = 8;
/// About one sweep in this many also looks for the files of dead processes.
const SWEEPS_PER_TIDY: u64 = 256;

/// What came of one attempt to remove the first entry in some order.
#[derive(Default)]
enum Step {
    #[default]
    Finished,
    Removed(Discarded),
    /// A row was wrong, and has been put right.
    Corrected,
    /// The index has a gap, so it cannot say.
    Unsure,
}

impl Namespace {
    /// Shows `visit` each sound entry and its depth. It takes no lock and writes nothing.
    pub(super) fn scan(&self, mut visit: impl FnMut(Envelope, u32)) -> Result<()> {
        self.layout.walk(&mut |found| {
            if let Found::Entry { id, depth, path } = found {
                if let Some(envelope) = if_sound(envelope::inspect(path, id))? {
                    visit(envelope, depth);
                }
            }
            Ok(())
        })
    }

    /// The usage by the files themselves.
    pub(super) fn measure(&self) -> Result<Usage> {
        let mut usage = Usage::default();
        self.scan(|envelope, _| {
            usage.bytes += envelope.trailer.size();
            usage.entries += 1;
        })?;
        Ok(usage)
    }

    /// The usage by the index.
    pub(super) fn usage(&self) -> Result<Usage> {
        let read = || self.if_present(|index| Ok((usage_of(index)?, index.gap())));
        match read()? {
            (usage, None) => Ok(usage),
            _ => self.review(|_| false).and_then(|_| Ok(read()?.0)),
        }
    }

    pub(super) fn clear(&self, prefix: &[u8]) -> Result<()> {
        // Leases go first, so that whatever was stored under one is there for the walk to find.
        self.if_present(|index| lease::revoke_all(&self.layout, index.lock, prefix))?;
        self.review(|envelope| envelope.key.starts_with(prefix))?;
        Ok(())
    }

    pub(super) fn purge(&self, now: Timestamp) -> Result<u64> {
        self.review(|envelope| is_due(envelope.trailer.expires_at, now))
    }

    pub(super) fn sweep(&self, now: Timestamp) -> Result<()> {
        let choose = |index: &mut Index| {
            if Id::random().0 % SWEEPS_PER_TIDY == 0 {
                lease::remove_abandoned(&self.layout, index.lock)?;
            }
            if !is_due(index.query(|tree| tree.total())?.discard_at, now) {
                return Ok(None);
            }
            let first = index.query(|tree| tree.least(|row| row.discard_at, None))?;
            Ok(first.filter(|row| is_due(row.discard_at, now)))
        };
        self.remove_chosen(SWEPT_PER_WRITE, choose).map(drop)
    }

    pub(super) fn discard_to(&self, target: Usage, spare: Option<Id>) -> Result<Vec<Discarded>> {
        self.remove_chosen(usize::MAX, |index| {
            if usage_of(index)?.is_within(target) {
                return Ok(None);
            }
            let first = index.query(|tree| tree.least(|row| row.priority, spare))?;
            Ok(first.filter(|row| row.priority != Priority::PINNED))
        })
    }

    pub(super) fn discardable(&self) -> Result<Vec<Discardable>> {
        // That closes any gap in the index.
        self.usage()?;
        self.note_reads()?;
        let rows = self.if_present(|index| index.query(|tree| tree.rows()))?;
        let unpinned = rows.iter().filter(|row| row.priority != Priority::PINNED);
        let describe = |row: &Row| Discardable {
            rank: row.priority.rank,
            used_at: row.priority.used_at.0,
            size: row.bytes,
        };
        Ok(unpinned.map(describe).collect())
    }

    /// A cache with no limit does not record its hits, but the system may have noted its reads.
    fn note_reads(&self) -> Result<()> {
        let (rows, depths) = self.if_present(|index| match index.records_hits() {
            true => Ok(Default::default()),
            false => Ok((
                index.query(|tree| tree.rows())?,
                Vec::from_iter(index.depths()),
            )),
        })?;
        for Row { id, priority, .. } in rows {
            let read = |&depth| sys::last_read(&self.layout.entry_at(id, depth));
            let read = depths.iter().find_map(read).map(Timestamp::from);
            if let Some(read) = read.filter(|&read| read > priority.used_at) {
                self.if_present(|index| index.note_use(id, read))?;
            }
        }
        Ok(())
    }

    /// Removes the entries that `choose` names, until it names none or has had `max_steps` turns.
    fn remove_chosen(
        &self,
        max_steps: usize,
        choose: impl Fn(&mut Index) -> Result<Option<Row>>,
    ) -> Result<Vec<Discarded>> {
        let (mut removed, mut has_reviewed) = (Vec::new(), false);
        for _ in 0..max_steps {
            let step = self.if_present(|index| match choose(index)? {
                _ if index.gap().is_some() && !has_reviewed => Ok(Step::Unsure),
                Some(row) => remove_row(index, &row),
                None => Ok(Step::Finished),
            })?;
            match step {
                Step::Finished => break,
                Step::Removed(entry) => removed.push(entry),
                Step::Corrected => {}
                Step::Unsure => has_reviewed = self.review(|_| false).map(|_| true)?,
            }
        }
        Ok(removed)
    }

    /// Walks the folder, removes the unpinned entries that are `doomed` and returns how many.
    ///
    /// On the way it removes damaged entries, empty levels and abandoned files, and makes the
    /// index match what is left. A file that cannot be read is an error once the rest is done.
    fn review(&self, doomed: impl Fn(&Envelope) -> bool) -> Result<u64> {
        if self.layout.is_absent() {
            return Ok(0);
        }
        let (rows, gap) = self.if_present(|index| {
            lease::remove_abandoned(&self.layout, index.lock)?;
            Ok((index.query(|tree| tree.rows())?, index.gap()))
        })?;
        let is_doomed = |envelope: &Envelope| !envelope.trailer.is_pinned && doomed(envelope);
        let is_indexed = |id: Id, envelope: &Envelope| {
            let slot = rows.binary_search_by_key(&id, |row| row.id);
            slot.is_ok_and(|slot| describes(&rows[slot], &envelope.trailer))
        };
        let (mut seen, mut removed, mut unreadable) = (HashSet::new(), 0, None);
        self.layout.walk(&mut |found| match found {
            Found::Folder(path) => self.if_present(|_| Ok(_ = fs::remove_dir(path))),
            Found::Entry { id, depth, path } => {
                seen.insert(id);
                match if_sound(envelope::inspect(path, id)) {
                    Err(error) => unreadable = Some(error),
                    // While there is a gap, the depth of each entry has to be noted.
                    Ok(Some(kept))
                        if gap.is_none() && !is_doomed(&kept) && is_indexed(id, &kept) => {}
                    Ok(_) => {
                        let settled = self.if_present(|index| settle(index, id, depth, is_doomed));
                        removed += u64::from(settled?);
                    }
                }
                Ok(())
            }
        })?;
        for row in rows.iter().filter(|row| !seen.contains(&row.id)) {
            self.if_present(|index| index.resync(row.id))?;
        }
        self.if_present(|index| {
            gap.map_or(Ok(()), |gap| index.close_gap(gap))?;
            index.compact()?;
            self.layout.create()
        })?;
        unreadable.map_or(Ok(removed), Err)
    }
}

/// Looks at an entry again, now that it cannot change. Returns whether it was doomed.
fn settle(
    index: &mut Index,
    id: Id,
    depth: u32,
    is_doomed: impl Fn(&Envelope) -> bool,
) -> Result<bool> {
    index.note_depth(depth)?;
    match index.find(id)? {
        Some(envelope) if !is_doomed(&envelope) => index.resync(id).map(|()| false),
        found => index.remove(id).map(|()| found.is_some()),
    }
}

fn remove_row(index: &mut Index, row: &Row) -> Result<Step> {
    // A file that cannot be read has to go too, or nothing behind it ever would.
    match index.find(row.id).ok().flatten() {
        Some(Envelope { key, trailer }) if describes(row, &trailer) => {
            index.remove(row.id)?;
            Ok(Step::Removed(Discarded::new(key, row.bytes)))
        }
        Some(_) => index.resync(row.id).map(|()| Step::Corrected),
        None => index.remove(row.id).map(|()| Step::Corrected),
    }
}

fn usage_of(index: &mut Index) -> Result<Usage> {
    let total = index.query(|tree| tree.total())?;
    Ok(Usage::new(total.bytes, total.entries))
}

fn is_due(deadline: Timestamp, now: Timestamp) -> bool {
    !deadline.is_never() && deadline <= now
}
