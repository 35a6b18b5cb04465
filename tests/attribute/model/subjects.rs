//! The functions under test, and the options that a seed gives them.

use std::sync::{LazyLock, Mutex};

use crate::stage::*;

pub type Outcome = Result<Option<u32>, u32>;

/// The options whose presence has to be written in the attribute. Times are in seconds.
#[derive(Clone, Copy)]
pub struct Written {
    pub negative_expires_in: Option<u64>,
    /// `expires_with` gives [`lifetime_of`] the value.
    pub has_expires_with: bool,
    /// `expire_if` turns away entries of this age.
    pub oldest: Option<u64>,
    /// `refresh_ahead = 0.5`
    pub is_refreshed: bool,
}

#[derive(Debug)]
pub struct Case {
    pub seed: u64,
    pub subject: usize,
    pub expires_in: Option<u64>,
    pub expires_idle: Option<u64>,
    pub num_uses: Option<u64>,
    pub busy_lock: Option<u64>,
    pub stale_if_error: u64,
    pub cache_none: bool,
    pub cache_err: bool,
    /// `cache_if` turns away multiples of three.
    pub is_choosy: bool,
    // The rest must make no difference.
    single_flight: bool,
    auto_remove_stale: bool,
    serializer: &'static str,
    is_compressed: bool,
    is_limited: bool,
}

impl Case {
    pub fn of_process() -> &'static Self {
        static CASE: LazyLock<Case> =
            LazyLock::new(|| Case::new(std::env::var("SEED").unwrap().parse().unwrap()));
        &CASE
    }

    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut maybe = |percent, range| (rng.u8(..100) < percent).then(|| rng.u64(range));
        Self {
            seed,
            subject: seed as usize % SUBJECTS.len(),
            expires_in: maybe(75, 3..12),
            expires_idle: maybe(25, 2..8),
            num_uses: maybe(30, 1..5),
            busy_lock: maybe(40, 1..20),
            stale_if_error: maybe(50, 1..15).unwrap_or(0),
            cache_none: rng.bool(),
            cache_err: rng.bool(),
            is_choosy: rng.bool(),
            single_flight: rng.bool(),
            auto_remove_stale: rng.bool(),
            serializer: ["auto", "bincode", "msgpack", "json"][rng.usize(..4)],
            is_compressed: rng.bool(),
            is_limited: rng.bool(),
        }
    }

    /// Gives the namespace the options that the attribute leaves out.
    pub fn install(&self) {
        type Setter = fn(chi::CacheBuilder, u64) -> chi::CacheBuilder;
        let settings: [(Option<u64>, Setter); 6] = [
            (self.expires_in, chi::CacheBuilder::expires_in),
            (self.expires_idle, chi::CacheBuilder::expires_idle),
            (self.num_uses, chi::CacheBuilder::num_uses),
            (self.busy_lock, chi::CacheBuilder::busy_lock),
            (
                self.is_compressed.then_some(1),
                chi::CacheBuilder::compress_threshold,
            ),
            (
                self.is_limited.then_some(3).filter(|_| store() != "mmap"),
                chi::CacheBuilder::max_entries,
            ),
        ];
        let mut options = chi::Cache::builder()
            .serializer(self.serializer)
            .auto_remove_stale(self.auto_remove_stale);
        for (value, set) in settings {
            if let Some(value) = value {
                options = set(options, value);
            }
        }
        chi::Config::new()
            .namespace(namespace(), options)
            .install()
            .unwrap();
    }
}

fn namespace() -> String {
    format!("model {}", std::env::var("SEED").unwrap_or_default())
}

pub fn lifetime_of(value: &Option<u32>) -> u64 {
    value.map_or(4, |value| u64::from(value % 9))
}

pub fn is_wanted(value: &Option<u32>) -> bool {
    !Case::of_process().is_choosy || value.is_none_or(|value| value % 3 != 0)
}

static NEXT: Mutex<Outcome> = Mutex::new(Ok(None));

/// Sets what the bodies return.
pub fn give(outcome: Outcome) {
    *NEXT.lock().unwrap() = outcome;
}

