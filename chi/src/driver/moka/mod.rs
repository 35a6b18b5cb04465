//! The `moka` driver: an existing cache library as the store.
//!
//! moka holds the entries, makes updates atomic and drops what has outlived its time. It is given
//! no capacity, because its policy may turn a new entry away; chi's limits are kept in a index.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::ops::compute::{CompResult, Op};
use moka::sync::Cache;
use parking_lot::Mutex;

use crate::base::Result;
use crate::base::fork_gate::NoFork;
use crate::driver::{Change, Discarded, Driver, Hints, Settings, Stored, Usage};

struct Moka {
    items: Cache<Vec<u8>, Arc<Value>>,
    /// Never held across a call to moka, whose listener takes it.
    index: Arc<Mutex<DiscardIndex>>,
    is_size_aware: bool,
}

struct Value {
    value: Vec<u8>,
    time_to_live: Option<Duration>,
    rank: u64,
    /// Changes only under the index's lock.
    last_use: AtomicU64,
}

/// An entry's rank and last use.
type Position = (u64, u64);

/// The entries in discard order, and their total size.
#[derive(Default)]
struct DiscardIndex {
    order: BTreeMap<Position, Discarded>,
    bytes: u64,
    uses: u64,
}

struct TimeToLive;

pub(super) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    let index = Arc::new(Mutex::new(DiscardIndex::default()));
    let listening = Arc::clone(&index);
    let items = Cache::builder()
        .expire_after(TimeToLive)
        .eviction_listener(move |_, item: Arc<Value>, _| {
            let mut index = listening.lock();
            index.take(item.position());
        })
        .build();
    Ok(Box::new(Moka {
        items,
        index,
        is_size_aware: settings.is_size_aware,
    }))
}

impl Value {
    fn position(&self) -> Position {
        (self.rank, self.last_use.load(Relaxed))
    }
}

impl DiscardIndex {
    fn file(&mut self, item: &Value, entry: Discarded) {
        self.uses += 1;
        self.bytes += entry.size;
        item.last_use.store(self.uses, Relaxed);
        self.order.insert(item.position(), entry);
    }

    fn take(&mut self, position: Position) -> Option<Discarded> {
        let entry = self.order.remove(&position)?;
        self.bytes -= entry.size;
        Some(entry)
    }

    fn usage(&self) -> Usage {
        Usage::new(self.bytes, self.order.len() as u64)
    }

    fn take_victim(
        &mut self,
        target: Usage,
        spare: Option<&[u8]>,
    ) -> Option<(Position, Discarded)> {
        if self.usage().is_within(target) {
            return None;
        }
        let mut entries = self.order.iter();
        let (&position, _) = entries.find(|(_, entry)| Some(&*entry.key) != spare)?;
        Some((position, self.take(position)?))
    }
}

impl Expiry<Vec<u8>, Arc<Value>> for TimeToLive {
    fn expire_after_create(&self, _: &Vec<u8>, item: &Arc<Value>, _: Instant) -> Option<Duration> {
        item.time_to_live
    }

    fn expire_after_update(
        &self,
        _: &Vec<u8>,
        item: &Arc<Value>,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        item.time_to_live
    }
}

impl Driver for Moka {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let _no_fork = NoFork::enter();
        let _no_fork = NoFork::enter();
        let Some(item) = self.items.get(key) else {
            return Ok(None);
        };
        if self.is_size_aware {
            let mut index = self.index.lock();
            if let Some(entry) = index.take(item.position()) {
                index.file(&item, entry);
            }
        }
        Ok(Some(item.value.clone()))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.update(key, &mut |_| Change::Put(value.to_vec(), *hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let _no_fork = NoFork::enter();
        // Every write comes this way: moka's plain `insert` does not wait for a computation.
        self.items.entry_by_ref(key).and_compute_with(|found| {
            match decide(found.as_ref().map(|found| &*found.value().value)) {
                Change::Keep => Op::Nop,
                Change::Remove => Op::Remove,
                Change::Put(value, hints) => {
                    let entry = Discarded::new(key.to_vec(), (key.len() + value.len()) as u64);
                    let item = Value {
                        value,
                        time_to_live: hints.time_to_live(),
                        rank: hints.rank(),
                        last_use: AtomicU64::new(0),
                    };
                    self.index.lock().file(&item, entry);
                    Op::Put(Arc::new(item))
                }
            }
        });
        Ok(Stored::Done)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.update(key, &mut |_| Change::Remove).map(drop)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let _no_fork = NoFork::enter();
        Ok(self.items.iter().map(|(key, _)| key.to_vec()).collect())
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let _no_fork = NoFork::enter();
        Ok(self.items.get(key).map(|item| item.value.clone()))
    }

    fn usage(&self) -> Result<Usage> {
        Ok(self.index.lock().usage())
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        let _no_fork = NoFork::enter();
        let mut discarded = Vec::new();
        loop {
            let victim = self.index.lock().take_victim(target, spare);
            let Some((position, entry)) = victim else {
                return Ok(Some(discarded));
            };
            let slot = self.items.entry_by_ref(&*entry.key);
            let outcome = slot.and_compute_with(|found| match found {
                Some(found) if found.value().position() == position => Op::Remove,
                _ => Op::Nop,
            });
            if matches!(outcome, CompResult::Removed(_)) {
                discarded.push(entry);
            }
        }
    }
}
