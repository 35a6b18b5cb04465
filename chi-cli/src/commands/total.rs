//! `reduce --total`: sharing out one size among namespaces.

use chi::Cache;
use chi_grammar::size;

use super::upkeep::{self, Chore};
use crate::outcome::{Outcome, Status};
use crate::progress;
use crate::report::Report;

/// Works out how much each namespace would lose if all were one. Each then discards that much itself, so an entry
/// that has been used in the meantime stays.
pub(super) fn reduce(caches: &[Cache], total: u64, outcome: &Outcome) -> Report {
    let (mut sizes, mut entries) = (Vec::new(), Vec::new());
    for cache in caches {
        let read = |_: &_| -> chi::Result<_> {
            let with_size = |order| Ok((order, cache.get_size()?));
            cache.discardable()?.map(with_size).transpose()
        };
        match outcome.ok(progress::during(&format!("reading {}", cache.namespace()), read)) {
            Some(Some((order, size))) => {
                entries.extend(order.into_iter().map(|entry| (entry, sizes.len())));
                sizes.push((cache, size));
            }
            Some(None) => outcome.note(Status::Unmet.because(format!(
                "namespace {:?} is left out of the total: chi does not govern the size of a `{}` store; choose others with --store",
                cache.namespace(),
                cache.driver_name()
            ))),
            None => {}
        }
    }
    entries.sort_unstable();
    let mut held: u64 = sizes.iter().map(|(_, size)| size).sum();
    let mut losses = vec![0; sizes.len()];
    for (entry, place) in entries {
        if held <= total {
            break;
        }
        held = held.saturating_sub(entry.size);
        losses[place] += entry.size;
    }
    if held > total {
        let why = format!("{} cannot be discarded", size::format(held));
        outcome.note(Status::Unmet.because(why));
    }
    let chore = |((cache, size), loss): ((_, u64), u64)| match loss {
        // It is not to lose anything for what a program has added since.
        0 => (cache, Chore::Reduce(u64::MAX)),
        _ => (cache, Chore::Reduce(size.saturating_sub(loss))),
    };
    upkeep::run_each(sizes.into_iter().zip(losses).map(chore), outcome)
}
