//! `keys`, `show` and `remove`: single entries.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use chi::{Cache, Entry, Key};
use chi_grammar::{duration, size};
use serde_json::{Value, json};

use crate::outcome::{Outcome, Result, Status};
use crate::progress;
use crate::report::{Report, Table, printable_json};
use crate::stores::{each_entry, old_versions, size_of, spell};

pub(super) fn keys(caches: &[Cache], outcome: &Outcome) -> Report {
    let mut table = Table::new([
        "STORE",
        "AGE",
        "EXPIRES",
        "USES",
        "SIZE",
        "STATE",
        "VERSIONS?",
        "KEY",
    ]);
    for cache in caches {
        each_entry(cache, outcome, |entry| {
            let state = match (entry.is_dirty(), entry.is_expired()) {
                (true, _) => "dirty",
                (false, true) => "expired",
                (false, false) => "valid",
            };
            let old = old_versions(cache, &entry, outcome);
            let mut object = describe(cache, &entry);
            if !old.is_empty() {
                object["old_versions"] = old.iter().map(|it| describe(cache, it)).collect();
            }
            let cells = [
                cache.label(),
                roughly(entry.age()),
                expiry(&entry),
                entry.uses_left().map_or("-".into(), |n| n.to_string()),
                size::format(size_of(&entry)),
                state.into(),
                if old.is_empty() {
                    String::new()
                } else {
                    (old.len() + 1).to_string()
                },
                spell(entry.key()),
            ];
            table.add(cells, object);
        });
    }
    table.into_report()
}

pub(super) fn show(caches: &[Cache], key: &str, outcome: &Outcome) -> Report {
    let (mut lines, mut objects) = (Vec::new(), Vec::new());
    for (cache, key) in matching(caches, &[key], outcome) {
        let Some(found) = outcome.ok(cache.get_object(&key)) else {
            continue;
        };
        let Some(entry) = found else {
            outcome.note(Status::Unmet.because(format!("{key} has no entry that can be read")));
            continue;
        };
        let mut object = show_one(cache, &entry, &mut lines, outcome);
        let mut show_old = |old: &Entry| {
            lines.push(format!("an old version, from {} ago:", roughly(old.age())));
            show_one(cache, old, &mut lines, outcome)
        };
        let old = Vec::from_iter(
            old_versions(cache, &entry, outcome)
                .iter()
                .map(&mut show_old),
        );
        if !old.is_empty() {
            object["old_versions"] = old.into();
        }
        objects.push(object);
    }
    let json = objects.into();
    Report { lines, json }
}

fn show_one(cache: &Cache, entry: &Entry, lines: &mut Vec<String>, outcome: &Outcome) -> Value {
    let mut object = describe(cache, entry);
    if let Some(value) = outcome.ok(value_of(entry)) {
        lines.extend(format!("{value:#}").lines().map(printable_json));
        object["value"] = value;
    }
    let inputs = entry.inputs();
    if !inputs.is_empty() {
        lines.extend(inputs.iter().map(|input| format!("made from {input}")));
        object["tags"] = entry.tags().iter().map(spell).collect();
        object["inputs"] = inputs.into();
    }
    object
}

pub(super) fn remove(caches: &[Cache], keys: &[String], force: bool, outcome: &Outcome) -> Report {
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let mut table = Table::new(["STORE", "REMOVED"]);
    for (cache, key) in matching(caches, &keys, outcome) {
        if outcome.ok(remove_one(cache, &key, force)).is_some() {
            let (store, key) = (cache.label(), spell(&key));
            let object = json!({ "namespace": cache.namespace(), "store": store, "key": key });
            table.add([store, key], object);
        }
    }
    table.into_report()
}

fn remove_one(cache: &Cache, key: &Key, force: bool) -> Result<()> {
    // Removing a damaged entry is the cure, so the damage is not held against it.
    cache.set_on_get_error("ignore")?;
    if !force && cache.get_object(key)?.is_some_and(|it| it.is_dirty()) {
        return Err(Status::Unmet.because(format!(
            "{key} is dirty: its value has not reached its source; --force removes it anyway"
        )));
    }
    // A removal frees the room of the old versions that the cache has seen.
    _ = cache.get_old_versions(key);
    Ok(cache.remove(key)?)
}

/// Every key that prints as one of `wanted`. Stored keys do not parse, so this lists them all.
fn matching<'a>(caches: &'a [Cache], wanted: &[&str], outcome: &Outcome) -> Vec<(&'a Cache, Key)> {
    let is_wanted: HashSet<_> = wanted.iter().copied().collect();
    let (mut found, mut is_complete) = (Vec::new(), true);
    for cache in caches {
        let title = format!("listing {}", cache.namespace());
        let keys = outcome.ok(progress::during(&title, |_| cache.get_keys()));
        is_complete &= keys.is_some();
        let mut keys = keys.unwrap_or_default();
        keys.retain(|key| is_wanted.contains(&*spell(key)));
        keys.sort();
        found.extend(keys.into_iter().map(|key| (cache, key)));
    }
    let seen: HashSet<_> = found.iter().map(|(_, key)| spell(key)).collect();
    for key in wanted
        .iter()
        .filter(|key| is_complete && !seen.contains(**key))
    {
        outcome.note(Status::Unmet.because(format!("no key prints as {key}")));
    }
    found
}

fn value_of(entry: &Entry) -> Result<Value> {
    let cannot = |cause: &dyn std::fmt::Display| format!("cannot show {}: {cause}", entry.key());
    let text = entry.to_json().map_err(|error| match error.kind() {
        chi::ErrorKind::Damaged => Status::Damaged.because(cannot(&error)),
        _ => Status::Failed.because(cannot(&error)),
    })?;
    serde_json::from_str(&text).map_err(|error| Status::Failed.because(cannot(&error)))
}

fn describe(cache: &Cache, entry: &Entry) -> Value {
    let seconds = |time: SystemTime| {
        let since = time.duration_since(SystemTime::UNIX_EPOCH);
        since.unwrap_or_default().as_secs_f64()
    };
    let mut object = json!({
        "namespace": cache.namespace(),
        "store": cache.label(),
        "key": spell(entry.key()),
        "created_at": seconds(entry.created_at()),
        "age": entry.age().as_secs_f64(),
        "expires_at": entry.expires_at().map(seconds),
        "uses_left": entry.uses_left(),
        "bytes": size_of(entry),
        "expired": entry.is_expired(),
        "dirty": entry.is_dirty(),
    });
    if let Some(took) = entry.compute_time() {
        object["compute_time"] = took.as_secs_f64().into();
    }
    object
}

fn expiry(entry: &Entry) -> String {
    let left = |time: SystemTime| time.duration_since(SystemTime::now());
    match entry.expires_at().map(left) {
        None => "never".into(),
        Some(Ok(left)) => format!("in {}", roughly(left)),
        Some(Err(past)) => format!("{} ago", roughly(past.duration())),
    }
}

/// The two largest units, down to seconds.
fn roughly(span: Duration) -> String {
    let exact = duration::format(Duration::from_secs(span.as_secs()));
    exact.split(' ').take(2).collect()
}
