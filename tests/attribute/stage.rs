//! Where the tests play. Each runs once for every store, in a process of its own, with a fresh
//! folder, a manual clock and a count of runs.

use std::fmt::Display;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::{LazyLock, Mutex, OnceLock, mpsc};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, UNIX_EPOCH};

pub use chi::cached;
pub use futures_executor::block_on;
pub use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::support::{Child, Runs, listen, role, say};

pub const MEMORY: &[&str] = &["memory"];
/// One store that keeps values as they are, and one that encodes them.
pub const BOTH: &[&str] = &["memory", "file"];
/// The stores that processes share.
pub const SHARED: &[&str] = &["file", "mmap", "layered"];
pub const ALL: &[&str] = &["memory", "raw_memory", "file", "mmap", "layered"];
/// [`ALL`], and memory again for a function that has [warmed up](warm_up).
pub const ALL_AND_WARM: &[&str] = &["warm", "memory", "raw_memory", "file", "mmap", "layered"];

chi::config! {
    defaults { storage = store(), clock = CLOCK.clone(), on_get_error = note, on_set_error = note }
    storage "memory" { driver = "memory" }
    storage "warm" { driver = "memory" }
    storage "raw_memory" { driver = "raw_memory" }
    storage "null" { driver = "null" }
    storage "file" { driver = "file" }
    storage "mmap" { driver = "mmap" }
    storage "layered" { driver = "file", l1_cache { driver = "memory" } }
}

pub static CLOCK: LazyLock<chi::ManualClock> = LazyLock::new(|| {
    let clock = chi::ManualClock::new();
    clock.set(UNIX_EPOCH + Duration::from_secs(2_000_000_000));
    clock
});
static STORE: OnceLock<String> = OnceLock::new();
static RUNS: Runs = Runs::new();
static FAULTS: Mutex<Vec<chi::Error>> = Mutex::new(Vec::new());

/// Runs `test` on each of the stores. It must claim every fault that it causes.
pub fn on(stores: &[&str], test: impl FnOnce()) {
    with_peers(stores, |order| panic!("no peer takes {order:?}"), test);
}

/// Like [`on`], for a test that starts [`Peer`]s. Each answers its orders with `obey`.
#[cfg(not(target_family = "wasm"))]
pub fn with_peers(stores: &[&str], obey: impl Fn(&str) -> String, test: impl FnOnce()) {
    let Some(role) = role() else {
        assert!(!stores.is_empty());
        for store in stores {
            let folder = tempfile::tempdir().unwrap();
            let child = Child::start("test", |command| {
                command
                    .env("STORE", store)
                    .env("CHI_CACHE_DIR", folder.path())
                    .env_remove("CHI_DISABLE")
                    // Some tests panic on purpose.
                    .env_remove("RUST_BACKTRACE")
            });
            println!("on {store}");
            assert_eq!(child.finish(), ["passed"]);
        }
        return;
    };
    std::thread::spawn(|| {
        std::thread::sleep(Duration::from_secs(120));
        eprintln!("the test hangs on {}", store());
        std::process::exit(1);
    });
    if role == "test" {
        test();
        assert!(FAULTS.lock().unwrap().is_empty(), "{:?}", faults());
        say("passed");
    } else {
        std::iter::repeat_with(listen)
            .take_while(|order| !order.is_empty())
            .for_each(|order| say(obey(&order)));
    }
}

/// Here an instance stands for a process, and the stores on disk are left out.
#[cfg(target_family = "wasm")]
pub fn with_peers(stores: &[&str], _: impl Fn(&str) -> String, test: impl FnOnce()) {
    let is_here = |store: &&&str| ["warm", "memory", "raw_memory", "null"].contains(store);
    let stores = Vec::from_iter(stores.iter().filter(is_here));
    assert!(!stores.is_empty(), "the test needs files");
    STORE.get_or_init(|| crate::support::wasm::one_of(&stores).to_string());
    test();
    assert!(FAULTS.lock().unwrap().is_empty(), "{:?}", faults());
}

/// Another process on the same store. It is killed when dropped, with no chance to tidy up.
pub struct Peer(Child);

impl Peer {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(environment: &[(&str, &str)]) -> Self {
        Self(Child::start("peer", |command| {
            command.envs(environment.iter().copied())
        }))
    }

    /// All that a peer prints to stderr while it carries out the `orders`, and as it ends.
    #[allow(dead_code, reason = "one test binary uses it")]
    pub fn stderr(environment: &[(&str, &str)], orders: &[&str]) -> Vec<String> {
        let mut peer = Self(Child::start("peer", |command| {
            let command = command.envs(environment.iter().copied());
            command.stderr(std::process::Stdio::piped())
        }));
        orders.iter().for_each(|order| drop(peer.ask(order)));
        peer.0.stderr().lines().map(str::to_owned).collect()
    }

    pub fn tell(&mut self, order: impl Display) {
        self.0.tell(order);
    }

