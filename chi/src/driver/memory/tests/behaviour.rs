use std::panic::{AssertUnwindSafe, catch_unwind};

use super::*;
use crate::base::Variance;
use crate::driver::{Change, Discarded, Settings};

const ANY: u64 = u64::MAX;

#[test]
fn a_full_store_evicts_only_the_least_recently_used() {
    let memory = Memory::limited(ANY, 100);
    assert!((0..100).all(|n| memory.insert(&key(n), item(n)).evicted.is_empty()));
    assert_eq!(memory.hit(0), Some(0));
    assert_eq!(*memory.insert(&key(100), item(100)).evicted, [(key(1), 1)]);
    assert_eq!(memory.usage(), Usage::new(100, 100));
}

#[test]
fn without_recency_the_oldest_write_goes_first() {
    let memory = Memory::limited(ANY, 2);
    memory.recency.track_hits(false);
    memory.insert(&key(0), item(0));
    memory.insert(&key(1), item(1));
    memory.hit(0);
    assert_eq!(*memory.insert(&key(2), item(2)).evicted, [(key(0), 1)]);
}

#[test]
fn a_value_that_is_too_large_drops_its_predecessor_and_nothing_else() {
    let memory = Memory::limited(10, ANY);
    memory.insert(&key(0), item(0));
    memory.insert(&key(1), item(1));
    assert_eq!(memory.insert(&key(1), item(2).sized(11)).fit, Fit::TooLarge);
    assert_eq!(memory.keys(), [key(0)]);
}

#[test]
fn absurd_sizes_do_not_overflow() {
    let memory = Memory::new();
    memory.insert(&key(0), item(0).sized(u64::MAX));
    memory.insert(&key(1), item(1).sized(5));
    assert_eq!(memory.usage().bytes, u64::MAX);
    memory.remove(&key(0));
    assert_eq!(memory.usage().bytes, 5);
}

#[test]
fn a_pinned_entry_goes_only_by_its_own_key() {
    let memory = Memory::limited(ANY, 1);
    memory.insert(&key(0), item(0).timed(0, 1, 1).pinned());
    let written = memory.insert(&key(1), item(1).timed(5, 9, 9));
    assert_eq!(written.fit, Fit::Blocked(vec![key(0)]));
    memory.clear(b"");
    assert_eq!(memory.purge(seconds(5)), 0);
    assert_eq!(memory.discard_to(Usage::default(), None), []);
    assert_eq!(memory.hit(0), Some(0));
    memory.remove(&key(0));
    assert_eq!(memory.hit(0), None);
}

#[test]
fn meta_comes_back_as_written() {
    let memory = Memory::new();
    let plain = Meta {
        expires_at: seconds(9),
        fingerprint: 7,
        ..Meta::new(seconds(1))
    };
    let variants = [
        (plain, true),
        (
            Meta {
                fingerprint: 8,
                dirty: true,
                ..plain
            },
            true,
        ),
        (
            Meta {
                uses_left: Some(Meta::MAX_USES),
                ..plain
            },
            false,
        ),
        (
            Meta {
                ends_at: seconds(20),
                ..plain
            },
            false,
        ),
        (
            Meta {
                variance: Variance(3),
                ..plain
            },
            false,
        ),
    ];
    for (meta, is_plain) in variants {
        memory.insert(
            &key(0),
            Item {
                meta,
                ..item(0).sized(42)
            },
        );
        let seen = memory.read(key(0).as_ref(), |it| (it.meta(), it.is_plain()));
        assert_eq!(seen, Some((meta, is_plain)));
        assert_eq!(memory.usage().bytes, 42);
    }
}

#[test]
fn keys_that_never_return_do_not_pile_up() {
    let memory = Memory::new();
    for n in 0..20_000 {
        let now = n / 100;
        memory.insert(&key(n), item(n).timed(now, now + 1, now + 1));
        assert!(memory.usage().entries <= 200);
    }
    assert!((19_900..20_000).all(|n| memory.hit(n).is_some()));
    memory.check();
}

