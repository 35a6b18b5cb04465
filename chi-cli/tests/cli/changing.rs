//! `remove`, `purge`, `clear` and `reduce`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use chi::Cache;
use serde_json::json;

use crate::rig::{DRIVERS, Rig, column};

fn keys(cache: &Cache) -> Vec<String> {
    let mut keys = cache.get_keys().unwrap();
    keys.sort();
    keys.iter().map(ToString::to_string).collect()
}

#[test]
fn each_command_removes_what_it_names_and_no_more() {
    for driver in DRIVERS {
        let rig = Rig::new();
        let (cache, other) = (rig.cache(driver, "n"), rig.cache(driver, "other"));
        let long = "k".repeat(2000);
        for key in ["a", "b", &long] {
            cache.set(key, 1).unwrap();
        }
        cache.set_with("expired", 1, "now").unwrap();
        other.set_with("a", 1, "now").unwrap();

        let digest = keys(&cache)
            .into_iter()
            .find(|key| key.starts_with('#'))
            .unwrap();
        rig.run(&["remove", "n", "a", &digest, "z"])
            .fails(1, "no key prints as z");
        assert_eq!(keys(&cache), ["b", "expired"]);
        let purged = &rig.json(&["purge", "n"])[0];
        assert_eq!(
            [&purged["before"]["entries"], &purged["after"]["entries"]],
            [2, 1]
        );
        assert_eq!(keys(&cache), ["b"]);
        rig.run(&["clear", "n"]).ok();
        assert_eq!((keys(&cache).len(), keys(&other).len()), (0, 1));
        rig.run(&["clear", "--all"]).ok();
        assert_eq!(keys(&other).len(), 0);
    }
}

#[test]
fn reduce_discards_down_to_the_size() {
    for driver in DRIVERS {
        let rig = Rig::new();
        let cache = rig.cache(driver, "n");
        (0..20).for_each(|key| cache.set(key, "x".repeat(100)).unwrap());
        rig.run(&["reduce", "n", "--to", "lots"])
            .fails(2, "is not a size");
        rig.run(&["reduce", "n", "--to", "1KB"]).ok();
        assert!((850..=1024).contains(&cache.get_size().unwrap()));
    }
}