    pub fn hear(&mut self) -> String {
        self.0.hear().expect("the peer has ended")
    }

    pub fn ask(&mut self, order: impl Display) -> String {
        self.tell(order);
        self.hear()
    }
}

/// In a body: a peer says "computing" and waits for a line. The test itself goes straight on.
pub fn pause_if_peer() {
    if is_peer() {
        say("computing");
        listen();
    }
}

pub fn is_peer() -> bool {
    role().is_some_and(|role| role == "peer")
}

pub fn store() -> String {
    STORE
        .get_or_init(|| std::env::var("STORE").unwrap())
        .clone()
}

pub fn folder() -> PathBuf {
    std::env::var_os("CHI_CACHE_DIR").unwrap().into()
}

/// Every file in the test's folder.
pub fn files() -> Vec<PathBuf> {
    let (mut files, mut unread) = (Vec::new(), vec![folder()]);
    while let Some(path) = unread.pop() {
        match std::fs::read_dir(&path) {
            Ok(children) => unread.extend(children.map(|child| child.unwrap().path())),
            Err(_) => files.push(path),
        }
    }
    files
}

/// Counts a run of a body, and returns its number, from 1.
pub fn run() -> u32 {
    RUNS.next()
}

/// Counts a run of a body that gives `value`.
pub fn ran<T>(value: T) -> T {
    run();
    value
}

pub fn runs() -> u32 {
    RUNS.count()
}

pub fn advance(seconds: u64) {
    CLOCK.advance(Duration::from_secs(seconds));
}

fn note(fault: &chi::Error) {
    FAULTS.lock().unwrap().push(fault.clone());
}

/// Claims the faults reported so far.
pub fn faults() -> Vec<chi::Error> {
    std::mem::take(&mut FAULTS.lock().unwrap())
}

/// On the store "warm", makes quick calls with keys from 100 up. A function's first computations
/// are timed, and the later ones of a quick function are not.
pub fn warm_up<T>(call: impl Fn(u8) -> T) {
    if store() == "warm" {
        (100..140).for_each(|key| drop(call(key)));
    }
}

/// One of the stats, over all caches.
pub fn total(count: impl Fn(&chi::Stats) -> u64) -> u64 {
    chi::stats().iter().map(count).sum()
}

/// Polls `call` until it waits for another caller.
pub fn waiting<F: Future>(call: F) -> Pin<Box<F>> {
    let (mut call, before) = (Box::pin(call), total(|stats| stats.waits));
    until(|| {
        assert!(poll(&mut call).is_pending());
        total(|stats| stats.waits) > before
    });
    call
}

/// Keeps the refreshes of async functions for the test to run.
pub fn refreshes() -> mpsc::Receiver<chi::Refresh> {
    let (sender, receiver) = mpsc::channel();
    chi::set_spawner(move |refresh| sender.send(refresh).unwrap());
    receiver
}

/// Waits for something that happens in the background.
pub fn until(mut has_happened: impl FnMut() -> bool) {
    while !has_happened() {
        std::thread::yield_now();
    }
}

/// The results of `count` threads that start together, sorted.
pub fn together<T: Send + Ord>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&std::sync::Barrier::new(count), &work);
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let spawn = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        let threads: Vec<_> = (0..count).map(spawn).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    results.sort();
    results
}

pub fn poll<F: Future>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
}

/// Holds bodies half-way until the test lets them go on.
pub struct Gate {
    arrived: Semaphore,
    passes: Semaphore,
}

pub static GATE: Gate = Gate {
    arrived: Semaphore::const_new(0),
    passes: Semaphore::const_new(0),
};

impl Gate {
    pub async fn pass_async(&self) {
        self.arrived.add_permits(1);
        self.passes.acquire().await.unwrap().forget();
    }

    pub fn pass(&self) {
        block_on(self.pass_async());
    }

    /// Waits until one more body has reached the gate.
    pub fn await_arrival(&self) {
        block_on(self.arrived.acquire()).unwrap().forget();
    }

    /// Polls `call` until its body has reached the gate.
    pub fn drive_to<F: Future>(&self, call: F) -> Pin<Box<F>> {
        let mut call = Box::pin(call);
        until(|| {
            assert!(poll(&mut call).is_pending());
            self.arrived
                .try_acquire()
                .map(|permit| permit.forget())
                .is_ok()
        });
        call
    }

    /// Lets the body that came first go on.
    pub fn admit_one(&self) {
        self.passes.add_permits(1);
    }

    pub fn open(&self) {
        self.passes.add_permits(1000);
    }
}

/// Counts a run, and holds it at the gate if it is the one numbered `held`.
pub fn run_holding(held: u32) -> u32 {
    let run = run();
    if run == held {
        GATE.pass();
    }
    run
}

pub async fn run_holding_async(held: u32) -> u32 {
    let run = run();
    if run == held {
        GATE.pass_async().await;
    }
    run
}
