//! What a worker's threads do with the cache. Any call may fail, but none may give a wrong value.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use chi::{Cache, SetOptions, cached};
use fastrand::Rng;

use crate::parcel::Parcel;
use crate::support::Runs;

pub const NAMESPACE: &str = "trial";
const KEYS: u32 = 16;

static RUNS: Runs = Runs::new();
/// The faults that were returned or reported.
pub static FAULTS: AtomicU64 = AtomicU64::new(0);
/// The reports of a lost record of tags.
pub static LOST_TAGS: AtomicU64 = AtomicU64::new(0);
pub static LATEST_FAULT: Mutex<String> = Mutex::new(String::new());

pub fn note_fault(error: &chi::Error) {
    let message = error.to_string();
    match message.contains("tags is lost") {
        true => LOST_TAGS.fetch_add(1, Relaxed),
        false => FAULTS.fetch_add(1, Relaxed),
    };
    *LATEST_FAULT.lock().unwrap() = message;
}

/// Invalidates so many other tags that the earlier ones move from the ledger's head to its pages.
pub fn turn_the_ledger(cache: &Cache) -> chi::Result<()> {
    cache.invalidate_tags(0..34)
}

fn compute(address: &str) -> Parcel {
    Parcel::new(
        address,
        u64::from(std::process::id()) << 32 | u64::from(RUNS.next()),
    )
}

#[cached(ns = "trial", controls)]
fn lasting(key: u32) -> Parcel {
    compute(&format!("lasting {key}"))
}

/// Its computations overlap, so some hold no lease.
#[cached(ns = "trial", single_flight = false, tags = [("crowded", key)])]
fn crowded(key: u32) -> Parcel {
    compute(&format!("crowded {key}"))
}

#[cached(ns = "trial", num_uses = 3)]
fn counted(key: u32) -> Parcel {
    compute(&format!("counted {key}"))
}

#[cached(ns = "trial", expires_in = "1 min", expires_idle = "30 s")]
async fn brief(key: u32) -> Parcel {
    compute(&format!("brief {key}"))
}

/// Makes the calls that are too rare to be sure to have set themselves up in a short round.
pub fn warm_up() {
    crowded(0);
    _ = chi::invalidate_tag(("crowded", 0));
}

/// One thread's calls.
pub struct Workload<'a> {
    cache: &'a Cache,
    rng: Rng,
    /// A key that only this thread changes, so that it knows what the key may no longer hold.
    own_key: String,
    latest_serial: u64,
    oldest_allowed: u64,
    may_go_back: bool,
    may_clear: bool,
}

impl<'a> Workload<'a> {
    /// With `may_go_back`, a change that succeeded may be undone.
    pub fn new(cache: &'a Cache, seed: u64, may_go_back: bool, may_clear: bool) -> Self {
        Self {
            cache,
            rng: Rng::with_seed(seed),
            own_key: format!("own {seed}"),
            latest_serial: 0,
            oldest_allowed: 0,
            may_go_back,
            may_clear,
        }
    }

    pub fn step(&mut self) {
        if let Err(error) = self.try_step() {
            note_fault(&error);
        }
    }

    fn try_step(&mut self) -> chi::Result<()> {
        let (cache, number) = (self.cache, self.rng.u32(..KEYS));
        let key = format!("shared {number}");
        let check = |found: Option<Parcel>| found.iter().for_each(|parcel| parcel.check(&key));
        match self.rng.u8(..100) {
            0..3 => crowded(number % 2).check(&format!("crowded {}", number % 2)),
            3 => chi::invalidate_tag(("crowded", number % 2))?,
            4..15 => lasting(number).check(&format!("lasting {number}")),
            15..25 => counted(number).check(&format!("counted {number}")),
            25..33 => futures_executor::block_on(brief(number)).check(&format!("brief {number}")),
            33..36 => lasting_invalidate(number)?,
            36..48 => check(cache.get(&key)?),
            48..56 => cache.set_with(&key, compute(&key), "1 hour")?,
            56..61 => cache.compute(&key, "10 s", || compute(&key)).check(&key),
            61..64 => _ = cache.add(&key, compute(&key), "never")?,
            64..66 => _ = cache.replace(&key, compute(&key), "1 s")?,
            66..68 => cache.expire(&key)?,
            68..70 => check(cache.get_stale(&key)?),
            70..73 => cache.remove(&key)?,
            73..84 => self.read_own()?,
            84..88 => self.change_own(|key, serial| cache.set(key, Parcel::new(key, serial)))?,
            88..92 => self.change_own_by_tag()?,
            92..96 => self.change_own(|key, _| cache.remove(key))?,
            96 => cache.get_keys()?.iter().for_each(|key| _ = key.to_string()),
            97 => _ = cache.get_size()?,
            98 => cache.purge()?,
            _ if self.may_clear && number < KEYS / 2 => cache.clear()?,
            _ => lasting_clear()?,
        }
        Ok(())
    }

    fn change_own(&mut self, change: impl Fn(&str, u64) -> chi::Result<()>) -> chi::Result<()> {
        self.latest_serial += 1;
        change(&self.own_key, self.latest_serial)?;
        self.oldest_allowed = self.latest_serial;
        Ok(())
    }

    /// Stores a tagged value, half of the time invalidates it, and reads it.
    fn change_own_by_tag(&mut self) -> chi::Result<()> {
        let cache = self.cache;
        self.change_own(|key, serial| {
            cache.set_with(key, Parcel::new(key, serial), SetOptions::new().tag(key))
        })?;
        if self.rng.bool() {
            self.change_own(|key, _| cache.invalidate_tag(key))?;
        }
        if self.rng.u8(..32) == 0 {
            turn_the_ledger(cache)?;
        }
        self.read_own()
    }

    fn read_own(&self) -> chi::Result<()> {
        if let Some(parcel) = self.cache.get::<Parcel>(&self.own_key)? {
            parcel.check(&self.own_key);
            let is_current = parcel.serial >= self.oldest_allowed;
            assert!(
                is_current || self.may_go_back,
                "a value is back that was replaced or removed"
            );
        }
        Ok(())
    }
}

impl Drop for Workload<'_> {
    fn drop(&mut self) {
        _ = self.cache.remove(&self.own_key);
    }
}

/// Whether every key is computed at most once and then hits, with no fault on the way.
pub fn is_healthy(cache: &Cache) -> bool {
    let faults = FAULTS.load(Relaxed);
    let hits = |number| {
        let key = format!("shared {number}");
        let parcel = compute(&key);
        lasting(number) == lasting(number)
            && cache.set(&key, &parcel).is_ok()
            && cache.get(&key).is_ok_and(|found| found == Some(parcel))
    };
    (0..KEYS).all(hits) && FAULTS.load(Relaxed) == faults
}
