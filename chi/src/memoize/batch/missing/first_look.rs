//! Taking in the elements, and the first look of each.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::{Missing, Queued};
use crate::base::{Error, Result};
use crate::cache::{Cache, Lookup, PAGE, Side};
use crate::entry::Record;
use crate::inputs::frames;
use crate::key::Key;
use crate::memoize::attempt::{Attempt, Outage, Unseen};
use crate::memoize::batch::values::Values;
use crate::memoize::output::{Describe, Typed};
use crate::memoize::request::{Asked, Request};
use crate::memoize::tracking::follow_call;

impl Missing {
    pub(in crate::memoize::batch) fn add(
        &mut self,
        at: usize,
        asked: Result<Asked, (Cache, Error)>,
    ) {
        match asked {
            Ok((_, key, watches)) => match self.first_of(&key, at) {
                Some(first) => self.repeats.push((first, at)),
                None => {
                    (watches.is_empty() && frames::is_tracking()).then(|| follow_call(&key, &[]));
                    let watching =
                        (!watches.is_empty()).then(|| Box::new(self.request(key.clone(), watches)));
                    self.unseen.push(Unseen { at, key, watching });
                }
            },
            Err((cache, error)) => {
                self.queue.push_back(Queued::Keyless(at));
                if !std::mem::replace(&mut self.has_reported_key, true) {
                    cache.report(Side::Get, None, error);
                }
            }
        }
    }

    /// The earlier place of the key that is `at` this one, if it has any.
    pub(in crate::memoize::batch) fn first_of(&mut self, key: &Key, at: usize) -> Option<usize> {
        match self.firsts.entry(key.clone()) {
            Entry::Occupied(first) => Some(*first.get()),
            Entry::Vacant(place) => (place.insert(at), None).1,
        }
    }

    /// The request of the element that has just been added `at` that place, unless it is a repeat or has no key.
    pub(in crate::memoize::batch) fn unseen_at(&self, at: usize) -> Option<Request> {
        let element = self.unseen.last().filter(|it| it.at == at)?;
        Some(self.request(element.key.clone(), Vec::new()))
    }

    fn own_request(&self, Unseen { at, key, watching }: Unseen) -> (usize, Request) {
        (
            at,
            watching.map_or_else(|| self.request(key, Vec::new()), |it| *it),
        )
    }

    /// Takes each element's first look, a page at a time. Gives whether the last has read the ledger.
    pub(super) async fn look_at_all<D: Describe>(&mut self, values: &mut Values<D>) -> bool {
        let mut has_read_ledger = false;
        if self.unseen.is_empty() {
            return false;
        }
        self.firsts = HashMap::default();
        Unseen::read_watches(&mut self.unseen).await;
        let (mut unseen, mut outage) = (
            std::mem::take(&mut self.unseen).into_iter(),
            Outage::default(),
        );
        if self.is_forced {
            for element in &mut unseen {
                let (at, request) = self.own_request(element);
                let attempt = request.force().await;
                self.contending.push(self.element(at, attempt));
            }
        }
        while let Some(first) = unseen.as_slice().first() {
            let shared = Box::new(self.request(first.key.clone(), Vec::new()));
            let (mut shared, page, looks) = shared
                .look_up_all(unseen.by_ref().take(PAGE).collect())
                .await;
            for (unseen, lookup) in page.into_iter().zip(looks.lookups) {
                let (element, step) = match lookup {
                    Ok(Lookup::Hit(record @ Record { meta, .. }, hit))
                        if shared.can_serve_at_once(hit) =>
                    {
                        shared.key.clone_from(&unseen.key);
                        let request = unseen.watching.as_ref().unwrap_or(&shared);
                        let serve =
                            |place: &mut dyn Typed| request.serve_at_once(record, hit, place);
                        let Err(error) = values.on(unseen.at, serve) else {
                            continue;
                        };
                        let (at, request) = self.own_request(unseen);
                        let mut element =
                            self.element(at, Attempt::after_unreadable(request, meta, error));
                        let step = element.attempt.first_step();
                        (element, step)
                    }
                    Ok(Lookup::Miss(miss)) if miss.is_blank() && unseen.watching.is_none() => {
                        self.queue.push_back(Queued::Absent(unseen.at, unseen.key));
                        continue;
                    }
                    lookup => {
                        let (at, request) = self.own_request(unseen);
                        let mut element = self.element(at, Attempt::new(Arc::new(request)));
                        let step = element.after(lookup, &mut outage).await;
                        (element, step)
                    }
                };
                self.follow(element, step, values).await;
            }
            looks.locks.have_owners();
            has_read_ledger = looks.have_read_ledger;
            self.look_again(values).await;
        }
        self.queue
            .extend(self.contending.drain(..).map(Queued::Attempt));
        self.queue.make_contiguous().sort_by_key(Queued::at);
        has_read_ledger
    }
}
