//! A source that a test can watch, break and hold up, and caches to put in front of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::Duration;

use chi::source::{ReadThrough, Reading, Source};
use chi::{Cache, CacheBuilder, ErrorKind, ManualClock};
use tempfile::TempDir;

pub type Layer = ReadThrough<Table>;

/// Clones are the same table.
#[derive(Clone, Default)]
pub struct Table(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub rows: BTreeMap<String, String>,
    pub is_down: bool,
    /// Writes of this key fail.
    pub refused: Option<&'static str>,
    /// In place of the rows.
    pub answer: Option<Reading<String>>,
    calls: Vec<String>,
    gate: Option<(mpsc::Sender<()>, mpsc::Receiver<()>)>,
}

/// Holds up one call until it is dropped: a read after it has its answer, and a change before it
/// takes effect.
pub struct Gate {
    arrived: mpsc::Receiver<()>,
    _open: mpsc::Sender<()>,
}

impl Gate {
    pub fn await_caller(&self) {
        self.arrived.recv().unwrap();
    }
}

impl Table {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn put(&self, key: &str, value: &str) {
        self.state().rows.insert(key.into(), value.into());
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.state().rows.get(key).cloned()
    }

    /// The calls since this was last asked.
    pub fn calls(&self) -> Vec<String> {
        std::mem::take(&mut self.state().calls)
    }

    pub fn hold_next_call(&self) -> Gate {
        let ((arrive, arrived), (_open, opened)) = (mpsc::channel(), mpsc::channel());
        self.state().gate = Some((arrive, opened));
        Gate { arrived, _open }
    }

    fn call(&self, call: String) -> Result<(), &'static str> {
        let gate = self.state().gate.take();
        if let Some((arrive, opened)) = gate {
            arrive.send(()).unwrap();
            _ = opened.recv();
        }
        let mut state = self.state();
        state.calls.push(call);
        if state.is_down {
            Err("the table is down")
        } else {
            Ok(())
        }
    }
}

impl Source for Table {
    type Key = String;
    type Value = String;
    type Error = &'static str;

    fn read(&self, key: &String) -> Result<Reading<String>, &'static str> {
        let answer = self.state().answer.clone();
        let answer = answer.unwrap_or_else(|| self.get(key).into());
        self.call(format!("read {key}")).map(|()| answer)
    }

    fn write(&self, key: &String, value: &String) -> Result<(), &'static str> {
        self.call(format!("write {key}"))?;
        if self.state().refused == Some(key) {
            return Err("the row is refused");
        }
        self.put(key, value);
        Ok(())
    }

    fn delete(&self, key: &String, cached: Option<&String>) -> Result<(), &'static str> {
        self.call(format!("delete {key}, cached {cached:?}"))?;
        self.state().rows.remove(key);
        Ok(())
    }
}

pub struct Rig {
    pub driver: &'static str,
    pub table: Table,
    pub folder: TempDir,
    clock: ManualClock,
    faults: Arc<Mutex<Vec<ErrorKind>>>,
}

fn rigs(drivers: &'static [&str]) -> impl Iterator<Item = Rig> {
    drivers.iter().map(|driver| Rig::new(driver))
}

pub fn storing_drivers() -> impl Iterator<Item = Rig> {
    rigs(&["memory", "raw_memory", "file", "mmap", "shared_mem"])
}

pub fn write_back_drivers() -> impl Iterator<Item = Rig> {
    rigs(&["memory", "raw_memory", "mmap", "shared_mem"])
}

impl Rig {
    pub fn new(driver: &'static str) -> Self {
        println!("on {driver}");
        Self {
            driver,
            table: Table::default(),
            folder: tempfile::tempdir().unwrap(),
            clock: ManualClock::new(),
            faults: Arc::default(),
        }
    }

    /// Room for a few dozen small entries, which last a minute.
    pub fn builder(&self) -> CacheBuilder {
        let builder = self.watched(Cache::builder()).driver(self.driver);
        match self.driver {
            "memory" => builder.max_size("4 KB"),
            "raw_memory" => builder.max_entries(30),
            "file" => builder.root_dir(&self.folder),
            "null" => builder,
            _ => builder.root_dir(&self.folder).buckets(1).bucket_size(8192),
        }
    }

    pub fn watched(&self, builder: CacheBuilder) -> CacheBuilder {
        let note = || {
            let faults = Arc::clone(&self.faults);
            move |error: &chi::Error| faults.lock().unwrap().push(error.kind())
        };
        let builder = builder.clock(self.clock.clone()).expires_in("1 min");
        builder.on_get_error(note()).on_set_error(note())
    }

    pub fn over(&self, builder: CacheBuilder) -> Layer {
        ReadThrough::new(builder.build().unwrap(), self.table.clone())
    }

    pub fn through(&self) -> Layer {
        self.over(self.builder())
    }

    pub fn back(&self) -> Layer {
        self.through().write_back().unwrap()
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// The faults reported since this was last asked.
    pub fn faults(&self) -> Vec<ErrorKind> {
        std::mem::take(&mut self.faults.lock().unwrap())
    }
}

pub fn some(text: &str) -> Option<String> {
    Some(text.into())
}

pub fn write(layer: &Layer, key: &str, value: &str) {
    layer.write(key, &value.into()).unwrap();
}

pub fn read(layer: &Layer, key: &str) -> Option<String> {
    layer.read(key).unwrap()
}

pub fn dirty_keys(layer: &Layer) -> Vec<String> {
    let rows = layer.entries().unwrap().into_iter();
    let mut keys: Vec<_> = rows.filter(|row| row.is_dirty).map(|row| row.key).collect();
    keys.sort();
    keys
}
