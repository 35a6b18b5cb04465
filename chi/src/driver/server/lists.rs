//! What the drivers do alike with a list of keys: dividing it among servers, and reading the answers.

use std::collections::HashMap;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;

use crate::base::Result;
use crate::driver::{Hints, Lease, MOST_BYTES, MOST_KEYS, Over, Stored, Write};

/// The answer to one [`Write`]. `None` says that its key was not as expected.
pub(crate) type Written = Result<Option<Stored>>;

/// What becomes of the lease of a write that is done.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Afterwards {
    /// The public methods promise this: a wrapping driver may write twice under one lease.
    LeaseStands,
    LeaseEnds,
}

/// Divides `writes`, each of which has `len` bytes, into the lists that are sent together.
pub(crate) fn pages<W>(mut writes: &[W], len: impl Fn(&W) -> usize) -> impl Iterator<Item = &[W]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = writes.iter().take(MOST_KEYS).take_while(|write| {
            let has_room = bytes < MOST_BYTES;
            bytes += len(write);
            has_room
        });
        let page;
        (page, writes) = writes.split_at(fitting.count());
        (!page.is_empty()).then_some(page)
    })
}

/// [`Driver::store_many`](crate::Driver::store_many) by a driver's own way to `write` a list.
pub(crate) fn store_all(
    items: &[(&[u8], &[u8], Hints)],
    write: impl FnOnce(&[Write], Afterwards) -> Vec<Written>,
) -> Result<Vec<Stored>> {
    let writes = Vec::from_iter(items.iter().map(|&(key, value, hints)| Write {
        key,
        value,
        rest: &[],
        hints,
        over: &Over::Anything,
    }));
    let answers = write(&writes, Afterwards::LeaseStands).into_iter();
    answers.map(|it| Ok(it?.unwrap_or(Stored::Done))).collect()
}

/// The leases of the writes that are done.
pub(crate) fn spent_leases<'a>(
    writes: &[Write<'a>],
    answers: &[Written],
) -> impl Iterator<Item = Lease<'a>> {
    let done = (writes.iter().zip(answers)).filter(|it| matches!(it.1, Ok(Some(Stored::Done))));
    done.filter_map(|(write, _)| Some((write.key, write.hints.lease?)))
}

/// Has `ask` answer for each server's share of the `items`, at most `most` at a time, and gives the answers in the
/// items' order. All servers are asked at once. One that has failed is not asked again, and costs the others nothing.
pub(crate) fn scatter<S: Send + Sync, I: Sync, T: Send>(
    items: impl IntoIterator<Item = (Arc<S>, I)>,
    most: usize,
    ask: impl Fn(&S, &[I]) -> Result<Vec<Result<T>>> + Sync,
) -> Vec<Result<T>> {
    let mut shares = HashMap::<_, (Arc<S>, Vec<usize>, Vec<I>)>::new();
    for (at, (server, item)) in items.into_iter().enumerate() {
        let share = shares.entry(Arc::as_ptr(&server));
        let (_, places, items) = share.or_insert((server, Vec::new(), Vec::new()));
        places.push(at);
        items.push(item);
    }
    let answer = |(server, places, items): &(Arc<S>, Vec<usize>, Vec<I>)| {
        let mut answers = Vec::with_capacity(items.len());
        let asked =
            (items.chunks(most)).try_for_each(|it| ask(server, it).map(|it| answers.extend(it)));
        if let Err(error) = asked {
            answers.resize_with(items.len(), || Err(error.clone()));
        }
        Vec::from_iter(places.iter().copied().zip(answers))
    };
    if shares.len() <= 1 {
        return shares.values().flat_map(answer).map(|it| it.1).collect();
    }
    let mut answers = thread::scope(|scope| {
        let mut shares = shares.values();
        let own = shares.next();
        let others = Vec::from_iter(shares.map(|share| {
            let builder = thread::Builder::new().name("chi-scatter".to_owned());
            (share, builder.spawn_scoped(scope, || answer(share)))
        }));
        let mut answers = own.map(answer).unwrap_or_default();
        for (share, thread) in others {
            answers.extend(match thread {
                Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
                Err(_) => answer(share),
            });
        }
        answers
    });
    answers.sort_by_key(|(at, _)| *at);
    answers.into_iter().map(|(_, answer)| answer).collect()
}
