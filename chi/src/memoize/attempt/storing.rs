//! The end of an attempt that has been cleared to compute: storing what the body gave.

use std::sync::atomic::Ordering;

use super::Attempt;
use crate::cache::Side;
use crate::flight::Ending;
use crate::inputs::frames;
use crate::memoize::output::Typed;

impl Attempt {
    pub(in crate::memoize) fn start_computing(&mut self) {
        let old = self
            .old
            .as_ref()
            .filter(|_| !self.reservation.request.rules.stale.is_off());
        self.reservation.held.backs_off = self.due.or(old.map(|old| old.meta));
        self.reservation.start_stopwatch();
    }

    /// Stores the computed value in `place`, or after a failure may put the old one there.
    pub(in crate::memoize) fn store(&mut self, place: &mut dyn Typed) {
        let inputs = frames::conclude();
        self.reservation.stop_stopwatch(true);
        self.end_with(Ending::Nothing);
        let is_failure = place.inspect().kind.is_failure();
        // A refresh stores no error, because the value that it was to replace is still good.
        if is_failure && (self.is_background || self.fall_back(place)) {
            return;
        }
        if (self.key_has_changed.as_ref()).is_some_and(|it| it.load(Ordering::Relaxed)) {
            return;
        }
        if !is_failure && (self.is_awaited || !self.is_background) {
            self.reservation.held.backs_off = None;
        }
        let prepared = inputs.and_then(|inputs| {
            let inputs = inputs.map(|inputs| inputs.with_stamp(self.reading));
            self.reservation
                .request
                .prepare(place, inputs, u64::from(!self.is_background))
        });
        match prepared {
            Ok(Some(record)) => {
                frames::inherit(None, record.meta.expires_at);
                self.reservation.commit(record);
            }
            Ok(None) => {}
            Err(error) => self.reservation.request.report(Side::Set, error),
        }
    }
}
