//! `num_uses`.

use crate::stage::*;

#[cached(num_uses = 3)]
fn token() -> String {
    format!("{} {}", std::process::id(), run())
}

fn tokens(count: &str) -> String {
    Vec::from_iter((0..count.parse().unwrap()).map(|_: u32| token())).join(",")
}

fn assert_each_served_three(answers: &[String]) {
    let mut served: Vec<_> = answers
        .iter()
        .flat_map(|answer| answer.split(','))
        .collect();
    served.sort();
    let counts: Vec<_> = served.chunk_by(|a, b| a == b).map(<[_]>::len).collect();
    assert_eq!(counts, vec![3; served.len() / 3]);
}

#[test]
fn one_computation_serves_n_calls() {
    on(ALL, || {
        #[cached(num_uses = 3)]
        fn thrice() -> u32 {
            run()
        }
        #[cached(num_uses = 1)]
        async fn once() -> u32 {
            run()
        }
        assert_eq!([(); 6].map(|()| thrice()), [1, 1, 1, 2, 2, 2]);
        assert_eq!([(); 2].map(|()| block_on(once())), [3, 4]);
    });
}

#[test]
fn the_count_is_exact_across_threads() {
    on(ALL, || {
        assert_each_served_three(&together(8, |_| tokens("30")));
        assert_eq!(runs(), 80);
    });
}

#[test]
fn the_count_is_exact_across_processes() {
    with_peers(SHARED, tokens, || {
        let mut peers = [(); 4].map(|()| Peer::start());
        peers.iter_mut().for_each(|peer| peer.tell(30));
        assert_each_served_three(&peers.each_mut().map(Peer::hear));
    });
}

#[test]
fn the_count_goes_beyond_sixteen_bits() {
    on(MEMORY, || {
        #[cached(num_uses = 70_000)]
        fn f() -> u32 {
            run()
        }
        assert_eq!((0..).position(|_| f() == 2), Some(70_000));
    });
}

#[test]
fn whichever_of_count_and_lifetime_runs_out_first_ends_the_entry() {
    on(ALL, || {
        #[cached(num_uses = 3, lifetime = "1 min")]
        fn f() -> u32 {
            run()
        }
        assert_eq!(
            [0, 60, 0, 0, 0].map(|wait| {
                advance(wait);
                f()
            }),
            [1, 2, 2, 2, 3]
        );
    });
}
