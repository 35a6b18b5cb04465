//! A B+ tree of entries by id, in the pages of the index file.
//!
//! Each row of a branch sums up the subtree below it. So the root gives the usage, and one descent
//! finds the next entry to discard or to sweep. Pages never merge: ids are uniform, so emptied
//! pages fill again. A tree that makes no sense is an error of kind `InvalidData`.

use std::io;

use super::layout::Id;
use super::lock::Lock;
use super::sys;
use super::words::{self, WORD};
use crate::base::Timestamp;

/// Divides a page of memory, so that a killed process writes all of a page or none.
pub(super) const PAGE_LEN: usize = 2048;
const ROW_LEN: usize = 7 * WORD;
/// The level and the number of rows.
const HEAD_LEN: usize = 2 * WORD;
const MAX_ROWS: usize = (PAGE_LEN - HEAD_LEN - WORD) / ROW_LEN;
const MAX_LEVEL: u64 = 16;
/// The system takes offsets as signed, and refuses a read that would end beyond them.
const MAX_PAGES: u64 = i64::MAX as u64 / PAGE_LEN as u64;
/// Page 0 is the index's header.
const ROOT: u64 = 1;

/// A place in the discard order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Priority {
    pub(super) rank: u64,
    pub(super) used_at: Timestamp,
}

impl Priority {
    pub(super) const PINNED: Self = Self {
        rank: u64::MAX,
        used_at: Timestamp::NEVER,
    };
}

/// One entry or, in a branch, the sums and minima of the entries from `id` up to the next row's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Row {
    pub(super) id: Id,
    pub(super) priority: Priority,
    pub(super) discard_at: Timestamp,
    pub(super) bytes: u64,
    pub(super) entries: u64,
    /// The page below; 0 in a leaf.
    pub(super) child: u64,
}

impl Row {
    fn encode(&self) -> [u64; 7] {
        let Priority { rank, used_at } = self.priority;
        let (id, discard_at) = (self.id.0, self.discard_at.0);
        [
            id,
            rank,
            used_at.0,
            discard_at,
            self.bytes,
            self.entries,
            self.child,
        ]
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let [id, rank, used_at, discard_at, bytes, entries, child] = words::parse(bytes)?;
        let used_at = Timestamp(used_at);
        Some(Self {
            id: Id(id),
            priority: Priority { rank, used_at },
            discard_at: Timestamp(discard_at),
            bytes,
            entries,
            child,
        })
    }
}

pub(super) struct Page {
    number: u64,
    /// 0 for a leaf.
    level: u64,
    rows: Vec<Row>,
}

impl Page {
    /// The row that stands for this page in its parent.
    fn summary(&self, id: Id) -> Row {
        let mut sum = Row {
            id,
            priority: Priority::PINNED,
            discard_at: Timestamp::NEVER,
            bytes: 0,
            entries: 0,
            child: self.number,
        };
        for row in &self.rows {
            sum.priority = sum.priority.min(row.priority);
            sum.discard_at = sum.discard_at.min(row.discard_at);
            sum.bytes = sum.bytes.saturating_add(row.bytes);
            sum.entries = sum.entries.saturating_add(row.entries);
        }
        sum
    }

    /// Which row of this branch covers `id`.
    fn slot_of(&self, id: Id) -> usize {
        self.rows.partition_point(|row| row.id <= id).max(1) - 1
    }

    fn decode(number: u64, bytes: &[u8]) -> Option<Self> {
        let [level, len] = words::parse(bytes)?;
        if level > MAX_LEVEL || len > MAX_ROWS as u64 || (level > 0 && len == 0) {
            return None;
        }
        let body = words::unseal(&bytes[..HEAD_LEN + len as usize * ROW_LEN + WORD])?;
        let mut rows = Vec::with_capacity(len as usize + 1);
        rows.extend(body[HEAD_LEN..].chunks(ROW_LEN).filter_map(Row::decode));
        let is_sorted = rows.is_sorted_by(|a, b| a.id < b.id);
        is_sorted.then_some(Self {
            number,
            level,
            rows,
        })
    }

