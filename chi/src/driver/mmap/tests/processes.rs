//! Real processes. Each test runs the test binary again, and plays the child's part if it is one.

use std::fs::DirEntry;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{self, ChildStderr, Command, Stdio};
use std::time::Duration;
use std::{env, io, thread};

use super::super::bucket::BucketWriter;
use super::super::place::FilePlace;
use super::super::store::MappedStore;
use super::*;

const ROOT: &str = "CHI_MMAP_TEST_ROOT";
const NUMBER: &str = "CHI_MMAP_TEST_NUMBER";

/// A child that is killed when dropped. It speaks in lines on its standard error.
pub(super) struct Child {
    process: process::Child,
    lines: io::Lines<BufReader<ChildStderr>>,
}

impl Child {
    pub(super) fn start(site: &Site, number: u64) -> Self {
        Self::start_with(Command::new(env::current_exe().unwrap()), site, number)
    }

    fn start_with(mut command: Command, site: &Site, number: u64) -> Self {
        let mut process = command
            .args(["--exact", "--nocapture", "--include-ignored"])
            .arg(thread::current().name().unwrap())
            .env(ROOT, site.root.path())
            .env(NUMBER, number.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stderr.take().unwrap()).lines();
        Self { process, lines }
    }

    pub(super) fn hear(&mut self) -> String {
        self.lines.next().expect("the child has ended").unwrap()
    }

    fn resume(&mut self) {
        self.process
            .stdin
            .as_ref()
            .unwrap()
            .write_all(b"\n")
            .unwrap();
    }

