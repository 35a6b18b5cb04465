mod behaviour;
mod marks;
mod model;
mod threads;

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

#[derive(Clone, Copy, Debug, PartialEq)]
struct Number(u64);

impl BoxedValue for Number {
    type Terms = u64;

    fn as_native(&self) -> Option<&dyn Any> {
        Some(&self.0)
    }

    fn is_same_as(&self, other: &Self) -> bool {
        self == other
    }
}

type Store = Memory<Number>;

const ANY: u64 = u64::MAX;

const ROW: Row<u64> = Row {
    created_at: Timestamp(0),
    expires_at: Timestamp::NEVER,
    discard_at: Timestamp::NEVER,
    rank: crate::driver::Hints::UNRANKED,
    is_pinned: false,
    size: Size::Given(1),
    terms: 0,
};

impl Row<u64> {
    fn sized(self, size: u64) -> Self {
        let size = Size::Given(size);
        Self { size, ..self }
    }

    fn pinned(self) -> Self {
        Self {
            is_pinned: true,
            ..self
        }
    }

    /// Written at second `now`, to expire and be discarded at the given seconds.
    fn timed(self, now: u64, expires_at: u64, discard_at: u64) -> Self {
        let [created_at, expires_at, discard_at] = [now, expires_at, discard_at].map(seconds);
        Self {
            created_at,
            expires_at,
            discard_at,
            ..self
        }
    }
}

impl Store {
    fn limited(bytes: u64, entries: u64) -> Self {
        let (memory, max) = (Self::new(), Usage::new(bytes, entries));
        memory.set_limits(Limits {
            max,
            ..Limits::NONE
        });
        memory
    }

    fn set(&self, n: u64, value: u64, row: Row<u64>) -> Written {
        self.insert(&key(n), &row, &Number(value), row.created_at)
    }

    fn hit(&self, n: u64) -> Option<u64> {
        self.get(&key(n), true).map(|(_, Number(value))| value)
    }

    /// Asserts that the index, the accounts and the ledger agree with the slots.
    fn check(&self) {
        for (table, id) in self.shards() {
            let (shard, mut account) = (table.lock(id), Account::default());
            for (slot, flags) in shard.entries() {
                let key = table.hashed(shard.slots.key(slot));
                assert!(ShardId::of(key) == id && shard.slots.find(key) == Some((slot, flags)));
                account.add(shard.bytes_held(slot), flags & flag::PINNED != 0);
            }
            assert!(account == shard.account);
        }
        let total = self
            .begin()
            .ledger
            .as_ref()
            .map(|ledger| ledger.total.usage());
        assert!(total.is_none_or(|total| total == self.usage()));
    }
}
