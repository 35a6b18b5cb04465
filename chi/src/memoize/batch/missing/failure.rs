//! After a run has failed: whether old values can answer the call.

use super::{Missing, Queued};
use crate::memoize::attempt::{Element, Elements};
use crate::memoize::batch::values::{Slot, Values};
use crate::memoize::output::Describe;

impl Missing {
    /// Old values answer for a run that has `failed` only if each of its elements has one, and each that has yet to
    /// run. Otherwise none is served.
    pub(in crate::memoize::batch) fn consider_old_values(&mut self, failed: &mut Elements) {
        let has_attempts = self.queue.iter().all(|it| matches!(it, Queued::Attempt(_)));
        let mut all = Vec::from_iter(failed.0.iter_mut().chain(self.unfinished()));
        match has_attempts && all.iter().all(|it| it.has_old_value()) {
            true => Element::hear_of_old_values(&mut all),
            false => all.into_iter().for_each(Element::forget_old_value),
        }
    }

    /// After a run for these `places` has failed, there is no other. Gives whether old values answer the call.
    pub(in crate::memoize::batch) fn stand_in<D: Describe>(
        &mut self,
        places: &[usize],
        values: &mut Values<D>,
    ) -> bool {
        let is_answered = places
            .iter()
            .all(|&at| !matches!(values.slots[at], Slot::Empty))
            && self.queue.iter().all(|it| matches!(it, Queued::Attempt(_)))
            && (self.unfinished()).all(|it| values.on(it.at, |place| it.stand_in(place)));
        let queued = self.queue.drain(..).filter_map(|it| match it {
            Queued::Attempt(element) => Some(element),
            _ => None,
        });
        drop(Elements(
            queued
                .chain(self.waiting.drain(..).map(|it| it.0))
                .collect(),
        ));
        is_answered
    }

    fn unfinished(&mut self) -> impl Iterator<Item = &mut Element> {
        let queued = self.queue.iter_mut().filter_map(|it| match it {
            Queued::Attempt(element) => Some(element),
            _ => None,
        });
        queued.chain(self.waiting.iter_mut().map(|it| &mut it.0))
    }
}
