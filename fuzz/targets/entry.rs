//! The entry header, its inputs, a policy's data and every codec. The input is what a driver
//! returns, but in place of its checksum it has a byte for the cache and a byte for the call.
#![no_main]

use std::ops::Range;
use std::sync::{LazyLock, Mutex};

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Cache, Config, Result, cached};
use chi_fuzz::{Loose, Tree, seal_entry};
use serde::{Serialize, de::DeserializeOwned};

const FINGERPRINT: Range<usize> = 24..32;

static STORED: Mutex<Option<Vec<u8>>> = Mutex::new(None);
static WRITTEN: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Holds the input under every key, whatever is written.
struct Stubborn;

impl Driver for Stubborn {
    fn fetch(&self, _: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(STORED.lock().unwrap().clone())
    }

    fn store(&self, _: &[u8], value: &[u8], _: &Hints) -> Result<Stored> {
        *WRITTEN.lock().unwrap() = value.to_vec();
        Ok(Stored::Done)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        match decide(self.fetch(key)?.as_deref()) {
            Change::Put(value, hints) => self.store(key, &value, &hints),
            _ => Ok(Stored::Done),
        }
    }

    fn remove(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(vec![vec![0]])
    }
}

struct Custom;

type Failure = Box<dyn std::error::Error + Send + Sync>;

impl chi::Serializer for Custom {
    fn name(&self) -> &str {
        "custom"
    }

    fn serialize<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Failure> {
        Ok(serde_json::to_vec(value)?)
    }

    fn deserialize<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Failure> {
        Ok(serde_json::from_slice(bytes)?)
    }
}

/// Has each hit read the policy's data and write the entry again.
struct Counting;

impl chi::ExpiryPolicy for Counting {
    fn on_use(&self, _: &chi::Key, life: &mut chi::Lifespan) {
        life.set_data(life.data::<u8>().unwrap_or(0).wrapping_add(1));
    }
}

// A function whose attribute names no store reads its results through code of its own.
#[cached(ns = "results")]
fn tree() -> Tree {
    Tree::Leaf
}

#[cached(ns = "results")]
fn loose() -> Loose {
    Loose::Number(0)
}

const FUNCTIONS: [fn(); 2] = [|| _ = tree(), || _ = loose()];

struct Readers {
    caches: [Cache; 3],
    /// Those of [`FUNCTIONS`], which decode no entry that has another.
    fingerprints: [Vec<u8>; 2],
}

static READERS: LazyLock<Readers> = LazyLock::new(|| {
    let options = (Cache::builder().driver("stubborn").max_value_size("4k"))
        .on_get_error("ignore")
        .on_set_error("ignore");
    let config = Config::new().driver("stubborn", |_| Ok(Box::new(Stubborn)));
    let config = config.namespace("results", options.clone());
    config.install().unwrap();
    let busy = (options.clone().verify(false).auto_remove_stale(true))
        .expires_idle("1 min")
        .busy_lock("1 s");
    let custom = options.clone().serializer(Custom).policy(Counting);
    Readers {
        caches: [options, busy, custom].map(|options| options.build().unwrap()),
        fingerprints: FUNCTIONS.map(|function| {
            function();
            WRITTEN.lock().unwrap()[FINGERPRINT].to_vec()
        }),
    }
});

fn read<T: Serialize + DeserializeOwned>(entry: &chi::Entry) {
    _ = entry.value::<T>().map_err(|error| error.to_string());
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let choice = |at: usize| input.get(at).map_or(0, |&byte| usize::from(byte));
    let (cache, call) = (&READERS.caches[choice(4) % 3], choice(5) % 12);
    let mut bytes = input.to_vec();
    if let (Some(own), Some(field)) = (READERS.fingerprints.get(call), bytes.get_mut(FINGERPRINT)) {
        field.copy_from_slice(own);
    }
    seal_entry(&mut bytes);
    *STORED.lock().unwrap() = Some(bytes);

    let entry = cache.get_object(0).ok().flatten();
    let inputs = entry.as_ref().map(chi::Entry::inputs).unwrap_or_default();
    // To check such an input would be to look at whatever path the fuzzer has made up.
    let is_path = |input: &String| input.starts_with("file") || input.starts_with("content");
    match (call, entry) {
        (2, Some(entry)) => read::<Vec<u8>>(&entry),
        (3, Some(entry)) => read::<serde_json::Value>(&entry),
        (4, Some(entry)) => read::<Tree>(&entry),
        (5, Some(entry)) => read::<Loose>(&entry),
        (6, Some(entry)) => {
            _ = (entry.to_json(), entry.tags(), entry.size());
            _ = entry.policy_data::<serde_json::Value>();
            _ = entry.policy_data::<(Vec<String>, Option<Option<u64>>)>();
            _ = (entry.age(), entry.created_at(), entry.expires_at());
        }
        _ if inputs.iter().any(is_path) => {}
        (..2, _) => FUNCTIONS[call](),
        (7, _) => _ = cache.compute(0, "1 min", String::new),
        (8, _) => _ = (cache.get::<String>(0), cache.get_stale::<Tree>(0)),
        (9, _) => _ = cache.append(0, "more"),
        (10, _) => _ = (cache.expire(0), cache.purge()),
        _ => _ = (cache.invalidate_tag(0), cache.get_entry_count()),
    }
});
