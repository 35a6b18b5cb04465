use std::cell::OnceCell;
use std::sync::{Arc, Barrier};
use std::thread;

use super::*;

const ANY: u64 = u64::MAX;

#[test]
fn removed_and_large_values_are_dropped_at_once() {
    let removals: [fn(&Memory<Arc<()>>); 5] = [
        |memory| memory.remove(&key(0)),
        |memory| memory.clear(b""),
        |memory| assert_eq!(memory.purge(seconds(1)), 1),
        |memory| drop(memory.discard_to(Usage::default(), None)),
        |memory| drop(memory.insert(&key(1), item(Arc::new(())))),
    ];
    for remove in removals {
        let (memory, value) = (Memory::limited(ANY, 1), Arc::new(()));
        memory.insert(
            &key(0),
            item(Arc::clone(&value)).sized(1 << 20).timed(0, 1, 9),
        );
        remove(&memory);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}

#[test]
fn evicted_values_do_not_pile_up() {
    let (memory, value) = (Memory::limited(ANY, 10), Arc::new(()));
    for n in 0..5000 {
        memory.insert(&key(n), item(Arc::clone(&value)));
        assert!(Arc::strong_count(&value) < 100);
    }
}

#[test]
fn a_value_may_use_the_store_when_cloned_or_dropped() {
    struct Caller(std::sync::Weak<Memory<Caller>>);

    impl Clone for Caller {
        fn clone(&self) -> Self {
            self.0.upgrade().unwrap().remove(&key(99));
            Self(self.0.clone())
        }
    }

    impl Drop for Caller {
        fn drop(&mut self) {
            if let Some(memory) = self.0.upgrade() {
                assert!(!memory.books.is_locked());
                memory.remove(&key(99));
            }
        }
    }

    let memory = Arc::new(Memory::limited(5, 2));
    let caller = || item(Caller(Arc::downgrade(&memory)));
    for n in 0..90 {
        memory.insert(&key(n), caller());
        memory.update(&key(n), |entry| {
            Edit::Retime(entry.unwrap().0, Hints::default())
        });
    }
    assert_eq!(memory.insert(&key(0), caller().sized(6)).fit, Fit::TooLarge);
    assert_eq!(
        memory.update(&key(0), |_| Edit::Put(caller().sized(6))).fit,
        Fit::TooLarge
    );
    memory.clear(b"");
    memory.check();
}

/// Runs `meanwhile` while another thread is stopped at the point where `read` calls its argument.
fn during(read: impl FnOnce(&dyn Fn()) + Send, meanwhile: impl FnOnce() -> usize) -> usize {
    let gate = Barrier::new(2);
    thread::scope(|scope| {
        scope.spawn(|| {
            read(&|| {
                gate.wait();
                gate.wait();
            });
        });
        gate.wait();
        let seen = meanwhile();
        gate.wait();
        seen
    })
}

fn holding(value: &Arc<()>) -> Memory<Arc<()>> {
    let memory = Memory::new();
    memory.insert(&key(0), item(Arc::clone(value)));
    memory
}

/// Removes the value, and returns how many copies of it are left besides the caller's.
fn copies_after_removal(memory: &Memory<Arc<()>>, value: &Arc<()>) -> usize {
    memory.remove(&key(0));
    Arc::strong_count(value) - 1
}

#[test]
fn a_value_outlives_its_removal_only_while_it_is_being_read() {
    let value = Arc::new(());
    let memory = holding(&value);
    let read = |pause: &dyn Fn()| memory.read(key(0).as_ref(), |_| pause()).unwrap();
    assert_eq!(during(read, || copies_after_removal(&memory, &value)), 1);
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn slow_reads_of_other_stores_delay_nothing() {
    let value = Arc::new(());
    let (memory, other) = (holding(&value), holding(&Arc::new(())));
    let third = holding(&Arc::new(()));
    let read = |pause: &dyn Fn()| {
        other.read(key(0).as_ref(), |_| {
            third.read(key(0).as_ref(), |_| pause())
        });
    };
    assert_eq!(during(read, || copies_after_removal(&memory, &value)), 0);
}

#[test]
fn nested_reads_protect_both_stores() {
    for is_outer in [true, false] {
        let value = Arc::new(());
        let (memory, other) = (holding(&value), holding(&Arc::new(())));
        let [outer, inner] = if is_outer {
            [&memory, &other]
        } else {
            [&other, &memory]
        };
        let read = |pause: &dyn Fn()| {
            outer.read(key(0).as_ref(), |_| {
                inner.read(key(0).as_ref(), |_| pause())
            });
        };
        assert_eq!(during(read, || copies_after_removal(&memory, &value)), 1);
    }
}

#[test]
fn a_reader_may_remove_what_it_is_reading() {
    let value = Arc::new(());
    let memory = holding(&value);
    let copies = memory.read(key(0).as_ref(), |_| copies_after_removal(&memory, &value));
    assert_eq!((copies, Arc::strong_count(&value)), (Some(1), 1));
}

#[test]
fn dropping_the_store_drops_every_value() {
    let (memory, value) = (Memory::limited(ANY, 300), Arc::new(()));
    for n in 0..1000 {
        memory.insert(&key(n), item(Arc::clone(&value)));
    }
    drop(memory);
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_thread_may_use_the_store_while_it_exits() {
    struct LastWords(Arc<Memory<u64>>);

    impl Drop for LastWords {
        fn drop(&mut self) {
            self.0.insert(
                &key(0),
                item(self.0.hit(0).unwrap() + self.0.hit(0).unwrap()),
            );
        }
    }

    thread_local!(static LAST_WORDS: OnceCell<LastWords> = const { OnceCell::new() });
    let memory = Arc::new(Memory::new());
    memory.insert(&key(0), item(21));
    let words = LastWords(Arc::clone(&memory));
    let thread = thread::spawn(|| LAST_WORDS.with(|cell| cell.get_or_init(|| words).0.hit(0)));
    assert_eq!(thread.join().unwrap(), Some(21));
    assert_eq!(memory.hit(0), Some(42));
}
