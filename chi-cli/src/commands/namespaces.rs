//! `list` and `verify`: reading whole namespaces.

use std::sync::mpsc;

use chi::{Cache, ErrorKind};
use chi_grammar::size;
use serde_json::json;

use crate::outcome::{Outcome, Result, Status};
use crate::progress;
use crate::report::{Report, Table, seconds_unless_zero};
use crate::stores::{each_entry, old_versions, size_of};

/// Counts the entries themselves. Asking a store for its totals could make it rebuild an index.
pub(super) fn list(caches: &[Cache], outcome: &Outcome) -> Report {
    let mut table = Table::new([
        "STORE",
        "ENTRIES",
        "EXPIRED",
        "DIRTY",
        "OLD VERSIONS?",
        "SIZE",
        "TIME SAVED?",
        "NAMESPACE",
    ]);
    for cache in caches {
        let (mut entries, mut expired, mut dirty, mut bytes) = (0, 0, 0, 0);
        let (mut old, mut saved) = (0, 0.0);
        let is_listed = each_entry(cache, outcome, |entry| {
            entries += 1;
            expired += u64::from(entry.is_expired());
            dirty += u64::from(entry.is_dirty());
            saved += entry.compute_time().unwrap_or_default().as_secs_f64();
            let versions = old_versions(cache, &entry, outcome);
            old += versions.len();
            bytes += versions.iter().chain([&entry]).map(size_of).sum::<u64>();
        });
        let known = |count: u64| is_listed.then_some(count);
        let cell = |text: String| if is_listed { text } else { "?".into() };
        let mut object = json!({
            "namespace": cache.namespace(),
            "store": cache.label(),
            "entries": known(entries),
            "expired": known(expired),
            "dirty": known(dirty),
            "bytes": known(bytes),
        });
        if old > 0 {
            object["old_versions"] = old.into();
        }
        if saved > 0.0 {
            object["time_saved"] = saved.into();
        }
        let cells = [
            cache.label(),
            cell(entries.to_string()),
            cell(expired.to_string()),
            cell(dirty.to_string()),
            if old > 0 {
                old.to_string()
            } else {
                String::new()
            },
            cell(size::format(bytes)),
            seconds_unless_zero(saved),
            cache.namespace().into(),
        ];
        table.add(cells, object);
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
