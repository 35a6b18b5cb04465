//! `invalidate-tag`.

use std::collections::BTreeSet;

use chi::{Cache, Key};
use serde_json::json;

use crate::outcome::{Outcome, Result, Status};
use crate::printed::parse_key;
use crate::report::{Report, Table};
use crate::stores::{each_entry, spell};

pub(super) fn invalidate(caches: &[Cache], printed: &str, outcome: &Outcome) -> Result<Report> {
    // Text prints bare, so whatever else this spells, it may be text.
    let mut tags = BTreeSet::from([Key::new(printed)?]);
    match parse_key(printed) {
        Some(tag) => tags.extend([tag]),
        // Only the entries know which tag prints as a struct, an enum or an escape does.
        None if printed.contains(['(', '[', '{', '\\', '\'', '.', ':', '"'])
            || printed.starts_with(char::is_uppercase) =>
        {
            for cache in caches.iter().filter(|it| it.driver_name() != "memcached") {
                each_entry(cache, outcome, |entry| {
                    tags.extend(entry.tags().into_iter().filter(|tag| spell(tag) == printed));
                });
            }
        }
        None => {}
    }
    if caches.is_empty() {
        return Err(Status::Unmet.because("there is no namespace"));
    }
    let mut faults = Vec::new();
    for tag in &tags {
        faults.extend(Cache::invalidate_tag_in_each(caches, tag)?);
    }
    let mut table = Table::new(["STORE", "TAG", "NAMESPACE"]);
    for cache in caches {
        let (store, namespace) = (cache.label(), cache.namespace());
        let is_its = |fault: &chi::Error| {
            (fault.label(), fault.namespace()) == (Some(&store), Some(namespace))
        };
        if !faults.iter().any(is_its) {
            let object = json!({ "namespace": namespace, "store": store, "tag": printed });
            table.add([store, printed.into(), namespace.into()], object);
        }
    }
    faults.into_iter().for_each(|fault| outcome.note(fault));
    Ok(table.into_report())
}
