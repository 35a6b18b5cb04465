//! Calls on every file namespace under a root, of every username.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::SystemTime;

use super::layout::{Found, INDEX, Id, Layout, NAMESPACE_SUFFIX, USER_SUFFIX, named_folders};
use super::namespace::Namespace;
use super::sys;
use crate::base::Result;
use crate::driver::disk::Modes;
use crate::driver::{Settings, ledger};

/// Settings that reopen each namespace, in order of username and name.
pub(crate) fn stores(root: &Path) -> Result<Vec<Settings>> {
    let mut stores = find(root)?;
    for settings in &mut stores {
        settings.depth = commonest_depth(&Layout::new(settings)?)?;
    }
    Ok(stores)
}

/// Removes every unpinned entry, and the ledgers of their tags.
pub(crate) fn clear(root: &Path) -> Result<()> {
    let clear = |settings| Namespace::new(settings)?.clear(b"");
    find(root)?.iter().map(clear).fold(Ok(()), Result::and)
}

/// Removes the entries that have expired by `now`, and returns how many.
pub(crate) fn purge(root: &Path, now: SystemTime) -> Result<u64> {
    sum(root, |namespace| namespace.purge(now.into()))
}

/// The bytes of all keys and values.
pub(crate) fn size(root: &Path) -> Result<u64> {
    sum(root, |namespace| Ok(namespace.measure()?.bytes))
}

/// Discards entries until [`size`] is at most `bytes`: those that expire soonest and, among
/// equals, the least recently used.
pub(crate) fn reduce_size(root: &Path, bytes: u64) -> Result<()> {
    let namespaces = open_all(root)?;
    let (mut size, mut candidates) = (0, Vec::new());
    for namespace in &namespaces {
        let rows = namespace.if_present(|index| index.query(|tree| tree.rows()))?;
        namespace.scan(|envelope, depth| {
            let (id, trailer) = (Id::of(&envelope.key), envelope.trailer);
            let slot = rows.binary_search_by_key(&id, |row| row.id);
            let used_at = slot.map_or(trailer.written_at, |slot| rows[slot].priority.used_at);
            size += trailer.size();
            if !trailer.is_pinned {
                candidates.push(((trailer.expires_at, used_at), namespace, id, depth, trailer));
            }
        })?;
    }
    candidates.sort_unstable_by_key(|(order, ..)| *order);
    for (_, namespace, id, depth, trailer) in candidates {
        if size <= bytes {
            break;
        }
        size -= namespace.if_present(|index| {
            index.note_depth(depth)?;
            match index.find(id)? {
                // Written since the scan, so no longer next in line.
                Some(current) if current.trailer != trailer => Ok(0),
                _ => index.remove(id).map(|()| trailer.size()),
            }
        })?;
    }
    Ok(())
}

/// Adds up `work` over the namespaces. One that fails does not keep the others from their turn.
fn sum(root: &Path, work: impl Fn(&Namespace) -> Result<u64>) -> Result<u64> {
    let outcomes: Vec<_> = open_all(root)?.iter().map(work).collect();
    outcomes.into_iter().sum()
}

/// All but the ledgers, which have no entries to count or to discard.
fn open_all(root: &Path) -> Result<Vec<Namespace>> {
    let is_cache = |settings: &&Settings| settings.namespace != ledger::NAMESPACE;
    find(root)?
        .iter()
        .filter(is_cache)
        .map(Namespace::new)
        .collect()
}

/// Like [`stores`], but without the depth, which only a lookup by key needs.
fn find(root: &Path) -> Result<Vec<Settings>> {
    let mut homes = vec![(None, root.to_owned())];
    let users = named_folders(root, USER_SUFFIX)?.into_iter();
    homes.extend(users.map(|(username, home)| (Some(username), home)));

    let mut stores = Vec::new();
    for (username, home) in homes {
        for (namespace, folder) in named_folders(&home, NAMESPACE_SUFFIX)? {
            let private = Modes::default().file();
            let mode = sys::mode_of(&folder.join(INDEX)).map(|mode| mode | private);
            stores.push(Settings {
                namespace,
                username: username.clone(),
                root_dir: Some(root.to_owned()),
                file_mode: mode.filter(|mode| *mode != private),
                ..Settings::default()
            });
        }
    }
    Ok(stores)
}

fn commonest_depth(layout: &Layout) -> Result<Option<u64>> {
    let mut counts = BTreeMap::<u32, u64>::new();
    layout.walk(&mut |found| {
        if let Found::Entry { depth, .. } = found {
            *counts.entry(depth).or_default() += 1;
        }
        Ok(())
    })?;
    let commonest = counts.into_iter().max_by_key(|(_, count)| *count);
    Ok(commonest.map(|(depth, _)| depth.into()))
}
