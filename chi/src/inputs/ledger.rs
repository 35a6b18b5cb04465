//! A store's record of invalidations, as values. `docs/format/inputs.md` describes the layout.
//!
//! The [`Head`] counts them and lists the latest. Older ones move, oldest first, to one of a fixed
//! number of [`Page`]s, and the head notes how far each page goes. So any loss shows: a new head
//! has another epoch, and a new page starts later than the entries that needed the old one.

use std::collections::BTreeMap;
use std::time::Duration;

use super::fields::Fields;
use super::{Input, TagId};
use crate::base::Timestamp;
use crate::driver::LeaseToken;

const PAGES: u64 = 64;
const MOST_IN_HEAD: usize = 32;
const MOST_IN_PAGE: usize = 256;
/// The hold of a process that has died ends after this long.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// No encoded key starts with its first byte.
pub(crate) const HEAD_KEY: &[u8] = b"\xf4tags";

pub(crate) fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(HEAD_KEY)
}

pub(crate) fn page_key(page: u64) -> Vec<u8> {
    [HEAD_KEY, &[page as u8]].concat()
}

impl TagId {
    pub(crate) fn page(self) -> u64 {
        self.0 % PAGES
    }
}

/// A reading of a store's counter. The default is of no ledger.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) epoch: u64,
    pub(crate) count: u64,
}

/// A tag's id and the count at its invalidation.
pub(crate) type Line = (u64, u64);

#[derive(Default)]
pub(crate) struct Head {
    pub(crate) stamp: Stamp,
    /// Oldest first.
    latest: Vec<Line>,
    /// For each page, the count of the last line that has moved there.
    moved: BTreeMap<u64, u64>,
    /// The tags that are being invalidated in several stores, and when each hold lapses.
    holds: Vec<(u64, u64)>,
}

impl Head {
    pub(crate) fn new() -> Self {
        let mut head = Self::default();
        head.stamp.epoch = LeaseToken::random().get();
        head
    }

    /// It is an invalidation too, so that what was stored before stays outdated for a reader by
    /// whose clock the hold has lapsed.
    pub(crate) fn hold(&mut self, tag: TagId, now: Timestamp) {
        self.invalidate(tag);
        self.holds.retain(|&(_, lapse)| now.0 < lapse);
        self.holds.push((tag.0, now.plus(LONGEST_HOLD).0));
    }

    pub(crate) fn release(&mut self, tag: TagId) {
        self.invalidate(tag);
        if let Some(at) = self.holds.iter().position(|&(id, _)| id == tag.0) {
            self.holds.remove(at);
        }
    }

    pub(crate) fn invalidate(&mut self, tag: TagId) {
        self.stamp.count = self.stamp.count.saturating_add(1);
        self.latest.retain(|&(id, _)| id != tag.0);
        self.latest.push((tag.0, self.stamp.count));
    }

    /// The line that is next to move, and its page.
    pub(crate) fn overflow(&self) -> Option<(Line, u64)> {
        let line = (self.latest.first()).filter(|_| self.latest.len() > MOST_IN_HEAD)?;
        Some((*line, TagId(line.0).page()))
    }

    /// Drops a line that its page now has, unless someone else has, or the `epoch` is over.
    pub(crate) fn note_moved(&mut self, line: Line, epoch: u64) {
        if self.stamp.epoch == epoch && self.latest.first() == Some(&line) {
            self.latest.remove(0);
            self.moved.insert(TagId(line.0).page(), line.1);
        }
    }

    pub(crate) fn pages(&self) -> impl Iterator<Item = u64> {
        self.moved.keys().copied()
    }

    /// Whether the head alone shows that `input` is invalid for an entry stamped with `count`.
    pub(crate) fn outdates(&self, input: &Input, count: u64, now: Timestamp) -> bool {
        let concerns = |id| input.tag_id() == Some(TagId(id)) || *input == Input::AnyTag;
        (self.latest.iter()).any(|&(id, at)| at > count && concerns(id))
            || (self.holds.iter()).any(|&(id, lapse)| now.0 < lapse && concerns(id))
    }

