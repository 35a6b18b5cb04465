//! Single flight, element by element.

use super::{asked, tens};
use crate::stage::*;

/// Its first run stops at the gate, and panics after that if it has the id 0.
#[cached(batch(ids))]
async fn held(ids: &[u8]) -> Vec<u32> {
    let values = tens(ids);
    assert!(run_holding_async(1).await > 1 || !ids.contains(&0));
    values
}

#[test]
fn a_caller_computes_what_it_has_claimed_and_then_waits_for_the_rest() {
    on(ALL, || {
        let first = GATE.drive_to(held(&[1, 2]));
        let second = waiting(held(&[3, 2, 1, 4]));
        assert_eq!(asked(), "[1, 2] [3, 4]");
        GATE.open();
        assert_eq!(
            (block_on(first), block_on(second)),
            (vec![10, 20], vec![30, 20, 10, 40])
        );
        assert_eq!(asked(), "");
    });
}

#[test]
fn a_cancelled_batch_hands_its_elements_to_their_waiters() {
    on(ALL, || {
        let first = GATE.drive_to(held(&[1, 2, 3]));
        let second = waiting(held(&[3, 1]));
        drop(first);
        assert_eq!(
            (block_on(second), &*asked()),
            (vec![30, 10], "[1, 2, 3] [3, 1]")
        );
    });
}

#[test]
fn so_does_one_that_panics() {
    on(ALL, || {
        let first = std::thread::spawn(|| block_on(held(&[0, 1, 2])));
        GATE.await_arrival();
        let second = waiting(held(&[2, 1]));
        GATE.open();
        first.join().unwrap_err();
        assert_eq!(
            (block_on(second), &*asked()),
            (vec![20, 10], "[0, 1, 2] [2, 1]")
        );
    });
}

#[test]
fn an_element_of_a_later_run_is_free_until_that_run() {
    on(ALL, || {
        #[cached(batch(ids), batch_size = 1)]
        async fn f(ids: &[u8]) -> Vec<u32> {
            vec![run_holding_async(1).await; ids.len()]
        }
        let first = GATE.drive_to(f(&[1, 2]));
        assert_eq!(block_on(f(&[2])), [2]);
        GATE.open();
        assert_eq!((block_on(first), runs()), (vec![1, 2], 2));
    });
}

#[test]
fn a_body_may_ask_for_elements_of_its_own_run() {
    on(ALL, || {
        #[cached(batch(all))]
        fn factorials(all: &[u64]) -> Vec<u64> {
            let below = Vec::from_iter(all.iter().filter_map(|n| n.checked_sub(1)));
            let mut below = factorials(&below).into_iter();
            let of = |&n| if n == 0 { 1 } else { n * below.next().unwrap() };
            all.iter().map(of).collect()
        }
        assert_eq!(factorials(&[4, 3, 0, 5]), [24, 6, 1, 120]);
    });
}

#[cached(batch(ids))]
fn shared(ids: &[u8]) -> Vec<bool> {
    super::ask(ids);
    pause_if_peer();
    vec![is_peer(); ids.len()]
}

#[test]
fn processes_compute_each_element_once_and_take_over_from_one_that_dies() {
    let obey = |order: &str| format!("{:?}", shared(order.as_bytes()));
    with_peers(SHARED, obey, || {
        for (theirs, own, dies) in [("ab", b"bca", false), ("de", b"efd", true)] {
            let (mut peer, waits) = (Peer::start(), total(|it| it.waits));
            assert_eq!(peer.ask(theirs), "computing");
            let call = std::thread::spawn(|| shared(own));
            until(|| total(|it| it.waits) > waits);
            assert_eq!(asked(), format!("[{}]", own[1]));
            match dies {
                true => drop(peer),
                false => assert_eq!(peer.ask("go on"), "[true, true]"),
            }
            until(|| {
                (
                    CLOCK.advance(std::time::Duration::from_micros(1)),
                    call.is_finished(),
                )
                    .1
            });
            assert_eq!(call.join().unwrap(), [!dies, false, !dies]);
        }
    });
}

/// An even element needs the one below it.
#[cached(batch(all), single_flight = "never")]
fn needs_below(all: &[u8]) -> Vec<u8> {
    let below = Vec::from_iter(all.iter().filter(|&it| it % 2 == 0).map(|it| it - 1));
    if !below.is_empty() {
        pause_if_peer();
        needs_below(&below);
    }
    all.to_vec()
}

#[test]
fn recursive_batches_of_two_processes_do_not_wait_for_each_other() {
    let obey = |order: &str| String::from_utf8(needs_below(order.as_bytes())).unwrap();
    with_peers(SHARED, obey, || {
        let mut peers = [Peer::start(), Peer::start()];
        assert_eq!([peers[0].ask("14"), peers[1].ask("23")], ["computing"; 2]);
        assert_eq!([peers[0].ask("go on"), peers[1].ask("go on")], ["14", "23"]);
    });
}
