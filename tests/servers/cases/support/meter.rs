//! Counts the round trips to a store, with a relay in front of each of its servers.

use std::cell::RefCell;
use std::time::Instant;

use chi::CacheBuilder;

use super::{PATIENCE, Relay, Store, builder, eventually};

pub(crate) struct Meter {
    driver: &'static str,
    /// The store's address, by way of the relays.
    pub(crate) address: String,
    relays: Vec<Relay>,
    /// Each relay's trips at the last lap.
    counted: RefCell<Vec<usize>>,
}

impl Meter {
    pub(crate) fn new(store: &Store) -> Self {
        let relays = Vec::from_iter((0..store.servers.len()).map(|at| Relay::counting(store, at)));
        let pairs = || store.servers.iter().zip(&relays);
        let address = pairs().fold(store.address.clone(), |address, (server, relay)| {
            address.replace(&format!(":{}", server.port), &format!(":{}", relay.port))
        });
        if store.driver == "redis" && relays.len() > 1 {
            for (node, relay) in pairs() {
                node.redis_cli(&format!("config set cluster-announce-port {}", relay.port));
            }
            eventually("each node names the relays", || {
                let mut views = store.servers.iter().map(|it| it.redis_cli("cluster nodes"));
                views.all(|view| (relays.iter()).all(|it| view.contains(&format!(":{}@", it.port))))
            });
        }
        Self {
            driver: store.driver,
            address,
            counted: RefCell::new(vec![0; relays.len()]),
            relays,
        }
    }

    pub(crate) fn builder(&self) -> CacheBuilder {
        builder(self.driver, &self.address)
    }

    /// The most trips that any one server has had since the last lap.
    pub(crate) fn lap(&self) -> usize {
        let now = Vec::from_iter(self.relays.iter().map(|it| it.traffic().trips));
        let before = self.counted.replace(now.clone());
        let laps = now.iter().zip(before).map(|(now, before)| now - before);
        laps.max().unwrap()
    }

    /// The most bytes that have been sent to one server in one trip.
    pub(crate) fn longest_trip(&self) -> usize {
        let longest = self.relays.iter().map(|it| it.traffic().longest_trip);
        longest.max().unwrap()
    }

    /// Repeats `count` until each of its laps has once been within its limit. A new connection, work in the
    /// background, or a pause of the machine within a pipeline adds trips to a lap, but nothing takes any away.
    #[track_caller]
    pub(crate) fn assert_within(&self, limits: &[usize], mut count: impl FnMut() -> Vec<usize>) {
        let (started, mut least) = (Instant::now(), vec![usize::MAX; limits.len()]);
        while least.iter().zip(limits).any(|(least, limit)| least > limit) {
            assert!(
                started.elapsed() < PATIENCE,
                "{least:?} round trips, not {limits:?}"
            );
            self.lap();
            least = Vec::from_iter(count().into_iter().zip(least).map(|it| it.0.min(it.1)));
            assert_eq!(least.len(), limits.len());
        }
    }
}
