//! The ledger of tags and one of format 2, with valid checksums. The input is a tag, and then edits to
//! their records. Whatever they hold, an invalidation outdates what has just been stored.
#![no_main]

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::sync::{LazyLock, Mutex};

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Cache, Config, Result, SetOptions};
use chi_fuzz::{edit, seal_entry};

const HEADER_LEN: usize = 48;
/// More than the head has room for.
const TAGS: u8 = 40;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

static RECORDS: Mutex<Records> = Mutex::new(Records::new());

struct Exposed;

impl Driver for Exposed {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(RECORDS.lock().unwrap().get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8], _: &Hints) -> Result<Stored> {
        RECORDS.lock().unwrap().insert(key.into(), value.into());
        Ok(Stored::Done)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        match decide(self.fetch(key)?.as_deref()) {
            Change::Put(value, hints) => self.store(key, &value, &hints),
            Change::Remove => self.remove(key).map(|()| Stored::Done),
            Change::Keep => Ok(Stored::Done),
        }
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        RECORDS.lock().unwrap().remove(key);
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(RECORDS.lock().unwrap().keys().cloned().collect())
    }
}

/// The entries and the ledger of the sample of format 2.
fn old_records() -> Records {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/stored/samples/v2/inputs");
    let copy = std::env::temp_dir().join(format!("chi-fuzz-ledger-{}", std::process::id()));
    assert!(
        Command::new("cp")
            .arg("-r")
            .args([&sample, &copy])
            .status()
            .unwrap()
            .success()
    );
    let config = Config::new().driver("reader", |settings| {
        let files = chi::driver::open("file", settings)?;
        for key in files.keys()? {
            Exposed.store(&key, &files.fetch(&key)?.unwrap(), &Hints::default())?;
        }
        Ok(files)
    });
    config
        .builder()
        .driver("reader")
        .root_dir(&copy)
        .depth(0)
        .build()
        .unwrap();
    std::fs::remove_dir_all(copy).unwrap();
    RECORDS.lock().unwrap().clone()
}

/// A cache, and its records once an entry has had a tag on each of a few pages.
static SOUND: LazyLock<(Cache, Records)> = LazyLock::new(|| {
    let old = old_records().len();
    let config = Config::new().driver("exposed", |_| Ok(Box::new(Exposed)));
    let options = config.builder().driver("exposed").on_get_error("ignore");
    let cache = options.build().unwrap();
    let tagged = (0..4).fold(SetOptions::new(), |options, tag| options.tag(tag));
    cache.set_with("old", 1, tagged).unwrap();
    (0..TAGS - 4).for_each(|tag| cache.invalidate_tag(tag).unwrap());
    assert_eq!(cache.get(2).unwrap(), Some(2), "format 2 is read");
    let records = RECORDS.lock().unwrap().clone();
    assert!(records.len() > old + 3, "the ledger has pages");
    (cache, records)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&tag, edits)) = input.split_first() else {
        return;
    };
    let (cache, mut records) = (&SOUND.0, SOUND.1.clone());
    let ledger = records.iter_mut().filter(|(key, _)| key[0] == 0xf4);
    let mut ledger = Vec::from_iter(ledger.map(|(_, bytes)| bytes));
    for &[which, action, a, b, c, d] in edits.as_chunks().0 {
        let place = usize::from(which) % ledger.len();
        let bytes = &mut *ledger[place];
        match action % 8 {
            0 => bytes.resize(HEADER_LEN + usize::from(b) + usize::from(c % 4) * 256, d),
            _ => edit(&mut bytes[HEADER_LEN..], [a, b, c, d]),
        }
    }
    ledger.into_iter().for_each(|bytes| seal_entry(bytes));
    *RECORDS.lock().unwrap() = records;
    cache.get::<u8>("old").unwrap_or_default();
    cache.get_multi::<u8>([0, 1, 2]).unwrap_or_default();
    cache.get_entry_count().unwrap();

    let tag = tag % TAGS;
    let tagged = SetOptions::new().tag(tag);
    cache.set_with("new", 1, tagged).unwrap();
    cache.invalidate_tag(tag).unwrap();
    // Moving the tag's line to its page is slow, so the fuzzer cannot choose to.
    if twox_hash::XxHash3_64::oneshot(input).is_multiple_of(128) {
        (TAGS..2 * TAGS).for_each(|other| cache.invalidate_tag(other).unwrap());
    }
    assert_eq!(cache.get::<u8>("new").unwrap_or_default(), None);
});