    pub(super) fn write(&self, index: &Lock) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(PAGE_LEN);
        words::push(&mut bytes, &[self.level, self.rows.len() as u64]);
        for row in &self.rows {
            words::push(&mut bytes, &row.encode());
        }
        words::seal(&mut bytes);
        bytes.resize(PAGE_LEN, 0);
        index.write_at(&bytes, self.number * PAGE_LEN as u64)
    }
}

/// The pages to write for one change.
#[derive(Default)]
pub(super) struct Edit {
    /// Past the end of the file. There are none unless a page was split.
    pub(super) added: Vec<Page>,
    pub(super) changed: Vec<Page>,
}

#[derive(Clone, Copy)]
pub(super) struct Tree<'a>(pub(super) &'a Lock);

impl Tree<'_> {
    /// Replaces the tree with one of `rows`, which are in order.
    pub(super) fn rebuild(self, mut rows: Vec<Row>) -> io::Result<()> {
        let (mut level, mut number) = (0, ROOT);
        while rows.len() > MAX_ROWS {
            let mut summaries = Vec::new();
            for rows in rows.chunks(MAX_ROWS * 3 / 4).map(<[Row]>::to_vec) {
                number += 1;
                let page = Page {
                    number,
                    level,
                    rows,
                };
                page.write(self.0)?;
                // The first page of each level takes every lower id too.
                let id = if summaries.is_empty() {
                    Id(0)
                } else {
                    page.rows[0].id
                };
                summaries.push(page.summary(id));
            }
            (rows, level) = (summaries, level + 1);
        }
        Page {
            number: ROOT,
            level,
            rows,
        }
        .write(self.0)?;
        self.0.file().set_len((number + 1) * PAGE_LEN as u64)
    }

    /// The sums and minima of all entries.
    pub(super) fn total(self) -> io::Result<Row> {
        Ok(self.page(ROOT)?.summary(Id(0)))
    }

    /// Whether a rebuilt tree would be much smaller.
    pub(super) fn is_sparse(self) -> io::Result<bool> {
        let full_pages = self.total()?.entries / MAX_ROWS as u64;
        Ok(self.page_count()? > 3 * full_pages + ROOT + 1)
    }

    pub(super) fn get(self, id: Id) -> io::Result<Option<Row>> {
        let (_, leaf) = self.descend(id)?;
        Ok(leaf.rows.into_iter().find(|row| row.id == id))
    }

    /// Every entry, in order.
    pub(super) fn rows(self) -> io::Result<Vec<Row>> {
        let (mut rows, mut pages) = (Vec::<Row>::new(), vec![self.page(ROOT)?]);
        let mut unvisited = self.page_count()?;
        while let Some(page) = pages.pop() {
            unvisited = unvisited.checked_sub(1).ok_or_else(damaged)?;
            if page.level == 0 {
                rows.extend(page.rows);
                continue;
            }
            for row in page.rows.iter().rev() {
                let child = self.child(&page, row)?;
                if child.summary(row.id) != *row {
                    return Err(damaged());
                }
                pages.push(child);
            }
        }
        let is_sorted = rows.is_sorted_by(|a, b| a.id < b.id);
        is_sorted.then_some(rows).ok_or_else(damaged)
    }

    /// The entry other than `spare` with the least `measure`, which must be one of the minima.
    pub(super) fn least<M: Ord>(
        self,
        measure: fn(&Row) -> M,
        spare: Option<Id>,
    ) -> io::Result<Option<Row>> {
        match self.least_below(&self.page(ROOT)?, measure, spare)? {
            // A row that its id does not lead to could never be removed.
            Some(row) if self.get(row.id)? != Some(row) => Err(damaged()),
            found => Ok(found),
        }
    }

    fn least_below<M: Ord>(
        self,
        page: &Page,
        measure: fn(&Row) -> M,
        spare: Option<Id>,
    ) -> io::Result<Option<Row>> {
        let least_except = |id: Option<Id>| {
            let rows = page.rows.iter().filter(|row| Some(row.id) != id);
            rows.copied().min_by_key(measure)
        };
        if page.level == 0 {
            return Ok(least_except(spare));
        }
        let search = |row: Option<Row>, spare| match row {
            Some(row) => self.least_below(&self.child(page, &row)?, measure, spare),
            None => Ok(None),
        };
        let best = least_except(None);
        let spares_row = spare.map(|id| page.rows[page.slot_of(id)]);
        if best != spares_row {
            return search(best, None);
        }
        // That minimum may be the spare's own, so the runner-up has a chance too.
        let runner_up = least_except(best.map(|row| row.id));
        let found = [search(best, spare)?, search(runner_up, None)?];
        Ok(found.into_iter().flatten().min_by_key(measure))
    }

    /// Plans to replace the row of `id`, or its absence, and to renew every sum above it.
    pub(super) fn edit(
        self,
        id: Id,
        change: impl FnOnce(Option<Row>) -> Option<Row>,
    ) -> io::Result<Edit> {
        let (mut branches, mut page) = self.descend(id)?;
        let slot = page.rows.partition_point(|row| row.id < id);
        let old = page.rows.get(slot).copied().filter(|row| row.id == id);
        let new = change(old);
        page.rows
            .splice(slot..slot + usize::from(old.is_some()), new);

        let (mut edit, mut is_changed) = (Edit::default(), old != new);
        loop {
            let mut upper_half = None;
            if page.rows.len() > MAX_ROWS {
                let rows = page.rows.split_off(MAX_ROWS / 2);
                upper_half = Some(self.add(&mut edit, page.level, rows[0].id, rows)?);
            }
            let Some(mut parent) = branches.pop() else {
                if let Some(upper_half) = upper_half {
                    let lower_half = self.add(&mut edit, page.level, Id(0), page.rows)?;
                    page.rows = vec![lower_half, upper_half];
                    page.level += 1;
                }
                edit.changed.extend(is_changed.then_some(page));
                return Ok(edit);
            };
            let slot = parent.slot_of(id);
            let summary = page.summary(parent.rows[slot].id);
            edit.changed.extend(is_changed.then_some(page));
            is_changed = upper_half.is_some() || parent.rows[slot] != summary;
            parent
                .rows
                .splice(slot..=slot, [summary].into_iter().chain(upper_half));
            page = parent;
        }
    }

    /// Adds a page to `edit` and returns its summary.
    fn add(self, edit: &mut Edit, level: u64, id: Id, rows: Vec<Row>) -> io::Result<Row> {
        let number = self.page_count()? + edit.added.len() as u64;
        let page = Page {
            number,
            level,
            rows,
        };
        let summary = page.summary(id);
        edit.added.push(page);
        Ok(summary)
    }

    /// The branches from the root down to the leaf that covers `id`, and that leaf.
    fn descend(self, id: Id) -> io::Result<(Vec<Page>, Page)> {
        let (mut branches, mut page) = (Vec::new(), self.page(ROOT)?);
        while page.level > 0 {
            let child = self.child(&page, &page.rows[page.slot_of(id)])?;
            branches.push(std::mem::replace(&mut page, child));
        }
        Ok((branches, page))
    }

    fn child(self, parent: &Page, row: &Row) -> io::Result<Page> {
        let page = self.page(row.child)?;
        (page.level + 1 == parent.level)
            .then_some(page)
            .ok_or_else(damaged)
    }

    fn page(self, number: u64) -> io::Result<Page> {
        let mut bytes = [0; PAGE_LEN];
        if number >= MAX_PAGES {
            return Err(damaged());
        }
        match sys::read_at(self.0.file(), &mut bytes, number * PAGE_LEN as u64) {
            Ok(()) => Page::decode(number, &bytes).ok_or_else(damaged),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged()),
            Err(error) => Err(error),
        }
    }

    /// Leaves out a page that a full disk cut short, so that it is written over.
    fn page_count(self) -> io::Result<u64> {
        Ok(self.0.file().metadata()?.len() / PAGE_LEN as u64)
    }
}

fn damaged() -> io::Error {
    io::ErrorKind::InvalidData.into()
}
