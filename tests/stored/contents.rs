//! What a sample holds.
//!
//! The samples are never written again, so nothing here may change that they depend on: the keys,
//! the values, this module's path, the functions' names, and the tokens of `fingerprinted`.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use chi::{Cache, CacheBuilder, Config, ManualClock, SetOptions, cached};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::support::Runs;

const WRITTEN_AT: Duration = Duration::from_secs(1_750_000_000);
const HOUR: Duration = Duration::from_secs(3600);

static RUNS: Runs = Runs::new();

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Report {
    title: String,
    totals: BTreeMap<String, f64>,
    state: State,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    Draft,
    Signed { by: Option<u64> },
}

fn report(title: &str) -> Report {
    Report {
        title: title.to_owned(),
        totals: [("in".into(), 1.5), ("out".into(), -0.25)].into(),
        state: State::Signed { by: Some(7) },
    }
}

#[cached(ns = "app::Sample", version = "1")]
fn versioned(year: u32, region: &str) -> Result<Report, String> {
    RUNS.next();
    Ok(report(&format!("{region} {year}")))
}

#[cached(ns = "app::Sample")]
fn fingerprinted(number: u64) -> u64 {
    RUNS.next();
    number * 2 + 1
}

struct Reversed;

type Failure = Box<dyn std::error::Error + Send + Sync>;

impl chi::Serializer for Reversed {
    fn name(&self) -> &str {
        "reversed-json"
    }

    fn serialize<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Failure> {
        Ok(serde_json::to_vec(value)?.into_iter().rev().collect())
    }

    fn deserialize<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Failure> {
        let json: Vec<_> = bytes.iter().copied().rev().collect();
        Ok(serde_json::from_slice(&json)?)
    }
}

pub fn options(driver: &str, root: &Path) -> CacheBuilder {
    let options = Cache::builder().driver(driver).root_dir(root);
    match driver {
        "mmap" => options.buckets(2).bucket_size("4k").page_size(512),
        _ => options,
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Task {
    Write,
    Read,
}

impl Task {
    pub fn entry<T>(self, options: CacheBuilder, key: impl Serialize + Debug, value: T)
    where
        T: Serialize + DeserializeOwned + PartialEq + Debug,
    {
        let cache = options.build().unwrap();
        if self == Self::Write {
            cache.set(&key, &value).unwrap();
        }
        assert_eq!(cache.get(&key).unwrap(), Some(value), "{key:?}");
    }

    /// It installs a configuration, so a process can do this once.
    pub fn perform(self, driver: &str, root: &Path) {
        let clock = ManualClock::new();
        clock.set(UNIX_EPOCH + WRITTEN_AT);
        let options = options(driver, root).clock(clock.clone());
        let options = options.on_get_error("panic").on_set_error("panic");
        Config::new()
            .namespace("app::Sample", options.clone())
            .install()
            .unwrap();
        let plain = || options.clone().namespace("app::Sample");
        let cache = plain().build().unwrap();
        let compressed = || plain().compress_threshold(100);

        self.entry(plain(), "text", "déjà vu".to_owned());
        self.entry(plain(), "bytes", vec![0u8, 1, 0xff]);
        self.entry(plain(), "auto", report("auto"));
        self.entry(plain(), "auto, as bincode", Some(None::<u8>));
        self.entry(plain(), "auto, with bytes inside", (1, vec![200u8; 20]));
        for codec in ["msgpack", "bincode", "json"] {
            self.entry(plain().serializer(codec), codec, report(codec));
        }
        self.entry(plain().serializer(Reversed), "custom", report("custom"));
        self.entry(plain().verify(false), "unverified", report("unverified"));
        self.entry(compressed(), "compressed text", "again ".repeat(500));
        self.entry(compressed(), "compressed", vec![report("again"); 50]);
        self.entry(plain(), (-300, 1.5, State::Draft, [Some('é')]), 1);
        self.entry(plain(), "digested ".repeat(200), 2);
        assert_eq!(versioned(2024, "eu"), Ok(report("eu 2024")));
        assert_eq!(fingerprinted(20), 41);

        match self {
            Self::Write => {
                cache.set_with("expiring", 3, HOUR).unwrap();
                cache
                    .set_with("counted", 4, SetOptions::new().num_uses(2))
                    .unwrap();
            }
            Self::Read => {
                assert_eq!(RUNS.count(), 0, "a function's entry was not used");
                use_up(&cache, &clock);
            }
        }
    }
}

/// Checks the lifespans and the store's own accounts, and that it still takes changes.
fn use_up(cache: &Cache, clock: &ManualClock) {
    let keys = cache.get_keys().unwrap();
    let printed: Vec<_> = keys.iter().map(ToString::to_string).collect();
    assert!(
        printed.contains(&r#"versioned(2024, "eu")"#.to_owned()),
        "{printed:?}"
    );
    assert_eq!((keys.len(), cache.get_entry_count().unwrap()), (18, 18));
    assert_eq!(cache.get_namespaces().unwrap(), ["app::Sample"]);

    let uses = [(); 3].map(|()| cache.get::<u8>("counted").unwrap());
    assert_eq!(uses, [Some(4), Some(4), None]);

    assert_eq!(cache.get_created_at("expiring").unwrap(), Some(clock.now()));
    assert_eq!(
        cache.get_expires_at("expiring").unwrap(),
        Some(clock.now() + HOUR)
    );
    assert_eq!(cache.get("expiring").unwrap(), Some(3));
    clock.advance(HOUR);
    assert_eq!(cache.get_stale("expiring").unwrap(), Some(3));
    cache.purge().unwrap();
    assert!(cache.get_object("expiring").unwrap().is_none());

    assert!(cache.append("text", "!").unwrap());
    assert_eq!(cache.get::<String>("text").unwrap().unwrap(), "déjà vu!");
    cache.clear().unwrap();
    assert_eq!(cache.get_size().unwrap(), 0);
}

/// How often a sample's function runs in a build with this `release`. It installs a configuration.
pub fn runs_under(release: Option<&str>, root: &Path) -> u32 {
    let options = options("file", root)
        .on_get_error("panic")
        .on_set_error("panic");
    let options = release.into_iter().fold(options, CacheBuilder::release);
    Config::new()
        .namespace("app::Sample", options)
        .install()
        .unwrap();
    assert_eq!(fingerprinted(20), 41);
    RUNS.count()
}
