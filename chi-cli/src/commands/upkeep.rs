//! `purge`, `clear` and `reduce`: making namespaces smaller.

use chi::{Cache, Entry, ErrorKind};
use chi_grammar::size;
use serde_json::json;

use crate::outcome::{Outcome, Result, Status};
use crate::progress;
use crate::report::{Report, Table};
use crate::stores::each_entry;

#[derive(Clone, Copy)]
pub(super) enum Chore {
    Purge,
    PurgeOldVersions,
    Clear,
    /// To this many bytes.
    Reduce(u64),
}

#[derive(Clone, Copy)]
struct Usage {
    entries: u64,
    bytes: u64,
}

pub(super) fn run(chore: Chore, caches: &[Cache], outcome: &Outcome) -> Report {
    run_each(caches.iter().map(|cache| (cache, chore)), outcome)
}

pub(super) fn run_each<'a>(
    chores: impl Iterator<Item = (&'a Cache, Chore)>,
    outcome: &Outcome,
) -> Report {
    let mut table = Table::new(["STORE", "ENTRIES", "SIZE", "NAMESPACE"]);
    for (cache, chore) in chores {
        let title = format!("{} {}", chore.participle(), cache.namespace());
        let done = progress::during(&title, |_| -> Result<_> {
            let before = usage(cache)?;
            chore.apply(cache)?;
            Ok((before, usage(cache)?))
        });
        let Some((before, after)) = outcome.ok(done) else {
            continue;
        };
        let mut kept = 0u64;
        if after.is_some_and(|usage| chore.may_have_kept(usage)) && may_hold_dirty(cache) {
            each_entry(cache, outcome, |entry| {
                kept += u64::from(chore.kept(&entry))
            });
        }
        if kept > 0 {
            outcome.note(Status::Unmet.because(format!(
                "namespace {:?} keeps its dirty entries ({kept}) until a program writes them back",
                cache.namespace()
            )));
        }
        let change = |cell: fn(Usage) -> String| match before.zip(after) {
            Some((before, after)) => format!("{} -> {}", cell(before), cell(after)),
            None => "?".into(),
        };
        let object = |usage: Usage| json!({ "entries": usage.entries, "bytes": usage.bytes });
        table.add(
            [
                cache.label(),
                change(|usage| usage.entries.to_string()),
                change(|usage| size::format(usage.bytes)),
                cache.namespace().into(),
            ],
            json!({
                "namespace": cache.namespace(),
                "store": cache.label(),
                "before": before.map(object),
                "after": after.map(object),
                "dirty_kept": kept,
            }),
        );
    }
    table.into_report()
}

impl Chore {
    fn participle(self) -> &'static str {
        match self {
            Self::Purge | Self::PurgeOldVersions => "purging",
            Self::Clear => "clearing",
            Self::Reduce(_) => "reducing",
        }
    }

    fn apply(self, cache: &Cache) -> chi::Result<()> {
        match self {
            Self::Purge => cache.purge(),
            Self::PurgeOldVersions => cache.purge_old_versions(),
            Self::Clear => cache.clear(),
            Self::Reduce(bytes) => cache.discard_to_size(bytes),
        }
    }

    fn may_have_kept(self, left: Usage) -> bool {
        match self {
            Self::Purge | Self::Clear => left.entries > 0,
            Self::PurgeOldVersions => false,
            Self::Reduce(bytes) => left.bytes > bytes,
        }
    }

    /// Whether the entry would have gone, were it not dirty.
    fn kept(self, entry: &Entry) -> bool {
        entry.is_dirty() && (entry.is_expired() || !matches!(self, Self::Purge))
    }
}

fn may_hold_dirty(cache: &Cache) -> bool {
    matches!(cache.driver_name(), "mmap" | "shared_mem")
}

/// `None` for a store that cannot count its entries.
fn usage(cache: &Cache) -> chi::Result<Option<Usage>> {
    match cache.get_entry_count() {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        entries => Ok(Some(Usage {
            entries: entries?,
            bytes: cache.get_size()?,
        })),
    }
}
