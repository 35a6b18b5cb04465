//! The environment variables that change what cached functions do. A function reads them once, as it is opened.

use std::collections::HashSet;
use std::sync::Once;

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use crate::base::fork::PerProcess;
use crate::base::{logging, random};
use crate::key::Key;
use crate::program::Site;

/// What they ask of one function.
#[derive(Default)]
pub(super) struct Switches {
    pub(super) explains: bool,
    pub(super) adopts: bool,
    pub(super) verifier: Option<Verifier>,
}

/// Picks the hits that also run the body.
pub(super) struct Verifier {
    share: f64,
    /// The hashes of the keys that have been picked.
    picked: PerProcess<Mutex<HashSet<u64>>>,
}

/// The value of the variable `name`, unless that is a plain no.
fn setting(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().into_owned();
    (!is_among(&value, &["", "0", "false", "no", "off"])).then_some(value)
}

fn is_among(value: &str, words: &[&str]) -> bool {
    words.iter().any(|word| value.eq_ignore_ascii_case(word))
}

fn is_yes(value: &str) -> bool {
    is_among(value, &["1", "true", "yes", "on"])
}

/// Whether `CHI_DISABLE` is set to anything but a plain no.
pub(super) fn is_disabled() -> bool {
    setting("CHI_DISABLE").is_some()
}

impl Switches {
    pub(super) fn of(site: &Site) -> Self {
        static FIRST: Once = Once::new();

        let mut faults = Vec::new();
        let explains = setting("CHI_EXPLAIN").is_some_and(|value| {
            let fault = || format!("CHI_EXPLAIN is {value:?}, and so is ignored; write 1 or 0");
            faults.extend((!is_yes(&value)).then(fault));
            is_yes(&value)
        });
        let share = setting("CHI_VERIFY").and_then(|value| {
            let share = value.trim().parse().ok().or(is_yes(&value).then_some(1.0));
            let share = share.filter(|share| (0.0..=1.0).contains(share));
            let advice = "write 1, or a share between 0 and 1 such as 0.01";
            let fault = || format!("CHI_VERIFY is {value:?}, and so is ignored; {advice}");
            faults.extend(share.is_none().then(fault));
            share
        });
        let adopted = std::env::var_os("CHI_ADOPT").unwrap_or_default();
        let adopted = adopted.to_string_lossy();
        let mut names = (adopted.split(',').map(str::trim)).filter(|name| !name.is_empty());

        let mut is_first = false;
        FIRST.call_once(|| is_first = true);
        if is_first {
            let unknown = names
                .clone()
                .filter(|name| !Site::all().any(|it| it.is_named(name)));
            let fault = |name| {
                format!("CHI_ADOPT names {name:?}, which is no cached function of this program")
            };
            (faults.into_iter().chain(unknown.map(fault))).for_each(|it| logging::warn(&it));
        }
        Self {
            explains,
            adopts: names.any(|name| site.is_named(name)),
            verifier: share.filter(|&share| share > 0.0).map(|share| Verifier {
                share,
                picked: PerProcess::new(),
            }),
        }
    }

    /// Whether they have to see each call, so that no table may answer one by itself.
    pub(super) fn see_each_call(&self) -> bool {
        self.explains || self.verifier.is_some()
    }
}

impl Verifier {
    pub(super) fn picks(&self, key: &Key) -> bool {
        let picked = || self.picked.get_or_init(Mutex::default).lock();
        random::draw(fastrand::Rng::f64) < self.share
            && picked().insert(XxHash3_64::oneshot(&key.to_bytes()))
    }
}