#[test]
fn renewal_moves_the_discard_time_too() {
    let memory = Memory::new();
    memory.insert(&key(0), item(0).timed(0, 10, 15));
    memory.read(key(0).as_ref(), |entry| entry.renew(seconds(20)));
    memory.insert(&key(1), item(1).timed(24, 99, 99));
    assert_eq!(memory.meta(0).unwrap().expires_at, seconds(20));
    memory.insert(&key(1), item(1).timed(25, 99, 99));
    assert_eq!(memory.meta(0), None);
}

#[test]
fn a_reader_cannot_revive_or_spend_a_replaced_entry() {
    let memory = Memory::new();
    memory.insert(&key(0), item(0).timed(0, 10, 10).with_uses(5));
    let expired = Meta {
        expires_at: seconds(1),
        ..memory.meta(0).unwrap()
    };
    let seen = memory.read(key(0).as_ref(), |entry| {
        memory.update(&key(0), |_| Edit::Retime(expired, Hints::default()));
        entry.renew(seconds(20));
        entry.try_spend_use()
    });
    assert_eq!(seen, Some(false));
    assert_eq!(memory.meta(0), Some(expired));
}

#[test]
fn uses_are_spent_only_between_updates_and_never_the_last() {
    let memory = Memory::new();
    let spend = || {
        memory
            .read(key(0).as_ref(), |entry| entry.try_spend_use())
            .unwrap()
    };
    memory.insert(&key(0), item(0).with_uses(3));
    memory.update(&key(0), |_| {
        assert!(!spend());
        Edit::Keep
    });
    let panicked = catch_unwind(AssertUnwindSafe(|| {
        memory.update(&key(0), |_| panic!("decide"))
    }));
    assert!(panicked.is_err());
    assert_eq!([spend(), spend(), spend()], [true, true, false]);
    assert_eq!(memory.meta(0).unwrap().uses_left, Some(1));
}

#[test]
fn the_bytes_driver_measures_discards_and_sweeps() -> crate::base::Result<()> {
    let driver = open(&Settings::default())?;
    let forever = Hints::default();
    let until = |at| Hints {
        expires_at: seconds(at),
        discard_at: seconds(at + 1),
        ..forever
    };
    driver.store(b"a", b"1", &forever)?;
    driver.store(b"b", b"22", &forever)?;
    driver.update(b"c", &mut |_| Change::Put(b"3".to_vec(), until(10)))?;
    driver.store(b"d", b"4", &until(20))?;
    driver.store(
        b"e",
        b"5",
        &Hints {
            pinned: true,
            ..until(1)
        },
    )?;
    assert_eq!(driver.usage()?, Usage::new(11, 5));

    assert_eq!(driver.fetch(b"a")?.unwrap(), b"1");
    assert_eq!(driver.peek(b"b")?.unwrap(), b"22");
    let discarded = driver.discard_to(Usage::new(ANY, 4), None)?;
    assert_eq!(discarded.unwrap(), [Discarded::new(b"b".to_vec(), 3)]);

    assert!(driver.sweep(seconds(11).to_system_time())?);
    assert_eq!(driver.peek(b"c")?, None);
    assert_eq!(driver.purge(seconds(20).to_system_time())?, Some(1));
    driver.clear(b"")?;
    assert_eq!(driver.keys()?, [b"e"]);
    Ok(())
}

#[test]
fn changes_made_while_the_table_grows_are_kept() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (memory, mut expected) = (Memory::new(), Vec::new());
    for n in 0..10_000 {
        memory.insert(&key(n), item(n));
        expected.push(Some(n));
        let earlier = rng.u64(..=n);
        expected[earlier as usize] = rng.bool().then_some(n);
        match expected[earlier as usize] {
            Some(value) => drop(memory.insert(&key(earlier), item(value))),
            None => memory.remove(&key(earlier)),
        }
    }
    assert!((0..10_000).map(|n| memory.hit(n)).eq(expected));
    memory.check();
}
