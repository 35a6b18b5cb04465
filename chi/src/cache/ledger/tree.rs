//! A ledger kept with the five methods that every driver has. `docs/format/inputs.md` has the layout.
//!
//! It is a tree of small records. An invalidation adds a line to the head. When a record has too many,
//! some move down to its children, each of which has the ids that start with one more hexadecimal digit.
//! So a write mostly changes one record, and a read needs only those that have changed since its stamp.
//!
//! A record notes how far each child goes. So any loss shows: a new head has another epoch, and a new
//! page has a floor.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::records::{self, TREE_KEY};
use crate::base::fields::{Fields, from_numbers, from_pairs};
use crate::base::{Error, ErrorKind, Result};
use crate::driver::ledger::{EVERY_TAG, Hold, Line, RETENTION, Reading, Stamp, Write};
use crate::driver::{Driver, LeaseToken, Stored};

const CHILDREN: usize = 16;
/// The level of the pages that have no children.
const LEAVES: u32 = 3;
const MOST_IN_HEAD: usize = 32;
const MOST_IN_PAGE: usize = 256;
/// What a store of fixed size has room for, in place of [`RETENTION`].
const RETENTION_IF_FIXED: u64 = 220_000;
/// A server is asked for further levels, before it is known which pages are needed, while that makes no more
/// records than this. All levels of 32 tags fit, and the first level of any number.
const MOST_FETCHED_AHEAD: usize = 1 + 32 * LEAVES as usize;

/// A level, and that many of an id's first hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Place(u32, u16);

impl Place {
    const HEAD: Self = Self(0, 0);

    fn of(id: u64, level: u32) -> Self {
        Self(level, id.checked_shr(64 - 4 * level).unwrap_or(0) as u16)
    }

    /// The child that has this id.
    fn child_for(self, id: u64) -> Self {
        Self::of(id, self.0 + 1)
    }

    fn among_siblings(self) -> usize {
        usize::from(self.1) % CHILDREN
    }

    fn key(self) -> Vec<u8> {
        match self {
            Self::HEAD => TREE_KEY.to_vec(),
            Self(level, digits) => [TREE_KEY, &[level as u8], &digits.to_be_bytes()].concat(),
        }
    }
}

#[derive(Default)]
pub(super) struct Node {
    /// Its count is the highest that has come here, which in the head is the ledger's.
    pub(super) stamp: Stamp,
    /// Any of its tags may have been invalidated at this count, or before.
    floor: u64,
    /// For each child, the highest count that has moved there. A leaf has none.
    reaches: Vec<u64>,
    /// Oldest first.
    lines: Vec<Line>,
    /// Only the head has any.
    holds: Vec<Hold>,
}

impl Node {
    /// A record that takes the place of whatever was there up to the count of `stamp`.
    fn new(place: Place, stamp: Stamp) -> Self {
        Self {
            stamp,
            floor: stamp.count,
            reaches: vec![0; if place.0 < LEAVES { CHILDREN } else { 0 }],
            ..Self::default()
        }
    }

    fn from_bytes(place: Place, bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        // A count that cannot rise would let no invalidation outdate anything.
        let stamp = Stamp::read(&mut fields).filter(|it| it.epoch != 0 && it.count < 1 << 63)?;
        let mut record = Self::new(place, stamp);
        record.floor = fields.number()?;
        for reach in &mut record.reaches {
            *reach = fields.number()?;
        }
        (record.lines, record.holds) = (fields.pairs()?, fields.into_pairs()?);
        Some(record)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let Stamp { epoch, count } = self.stamp;
        let reaches = self.reaches.iter().copied();
        let numbers = [epoch, count, self.floor].into_iter().chain(reaches);
        let numbers = from_numbers(numbers.chain([self.lines.len() as u64]));
        [numbers, from_pairs(&self.lines), from_pairs(&self.holds)].concat()
    }

    /// How far the `child` must go.
    fn reach_of(&self, child: Place) -> Stamp {
        let count = self.reaches[child.among_siblings()];
        Stamp {
            count,
            ..self.stamp
        }
    }

    /// Keeps each id's latest line.
    fn add(&mut self, lines: impl IntoIterator<Item = Line>) {
        self.lines.extend(lines);
        self.lines.sort_unstable_by_key(|&(id, count)| (id, !count));
        self.lines.dedup_by_key(|line| line.0);
        self.lines.sort_by_key(|line| line.1);
        let highest = self.lines.last().map_or(0, |line| line.1);
        self.stamp.count = self.stamp.count.max(highest);
    }

    pub(super) fn lines(&self) -> usize {
        self.lines.len()
    }

    /// Whether, as the head, it has lines to [move down](Tree::move_down).
    pub(super) fn is_full(&self) -> bool {
        self.lines.len() > MOST_IN_HEAD
    }

