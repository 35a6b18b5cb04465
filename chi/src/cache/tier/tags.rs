//! One store's [ledger](crate::inputs::ledger), kept with the five methods that every driver has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::{ReadAs, Tier};
use crate::base::fork::PerProcess;
use crate::base::{Error, ErrorKind, Result, Timekeeper, Timestamp};
use crate::cache::store::Store;
use crate::driver::{Change, Driver, Hints, Location, Stored, Usage};
use crate::entry::{Meta, stored};
use crate::inputs::ledger::{HEAD_KEY, Head, Page, Stamp, page_key};
use crate::inputs::ticks::StoreTicks;
use crate::inputs::{Input, Inputs, MissReason, TagId};
use crate::value::{Encoded, Format};

/// What a process knows of a tier's tags.
pub(in crate::cache) struct TagStatus {
    pub(in crate::cache) ticks: Arc<StoreTicks>,
    /// The store has been seen to hold an entry with tags.
    pub(in crate::cache) are_in_use: AtomicBool,
    /// The last reading of the counter. An old one can only cause a needless miss.
    reading: PerProcess<Mutex<Option<Stamp>>>,
}

impl TagStatus {
    pub(super) fn new(store: &Store) -> Self {
        Self {
            ticks: match store {
                Store::Local(local) => Arc::clone(&local.ticks),
                Store::External(_) => StoreTicks::new(),
            },
            are_in_use: AtomicBool::new(false),
            reading: PerProcess::new(),
        }
    }

    pub(in crate::cache) fn reading(&self) -> Option<Stamp> {
        *self.reading.get()?.lock()
    }

    /// For when the ledger is gone, and the next computation has to start another.
    pub(super) fn forget_reading(&self) {
        if let Some(reading) = self.reading.get() {
            *reading.lock() = None;
        }
    }

    fn note_reading(&self, stamp: Stamp) {
        *self.reading.get_or_init(Mutex::default).lock() = Some(stamp);
    }
}

impl Tier {
    pub(in crate::cache) fn has_ledger(&self) -> bool {
        self.abilities.encodes()
    }

    fn ledger_driver(&self) -> Result<&dyn Driver> {
        (self.store.driver()?).ok_or_else(|| Error::unsupported("memory keeps no ledger of tags"))
    }

    /// The counter as it is now. Without a ledger that is the default, unless one is to be started.
    pub(in crate::cache) fn read_counter(&self, starts_ledger: bool) -> Result<Stamp> {
        let head = fetch(self.ledger_driver()?, HEAD_KEY)?;
        let stamp = match head.as_deref().and_then(Head::from_bytes) {
            Some(head) => head.stamp,
            None if starts_ledger => self.change_head(|_| {})?.stamp,
            None => Stamp::default(),
        };
        self.tags.note_reading(stamp);
        Ok(stamp)
    }

    /// Keeps `tag` invalid until it is [released](Self::invalidate_tag).
    pub(in crate::cache) fn hold_tag(&self, tag: TagId) -> Result<()> {
        (self.change_head(|head| head.hold(tag, Timekeeper::System.now()))).map(drop)
    }

    pub(in crate::cache) fn invalidate_tag(&self, tag: TagId, is_held: bool) -> Result<()> {
        /// More than one, so that moving gains on writers that all move the same line.
        const MOST_MOVES: usize = 4;

        let mut head = self.change_head(|head| {
            head.invalidate(tag);
            if is_held {
                head.release(tag);
            }
        })?;
        for _ in 0..MOST_MOVES {
            let Some((line, number)) = head.overflow() else {
                break;
            };
            // A page that the store turns away shows as lost, which is safe.
            update(self.ledger_driver()?, &page_key(number), |found| {
                Page::with(found.and_then(Page::from_bytes), &head, number, line).to_bytes()
            })?;
            let epoch = head.stamp.epoch;
            head = self.change_head(|head| {
                if head.stamp.epoch == epoch {
                    head.note_moved(line);
                }
            })?;
        }
        Ok(())
    }

