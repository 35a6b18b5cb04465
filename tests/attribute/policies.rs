//! An `ExpiryPolicy` that sees a function's value, and keeps data beside it.

use chi::{Entry, ErrorKind, ExpiryPolicy, Key, Lifespan};

use crate::stage::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Ticket {
    run: u32,
    rides: u8,
    holder: Option<String>,
}

fn ticket(rides: u8) -> Ticket {
    Ticket {
        run: run(),
        rides,
        holder: None,
    }
}

/// A ticket serves as many hits as it has rides.
struct Punched;

impl ExpiryPolicy for Punched {
    fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
        life.set_data(entry.value::<Ticket>().unwrap().rides);
    }

    fn is_fresh(&self, entry: &Entry) -> bool {
        entry.policy_data::<u8>().unwrap() > 0
    }

    fn on_use(&self, _: &Key, life: &mut Lifespan) {
        life.set_data(life.data::<u8>().unwrap() - 1);
    }
}

#[test]
fn a_policy_counts_hits_in_data_of_its_own() {
    on(ALL, || {
        #[cached(policy = Punched, controls)]
        fn f(rides: u8) -> Ticket {
            ticket(rides)
        }
        #[cached(policy = Punched)]
        async fn g(rides: u8) -> Result<Ticket, String> {
            Ok(ticket(rides))
        }
        assert_eq!([2; 4].map(|rides| f(rides).run), [1, 1, 1, 2]);
        assert_eq!([2; 3].map(|rides| f_peek(rides).unwrap().run), [2; 3]);
        assert_eq!([2; 3].map(|rides| f(rides).run), [2, 2, 3]);
        let runs = [1; 5].map(|rides| block_on(g(rides)).unwrap().run);
        assert_eq!(runs, [4, 4, 5, 5, 6]);
    });
}

#[test]
fn each_computation_serves_exactly_what_the_policy_counts() {
    on(ALL, || {
        #[cached(policy = Punched)]
        fn f() -> Ticket {
            ticket(2)
        }
        let mut served = together(6, |_| [(); 5].map(|()| f().run)).concat();
        served.sort();
        assert_eq!(served, Vec::from_iter((0..30).map(|call| call / 3 + 1)));
    });
}

#[test]
fn processes_share_the_data() {
    #[cached(policy = Punched)]
    fn f() -> Ticket {
        ticket(3)
    }
    let obey = |_: &str| f().run.to_string();
    with_peers(SHARED, obey, || {
        run();
        let mut peer = Peer::start();
        assert_eq!((f().run, peer.ask("call")), (2, "2".into()));
        assert_eq!((f().run, peer.ask("call")), (2, "2".into()));
        assert_eq!(f().run, 3);
    });
}

#[test]
fn data_that_no_hit_changes_is_in_every_copy() {
    struct Stamped;

    impl ExpiryPolicy for Stamped {
        fn on_store(&self, _: &Key, life: &mut Lifespan) {
            life.set_data("stamp");
        }

        fn is_fresh(&self, entry: &Entry) -> bool {
            entry.policy_data::<String>().unwrap() == "stamp"
        }
    }
    on(ALL, || {
        // Memory would keep such a value inline.
        #[cached(policy = Stamped, controls)]
        fn f() -> u32 {
            run()
        }
        f();
        let cache = f_cache();
        let l1 = cache.l1_cache();
        l1.iter().for_each(|l1| l1.clear().unwrap());
        assert_eq!([f(), f()], [1, 1]);
        l1.iter().for_each(|l1| assert_eq!(l1.stats().hits, 1));
    });
}

#[test]
fn too_much_data_is_reported_and_the_body_answers() {
    /// Each hit adds 3,000 bytes to as many as the value says.
    struct Hoarder;

    impl ExpiryPolicy for Hoarder {
        fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
            life.set_data("x".repeat(entry.value().unwrap()));
        }

        fn on_use(&self, _: &Key, life: &mut Lifespan) {
            life.set_data(life.data::<String>().unwrap() + &"x".repeat(3000));
        }
    }
    on(ALL, || {
        #[cached(policy = Hoarder)]
        fn f(bytes: usize) -> usize {
            ran(bytes)
        }
        assert_eq!(([5000, 5000].map(f), runs()), ([5000; 2], 2));
        assert_eq!(([0, 0, 0, 0].map(f), runs()), ([0; 4], 4));
        let kinds = Vec::from_iter(faults().iter().map(chi::Error::kind));
        assert_eq!(kinds, [ErrorKind::Limit; 3]);
    });
}
