//! The memory store as a [`Driver`], for drivers that wrap it.

use std::sync::Arc;
use std::time::SystemTime;

use super::{BoxedValue, Memory, Row, RowEdit, Size, Written};
use crate::base::packed::{Packed, Scope};
use crate::base::{Result, Timestamp};
use crate::driver::{
    Capabilities, Change, Discarded, Driver, Hints, Limits, Settings, Stored, Usage,
};

/// Opens a new, empty store. It has no limits of its own: the cache above it discards.
pub(crate) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    let memory = Memory::new();
    // A limit may be set later, on a live cache.
    memory.set_limits(Limits::NONE);
    let namespace = settings.namespace().to_owned();
    Ok(Box::new(Bytes { memory, namespace }))
}

struct Bytes {
    memory: Memory<Arc<[u8]>>,
    namespace: String,
}

impl BoxedValue for Arc<[u8]> {
    type Flight = ();

    fn bare_value(&self) -> Option<Self> {
        None
    }

    fn is_same_as(&self, other: &Self) -> bool {
        Self::ptr_eq(self, other)
    }
}

fn pack(key: &[u8]) -> Packed {
    Packed::new(Scope::NONE, key)
}

fn row(value: &[u8], hints: &Hints) -> Row {
    Row {
        created_at: hints.now,
        expires_at: hints.expires_at,
        discard_at: hints.discard_at,
        rank: hints.rank,
        is_pinned: hints.pinned,
        size: Size::Measured(value.len() as u64),
        notes: [0; 3],
    }
}

impl Driver for Bytes {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok((self.memory.get(&pack(key), true)).map(|(_, value)| value.to_vec()))
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok((self.memory.get(&pack(key), false)).map(|(_, value)| value.to_vec()))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        let (row, mut written) = (row(value, hints), Written::new(false));
        (self.memory).insert(&pack(key), row, &value.into(), hints.now, &mut written);
        Ok(written.stored)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        // The cache sweeps after a write, so the time does not matter here.
        let (now, mut written) = (Timestamp(0), Written::new(false));
        self.memory.update(&pack(key), now, &mut written, |entry| {
            match decide(entry.map(|(_, value)| &**value)) {
                Change::Keep => RowEdit::Keep,
                Change::Put(value, hints) => RowEdit::Put(row(&value, &hints), value.into()),
                Change::Remove => RowEdit::Remove,
            }
        });
        Ok(written.stored)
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
        self.memory.sweep(now.into());
        Ok(true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        Ok(vec![self.namespace.clone()])
    }

    fn usage(&self) -> Result<Usage> {
        Ok(self.memory.usage())
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        let (spare, mut written) = (spare.map(pack), Written::new(true));
        self.memory.discard_to(target, spare.as_ref(), &mut written);
        let discarded = |(key, size): (Packed, u64)| Discarded::new(key.to_bytes(), size);
        Ok((written.evicted).map(|all| all.into_iter().map(discarded).collect()))
    }
}
