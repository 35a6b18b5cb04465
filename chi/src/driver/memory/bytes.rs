//! The memory store as a [`Driver`], for drivers that wrap it.

use std::any::Any;
use std::sync::Arc;
use std::time::SystemTime;

use super::{BoxedValue, Memory, Row, RowEdit, Size};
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
    type Terms = ();

    fn as_native(&self) -> Option<&dyn Any> {
        None
    }

    fn is_same_as(&self, other: &Self) -> bool {
        Self::ptr_eq(self, other)
    }
}

fn pack(key: &[u8]) -> Packed {
    Packed::new(Scope::NONE, key)
}

fn row(value: &[u8], hints: &Hints) -> Row<()> {
    Row {
        created_at: hints.now,
        expires_at: hints.expires_at,
        discard_at: hints.discard_at,
        rank: hints.rank,
        is_pinned: hints.pinned,
        size: Size::Measured(value.len() as u64),
        terms: (),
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
        let row = row(value, hints);
        Ok((self
            .memory
            .insert(&pack(key), &row, &value.into(), hints.now))
        .stored)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        // The cache sweeps after a write, so the time does not matter here.
        let written = self.memory.update(&pack(key), Timestamp(0), |entry| {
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
        let evicted = self
            .memory
            .discard_to(target, spare.map(pack).as_ref())
            .evicted;
        let discarded = |(key, size): (Packed, u64)| Discarded::new(key.to_bytes(), size);
        Ok(Some(evicted.into_iter().flatten().map(discarded).collect()))
    }
}
