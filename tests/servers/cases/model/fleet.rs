//! The workers on one store, and the means to hold back their notices and to refuse their writes.

use std::time::Duration;

use chi::Cache;

use super::function::MARKERS;
use super::worker::Worker;
use crate::support::{PASSWORD, Relay, Store};

/// The process whose writes are refused at times.
pub(super) const FLAKY: usize = 0;

/// When a process hears of what the others change.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Notices {
    Never,
    /// A relay holds them until they are [delivered](Fleet::deliver_notices).
    Late,
    /// A cluster's clients find their way round a relay, so the test waits for each notice at once.
    Prompt,
}

pub(super) struct Fleet<'a> {
    pub(super) workers: Vec<Worker>,
    pub(super) notices: Notices,
    store: &'a Store,
    /// One for each worker, if notices are late.
    relays: Vec<Relay>,
    markers: Cache,
}

impl<'a> Fleet<'a> {
    /// Starts a worker for each build, where `true` is the new one.
    pub(super) fn start(store: &'a Store, builds: &[bool], has_five_methods: bool) -> Self {
        let notices = match (store.driver, store.servers.len()) {
            ("redis", 1) => Notices::Late,
            ("redis", _) => Notices::Prompt,
            _ => Notices::Never,
        };
        let mut fleet = Self {
            workers: Vec::new(),
            notices,
            store,
            relays: Vec::new(),
            markers: store.namespace("markers"),
        };
        let is_redis = notices != Notices::Never;
        if is_redis {
            fleet.set_redis_rights(&format!("on >{PASSWORD} ~* &* +@all"));
        }
        for (process, &is_new) in builds.iter().enumerate() {
            let mut address = store.address.clone();
            if notices == Notices::Late {
                fleet.relays.push(Relay::new(store, Duration::ZERO));
                address.clone_from(&fleet.relays[process].address);
            }
            if process == FLAKY {
                address = address.replace("redis://:", "redis://flaky:");
            }
            let wrapper = match process {
                _ if has_five_methods => "five_methods",
                FLAKY if !is_redis => "switched",
                _ => "none",
            };
            fleet
                .workers
                .push(Worker::start(store.driver, &address, wrapper, is_new));
        }
        // The workers have told each other of their start.
        (0..builds.len())
            .filter(|_| is_redis)
            .for_each(|it| fleet.deliver_notices(it));
        fleet
    }

    /// Returns once the process has applied every notice so far.
    pub(super) fn deliver_notices(&self, process: usize) {
        let hold = |are_held| self.relays.get(process).map(|it| it.hold_notices(are_held));
        hold(false);
        // Each process has its own markers, since it also hears of the others'.
        self.workers[process].tell(&format!("mark {process}"));
        self.markers
            .remove_multi((0..MARKERS).map(|it| (process, it)))
            .unwrap();
        self.workers[process].tell("await-notices");
        hold(true);
    }

    pub(super) fn refuse_writes(&self) {
        self.set_refusal(true);
    }

    /// Returns once all that was refused has been retried. With `in_background`, the flaky process
    /// is left alone until another has seen its tags land.
    pub(super) fn accept_writes(&self, in_background: bool) {
        let watcher = self.workers.get(FLAKY + 1).filter(|_| in_background);
        self.workers[FLAKY].tell("owe-canaries");
        watcher.inspect(|it| it.tell("set-probe"));
        self.set_refusal(false);
        watcher.inspect(|it| it.tell("await-retry"));
        self.workers[FLAKY].tell("await-canaries");
    }

    /// Redis keeps its ledger behind any wrapper's back, so there the server has to refuse.
    fn set_refusal(&self, is_on: bool) {
        match self.notices {
            Notices::Never => self.workers[FLAKY].tell(&format!("refuse {}", u8::from(is_on))),
            _ => self.set_redis_rights(if is_on { "-@write" } else { "+@all" }),
        }
    }

    fn set_redis_rights(&self, rights: &str) {
        for server in &self.store.servers {
            server.redis_cli(&format!("acl setuser flaky {rights}"));
        }
    }
}
