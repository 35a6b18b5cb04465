mod behaviour;
mod marks;
mod model;
mod threads;

use super::*;
use crate::base::packed::Scope;

/// Keys take one word, two, or room in the arena.
fn key(n: u64) -> Packed {
    let padding = [0, 20, 0, 11][n as usize % 4];
    Packed::new(Scope::NONE, format!("{n:-<padding$}").as_bytes())
}

fn seconds(count: u64) -> Timestamp {
    Timestamp(count * 1_000_000_000)
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Number(u64);

impl BoxedValue for Number {
    type Flight = u64;

    fn bare_value(&self) -> Option<Self> {
        None
    }

    fn is_same_as(&self, other: &Self) -> bool {
        self == other
    }
}

type Store = Memory<Number>;

const ANY: u64 = u64::MAX;

const ROW: Row = Row {
    created_at: Timestamp(0),
    expires_at: Timestamp::NEVER,
    discard_at: Timestamp::NEVER,
    rank: crate::driver::Hints::UNRANKED,
    is_pinned: false,
    size: Size::Given(1),
    notes: [0; 3],
};

impl Row {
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

    fn set(&self, n: u64, value: u64, row: Row) -> Written {
        let mut written = Written::new(true);
        self.insert(&key(n), row, &Number(value), row.created_at, &mut written);
        written
    }

    fn edit(
        &self,
        key: &Packed,
        decide: impl FnMut(Option<&(Row, Number)>) -> RowEdit<Number>,
    ) -> Written {
        let mut written = Written::new(true);
        self.update(key, Timestamp(0), &mut written, decide);
        written
    }

    fn discard(&self, target: Usage, spare: Option<&Packed>) -> Written {
        let mut written = Written::new(true);
        self.discard_to(target, spare, &mut written);
        written
    }

    fn hit(&self, n: u64) -> Option<u64> {
        self.get(&key(n), true).map(|(_, Number(value))| value)
    }

    /// Has even numbers kept inline from now on. Odd ones pass for another type.
    fn function(self: &Arc<Self>) -> TableHandle<Number> {
        let even = |Number(n)| {
            if n % 2 == 0 {
                Ok(Bits(n))
            } else {
                Err(Number(n))
            }
        };
        let inline = InlineType::of(|Bits(n)| Number(n), even);
        TableHandle::new(self, Scope::NONE, Some(inline))
    }

    fn buckets(&self) -> usize {
        self.shards()
            .map(|(_, shard)| shard.lock().entries.end())
            .sum()
    }

    /// Asserts that the index, the accounts and the budget agree with the buckets.
    fn check(&self) {
        for (table, lock) in self.shards() {
            let (shard, mut account) = (lock.lock(), Account::default());
            for bucket in shard.entries.iter() {
                let key = table.hasher.hash(shard.keys.packed(bucket.key()));
                assert!(std::ptr::eq(table.shard(key.hash), lock));
                assert_eq!(shard.keys.hash(bucket.key()), key.hash);
                assert_eq!(shard.find(&key).unwrap().position, bucket.position);
                account.add(shard.bytes(bucket.key(), bucket.size()), bucket.is_pinned());
            }
            assert!(account == shard.account);
        }
        let total = self.begin().budget.as_ref().map(|it| it.total.usage());
        assert!(total.is_none_or(|total| total == self.usage()));
    }
}
