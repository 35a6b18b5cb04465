//! A cache that is down, or holds what the layer cannot read.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use chi::driver::{Change, Hints, Stored};
use chi::source::{ReadThrough, Reading, Source};
use chi::{Cache, CacheBuilder, Config, Driver, Error, ErrorKind, Result};

use crate::rig::{Rig, dirty_keys, read, some, storing_drivers, write, write_back_drivers};

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// A store that keeps its entries through an outage.
#[derive(Clone, Default)]
struct Server {
    entries: Arc<Mutex<Entries>>,
    is_down: Arc<AtomicBool>,
}

impl Server {
    fn builder(&self) -> CacheBuilder {
        let server = self.clone();
        let config = Config::new().driver("server", move |_| Ok(Box::new(server.clone())));
        config.builder().driver("server")
    }

    fn reach(&self) -> Result<MutexGuard<'_, Entries>> {
        match self.is_down.load(SeqCst) {
            true => Err(Error::new(ErrorKind::Unavailable, "down")),
            false => Ok(self.entries.lock().unwrap()),
        }
    }
}

impl Driver for Server {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.reach()?.get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8], _: &Hints) -> Result<Stored> {
        self.reach()?.insert(key.into(), value.into());
        Ok(Stored::Done)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let mut entries = self.reach()?;
        match decide(entries.get(key).map(Vec::as_slice)) {
            Change::Keep => {}
            Change::Put(value, _) => drop(entries.insert(key.into(), value)),
            Change::Remove => drop(entries.remove(key)),
        }
        Ok(Stored::Done)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.reach().map(|mut entries| drop(entries.remove(key)))
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.reach()?.keys().cloned().collect())
    }
}

#[test]
fn a_cache_that_is_down_stops_nothing_and_serves_no_old_value_afterwards() {
    for has_l1 in [false, true] {
        let (rig, server) = (Rig::new("null"), Server::default());
        let mut builder = rig.watched(server.builder());
        if has_l1 {
            builder = builder.l1_cache(Cache::builder().driver("memory"));
        }
        let layer = rig.over(builder);
        write(&layer, "a", "1");
        write(&layer, "b", "1");

        server.is_down.store(true, SeqCst);
        rig.table.put("c", "3");
        assert_eq!(read(&layer, "c"), some("3"));
        assert_eq!(rig.faults(), [ErrorKind::Unavailable]);
        write(&layer, "a", "2");
        layer.delete("b").unwrap();
        assert_eq!([read(&layer, "a"), read(&layer, "b")], [some("2"), None]);

        server.is_down.store(false, SeqCst);
        assert_eq!([read(&layer, "a"), read(&layer, "b")], [some("2"), None]);
        rig.table.calls();
        assert_eq!((read(&layer, "a"), rig.table.calls().len()), (some("2"), 0));
    }
}

#[test]
fn after_very_many_writes_in_an_outage_the_cache_starts_afresh() {
    let (rig, server) = (Rig::new("null"), Server::default());
    let layer = rig.over(server.builder().on_set_error("ignore"));
    write(&layer, "0", "old");
    server.is_down.store(true, SeqCst);
    (0..10_002).for_each(|n| write(&layer, &n.to_string(), "new"));
    server.is_down.store(false, SeqCst);
    assert_eq!(read(&layer, "0"), some("new"));
}

#[test]
fn a_clean_entry_of_another_sort_is_replaced() {
    for rig in storing_drivers() {
        let layer = rig.through();
        rig.table.put("a", "1");
        layer.cache().set("a", 5).unwrap();
        assert_eq!(
            [read(&layer, "a"), read(&layer, "a")],
            [some("1"), some("1")]
        );
        assert_eq!(rig.table.calls(), ["read a"]);
    }
}

/// Takes writes, and holds nothing.
struct Numbers;

impl Source for Numbers {
    type Key = String;
    type Value = f64;
    type Error = Infallible;

    fn read(&self, _: &String) -> Result<Reading<f64>, Infallible> {
        Ok(Reading::Found(0.0))
    }
}

#[test]
fn a_dirty_entry_of_another_type_is_an_error_and_is_kept() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        write(&layer, "a", "text");
        let other = ReadThrough::new(layer.cache().clone(), Numbers);
        assert_eq!(other.read("a").unwrap_err().kind(), ErrorKind::Decode);
        assert_eq!(other.flush().unwrap_err().kind(), ErrorKind::Decode);
        assert_eq!(dirty_keys(&layer), ["a"]);
    }
}

#[test]
fn a_value_that_would_not_come_back_is_never_left_dirty() {
    let rig = Rig::new("memory");
    let cache = rig.builder().serializer("json").build().unwrap();
    let layer = ReadThrough::new(cache, Numbers).write_back().unwrap();
    layer.write("a", &f64::NAN).unwrap();
    assert_eq!((layer.entries().unwrap(), rig.faults().len()), (vec![], 1));
}