    /// The count up to which `page` must go.
    pub(crate) fn reach_of(&self, page: u64) -> u64 {
        self.moved.get(&page).copied().unwrap_or(0)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let Stamp { epoch, count } = self.stamp;
        let moved = Vec::from_iter(self.moved.clone());
        write(&[epoch, count], &[&self.latest, &moved, &self.holds])
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (epoch, count) = (fields.number()?, fields.number()?);
        let head = Self {
            stamp: Stamp { epoch, count },
            latest: fields.pairs()?,
            moved: BTreeMap::from_iter(fields.pairs()?),
            holds: fields.pairs()?,
        };
        // A count that cannot rise would let no invalidation outdate anything.
        let is_usable = count < u64::MAX && head.pages().all(|page| page < PAGES);
        (fields.0.is_empty() && is_usable).then_some(head)
    }
}

pub(crate) struct Page {
    epoch: u64,
    /// Any of its tags may have been invalidated at this count, or before.
    floor: u64,
    /// Oldest first.
    lines: Vec<Line>,
}

impl Page {
    /// Whether this is the page `number` that `head` counts on.
    pub(crate) fn suits(&self, head: &Head, number: u64) -> bool {
        let reach = self.lines.last().map_or(0, |&(_, count)| count);
        self.epoch == head.stamp.epoch && reach.max(self.floor) >= head.reach_of(number)
    }

    /// The page that was `found`, or else a new one, with `line`.
    pub(crate) fn with(found: Option<Self>, head: &Head, number: u64, line: Line) -> Self {
        let found = found.filter(|page| page.suits(head, number));
        let mut page = found.unwrap_or(Self {
            epoch: head.stamp.epoch,
            floor: head.reach_of(number),
            lines: Vec::new(),
        });
        // A slow writer brings a line that has moved already.
        if page.last_invalidated(TagId(line.0)) < line.1 {
            page.lines.retain(|&(id, _)| id != line.0);
            page.lines.push(line);
            page.lines.sort_by_key(|&(_, count)| count);
        }
        if page.lines.len() > MOST_IN_PAGE {
            page.floor = page.floor.max(page.lines.remove(0).1);
        }
        page
    }

    pub(crate) fn last_invalidated(&self, tag: TagId) -> u64 {
        let line = self.lines.iter().find(|&&(id, _)| id == tag.0);
        line.map_or(self.floor, |&(_, count)| count.max(self.floor))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        write(&[self.epoch, self.floor], &[&self.lines])
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let page = Self {
            epoch: fields.number()?,
            floor: fields.number()?,
            lines: fields.pairs()?,
        };
        fields.0.is_empty().then_some(page)
    }
}

fn write(numbers: &[u64], lists: &[&[(u64, u64)]]) -> Vec<u8> {
    let mut numbers = numbers.to_vec();
    for list in lists {
        numbers.push(list.len() as u64);
        numbers.extend(list.iter().flat_map(|&(first, second)| [first, second]));
    }
    numbers.into_iter().flat_map(u64::to_le_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inputs::Tag;

    #[test]
    fn a_head_whose_count_cannot_rise_is_lost() {
        let mut head = Head::new();
        head.stamp.count = u64::MAX - 1;
        assert!(Head::from_bytes(&head.to_bytes()).is_some());
        head.invalidate(TagId(1));
        assert!(Head::from_bytes(&head.to_bytes()).is_none());
    }

    #[test]
    fn a_hold_that_lapses_brings_no_older_entry_back() {
        let (mut head, tag) = (Head::new(), Tag::new("held").unwrap());
        let (before, start) = (head.stamp.count, Timestamp(0));
        head.hold(tag.id(), start);
        let (during, input) = (head.stamp.count, Input::Tag(tag));
        let outdated_at = |now| [before, during].map(|count| head.outdates(&input, count, now));
        assert_eq!(outdated_at(start), [true, true]);
        assert_eq!(outdated_at(start.plus(LONGEST_HOLD)), [true, false]);
    }
}
