//! A store that a test can watch, break, and interrupt in the middle of a call.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{CacheBuilder, Config, Error, ErrorKind, Result};

#[derive(Clone, Default)]
pub struct Probe(Arc<Mutex<State>>);

type Interruption = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    entries: HashMap<Vec<u8>, Vec<u8>>,
    is_down: bool,
    calls: Vec<&'static str>,
    time_to_live: Option<Duration>,
    interruptions: HashMap<String, Interruption>,
}

impl Probe {
    /// A configuration in which this is the driver `probe`.
    pub fn config(&self) -> Config {
        let probe = self.clone();
        Config::new().driver("probe", move |_| Ok(Box::new(probe.clone())))
    }

    pub fn builder(&self) -> CacheBuilder {
        self.config().builder().driver("probe")
    }

    pub fn set_down(&self, is_down: bool) {
        self.state().is_down = is_down;
    }

    pub fn take_calls(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.state().calls)
    }

    /// What the last write told the store.
    pub fn time_to_live(&self) -> Option<Duration> {
        self.state().time_to_live
    }

    pub fn change_entries(&self, change: impl Fn(&mut Vec<u8>)) {
        self.state().entries.values_mut().for_each(change);
    }

    /// Pauses the next call at a `moment` such as "before remove" or "after fetch", for as long
    /// as another thread takes to do something else.
    pub fn at(&self, moment: &str, meanwhile: impl FnOnce() + Send + 'static) {
        self.state()
            .interruptions
            .insert(moment.to_owned(), Box::new(meanwhile));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn reach(&self, moment: String) {
        let interruption = self.state().interruptions.remove(&moment);
        if let Some(interruption) = interruption {
            std::thread::spawn(interruption).join().unwrap();
        }
    }

    fn call<R>(&self, name: &'static str, work: impl FnOnce(&mut State) -> R) -> Result<R> {
        self.reach(format!("before {name}"));
        let mut state = self.state();
        state.calls.push(name);
        if state.is_down {
            return Err(Error::new(ErrorKind::Unavailable, "it is down").with_cause("no\nroute"));
        }
        let answer = work(&mut state);
        drop(state);
        self.reach(format!("after {name}"));
        Ok(answer)
    }
}

impl State {
    fn put(&mut self, key: &[u8], value: &[u8], hints: &Hints) -> Stored {
        self.time_to_live = hints.time_to_live();
        self.entries.insert(key.to_vec(), value.to_vec());
        Stored::Done
    }
}

impl Driver for Probe {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.call("fetch", |state| state.entries.get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.call("store", |state| state.put(key, value, hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        self.call("update", |state| {
            match decide(state.entries.get(key).map(Vec::as_slice)) {
                Change::Keep => {}
                Change::Put(value, hints) => drop(state.put(key, &value, &hints)),
                Change::Remove => drop(state.entries.remove(key)),
            }
            Stored::Done
        })
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.call("remove", |state| drop(state.entries.remove(key)))
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        self.call("keys", |state| state.entries.keys().cloned().collect())
    }

    fn fetch_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        self.call("fetch_many", |state| {
            keys.iter()
                .map(|&key| state.entries.get(key).cloned())
                .collect()
        })
    }

    fn store_many(&self, items: &[(&[u8], &[u8], Hints)]) -> Result<Vec<Stored>> {
        self.call("store_many", |state| {
            items
                .iter()
                .map(|(key, value, hints)| state.put(key, value, hints))
                .collect()
        })
    }

    fn remove_many(&self, keys: &[&[u8]]) -> Result<()> {
        self.call("remove_many", |state| {
            state.entries.retain(|key, _| !keys.contains(&&key[..]))
        })
    }

    fn check(&self) -> Result<()> {
        self.call("check", |_| ())
    }
}
