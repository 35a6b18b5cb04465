//! Finding the caches that a command works on, and reading their entries.

use std::path::Path;

use chi::{Cache, Config, Entry, Key, Root};

use crate::args::Place;
use crate::outcome::{Outcome, Result, Status};
use crate::progress;
use crate::report::printable;

/// The stores under a root whose drivers are cargo features, and their files.
const OPTIONAL_STORES: [(&str, &str); 2] = [("sqlite", "chi1.sqlite"), ("lmdb", "chi1.lmdb")];
/// The drivers that keep one file for each namespace, and its extension.
const MAPPED_STORES: [(&str, &str); 2] = [("mmap", "mmap"), ("shared_mem", "shm")];

/// The caches of `namespaces`, or all of them if none is named. Their faults go to `outcome`.
pub(crate) fn find(place: &Place, namespaces: &[String], outcome: &Outcome) -> Result<Vec<Cache>> {
    let is_chosen = |label: &str| place.store.as_ref().is_none_or(|store| store == label);
    let mut caches = progress::during("finding namespaces", |_| -> Result<Vec<_>> {
        match (&place.config, root_of(place)?) {
            (Some(file), root) => {
                let found = Config::from_file(file)?.caches(root.as_ref())?;
                Ok(found.into_iter().filter_map(|it| outcome.ok(it)).collect())
            }
            (None, Some(root)) => {
                let caches = root.caches()?;
                let unread = unread_stores(root.path(), &caches).into_iter();
                for (_, message) in unread.filter(|(driver, _)| is_chosen(driver)) {
                    outcome.note(Status::Failed.because(message));
                }
                Ok(caches)
            }
            (None, None) => Err(Status::Usage.because(
                "name the cache with --root, --package or --config, or set CHI_CACHE_DIR",
            )),
        }
    })?;

    caches.retain(|cache| is_chosen(&cache.label()) || is_chosen(cache.driver_name()));
    if let (Some(store), []) = (&place.store, &caches[..]) {
        return Err(Status::Unmet.because(format!("there is no store {store:?}")));
    }
    // A slip in one name stops the command before it has changed anything.
    for name in namespaces {
        if !caches.iter().any(|cache| is_named(cache, name)) {
            return Err(Status::Unmet.because(format!("there is no namespace {name:?}")));
        }
    }
    if !namespaces.is_empty() {
        caches.retain(|cache| namespaces.iter().any(|name| is_named(cache, name)));
    }
    caches.sort_by_cached_key(|cache| (cache.namespace().to_owned(), cache.label()));
    for cache in &caches {
        let (on_get, on_set) = (outcome.clone(), outcome.clone());
        cache.set_on_get_error(move |error: &chi::Error| on_get.note(error.clone()))?;
        cache.set_on_set_error(move |error: &chi::Error| on_set.note(error.clone()))?;
    }
    Ok(caches)
}

/// A namespace goes by its name, and by that name as it is printed.
fn is_named(cache: &Cache, name: &str) -> bool {
    cache.namespace() == name || printable(cache.namespace()) == name
}

fn root_of(place: &Place) -> Result<Option<Root>> {
    let from_environment = std::env::var_os("CHI_CACHE_DIR").filter(|path| !path.is_empty());
    let root = match (&place.root, &place.package, from_environment) {
        (Some(path), ..) => Root::new(path),
        (_, Some(package), _) => Root::of_package(package)?,
        (_, _, Some(path)) if place.config.is_none() => Root::new(path),
        _ => return Ok(None),
    };
    let path = root.path();
    match path.metadata() {
        Ok(found) if found.is_dir() => Ok(Some(root)),
        Ok(_) => Err(Status::Usage.because(format!(
            "the root {path:?} is not a folder; a configuration goes after --config"
        ))),
        Err(error) => Err(Status::Usage.because(format!("cannot use the root {path:?}: {error}"))),
    }
}

/// The driver of each store in `root` that is not among `caches`, and what to say about it.
fn unread_stores(root: &Path, caches: &[Cache]) -> Vec<(&'static str, String)> {
    let mut unread = Vec::new();
    for (driver, file) in OPTIONAL_STORES {
        // This checks the options, and opens nothing.
        let probe = Config::new().storage("probe", Cache::builder().driver(driver));
        let path = root.join(file);
        if path.exists() && probe.check().is_err() {
            let advice = format!("install it with `--features {driver}`");
            let message = format!("{path:?} is left out: this build lacks `{driver}` ({advice})");
            unread.push((driver, message));
        }
    }
    for (driver, extension) in MAPPED_STORES {
        let items = root.read_dir().into_iter().flatten().flatten();
        let files = items.filter(|item| {
            let has_content = item.metadata().is_ok_and(|found| found.len() > 0);
            let path = item.path();
            let is_ledger = path.file_stem() == Some(chi::__private::LEDGER_NAMESPACE.as_ref());
            has_content && !is_ledger && path.extension() == Some(extension.as_ref())
        });
        let read = caches.iter().filter(|cache| cache.driver_name() == driver);
        // Listed again, because a program may have made a file since the first listing.
        let (files, read) = (files.count(), read.count());
        let read_now = || {
            let caches = Root::new(root).caches().unwrap_or_default();
            caches
                .iter()
                .filter(|it| it.driver_name() == driver)
                .count()
        };
        if files > read && files > read_now() {
            let message = format!(
                "{} of the .{extension} files in {root:?} left out: unreadable, not chi's, or of \
                 another release",
                files - read
            );
            unread.push((driver, message));
        }
    }
    unread
}

/// Shows `visit` each sound entry, in order of key, and uses none up. Faults go to `outcome`.
pub(crate) fn each_entry(cache: &Cache, outcome: &Outcome, mut visit: impl FnMut(Entry)) -> bool {
    progress::during(&format!("reading {}", cache.namespace()), |progress| {
        let Some(mut keys) = outcome.ok(cache.get_keys()) else {
            return false;
        };
        keys.sort();
        progress.expect(keys.len());
        for key in keys {
            // An entry that has gone since the listing is no fault.
            if let Some(Some(entry)) = outcome.ok(cache.get_object(&key)) {
                visit(entry);
            }
            progress.step();
        }
        true
    })
}

/// The older versions of an entry's key. Faults go to `outcome`.
pub(crate) fn old_versions(cache: &Cache, newest: &Entry, outcome: &Outcome) -> Vec<Entry> {
    let old = newest
        .has_old_versions()
        .then(|| cache.get_old_versions(newest.key()));
    old.and_then(|it| outcome.ok(it)).unwrap_or_default()
}

/// A key as the user sees and types it.
pub(crate) fn spell(key: &Key) -> String {
    printable(&key.to_string())
}

/// An entry's size as `max_size` counts it.
pub(crate) fn size_of(entry: &Entry) -> u64 {
    const HEADER_LEN: u64 = 48;
    entry.key().to_bytes().len() as u64 + HEADER_LEN + entry.size()
}
