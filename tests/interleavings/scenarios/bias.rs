//! Readers of a biased shard, who take no lock, beside each kind of writer.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use chi::{Cache, cached};
use foldhash_on_shuttle::make_keys_collide;
use hashbrown_on_shuttle::unlocked_reads;
use shuttle::thread::spawn;

use crate::{explore, race};

/// Enough entries for a table that is worth shrinking.
const MANY: u8 = 120;

/// A function whose value is its key and a version.
#[derive(Clone, Copy)]
struct Table {
    /// Gives the version, which on a miss is the one passed in.
    call: fn(u8, u64) -> u64,
    prime: fn(u8, u64),
    invalidate: fn(u8),
    clear: fn(),
    cache: fn() -> Cache,
}

macro_rules! table {
    ($name:literal, $key:ty = $to_key:expr, $value:ty) => {{
        #[cached(controls, skip(number, version), ns = $name)]
        fn f(key: $key, number: u8, version: u64) -> $value {
            let _ = key;
            [number.into(), version, !version].into()
        }
        Table {
            call: |key, version| {
                let value = f($to_key(key), key, version);
                assert_eq!([value[0], value[2]], [key.into(), !value[1]]);
                value[1]
            },
            prime: |key, version| {
                f_prime($to_key(key), 0, 0, f_uncached($to_key(key), key, version)).unwrap()
            },
            invalidate: |key| f_invalidate($to_key(key), 0, 0).unwrap(),
            clear: || f_clear().unwrap(),
            cache: f_cache,
        }
    }};
}

fn long(key: u8) -> String {
    format!("{key:40}")
}

const TABLES: [Table; 4] = [
    table!("copy, short", u8 = u8::from, [u64; 3]),
    table!("copy, long", String = long, [u64; 3]),
    table!("clone, short", u8 = u8::from, Vec<u64>),
    table!("clone, long", String = long, Vec<u64>),
];

impl Table {
    fn fill(self, count: u8) {
        (1..=count).for_each(|key| _ = (self.call)(key, 1));
    }

    /// Hits key 0 until that takes no lock.
    fn bias(self) {
        let is_unlocked = |_| {
            let before = unlocked_reads();
            (self.call)(0, 1);
            unlocked_reads() > before
        };
        assert!((0..1000).any(is_unlocked), "the shard is never biased");
    }
}

/// Two threads read key 0 while `write` runs, which returns the least version that is left.
fn beside_readers(schedules: usize, prepare: fn(Table), write: fn(Table) -> u64) {
    for table in TABLES {
        explore(schedules, move || {
            make_keys_collide();
            (table.clear)();
            prepare(table);
            table.bias();
            let least = AtomicU64::new(1);
            race(3, |number| match number {
                0 => least.store(write(table), SeqCst),
                _ => read(table, &least),
            });
            read(table, &least);
        });
    }
}

fn read(table: Table, least: &AtomicU64) {
    // A thread's first hit still takes the lock.
    for _ in 0..4 {
        let least = least.load(SeqCst);
        assert!((table.call)(0, 2) >= least, "a finished write was missed");
    }
}

#[test]
fn readers_see_a_value_whole_while_it_is_replaced() {
    beside_readers(24, |_| (), |table| ((table.prime)(0, 2), 2).1);
}

#[test]
fn readers_never_see_a_value_after_its_removal() {
    beside_readers(24, |_| (), |table| ((table.invalidate)(0), 2).1);
}

#[test]
fn readers_are_safe_while_entries_are_evicted() {
    let limit = |table: Table| (table.cache)().set_max_entries(2).unwrap();
    beside_readers(24, limit, |table| (table.fill(4), 1).1);
}

#[test]
fn readers_are_safe_while_the_table_grows() {
    // Only a large table is made small again by a clear.
    let nearly_fill = |table: Table| {
        table.fill(MANY);
        (table.clear)();
        table.fill(13);
    };
    beside_readers(18, nearly_fill, |table| {
        ((table.call)(MANY, 1), table.fill(16), 1).2
    });
}

#[test]
fn readers_are_safe_while_the_table_shrinks() {
    beside_readers(18, |table| table.fill(MANY), |table| ((table.clear)(), 2).1);
}

#[test]
fn readers_are_safe_while_the_buckets_widen() {
    for table in TABLES {
        explore(24, move || {
            make_keys_collide();
            // Buckets never narrow, so each schedule needs a new table.
            let isolation = chi::testing::isolate();
            table.bias();
            let reader = isolation.share(move || read(table, &AtomicU64::new(1)));
            let writer = isolation.share(move || {
                (table.cache)().set_expires_in("1 day").unwrap();
                table.fill(1);
                (table.cache)().set_max_entries(9).unwrap();
            });
            for thread in [spawn(reader), spawn(writer)] {
                thread.join().unwrap();
            }
            assert_eq!([0, 1].map(|key| (table.call)(key, 2)), [1, 1]);
        });
    }
}
