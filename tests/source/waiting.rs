//! Readers wait for each other as a cached function's callers do.

use std::thread;

use chi::ErrorKind;

use crate::rig::*;

fn await_waiters(layer: &Layer, count: u64) {
    while layer.cache().stats().waits < count {
        thread::yield_now();
    }
}

#[test]
fn one_reader_overtakes_a_stalled_one_and_answers_the_rest() {
    for rig in storing_drivers() {
        let layer = rig.through();
        rig.table.put("a", "1");
        thread::scope(|scope| {
            let gate = rig.table.hold_next_call();
            let stalled = scope.spawn(|| read(&layer, "a"));
            gate.await_caller();
            let waiters = [(); 3].map(|()| scope.spawn(|| read(&layer, "a")));
            await_waiters(&layer, 3);
            rig.advance(30);
            for waiter in waiters {
                assert_eq!(waiter.join().unwrap(), some("1"));
            }
            drop(gate);
            assert_eq!(stalled.join().unwrap(), some("1"));
        });
        assert_eq!(rig.faults(), [ErrorKind::Config]);
        assert_eq!(read(&layer, "a"), some("1"));
    }
}
