//! The entry header, its inputs, the ledger of tags and every codec. The input is what a driver
//! returns, with its checksum mended.
#![no_main]

use std::collections::{BTreeMap, HashSet};
use std::sync::{LazyLock, Mutex};

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Cache, Config, Result};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

static STORED: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Holds the input under every key, whatever is written.
struct Stubborn;

impl Driver for Stubborn {
    fn fetch(&self, _: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(Some(STORED.lock().unwrap().clone()))
    }

    fn store(&self, _: &[u8], _: &[u8], _: &Hints) -> Result<Stored> {
        Ok(Stored::Done)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        decide(self.fetch(key)?.as_deref());
        Ok(Stored::Done)
    }

    fn remove(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(vec![vec![0]])
    }
}

#[derive(Serialize, Deserialize)]
enum Tree {
    Leaf,
    Number(i128, f32, char),
    Maybe(Option<Option<Box<Tree>>>),
    List(Vec<Tree>),
    Units(Vec<()>),
    Named {
        map: BTreeMap<String, Tree>,
        set: HashSet<u16>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Number(u8),
    List(Vec<Loose>),
    Flat {
        name: String,
        #[serde(flatten)]
        rest: BTreeMap<String, serde_json::Value>,
    },
}

static CACHES: LazyLock<[Cache; 2]> = LazyLock::new(|| {
    let config = Config::new().driver("stubborn", |_| Ok(Box::new(Stubborn)));
    let options = (config.builder().driver("stubborn").max_value_size("64k"))
        .on_get_error("ignore")
        .on_set_error("ignore");
    let busy = options
        .clone()
        .verify(false)
        .expires_idle("1 min")
        .busy_lock("1 s");
    [options, busy.auto_remove_stale(true)].map(|options| options.build().unwrap())
});

fn read<T: Serialize + DeserializeOwned>(cache: &Cache) {
    if let Ok(Some(entry)) = cache.get_object(0) {
        _ = entry.value::<T>().map_err(|error| error.to_string());
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut bytes = input.to_vec();
    if let Some(([a, b, c, d, checksum @ ..], rest)) = bytes.split_first_chunk_mut::<8>() {
        let seed = u32::from_le_bytes([*a, *b, *c, *d]).into();
        *checksum = (twox_hash::XxHash3_64::oneshot_with_seed(seed, rest) as u32).to_le_bytes();
    }
    *STORED.lock().unwrap() = bytes;
    for cache in &*CACHES {
        read::<Vec<u8>>(cache);
        read::<serde_json::Value>(cache);
        read::<Tree>(cache);
        read::<Loose>(cache);
        if let Ok(Some(entry)) = cache.get_object(0) {
            _ = (
                entry.to_json(),
                entry.age(),
                entry.created_at(),
                entry.expires_at(),
                entry.tags(),
            );
            // Checking such an input would look at whatever path the fuzzer has made up.
            let is_path =
                |input: &String| input.starts_with("file") || input.starts_with("content");
            if entry.inputs().iter().any(is_path) {
                return;
            }
        }
        _ = cache.compute(0, "1 min", String::new);
        _ = (
            cache.get::<String>(0),
            cache.append(0, "more"),
            cache.expire(0),
            cache.purge(),
            cache.invalidate_tag(0),
            cache.get_entry_count(),
        );
    }
});
