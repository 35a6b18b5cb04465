//! One store's [ledger](crate::inputs::ledger), kept with the five methods that every driver has.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use parking_lot::Mutex;

use super::entries::{Fetched, slices};
use super::{ReadAs, Tier};
use crate::base::{Error, ErrorKind, Result, Timekeeper, Timestamp};
use crate::driver::{Change, Driver, Hints, Location, Stored, Usage};
use crate::entry::{Meta, stored};
use crate::inputs::ledger::{HEAD_KEY, Head, Page, Stamp, page_key};
use crate::inputs::{Inputs, MissReason, TagId};
use crate::value::{Encoded, Format};

/// Gives a record's new bytes, from those that it has if any.
type Rewrite<'a> = &'a mut dyn FnMut(Option<&[u8]>) -> Vec<u8>;

impl Tier {
    pub(crate) fn has_ledger(&self) -> bool {
        self.abilities.encodes()
    }

    pub(super) fn note_reading(&self, reading: Option<Stamp>) {
        *self.last_reading.get_or_init(Mutex::default).lock() = reading;
    }

    fn ledger_driver(&self) -> Result<&dyn Driver> {
        (self.store.driver()?).ok_or_else(|| Error::unsupported("memory keeps no ledger of tags"))
    }

    /// The counter as it is now. Without a ledger that is the default, unless one is to be started.
    pub(crate) fn read_counter(&self, starts_ledger: bool) -> Result<Stamp> {
        let head = fetch(self.ledger_driver()?, HEAD_KEY)?;
        let stamp = match head.as_deref().and_then(Head::from_bytes) {
            Some(head) => head.stamp,
            None if starts_ledger => self.change_head(|_| {})?.stamp,
            None => Stamp::default(),
        };
        self.note_reading(Some(stamp));
        Ok(stamp)
    }

    /// Keeps `tag` invalid until it is [released](Self::invalidate_tag).
    pub(crate) fn hold_tag(&self, tag: TagId) -> Result<()> {
        (self.change_head(|head| head.hold(tag, Timekeeper::System.now()))).map(drop)
    }

    pub(crate) fn invalidate_tag(&self, tag: TagId, is_held: bool) -> Result<()> {
        /// More than one, so that moving gains on writers that all move the same line.
        const MOST_MOVES: usize = 4;

        let mut head = self.change_head(|head| match is_held {
            true => head.release(tag),
            false => head.invalidate(tag),
        })?;
        for _ in 0..MOST_MOVES {
            let Some((line, number)) = head.overflow() else {
                break;
            };
            // A page that the store turns away shows as lost, which is safe.
            self.update_ledger(&page_key(number), &mut |found| {
                Page::with(found.and_then(Page::from_bytes), &head, number, line).to_bytes()
            })?;
            head = self.change_head(|current| current.note_moved(line, head.stamp.epoch))?;
        }
        Ok(())
    }

    fn change_head(&self, change: impl Fn(&mut Head)) -> Result<Head> {
        let mut changed = None;
        let stored = self.update_ledger(HEAD_KEY, &mut |found| {
            let head = changed.insert(found.and_then(Head::from_bytes).unwrap_or_else(Head::new));
            change(head);
            head.to_bytes()
        })?;
        let Some(head) = changed.filter(|_| stored == Stored::Done) else {
            let message = "the store has no room for its record of tags";
            return Err(Error::new(ErrorKind::Store, message));
        };
        self.note_reading(Some(head.stamp));
        Ok(head)
    }

    /// A record is stored as an entry that never expires, so it has a checksum and outlives sweeps.
    fn update_ledger(&self, key: &[u8], change: Rewrite) -> Result<Stored> {
        self.ledger_driver()?.update(key, &mut |found| {
            let found = found.and_then(|bytes| contents(bytes.to_vec()));
            let value = Encoded {
                format: Format::Bytes,
                compressed: false,
                digest: None,
                buffer: change(found.as_deref()),
                start: 0,
            };
            let entry = stored::pack(&Meta::new(Timestamp(0)), &value);
            Change::Put(entry, Hints::default())
        })
    }

    /// The tag that the ledger has against an entry. A record that is needed and is not there, or
    /// is damaged, is an error.
    pub(crate) fn invalidated_tag(&self, inputs: &Inputs) -> Result<Option<MissReason>> {
        let (driver, all) = (self.ledger_driver()?, inputs.list.flat()?);
        let tags = || all.iter().filter_map(|it| Some((it, it.tag_id()?)));
        // A server is asked for all that may be needed in one trip. The head comes first, so that
        // no page is older than it.
        let mut keys = vec![HEAD_KEY.to_vec()];
        if self.abilities.location == Location::Server {
            keys.extend(BTreeSet::from_iter(tags().map(|it| page_key(it.1.page()))));
        }
        let found = driver.fetch_many(&slices(&keys))?;
        let mut found = BTreeMap::from_iter(keys.into_iter().zip(found));
        let mut read = |key: &[u8]| match found.remove(key) {
            Some(bytes) => Ok(bytes.and_then(contents)),
            None => fetch(driver, key),
        };
        let lost = || Error::damaged("the record of the entry's tags is lost or damaged");

        let Some(Stamp { epoch, count }) = inputs.stamp.filter(|it| *it != Stamp::default()) else {
            return Ok(Some(MissReason::Unstamped));
        };
        let head = (read(HEAD_KEY)?.as_deref().and_then(Head::from_bytes))
            .filter(|head| head.stamp.epoch == epoch && head.stamp.count >= count)
            .ok_or_else(lost)?;
        let now = Timekeeper::System.now();
        if let Some(input) = all.iter().find(|input| head.outdates(input, count, now)) {
            return Ok(Some(MissReason::Changed(input.clone())));
        }
        let mut pages = BTreeMap::new();
        for (input, id) in tags().filter(|(_, id)| head.reach_of(id.page()) > count) {
            let number = id.page();
            if let Entry::Vacant(place) = pages.entry(number) {
                let page = read(&page_key(number))?.and_then(|it| Page::from_bytes(&it));
                place.insert(page.filter(|it| it.suits(&head, number)).ok_or_else(lost)?);
            }
            if pages[&number].last_invalidated(id) > count {
                return Ok(Some(MissReason::Changed(input.clone())));
            }
        }
        Ok(None)
    }

    /// The room that the ledger takes, which another process may have begun. After a
    /// [use](ReadAs::Use) its records are the last to be discarded.
    pub(super) fn ledger_usage(&self, driver: &dyn Driver, read_as: ReadAs) -> Result<Usage> {
        let mut usage = Usage::default();
        let mut count = |key: &[u8]| -> Fetched {
            let bytes = absent_if_damaged(self.fetch_bytes(driver, key, read_as))?;
            usage.entries += u64::from(bytes.is_some());
            usage.bytes += bytes.as_ref().map_or(0, |it| (key.len() + it.len()) as u64);
            Ok(bytes)
        };
        let head = count(HEAD_KEY)?.and_then(|bytes| Head::from_bytes(&contents(bytes)?));
        for page in head.iter().flat_map(Head::pages) {
            count(&page_key(page))?;
        }
        Ok(usage)
    }
}

fn absent_if_damaged(fetched: Fetched) -> Fetched {
    match fetched {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        fetched => fetched,
    }
}

fn fetch(driver: &dyn Driver, key: &[u8]) -> Fetched {
    Ok(absent_if_damaged(driver.fetch(key))?.and_then(contents))
}

fn contents(bytes: Vec<u8>) -> Option<Vec<u8>> {
    Some(stored::unpack(bytes).ok()?.1.payload().to_vec())
}
