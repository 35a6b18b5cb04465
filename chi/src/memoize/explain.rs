//! `CHI_EXPLAIN`: why each miss outside memory was one and, at exit, what each function has done.

use std::collections::BTreeMap;
use std::sync::Once;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::exit::on_exit;
use crate::base::fork::PerProcess;
use crate::base::logging::print;
use crate::program::Site;

/// By the function's path.
static ACCOUNTS: PerProcess<Mutex<BTreeMap<&str, Account>>> = PerProcess::new();

#[derive(Default)]
struct Account {
    hits: u64,
    misses: u64,
    /// How often each was the reason for a miss.
    reasons: BTreeMap<String, u64>,
    runs: u64,
    spent: Duration,
    saved: Duration,
    /// Hits on entries that do not say how long they took, as those in memory do not.
    untimed_hits: u64,
}

fn with_account<R>(site: &'static Site, note: impl FnOnce(&mut Account) -> R) -> R {
    static SUMMARY: Once = Once::new();
    SUMMARY.call_once(|| _ = on_exit(print_summary));
    let mut accounts = ACCOUNTS.get_or_init(Mutex::default).lock();
    note(accounts.entry(site.own_path()).or_default())
}

pub(super) fn note_hit(site: &'static Site, saved: Option<Duration>) {
    with_account(site, |account| {
        account.hits += 1;
        account.untimed_hits += u64::from(saved.is_none());
        account.saved = account.saved.saturating_add(saved.unwrap_or_default());
    });
}

/// Prints a `reason` when it is first given, and from then on only counts it.
pub(super) fn note_miss(site: &'static Site, reason: Option<String>) {
    let new_reason = with_account(site, |account| {
        account.misses += 1;
        let count = account.reasons.entry(reason.clone()?).or_default();
        *count += 1;
        reason.filter(|_| *count == 1)
    });
    new_reason.inspect(|reason| print(&miss(site.own_path(), reason)));
}

pub(super) fn note_run(site: &'static Site, took: Duration) {
    with_account(site, |account| {
        (account.runs, account.spent) = (account.runs + 1, account.spent.saturating_add(took));
    });
}

fn miss(path: &str, reason: &str) -> String {
    format!("miss in `{path}`: {reason}")
}

extern "C" fn print_summary() {
    let accounts = ACCOUNTS.get().map(|all| std::mem::take(&mut *all.lock()));
    for (path, account) in accounts.iter().flatten() {
        for (reason, count) in account.reasons.iter().filter(|(_, count)| **count > 1) {
            print(&format!("{} ({count} times)", miss(path, reason)));
        }
        let (hits, misses) = (account.hits, account.misses);
        let [spent, saved] = [account.spent.as_secs_f64(), account.seconds_saved()];
        let (s, es) = (
            if hits == 1 { "" } else { "s" },
            if misses == 1 { "" } else { "es" },
        );
        print(&format!(
            "`{path}`: {hits} hit{s}, {misses} miss{es}, {spent:.3} s spent, {saved:.3} s saved"
        ));
    }
}

impl Account {
    /// An untimed hit counts for the mean of all the times that are known.
    fn seconds_saved(&self) -> f64 {
        let known = self.runs + self.hits - self.untimed_hits;
        let mean = (self.spent.as_secs_f64() + self.saved.as_secs_f64()) / known.max(1) as f64;
        self.saved.as_secs_f64() + mean * self.untimed_hits as f64
    }
}
