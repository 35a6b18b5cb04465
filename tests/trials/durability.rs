//! What is written stays, and what is read is whole.

use std::path::Path;
use std::sync::Mutex;

use chi::{Cache, CacheBuilder, Config, ErrorKind, cached};

use crate::fault::{self, Harm};
use crate::parcel::Parcel;
use crate::store::Store;
use crate::support::{self, Child, Runs};
use crate::{census, system, trial};

static RUNS: Runs = Runs::new();
static FAULTS: Mutex<Vec<(ErrorKind, String)>> = Mutex::new(Vec::new());

#[cached(ns = "durable")]
fn parcel(serial: u64) -> Parcel {
    RUNS.next();
    Parcel::new("durable", serial)
}

fn start(store: Store, root: &Path) -> Child {
    Child::start(store.driver, |command| command.env("CHI_TEST_ROOT", root))
}

/// In a child: its store, and that store's options.
fn as_child() -> Option<(Store, CacheBuilder)> {
    let store = Store::named(&support::role()?);
    system::feed_watchdog();
    Some((
        store,
        store.at(std::env::var("CHI_TEST_ROOT").unwrap().as_ref()),
    ))
}

fn install(options: CacheBuilder) {
    let note = |error: &chi::Error| {
        FAULTS
            .lock()
            .unwrap()
            .push((error.kind(), error.to_string()))
    };
    let options = options.on_get_error(note).on_set_error(note);
    Config::new()
        .namespace("durable", options)
        .install()
        .unwrap();
}

#[test]
fn a_result_outlives_a_process_that_exits_at_once() {
    if let Some((_, options)) = as_child() {
        install(options);
        assert_eq!(parcel(7), Parcel::new("durable", 7));
        support::say(format!("{} runs", RUNS.count()));
        // SAFETY: `_exit` only ends the process, with no destructor or exit handler run.
        unsafe { libc::_exit(0) };
    }
    for store in Store::persistent() {
        let root = tempfile::tempdir().unwrap();
        assert_eq!(start(store, root.path()).finish(), ["1 runs"], "{store:?}");
        assert_eq!(start(store, root.path()).finish(), ["0 runs"], "{store:?}");
    }
}

#[test]
fn eight_processes_that_rewrite_a_megabyte_read_it_whole_or_not_at_all() {
    if let Some((store, mut options)) = as_child() {
        if store.is_mapped() {
            options = options.buckets(1).bucket_size("4 MB");
        }
        let cache = options.build().unwrap();
        let megabyte = |word: &str| word.repeat((1 << 20) / 8);
        support::say("ready");
        support::listen();
        let mut hits = 0;
        for round in 0..trial::rounds() {
            system::feed_watchdog();
            let word = format!("{:04x}{:04x}", std::process::id() as u16, round as u16);
            cache.set("big", megabyte(&word)).unwrap();
            if let Some(found) = cache.get::<String>("big").unwrap() {
                assert!(found == megabyte(&found[..8]), "a mixture of two values");
                hits += 1;
            }
        }
        return support::say(hits);
    }
    for store in Store::persistent() {
        let root = tempfile::tempdir().unwrap();
        let mut children: Vec<_> = (0..8).map(|_| start(store, root.path())).collect();
        children
            .iter_mut()
            .for_each(|child| assert_eq!(child.hear().unwrap(), "ready"));
        children.iter_mut().for_each(|child| child.tell("go"));
        let hits = |child: Child| child.finish()[0].parse::<u64>().unwrap();
        assert!(children.into_iter().map(hits).sum::<u64>() > 0, "{store:?}");
    }
}

#[test]
fn without_space_the_value_is_returned_the_fault_reported_and_no_signal_raised() {
    if let Some((_, options)) = as_child() {
        system::exit_on_panic();
        install(options);
        system::limit_file_size(100);
        assert_eq!(
            [parcel(7), parcel(7)],
            [7, 7].map(|n| Parcel::new("durable", n))
        );
        assert_eq!(RUNS.count(), 2);
        let (kind, message) = FAULTS.lock().unwrap().pop().unwrap();
        assert!(
            kind == ErrorKind::Store && message.contains("no space"),
            "{message}"
        );
        support::say("full");
        support::listen();

        system::limit_file_size(u64::MAX);
        assert_eq!(parcel(7), parcel(7));
        return assert_eq!(RUNS.count(), 3);
    }
    for store in [Store::FILE, Store::MMAP, Store::SHARED_MEM] {
        let root = tempfile::tempdir().unwrap();
        let mut child = start(store, root.path());
        assert_eq!(child.hear().as_deref(), Some("full"), "{store:?}");
        let left = census::files(root.path());
        assert!(
            left.iter().all(|(path, _)| path.ends_with("index")),
            "{left:?}"
        );
        child.finish();
    }
}

#[test]
fn a_closed_store_with_flipped_bytes_misses_and_takes_new_writes() {
    // LMDB trusts its pages.
    let stores = Store::persistent().filter(|store| *store != Store::LMDB);
    reopen_after(fault::flip_bytes, stores);
}

#[test]
fn a_closed_store_that_was_cut_short_misses_and_takes_new_writes() {
    reopen_after(fault::truncate, Store::persistent());
}

fn reopen_after(harm: Harm, stores: impl Iterator<Item = Store>) {
    let keys = || (0..40).map(|number| (format!("key {number}"), number));
    let fill = |cache: &Cache| {
        keys().all(|(key, serial)| {
            let parcel = Parcel::new(&key, serial);
            cache.set(&key, &parcel).is_ok()
                && cache.get(&key).is_ok_and(|found| found == Some(parcel))
        })
    };
    let mut rng = trial::seeded();
    for store in stores {
        let root = tempfile::tempdir().unwrap();
        let open = || {
            store
                .at(root.path())
                .on_get_error("ignore")
                .on_set_error("ignore")
                .build()
        };
        assert!(fill(&open().unwrap()));
        for _ in 0..2 * trial::rounds() {
            fault::damage(root.path(), &mut rng, harm);
            let cache = open().unwrap();
            for (key, serial) in keys() {
                let found = cache.get::<Parcel>(&key).ok().flatten();
                assert!(
                    found.is_none_or(|found| found == Parcel::new(&key, serial)),
                    "{store:?}"
                );
            }
            // The write that comes upon the damage may be the one to report it.
            assert!(fill(&cache) || fill(&cache), "{store:?}");
        }
    }
}