    fn change_head(&self, change: impl Fn(&mut Head)) -> Result<Head> {
        let mut changed = None;
        let stored = update(self.ledger_driver()?, HEAD_KEY, |found| {
            let head = changed.insert(found.and_then(Head::from_bytes).unwrap_or_else(Head::new));
            change(head);
            head.to_bytes()
        })?;
        let head = changed.filter(|_| stored == Stored::Done).ok_or_else(|| {
            Error::new(
                ErrorKind::Store,
                "the store has no room for its record of tags",
            )
        })?;
        self.tags.note_reading(head.stamp);
        Ok(head)
    }

    /// The tag that the ledger has against an entry. A record that is needed and is not there, or
    /// is damaged, is an error.
    pub(in crate::cache) fn invalidated_tag(&self, inputs: &Inputs) -> Result<Option<MissReason>> {
        let (driver, all) = (self.ledger_driver()?, inputs.list.flat()?);
        let tags = || {
            all.iter().filter_map(|input| match input {
                Input::Tag(tag) => Some((input, tag.id())),
                _ => None,
            })
        };
        // A server is asked for all that may be needed in one trip. The head comes first, so that
        // no page is older than it.
        let mut keys = vec![HEAD_KEY.to_vec()];
        if self.abilities.location == Location::Server {
            keys.extend(
                BTreeSet::from_iter(tags().map(|(_, id)| id.page()))
                    .into_iter()
                    .map(page_key),
            );
        }
        let found = driver.fetch_many(&Vec::from_iter(keys.iter().map(Vec::as_slice)))?;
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
            let page = match pages.remove(&number) {
                Some(page) => page,
                None => (read(&page_key(number))?
                    .as_deref()
                    .and_then(Page::from_bytes))
                .filter(|page| page.suits(&head, number))
                .ok_or_else(lost)?,
            };
            if page.last_invalidated(id) > count {
                return Ok(Some(MissReason::Changed(input.clone())));
            }
            pages.insert(number, page);
        }
        Ok(None)
    }

    /// The room that the ledger takes, which another process may have begun. After a
    /// [use](ReadAs::Use) its records are the last to be discarded.
    pub(super) fn ledger_usage(&self, driver: &dyn Driver, reading: ReadAs) -> Result<Usage> {
        let mut usage = Usage::default();
        let mut count = |key: &[u8]| -> Result<_> {
            let bytes = absent_if_damaged(match reading {
                ReadAs::Use => driver.fetch(key),
                ReadAs::Peek => driver.peek(key),
            })?;
            if let Some(bytes) = &bytes {
                if matches!(reading, ReadAs::Use) {
                    self.fallback.note_use(key);
                }
                usage.entries += 1;
                usage.bytes += (key.len() + bytes.len()) as u64;
            }
            Ok(bytes)
        };
        let head = count(HEAD_KEY)?.and_then(contents);
        if let Some(head) = head.as_deref().and_then(Head::from_bytes) {
            head.pages()
                .try_for_each(|page| count(&page_key(page)).map(drop))?;
        }
        Ok(usage)
    }
}

fn absent_if_damaged(fetched: Result<Option<Vec<u8>>>) -> Result<Option<Vec<u8>>> {
    match fetched {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        fetched => fetched,
    }
}

fn fetch(driver: &dyn Driver, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(absent_if_damaged(driver.fetch(key))?.and_then(contents))
}

fn update(
    driver: &dyn Driver,
    key: &[u8],
    mut change: impl FnMut(Option<&[u8]>) -> Vec<u8>,
) -> Result<Stored> {
    driver.update(key, &mut |found| {
        let found = found.and_then(|bytes| contents(bytes.to_vec()));
        Change::Put(as_entry(change(found.as_deref())), Hints::default())
    })
}

/// A record is stored as an entry that never expires, so it has a checksum and outlives sweeps.
fn as_entry(buffer: Vec<u8>) -> Vec<u8> {
    let value = Encoded {
        format: Format::Bytes,
        compressed: false,
        digest: None,
        buffer,
        start: 0,
    };
    stored::pack(&Meta::new(Timestamp(0)), &value)
}

fn contents(bytes: Vec<u8>) -> Option<Vec<u8>> {
    Some(stored::unpack(bytes).ok()?.1.payload().to_vec())
}