    /// The lines that are to move, by child: all those of the children that have the oldest.
    fn overflow(&self, place: Place) -> BTreeMap<Place, Vec<Line>> {
        let most = if place == Place::HEAD {
            MOST_IN_HEAD
        } else {
            MOST_IN_PAGE
        };
        let (mut moving, mut left) = (BTreeMap::new(), self.lines.len());
        for &(id, _) in self.lines.iter().filter(|_| place.0 < LEAVES) {
            let child = place.child_for(id);
            if left > most && !moving.contains_key(&child) {
                let is_its = |line: &&Line| place.child_for(line.0) == child;
                let lines = Vec::from_iter(self.lines.iter().filter(is_its).copied());
                left -= lines.len();
                moving.insert(child, lines);
            }
        }
        moving
    }
}

pub(super) struct Tree<'a> {
    pub(super) driver: &'a dyn Driver,
    /// Each call takes a round trip.
    pub(super) is_remote: bool,
}

impl Tree<'_> {
    pub(super) fn retention(&self) -> u64 {
        self.driver
            .geometry()
            .map_or(RETENTION, |_| RETENTION_IF_FIXED)
    }

    /// See [`OwnLedger::read`](crate::driver::ledger::OwnLedger::read).
    pub(super) fn read(&self, asked: &[Line]) -> Result<Reading> {
        let mut fetched =
            self.fetch(self.and_ahead(BTreeSet::from([Place::HEAD]), asked.iter()))?;
        let Some(mut head) = fetched.remove(&Place::HEAD) else {
            return Ok(Reading::default());
        };
        let mut reading = Reading {
            stamp: head.stamp,
            holds: std::mem::take(&mut head.holds),
            ..Reading::default()
        };
        let mut level = vec![(Place::HEAD, head, Vec::from_iter(0..asked.len()))];
        while !level.is_empty() {
            // How far each child that is needed must go, and what it is to be asked.
            let mut below = BTreeMap::<_, (Stamp, Vec<_>)>::new();
            for (place, record, inquiries) in level {
                for inquiry in inquiries {
                    let (id, after) = asked[inquiry];
                    let mut later = record.lines.iter().rev().take_while(|line| line.1 > after);
                    let child = (place.0 < LEAVES).then(|| place.child_for(id));
                    if record.floor > after || later.any(|line| line.0 == id) {
                        reading.invalidated.push(inquiry);
                    } else if let Some(child) =
                        child.filter(|&it| record.reach_of(it).count > after)
                    {
                        let needed = below
                            .entry(child)
                            .or_insert((record.reach_of(child), Vec::new()));
                        needed.1.push(inquiry);
                    }
                }
            }
            // A child that was fetched beside its parent may be older than that.
            let suits = |page: &Node, reach: &Stamp| page.stamp.follows(*reach);
            let lacking = (below.iter())
                .filter(|(place, it)| !fetched.get(place).is_some_and(|page| suits(page, &it.0)));
            let lines = lacking
                .clone()
                .flat_map(|(_, it)| &it.1)
                .map(|&at| &asked[at]);
            fetched.extend(self.fetch(self.and_ahead(lacking.map(|it| *it.0).collect(), lines))?);
            level = Vec::new();
            for (place, (reach, inquiries)) in below {
                match fetched.remove(&place).filter(|page| suits(page, &reach)) {
                    Some(page) => level.push((place, page, inquiries)),
                    None => reading.is_incomplete = true,
                }
            }
        }
        Ok(reading)
    }

    /// The `places`, which are of one level, and those below that are worth fetching with them for these `lines`.
    fn and_ahead<'l>(
        &self,
        mut places: BTreeSet<Place>,
        lines: impl Iterator<Item = &'l Line> + Clone,
    ) -> BTreeSet<Place> {
        let top = places
            .first()
            .filter(|_| self.is_remote)
            .map_or(LEAVES, |it| it.0);
        for level in top + 1..=LEAVES {
            let mut below = BTreeSet::from_iter(lines.clone().map(|line| Place::of(line.0, level)));
            if places.len() + below.len() > MOST_FETCHED_AHEAD {
                break;
            }
            places.append(&mut below);
        }
        places
    }

    /// Those of the records that are there, and whole.
    fn fetch(&self, places: BTreeSet<Place>) -> Result<HashMap<Place, Node>> {
        let keys = Vec::from_iter(places.iter().map(|place| place.key()));
        let found = places
            .into_iter()
            .zip(records::fetch_many(self.driver, &keys)?);
        let read =
            |(place, bytes): (_, Option<Vec<u8>>)| Some((place, Node::from_bytes(place, &bytes?)?));
        Ok(found.filter_map(read).collect())
    }

    /// Gives the new head.
    pub(super) fn write(&self, write: &Write) -> Result<Node> {
        let head = self.change(Place::HEAD, |head| {
            let epoch = LeaseToken::random().get();
            let mut head =
                head.unwrap_or_else(|| Node::new(Place::HEAD, Stamp { epoch, count: 0 }));
            let count = head.stamp.count + write.ids.len() as u64;
            head.add(write.ids.iter().map(|&id| (id, count)));
            head.stamp.count = count;
            if write.ids.contains(&EVERY_TAG) {
                head.floor = count;
            }
            let released = BTreeSet::from_iter(&write.releases);
            (head.holds).retain(|hold| !released.contains(hold));
            head.holds.extend(&write.holds);
            Some(head)
        })?;
        head.ok_or_else(|| {
            Error::new(
                ErrorKind::Store,
                "the store has no room for its record of tags",
            )
        })
    }

    /// Brings the `head`, as it was read, and the pages below it within their bounds.
    pub(super) fn move_down(&self, head: Node) -> Result<()> {
        let oldest = head.stamp.count.saturating_sub(self.retention());
        let mut pending = vec![(Place::HEAD, head)];
        while let Some((place, parent)) = pending.pop() {
            let moving = parent.overflow(place);
            if moving.is_empty() {
                continue;
            }
            for (&child, lines) in &moving {
                let reach = parent.reach_of(child);
                // A page that the store turns away shows as lost, which is safe.
                let page = self.change(child, |page| {
                    let page = page.filter(|page| page.stamp.follows(reach));
                    let mut page = page.unwrap_or_else(|| Node::new(child, reach));
                    page.add(lines.iter().copied());
                    let is_forgotten = |line: &Line| child.0 == LEAVES && line.1 <= oldest;
                    let forgotten = page.lines.drain(..page.lines.partition_point(is_forgotten));
                    page.floor = forgotten.fold(page.floor, |floor, line| floor.max(line.1));
                    Some(page)
                })?;
                pending.extend(page.map(|page| (child, page)));
            }
            // Only now that the children have the lines may the parent lose them.
            self.change(place, |current| {
                let mut current = current.filter(|it| it.stamp.epoch == parent.stamp.epoch)?;
                let moved = BTreeSet::from_iter(moving.values().flatten());
                current.lines.retain(|line| !moved.contains(line));
                for (child, lines) in &moving {
                    let reach = &mut current.reaches[child.among_siblings()];
                    *reach = lines.iter().fold(*reach, |reach, line| reach.max(line.1));
                }
                Some(current)
            })?;
        }
        Ok(())
    }

    /// Gives the new record, if `change` has made one and the store has taken it.
    fn change(
        &self,
        place: Place,
        change: impl Fn(Option<Node>) -> Option<Node>,
    ) -> Result<Option<Node>> {
        let mut changed = None;
        let stored = records::update(self.driver, &place.key(), &mut |found| {
            changed = change(found.and_then(|bytes| Node::from_bytes(place, bytes)));
            changed.as_ref().map(Node::to_bytes)
        })?;
        Ok(changed.filter(|_| stored == Stored::Done))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::{self, Settings};

    /// The ids share three leaves, and repeat within a write so that the count soon passes the retention.
    #[test]
    fn it_forgets_no_invalidation_and_invents_none_within_its_retention() {
        let driver = driver::open("memory", &Settings::default()).unwrap();
        let tree = Tree {
            driver: &*driver,
            is_remote: true,
        };
        let mut rng = fastrand::Rng::with_seed(1);
        let ids = Vec::from_iter(
            (0..3000).map(|_| [0x001, 0x002, 0x100][rng.usize(..3)] << 52 | rng.u64(..1 << 52)),
        );
        let (mut last, mut needless) = (HashMap::new(), 0);
        for _ in 0..150 {
            let chosen =
                Vec::from_iter((0..rng.usize(1..100)).map(|_| ids[rng.usize(..ids.len())]));
            let write = Write {
                ids: chosen.clone(),
                ..Write::default()
            };
            let head = tree.write(&write).unwrap();
            last.extend(chosen.iter().map(|&id| (id, head.stamp.count)));
            tree.move_down(head).unwrap();
            let skip = |head: Option<Node>| head.map(|mut it| (it.stamp.count += 20_000, it).1);
            let now = tree.change(Place::HEAD, skip).unwrap().unwrap().stamp.count;

            let asked = Vec::from_iter(
                (0..rng.usize(1..60)).map(|_| (ids[rng.usize(..ids.len())], rng.u64(..=now))),
            );
            let reading = tree.read(&asked).unwrap();
            assert!(!reading.is_incomplete);
            for (place, (id, after)) in asked.into_iter().enumerate() {
                let is_due = last.get(&id).is_some_and(|&count| count > after);
                let is_said = reading.invalidated.contains(&place);
                assert!(is_said == is_due || (is_said && after + RETENTION < now));
                needless += usize::from(is_said != is_due);
            }
        }
        assert!(needless > 0, "no leaf has forgotten anything");
    }
}
