mod behaviour;
mod model;
mod reclamation;
mod threads;

use std::collections::HashSet;

use super::*;
use crate::base::packed::Scope;

/// Odd keys are too long to be held inline.
fn key(n: u64) -> Packed {
    let padding = if n % 2 == 1 { 20 } else { 0 };
    Packed::new(Scope::NONE, format!("{n:-<padding$}").as_bytes())
}

fn seconds(count: u64) -> Timestamp {
    Timestamp(count * 1_000_000_000)
}

fn item<V>(value: V) -> Item<V> {
    Item {
        value,
        meta: Meta::new(Timestamp(0)),
        size: 1,
        hints: Hints::default(),
    }
}

impl<V> Item<V> {
    fn sized(self, size: u64) -> Self {
        Self { size, ..self }
    }

    fn pinned(mut self) -> Self {
        self.meta.dirty = true;
        self
    }

    fn with_uses(mut self, uses: u64) -> Self {
        self.meta.uses_left = Some(uses);
        self
    }

    /// Written at second `now`, to expire and be discarded at the given seconds.
    fn timed(mut self, now: u64, expires_at: u64, discard_at: u64) -> Self {
        self.hints.now = seconds(now);
        self.meta.expires_at = seconds(expires_at);
        self.hints.discard_at = seconds(discard_at);
        self
    }
}

impl<V: Clone + Send + Sync + 'static> Memory<V> {
    fn limited(bytes: u64, entries: u64) -> Self {
        let memory = Self::new();
        memory.set_limits(
            Limits {
                max: Usage::new(bytes, entries),
                ..Limits::NONE
            },
            true,
        );
        memory
    }

    fn hit(&self, n: u64) -> Option<V> {
        self.read(key(n).as_ref(), |entry| {
            entry.touch();
            entry.value().clone()
        })
    }

    fn meta(&self, n: u64) -> Option<Meta> {
        self.read(key(n).as_ref(), |entry| entry.meta())
    }

    /// Asserts that the table, the ledger and the order agree.
    fn check(&self) {
        self.write(|writer| {
            let Books { ledger, order, .. } = &*writer.books;
            let (mut slots, mut pinned) = (HashSet::new(), HashSet::new());
            let (mut bytes, mut pinned_bytes) = (0_u64, 0_u64);
            for node in writer.nodes() {
                let slot = node.address.slot;
                assert!(slots.insert(slot), "two entries in slot {slot}");
                assert!(ledger.address(slot) == node.address);
                assert_eq!(node.address.hash, writer.table.hash(node.key.as_ref()));
                assert_eq!(writer.slot_of(&node.key), Some(slot));
                assert_eq!(order.contains(slot), !node.is_pinned());
                bytes = bytes.saturating_add(ledger.size(slot));
                if node.is_pinned() {
                    pinned.insert(slot);
                    pinned_bytes = pinned_bytes.saturating_add(ledger.size(slot));
                }
            }
            assert_eq!(ledger.usage(), Usage::new(bytes, slots.len() as u64));
            assert_eq!(ledger.least_usage_with(0, None).bytes, pinned_bytes);
            assert_eq!(ledger.pinned().collect::<HashSet<_>>(), pinned);
            assert_eq!(order.len(), slots.len() - pinned.len());
        });
    }
}