#[test]
fn a_total_takes_the_least_recently_used_of_all_namespaces_and_drivers() {
    let is_governed = |driver: &&&str| !matches!(**driver, "mmap" | "shared_mem");
    for driver in DRIVERS.iter().filter(is_governed) {
        let rig = Rig::new();
        let caches = [("file", "a"), (driver, "b"), (driver, "c")].map(|(driver, name)| {
            rig.builder(driver, name)
                .is_size_aware(true)
                .build()
                .unwrap()
        });
        for (cache, key) in [(0, "p"), (1, "p"), (2, "p"), (1, "q"), (0, "q"), (1, "r")] {
            caches[cache].set(key, "x".repeat(1000)).unwrap();
        }
        caches[0].get::<String>("p").unwrap().unwrap();
        let left = |total| {
            rig.run(&["reduce", "--all", "--total", total]).ok();
            caches.each_ref().map(|cache| keys(cache).concat())
        };
        assert_eq!(left("1MB"), ["pq", "pqr", "p"], "{driver}");
        assert_eq!(left("4500"), ["pq", "qr", ""], "{driver}");
        assert_eq!(left("2500"), ["p", "r", ""], "{driver}");
        rig.run(&["reduce", "b", "--total", "0"]).ok();
        assert_eq!(left("1500"), ["p", "", ""], "{driver}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_total_goes_by_the_reads_that_the_system_has_noted_and_looking_is_none() {
    let rig = Rig::new();
    let caches = ["a", "b"].map(|name| rig.cache("file", name));
    for (cache, text) in caches.iter().zip(["first", "second"]) {
        cache.set("k", text.repeat(200)).unwrap();
    }
    let [first, second] = ["firstfirst", "secondsecond"].map(|text| rig.file_with(text).0);
    let now = std::time::SystemTime::now();
    let minute = std::time::Duration::from_secs(60);
    let (later, earlier) = (now + minute, now - minute);
    for (path, read_at) in [(&first, later), (&second, earlier)] {
        let times = std::fs::FileTimes::new().set_accessed(read_at);
        std::fs::File::open(path).unwrap().set_times(times).unwrap();
    }
    rig.run(&["list"]).ok();
    assert_eq!(second.metadata().unwrap().accessed().unwrap(), earlier);
    rig.run(&["reduce", "--all", "--total", "1500"]).ok();
    assert_eq!(caches.each_ref().map(|it| keys(it).len()), [1, 0]);

    // Where hits are recorded, a read by another program is none.
    let exact = rig
        .builder("file", "c")
        .is_size_aware(true)
        .build()
        .unwrap();
    exact
        .set_multi(
            [("hot", "x".repeat(1000)), ("cold", "cold".repeat(250))],
            (),
        )
        .unwrap();
    exact.get::<String>("hot").unwrap();
    let times = std::fs::FileTimes::new().set_accessed(later);
    std::fs::File::open(rig.file_with("coldcold").0)
        .unwrap()
        .set_times(times)
        .unwrap();
    rig.run(&["reduce", "c", "--total", "1500"]).ok();
    assert_eq!(keys(&exact), ["hot"]);
}

#[test]
fn a_total_takes_a_lower_rank_before_an_earlier_use() {
    let rig = Rig::new();
    let ranked = rig
        .builder("file", "ranked")
        .discard_policy("nearest_expiry");
    let caches = [rig.cache("file", "plain"), ranked.build().unwrap()];
    for cache in &caches {
        cache.set_with("k", "x".repeat(1000), "1 hour").unwrap();
    }
    let rows = rig.json(&["reduce", "--all", "--total", "1500"]);
    assert_eq!(column(&column(&rows, "after"), "entries"), json!([1, 0]));
}

#[cfg(target_os = "linux")]
#[test]
fn a_total_leaves_out_a_store_of_fixed_size_and_says_so() {
    let rig = Rig::new();
    let caches = [rig.cache("file", "a"), rig.cache("mmap", "b")];
    caches.iter().for_each(|it| it.set("k", 1).unwrap());
    let all = ["reduce", "--all", "--total", "0"];
    rig.run(&all).fails(1, "\"b\" is left out of the total");
    assert_eq!(caches.each_ref().map(|it| keys(it).len()), [0, 1]);
    rig.run(&[&all[..], &["--store", "file"]].concat()).ok();
    rig.run(&[&all[..], &["--to", "0"]].concat())
        .fails(2, "cannot be used with");
    rig.run(&all[..2]).fails(2, "--total");
}

#[test]
fn nothing_is_destroyed_without_a_sound_target() {
    let rig = Rig::new();
    rig.cache("file", "n").set_with("a", 1, "now").unwrap();
    let before = rig.snapshot();
    for command in [&["clear"][..], &["purge"], &["reduce", "--to", "0"]] {
        rig.run(command).fails(2, "--all");
        rig.run(&[command, &["n", "--all"]].concat())
            .fails(2, "cannot be used with");
        rig.run(&[command, &["n", "slip"]].concat())
            .fails(1, "no namespace \"slip\"");
        rig.run(&[command, &[""]].concat()).fails(1, "no namespace");
    }
    assert!(rig.snapshot() == before);
}

#[test]
fn store_chooses_among_namespaces_of_one_name() {
    let rig = Rig::new();
    let plain = rig.cache("file", "n");
    let named = rig.builder("file", "n").username("web").build().unwrap();
    [&plain, &named]
        .iter()
        .for_each(|cache| cache.set("a", 1).unwrap());
    assert_eq!(
        column(&rig.json(&["list"]), "store"),
        json!(["file", "file:web"])
    );
    rig.run(&["clear", "n", "--store", "slip"])
        .fails(1, "no store \"slip\"");
    rig.run(&["clear", "n", "--store", "file:web"]).ok();
    assert_eq!((keys(&plain).len(), keys(&named).len()), (1, 0));
}

#[cfg(target_os = "linux")]
#[test]
fn dirty_entries_are_shown_and_kept_unless_forced() {
    use chi::source::{ReadThrough, Reading, Source};

    struct Nothing;

    impl Source for Nothing {
        type Key = String;
        type Value = u8;
        type Error = String;

        fn read(&self, _: &String) -> Result<Reading<u8>, String> {
            Ok(Reading::NotFound)
        }
    }

    let rig = Rig::new();
    let cache = rig.builder("mmap", "n").expires_in("now").build().unwrap();
    let layer = ReadThrough::new(cache, Nothing).write_back().unwrap();
    layer.write("a", &1).unwrap();
    assert_eq!(rig.json(&["list"])[0]["dirty"], 1);
    assert!(rig.run(&["keys", "n"]).ok().contains("dirty"));
    for command in [
        &["clear", "n"][..],
        &["purge", "n"],
        &["reduce", "n", "--to", "0"],
    ] {
        rig.run(command).fails(1, "keeps its dirty entries (1)");
    }
    rig.run(&["remove", "n", "a"]).fails(1, "--force");
    assert_eq!(layer.read("a").unwrap(), None);
    layer.write("a", &1).unwrap();
    rig.run(&["remove", "n", "a", "--force"]).ok();
    assert_eq!(layer.entries().unwrap(), []);
}

#[test]
fn a_program_that_uses_the_cache_meanwhile_sees_no_fault() {
    for driver in DRIVERS {
        let (rig, is_over) = (Rig::new(), AtomicBool::new(false));
        let cache = rig
            .builder(driver, "n")
            .on_get_error("panic")
            .on_set_error("panic");
        let cache = cache.build().unwrap();
        cache.set("first", 0).unwrap();
        let commands = [
            &["list"][..],
            &["verify"],
            &["clear", "--all"],
            &["purge", "--all"],
        ];
        let runs = std::thread::scope(|scope| {
            scope.spawn(|| {
                for key in (0..40).cycle().take_while(|_| !is_over.load(SeqCst)) {
                    assert_eq!(cache.compute(key, (), || key * 2), key * 2);
                    cache.remove((key + 20) % 40).unwrap();
                }
            });
            let runs = commands.map(|command| rig.run(command));
            is_over.store(true, SeqCst);
            runs
        });
        runs.into_iter().for_each(|run| drop(run.ok()));
    }
}
