//! The behaviour suite and the trace of Perl's CHI, on each driver alone and behind an L1.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread::{self, JoinHandle};

use chi::CacheBuilder;
use chi::testing::Subject;

use crate::support::Store;

/// Servers that tests share while they overlap, and that the last one stops. A server dies with
/// the thread that started it, so they have a thread of their own.
struct Shared {
    builder: CacheBuilder,
    stop: Sender<()>,
    host: Option<JoinHandle<()>>,
}

impl Shared {
    fn start(open: fn() -> Store) -> Self {
        let ((stop, stopped), (started, builder)) = (mpsc::channel(), mpsc::channel());
        let host = thread::spawn(move || {
            let store = open();
            started.send(store.builder()).unwrap();
            stopped.recv().unwrap();
        });
        Self {
            builder: builder.recv().unwrap(),
            stop,
            host: Some(host),
        }
    }

    fn subject(current: &Mutex<Weak<Self>>, open: fn() -> Store) -> Subject {
        let mut current = current.lock().unwrap_or_else(PoisonError::into_inner);
        let shared = (current.upgrade()).unwrap_or_else(|| Arc::new(Self::start(open)));
        *current = Arc::downgrade(&shared);
        Subject::new(shared.builder.clone()).keeping(shared)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        _ = self.stop.send(());
        _ = self.host.take().map(JoinHandle::join);
    }
}

macro_rules! suites {
    ($($store:ident $(.$declaration:ident())*;)+) => {$(
        mod $store {
            use super::*;

            static CURRENT: Mutex<Weak<Shared>> = Mutex::new(Weak::new());

            chi::testing::behaviour_suite!(
                || Shared::subject(&CURRENT, Store::$store)$(.$declaration())*
            );
        }
    )+};
}

suites! {
    redis.with_own_clock();
    redis_cluster.with_own_clock();
    memcached_trio.with_own_clock().without_namespace_list();
    sqlite;
    postgres;
    mysql;
    lmdb;
    moka.unshared().without_namespace_list();
}