    pub(super) fn kill(&mut self) {
        // Waiting would close the child's input, which its own children may still read.
        let input = self.process.stdin.take();
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        self.process.stdin = input;
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

/// In a child, plays `part` with the parent's root and the child's number, and exits.
pub(super) fn if_child(part: impl FnOnce(Settings, u64)) {
    if let Some(root) = env::var_os(ROOT) {
        part(
            settings_in(root.as_ref()),
            env::var(NUMBER).unwrap().parse().unwrap(),
        );
        process::exit(0);
    }
}

/// Says `line` in one write, and waits to be resumed. If the parent is gone, it exits.
pub(super) fn say_and_wait(line: &str) {
    io::stderr()
        .write_all(format!("{line}\n").as_bytes())
        .unwrap();
    if io::stdin().read_exact(&mut [0]).is_err() {
        process::exit(0);
    }
}

#[test]
fn four_children_work_beside_their_living_parent() {
    if_child(|settings, number| {
        let store = open(&settings).unwrap();
        say_and_wait("open");
        store.set(&key(number as usize), &store.get(b"parent").unwrap());
        (0..500).for_each(|_| store.increment(b"count"));
        say_and_wait("done");
    });
    let site = Site::new(2, 4 * K);
    let store = site.open();
    store.set(b"parent", b"hello");
    let mut children = [0, 1, 2, 3].map(|number| Child::start(&site, number));
    children
        .iter_mut()
        .for_each(|child| assert_eq!(child.hear(), "open"));
    children.iter_mut().for_each(Child::resume);
    (0..500).for_each(|_| store.increment(b"count"));
    for (number, child) in children.iter_mut().enumerate() {
        assert_eq!(child.hear(), "done");
        assert_eq!(store.get(&key(number)).unwrap(), b"hello");
    }
    assert_eq!(store.get(b"count").unwrap(), 2500u64.to_le_bytes());
}

#[test]
fn processes_that_create_the_file_together_all_share_it() {
    if_child(|mut settings, number| {
        settings.cache_size = Some((1 + number) * 64 * K);
        loop {
            say_and_wait("ready");
            open(&settings).unwrap().increment(b"count");
        }
    });
    let site = Site::new(1, K);
    let mut children = [0, 1, 2, 3, 4, 5].map(|number| Child::start(&site, number));
    children
        .iter_mut()
        .for_each(|child| assert_eq!(child.hear(), "ready"));
    for _ in 0..10 {
        std::fs::remove_dir_all(site.root.path()).unwrap();
        children.iter_mut().for_each(Child::resume);
        children
            .iter_mut()
            .for_each(|child| assert_eq!(child.hear(), "ready"));
        assert_eq!(site.open().get(b"count").unwrap(), 6u64.to_le_bytes());
        let is_file = |entry: &io::Result<DirEntry>| entry.as_ref().unwrap().path().is_file();
        assert_eq!(
            site.root.path().read_dir().unwrap().filter(is_file).count(),
            1
        );
    }
}

#[test]
fn a_kill_at_any_moment_loses_no_pinned_entry() {
    const PINS: usize = 12;
    let version = |pin: usize, n: u32| {
        [pin as u32, n]
            .map(u32::to_le_bytes)
            .concat()
            .repeat(1 + n as usize % 20)
    };
    let number_in = |value: &[u8]| u32::from_le_bytes(value[4..8].try_into().unwrap());
    if_child(|settings, seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let store = MappedStore::open(FilePlace::on_disk(&settings).unwrap(), &settings).unwrap();
        let (mapping, driver) = (store.mapping().unwrap(), &store as &dyn Driver);
        let (bucket, leases) = (mapping.bucket(0), mapping.leases(0));
        say_and_wait("open");
        for _ in 0..1_000_000 {
            let pin = rng.usize(..PINS);
            let next = number_in(&driver.get(&key(pin)).unwrap()) + 1;
            driver.set_with(&key(pin), &version(pin, next), pinned());
            driver.set(&key(rng.usize(PINS..99)), &vec![7; rng.usize(..300)]);
            if rng.u8(..20) == 0 {
                let held = bucket.lock().acquire(&mapping.member, Duration::MAX);
                BucketWriter::new(bucket, leases, held.unwrap()).rebuild();
            }
        }
    });
    let site = Site::new(1, 6 * K);
    let store = site.open();
    (0..PINS).for_each(|pin| store.set_with(&key(pin), &version(pin, 0), pinned()));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut latest = [0; PINS];
    let mut read = |pin: usize| {
        let value = store.get(&key(pin)).unwrap();
        assert!(value == version(pin, number_in(&value)) && number_in(&value) >= latest[pin]);
        std::mem::replace(&mut latest[pin], number_in(&value)) != latest[pin]
    };
    // Only the kills that left the bucket in mid-write count.
    let mut repairs = 0;
    for seed in 0..100 * trials(40) {
        let mut child = Child::start(&site, seed);
        assert_eq!(child.hear(), "open");
        child.resume();
        while !read(rng.usize(..PINS)) {
            assert!(
                child.process.try_wait().unwrap().is_none(),
                "{}",
                child.hear()
            );
        }
        (0..rng.usize(..100)).for_each(|_| _ = read(rng.usize(..PINS)));
        child.kill();

        (0..PINS).for_each(|pin| _ = read(pin));
        let keys = store.sorted_keys();
        assert!(keys.windows(2).all(|pair| pair[0] != pair[1]));
        assert!(keys.iter().all(|key| store.peek(key).unwrap().is_some()));
        (0..PINS).for_each(|pin| _ = read(pin));
        for fault in site.heard.faults.lock().drain(..) {
            assert!(fault.to_string().contains("dropped: 0"), "{fault}");
            repairs += 1;
        }
        if repairs >= trials(40) {
            return;
        }
    }
    panic!("only {repairs} kills fell in mid-write");
}

#[test]
fn a_stuck_writer_holds_up_only_writes_to_its_bucket_and_only_while_it_lives() {
    if_child(|settings, _| {
        let mut stall = |_: Option<&[u8]>| {
            say_and_wait("locked");
            Change::Keep
        };
        open(&settings).unwrap().update(b"k", &mut stall).unwrap();
    });
    let mut site = Site::new(8, K);
    site.settings.timeout = Some(Duration::from_millis(5));
    let store = site.open();
    store.set(b"k", b"old");
    let mut child = Child::start(&site, 0);
    assert_eq!(child.hear(), "locked");

    assert_eq!(store.get(b"k").unwrap(), b"old");
    let error = store.remove(b"k").unwrap_err();
    assert!(error.to_string().contains("no progress"), "{error}");
    assert!((0..16).filter(|&n| store.remove(&key(n)).is_ok()).count() > 8);
    child.kill();
    store.set(b"k", b"new");
}

#[test]
fn leases_end_with_their_holder_even_if_they_filled_the_table() {
    if_child(|settings, _| {
        let store = open(&settings).unwrap();
        let _held: Vec<_> = (0..1048)
            .map(|n| store.try_lease(&key(n)).unwrap())
            .collect();
        say_and_wait("leased");
    });
    let site = Site::new(1, K);
    let store = site.open();
    let mut child = Child::start(&site, 0);
    assert_eq!(child.hear(), "leased");
    assert!(store.try_lease(&key(0)).is_none());
    child.kill();
    assert!(store.try_lease(b"new").is_some() && store.try_lease(&key(0)).is_some());
}

#[test]
fn no_room_for_the_file_is_an_error_that_leaves_nothing_behind() {
    if_child(|settings, _| say_and_wait(&refusal(open(&settings))));
    let site = Site::new(1, K);
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -f 100 && exec "$@""#, "sh"]);
    limited.arg(env::current_exe().unwrap());
    let error = Child::start_with(limited, &site, 0).hear();
    assert!(error.contains("no space"), "{error}");
    assert_eq!(site.root.path().read_dir().unwrap().count(), 0);
}

#[test]
#[allow(unsafe_code)]
fn a_bus_error_in_a_mapping_that_is_not_ours_still_ends_the_process() {
    if_child(|settings, _| {
        let _store = open(&settings).unwrap();
        let empty = tempfile::tempfile_in(settings.root_dir().unwrap()).unwrap();
        let pages = memmap2::MmapOptions::new().len(1).map_raw(&empty).unwrap();
        // SAFETY: the page is mapped. That the file lacks it is the point.
        unsafe { pages.as_ptr().read_volatile() };
    });
    let site = Site::new(1, K);
    let mut without_core = Command::new("sh");
    without_core.args(["-c", r#"ulimit -c 0 && exec "$@""#, "sh"]);
    without_core.arg(env::current_exe().unwrap());
    let ending = Child::start_with(without_core, &site, 0).process.wait();
    let signal = std::os::unix::process::ExitStatusExt::signal(&ending.unwrap());
    assert_eq!(signal, Some(libc::SIGBUS));
}
