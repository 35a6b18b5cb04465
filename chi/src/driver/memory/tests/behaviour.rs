use super::*;
use crate::driver::{Change, Discarded, Hints, Settings};

#[test]
fn a_full_store_evicts_only_the_least_recently_used() {
    let memory = Store::limited(ANY, 100);
    assert!((0..100).all(|n| memory.set(n, n, ROW).evicted.unwrap().is_empty()));
    assert_eq!(memory.hit(0), Some(0));
    assert_eq!(*memory.set(100, 100, ROW).evicted.unwrap(), [(key(1), 1)]);
    assert_eq!(memory.usage(), Usage::new(100, 100));
}

#[test]
fn without_a_limit_the_oldest_write_goes_first() {
    let memory = Store::new();
    memory.keep_order(false);
    (0..2).for_each(|n| drop(memory.set(n, n, ROW)));
    memory.hit(0);
    assert_eq!(
        *memory.discard(Usage::new(ANY, 1), None).evicted.unwrap(),
        [(key(0), 1)]
    );
}

#[test]
fn a_value_that_is_too_large_drops_its_predecessor_and_nothing_else() {
    let memory = Store::limited(10, ANY);
    (0..2).for_each(|n| drop(memory.set(n, n, ROW)));
    assert_eq!(memory.set(1, 2, ROW.sized(11)).stored, Stored::TooLarge);
    assert_eq!(memory.keys(), [key(0)]);
}

#[test]
fn absurd_sizes_do_not_overflow() {
    let memory = Store::new();
    memory.set(0, 0, ROW.sized(u64::MAX));
    memory.set(1, 1, ROW.sized(5));
    assert_eq!(memory.usage().bytes, u64::MAX);
    memory.remove(&key(0));
    assert_eq!(memory.usage().bytes, 5);
}

#[test]
fn a_pinned_entry_goes_only_by_its_own_key() {
    let memory = Store::limited(ANY, 1);
    memory.set(0, 0, ROW.timed(0, 1, 1).pinned());
    let written = memory.set(1, 1, ROW.timed(5, 9, 9));
    assert_eq!(written.stored, Stored::Blocked(vec![key(0).to_bytes()]));
    memory.clear(b"");
    assert_eq!(memory.purge(seconds(5)), 0);
    assert_eq!(*memory.discard(Usage::default(), None).evicted.unwrap(), []);
    assert_eq!(memory.hit(0), Some(0));
    memory.remove(&key(0));
    assert_eq!(memory.hit(0), None);
}

#[test]
fn rows_come_back_as_written_whether_or_not_they_agree() {
    let (memory, mut rng) = (Store::new(), fastrand::Rng::with_seed(1));
    let odd = [
        ROW.timed(1, 9, 12),
        ROW.sized(42),
        ROW.pinned(),
        Row {
            rank: 3,
            notes: [7, 8, 9],
            ..ROW
        },
    ];
    let rows: Vec<_> = (0..500)
        .map(|_| *odd.get(rng.usize(..20)).unwrap_or(&ROW))
        .collect();
    (0..)
        .zip(&rows)
        .for_each(|(n, row)| drop(memory.set(n, n, *row)));
    assert!(
        (0..500)
            .map(|n| memory.get(&key(n), false).unwrap().0)
            .eq(rows)
    );
}

#[test]
fn keys_that_never_return_do_not_pile_up() {
    let memory = Store::new();
    for n in 0..20_000 {
        let now = n / 100;
        memory.set(n, n, ROW.timed(now, now + 1, now + 1));
        assert!(memory.usage().entries <= 250);
    }
    assert!((19_900..20_000).all(|n| memory.hit(n).is_some()));
    memory.check();
}

#[test]
fn an_update_may_use_the_store_and_is_asked_again_if_that_changes_its_entry() {
    let (memory, mut seen) = (Store::limited(ANY, 9), Vec::new());
    memory.set(0, 1, ROW);
    memory.edit(&key(0), |entry| {
        seen.push(entry.unwrap().1.0);
        memory.set(0, 2, ROW);
        RowEdit::Put(ROW, Number(seen.iter().sum()))
    });
    assert_eq!((seen, memory.hit(0)), (vec![1, 2], Some(3)));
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
    let (memory, mut expected) = (Store::new(), Vec::new());
    for n in 0..10_000 {
        memory.set(n, n, ROW);
        expected.push(Some(n));
        let earlier = rng.u64(..=n);
        expected[earlier as usize] = rng.bool().then_some(n);
        match expected[earlier as usize] {
            Some(value) => drop(memory.set(earlier, value, ROW)),
            None => memory.remove(&key(earlier)),
        }
    }
    assert!((0..10_000).map(|n| memory.hit(n)).eq(expected));
    memory.check();
}

#[test]
fn any_times_come_back_as_written() {
    let times = [0, 1, 5, u64::MAX / 2, u64::MAX - 5, u64::MAX - 1, u64::MAX].map(Timestamp);
    for (created_at, expires_at) in times.iter().flat_map(|&a| times.map(|b| (a, b))) {
        let row = Row {
            created_at,
            expires_at,
            discard_at: expires_at,
            ..ROW
        };
        assert_eq!(PackedRow::new(&row, None).row(), row);
    }
}

#[test]
fn buckets_go_with_their_entries_whatever_takes_those() {
    let ways: [fn(&Store); 6] = [
        |memory| (0..20_000).for_each(|n| memory.remove(&key(n))),
        |memory| memory.clear(b""),
        |memory| _ = memory.purge(seconds(1)),
        |memory| (0..1000).for_each(|_| memory.sweep(seconds(1))),
        |memory| _ = memory.discard(Usage::new(ANY, 10), None),
        |memory| {
            memory.set_limits(Limits {
                max: Usage::new(ANY, 10),
                ..Limits::NONE
            });
            memory.set(0, 0, ROW);
        },
    ];
    for empty in ways {
        let memory = Store::new();
        (0..20_000).for_each(|n| _ = memory.set(n, n, ROW.timed(0, 1, 1)));
        assert!(memory.buckets() > 20_000);
        empty(&memory);
        assert!(memory.buckets() <= 2048, "{}", memory.buckets());
        memory.check();
    }
}
