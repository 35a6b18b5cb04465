//! Busy locks on their way from a store's thread to the task that took them.

use std::sync::Arc;

use super::{Cache, Lookup, Rules, Side};
use crate::base::{Mode, Result};
use crate::entry::Meta;
use crate::key::Key;

/// Gives up the busy locks that some lookups have taken, unless it is told that they have an owner. A task may be
/// cancelled before it sees what its lookups found.
#[must_use]
pub(crate) struct BusyLocks(Option<Box<Taken>>);

struct Taken {
    cache: Cache,
    rules: Arc<Rules>,
    locks: Vec<(Key, Meta)>,
}

impl BusyLocks {
    pub(crate) fn of<'a, 'b>(
        cache: &Cache,
        rules: &Arc<Rules>,
        lookups: impl IntoIterator<Item = (&'a Key, &'b Result<Lookup>)>,
    ) -> Self {
        let lock = |(key, lookup): (&Key, &Result<Lookup>)| match lookup {
            Ok(Lookup::Miss(miss)) => miss.busy_lock.map(|it| (key.clone(), it)),
            _ => None,
        };
        let locks = Vec::from_iter(lookups.into_iter().filter_map(lock));
        Self((!locks.is_empty()).then(|| {
            let (cache, rules) = (cache.clone(), Arc::clone(rules));
            Box::new(Taken {
                cache,
                rules,
                locks,
            })
        }))
    }

    pub(crate) fn have_owners(mut self) {
        self.0 = None;
    }
}

impl Drop for BusyLocks {
    fn drop(&mut self) {
        let Some(taken) = self.0.take() else { return };
        taken
            .cache
            .clone()
            .spawn_blocking(Mode::Offloaded, move || {
                let Taken {
                    cache,
                    rules,
                    locks,
                } = *taken;
                for (key, busy) in locks {
                    cache.tolerate(Side::Set, &key, cache.release_busy_lock(&key, busy, &rules));
                }
            });
    }
}
