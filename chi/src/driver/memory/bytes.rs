//! The memory store as a [`Driver`], for drivers that wrap it.

use std::sync::Arc;
use std::time::SystemTime;

use super::{Edit, Fit, Item, Memory, Written};
use crate::base::packed::{Packed, Scope};
use crate::base::{Meta, Result};
use crate::driver::{
    Capabilities, Change, Discarded, Driver, Hints, Limits, Settings, Stored, Usage,
};

/// Opens a new, empty store. It has no limits of its own: the cache above it discards.
pub(crate) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    let memory = Memory::new();
    // A limit may be set later, on a live cache.
    memory.set_limits(Limits::NONE, true);
    let namespace = settings.namespace().to_owned();
    Ok(Box::new(Bytes { memory, namespace }))
}

struct Bytes {
    memory: Memory<Arc<[u8]>>,
    namespace: String,
}

fn pack(key: &[u8]) -> Packed {
    Packed::new(Scope::NONE, key)
}

fn item(key: &[u8], value: &[u8], hints: Hints) -> Item<Arc<[u8]>> {
    Item {
        value: value.into(),
        meta: Meta {
            expires_at: hints.expires_at,
            dirty: hints.pinned,
            ..Meta::new(hints.now)
        },
        size: (key.len() + value.len()) as u64,
        hints,
    }
}

fn stored(written: Written) -> Stored {
    match written.fit {
        Fit::Done => Stored::Done,
        Fit::TooLarge => Stored::TooLarge,
        Fit::Blocked(keys) => Stored::Blocked(keys.iter().map(Packed::to_bytes).collect()),
    }
}

impl Driver for Bytes {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.memory.read(pack(key).as_ref(), |entry| {
            entry.touch();
            entry.value().to_vec()
        }))
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self
            .memory
            .read(pack(key).as_ref(), |entry| entry.value().to_vec()))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        Ok(stored(
            self.memory.insert(&pack(key), item(key, value, *hints)),
        ))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let written = self.memory.update(&pack(key), |entry| {
            match decide(entry.map(|(_, value, _)| &**value)) {
                Change::Keep => Edit::Keep,
                Change::Put(value, hints) => Edit::Put(item(key, &value, hints)),
                Change::Remove => Edit::Remove,
            }
        });
        Ok(stored(written))
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.memory.remove(&pack(key));
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.memory.keys().iter().map(Packed::to_bytes).collect())
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            pins: true,
            ..Capabilities::new()
        }
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.memory.clear(prefix);
        Ok(())
    }

    fn purge(&self, now: SystemTime) -> Result<Option<u64>> {
        Ok(Some(self.memory.purge(now.into())))
    }

    fn sweep(&self, now: SystemTime) -> Result<bool> {
        self.memory.write(|writer| writer.sweep(now.into()));
        Ok(true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        Ok(vec![self.namespace.clone()])
    }

    fn usage(&self) -> Result<Usage> {
        Ok(self.memory.usage())
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        let evicted = self.memory.discard_to(target, spare.map(pack).as_ref());
        let discarded = |(key, size): (Packed, u64)| Discarded::new(key.to_bytes(), size);
        Ok(Some(evicted.into_iter().map(discarded).collect()))
    }
}
