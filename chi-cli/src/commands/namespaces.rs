//! `list` and `verify`: reading whole namespaces.

use std::sync::mpsc;

use chi::{Cache, ErrorKind};
use chi_grammar::size;
use serde_json::json;

use crate::outcome::{Outcome, Result, Status};
use crate::progress;
use crate::report::{Report, Table};
use crate::stores::{each_entry, size_of};

/// Counts the entries themselves. Asking a store for its totals could make it rebuild an index.
pub(super) fn list(caches: &[Cache], outcome: &Outcome) -> Report {
    let mut table = Table::new(["STORE", "ENTRIES", "EXPIRED", "DIRTY", "SIZE", "NAMESPACE"]);
    for cache in caches {
        let (mut entries, mut expired, mut dirty, mut bytes) = (0, 0, 0, 0);
        let is_listed = each_entry(cache, outcome, |entry| {
            entries += 1;
            expired += u64::from(entry.is_expired());
            dirty += u64::from(entry.is_dirty());
            bytes += size_of(&entry);
        });
        let known = |count: u64| is_listed.then_some(count);
        let cell = |text: String| if is_listed { text } else { "?".into() };
        table.add(
            [
                cache.label(),
                cell(entries.to_string()),
                cell(expired.to_string()),
                cell(dirty.to_string()),
                cell(size::format(bytes)),
                cache.namespace().into(),
            ],
            json!({
                "namespace": cache.namespace(),
                "store": cache.label(),
                "entries": known(entries),
                "expired": known(expired),
                "dirty": known(dirty),
                "bytes": known(bytes),
            }),
        );
    }
    table.into_report()
}

pub(super) fn verify(caches: &[Cache], outcome: &Outcome) -> Result<Report> {
    let mut table = Table::new(["STORE", "SOUND", "DAMAGED", "NAMESPACE"]);
    let mut findings = Vec::new();
    for cache in caches {
        let (sender, faults) = mpsc::channel();
        cache.set_on_get_error(move |error: &chi::Error| _ = sender.send(error.clone()))?;
        let mut sound = 0u64;
        if !each_entry(cache, outcome, |_| sound += 1) {
            continue;
        }
        let title = format!("searching {}", cache.namespace());
        let unlisted = outcome.ok(progress::during(&title, |_| cache.get_unlisted_damage()));

        let mut damage = Vec::new();
        for error in faults.try_iter().chain(unlisted.into_iter().flatten()) {
            if error.kind() != ErrorKind::Damaged {
                outcome.note(error);
                continue;
            }
            outcome.raise(Status::Damaged);
            damage.push(json!({ "key": error.key(), "message": error.to_string() }));
            findings.push(format!("damaged: {error}"));
        }
        table.add(
            [
                cache.label(),
                sound.to_string(),
                damage.len().to_string(),
                cache.namespace().into(),
            ],
            json!({
                "namespace": cache.namespace(),
                "store": cache.label(),
                "sound": sound,
                "damage": damage,
            }),
        );
    }
    let mut report = table.into_report();
    report.lines.extend(findings);
    Ok(report)
}