pub struct Subject {
    pub written: Written,
    pub call: fn(u8) -> Outcome,
    pub refresh: fn(u8) -> Outcome,
    pub peek: fn(u8) -> Option<Outcome>,
    pub prime: fn(u8, Outcome),
    pub invalidate: fn(u8),
    pub clear: fn(),
    /// A batch function with the same options.
    #[cfg_attr(target_family = "wasm", allow(dead_code))]
    pub of_lists: OfLists,
}

#[cfg_attr(target_family = "wasm", allow(dead_code))]
pub struct OfLists {
    pub call: fn(&[u8]) -> Vec<Outcome>,
    pub refresh: fn(&[u8]) -> Vec<Outcome>,
    pub peek: fn(&[u8]) -> Option<Vec<Outcome>>,
    pub prime: fn(&[u8], Vec<Outcome>),
    pub invalidate: fn(&[u8]),
}

macro_rules! subject {
    (blocking $($rest:tt)*) => { subject!([] std::convert::identity, $($rest)*) };
    (async $($rest:tt)*) => { subject!([async] block_on, $($rest)*) };
    (@with [$($option:tt)*] $($function:tt)*) => {
        #[cached(
            ns = namespace(),
            controls,
            cache_if = is_wanted,
            cache_none = Case::of_process().cache_none,
            cache_err = Case::of_process().cache_err,
            stale_if_error = Case::of_process().stale_if_error,
            single_flight = Case::of_process().single_flight,
            $($option)*
        )]
        $($function)*
    };
    ([$($asyncness:tt)?] $finish:path, $written:expr $(, $($option:tt)+)?) => {{
        subject!(@with [$($($option)+)?] $($asyncness)? fn f(_key: u8) -> Outcome { ran(*NEXT.lock().unwrap()) });
        subject!(@with [batch(keys), batch_size = 2, $($($option)+)?] $($asyncness)? fn all(keys: &[u8]) -> Vec<Outcome> {
            keys.iter().map(|_| ran(*NEXT.lock().unwrap())).collect()
        });
        Subject {
            written: $written,
            call: |key| $finish(f(key)),
            refresh: |key| $finish(f_refresh(key)),
            peek: |key| $finish(f_peek(key)),
            prime: |key, value| $finish(f_prime(key, value)).unwrap(),
            invalidate: |key| $finish(f_invalidate(key)).unwrap(),
            clear: || $finish(f_clear()).unwrap(),
            of_lists: OfLists {
                call: |keys| $finish(all(keys)),
                refresh: |keys| $finish(all_refresh(keys)),
                peek: |keys| $finish(all_peek(keys)),
                prime: |keys, values| $finish(all_prime(keys, values)).unwrap(),
                invalidate: |keys| $finish(all_invalidate(keys)).unwrap(),
            },
        }
    }};
}

const PLAIN: Written = Written {
    negative_expires_in: None,
    has_expires_with: false,
    oldest: None,
    is_refreshed: false,
};
const NEGATIVE: Written = Written {
    negative_expires_in: Some(2),
    ..PLAIN
};
const JUDGED: Written = Written {
    has_expires_with: true,
    oldest: Some(6),
    ..NEGATIVE
};

pub const SUBJECTS: [Subject; 7] = [
    subject!(blocking PLAIN),
    subject!(async PLAIN),
    subject!(blocking NEGATIVE, negative_expires_in = 2),
    subject!(blocking JUDGED, negative_expires_in = 2, expires_with = lifetime_of, expire_if = |entry| entry.age().as_secs() >= 6),
    subject!(async Written { oldest: Some(6), ..PLAIN }, expire_if = |entry| entry.age().as_secs() >= 6),
    subject!(async Written { is_refreshed: true, ..NEGATIVE }, negative_expires_in = 2, refresh_ahead = 0.5),
    subject!(async Written { is_refreshed: true, has_expires_with: true, ..PLAIN }, expires_with = lifetime_of, refresh_ahead = 0.5),
];
