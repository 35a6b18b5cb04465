use std::sync::Barrier;
use std::thread;

use super::*;

/// Runs `work` on four threads at once, and sums what they return.
fn race(work: impl Fn(u64) -> u64 + Sync) -> u64 {
    let start = Barrier::new(4);
    thread::scope(|scope| {
        let (start, work) = (&start, &work);
        let threads = [0, 1, 2, 3].map(|id| {
            scope.spawn(move || {
                start.wait();
                work(id)
            })
        });
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    })
}

#[test]
fn updates_are_atomic() {
    let memory = Store::new();
    race(|_| {
        for _ in 0..2000 {
            memory.edit(&key(0), |entry| {
                RowEdit::Put(ROW, Number(entry.map_or(0, |(_, n)| n.0) + 1))
            });
        }
        0
    });
    assert_eq!(memory.hit(0), Some(8000));
}

#[test]
fn limits_and_values_hold_under_mixed_traffic() {
    let memory = Store::limited(600, 200);
    let hits = race(|id| {
        let mut rng = fastrand::Rng::with_seed(id);
        let mut hits = 0;
        for step in 0..10_000 {
            let (n, now) = (rng.u64(..400), step / 1000);
            match rng.u32(..1000) {
                ..600 => {
                    hits += memory
                        .hit(n)
                        .inspect(|&value| assert_eq!(value, n))
                        .iter()
                        .len()
                }
                600..950 => drop(memory.set(n, n, ROW.sized(n % 7).timed(now, now + 1, now + 2))),
                950..998 => memory.remove(&key(n)),
                998 => memory.clear(b"1"),
                _ => drop(memory.purge(seconds(now))),
            }
            assert!(memory.usage().is_within(Usage::new(600, 200)));
        }
        hits as u64
    });
    assert!(hits > 0);
    memory.check();
}

#[test]
fn an_entry_is_never_missed_while_it_is_replaced_or_the_table_grows() {
    let memory = Store::new();
    memory.set(0, 0, ROW);
    race(|id| {
        for n in 1..5000 {
            match id {
                0 => drop(memory.set(n, n, ROW)),
                1 => drop(memory.set(0, 0, ROW)),
                _ => assert_eq!(memory.hit(0), Some(0)),
            }
        }
        0
    });
    memory.check();
}

#[test]
fn hits_from_several_threads_still_protect_an_entry() {
    let memory = Store::limited(u64::MAX, 5);
    for n in 0..5 {
        memory.set(n, n, ROW);
    }
    race(|id| memory.hit(id).unwrap());
    assert_eq!(*memory.set(5, 5, ROW).evicted.unwrap(), [(key(4), 1)]);
}
