//! The controls of a batch function. Each is given the call of one element after another.

use super::Batch;
use super::missing::Missing;
use super::run::misfit;
use super::values::Slot;
use crate::base::Result;
use crate::cache::Side;
use crate::inputs::Tags;
use crate::memoize::Call;
use crate::memoize::output::{Describe, ValuePlace};
use crate::memoize::siblings::Reach;

#[allow(missing_docs)]
impl<W: Describe, D: Describe, K, N> Batch<W, D, K, N> {
    /// The entry goes at the [`end`](Self::end), with all the others.
    pub async fn invalidate(&mut self, call: &mut Call) {
        match call.request(self.caller, self.shape.describe).await {
            Ok(request) => self
                .reaches
                .push(Some(call.reach(&request).await.and_own_entry())),
            Err(error) => self.note(Err(error)),
        }
    }

    /// Like [`add`](Self::add), for an element that is to be computed whatever is stored.
    pub async fn refresh(&mut self, call: &mut Call) {
        self.add_missing(call);
        let Some(missing) = &mut self.missing else {
            return;
        };
        missing.is_forced = true;
        let reach = match missing.unseen_at(self.values.slots.len() - 1) {
            Some(request) => Some(call.reach(&request).await),
            None => None,
        };
        self.reaches.push(reach);
    }

    /// `Some` if the element has a value, for [`finish`](Self::finish).
    pub async fn peek(&mut self, call: &mut Call) -> Option<()> {
        let (request, record) = call.peek_record(self.caller, self.shape.describe).await?;
        let at = self.values.slots.len();
        self.values.slots.push(Slot::Empty);
        (self
            .values
            .on(at, |place| request.read_peeked(record, place)))
        .then_some(())
    }

    /// Takes the result that the elements are to be [primed](Self::prime) with.
    pub fn spread(&mut self, list: &[K], out: W::Out) {
        let function = self
            .instance
            .function(&ValuePlace::empty(self.shape.describe));
        match self
            .shape
            .whole
            .split(out)
            .map(|all| (self.shape.layout.split)(all, self.shape.names(list)))
        {
            Ok(Ok((slots, unasked))) => {
                self.shape.note_unasked(&mut self.values, &unasked);
                self.values.slots = slots;
            }
            Ok(Err((_, len))) => self.note(Err(function.cache.fault(
                Side::Set,
                None,
                misfit(&function, list.len(), len),
            ))),
            Err(_) => {}
        }
        self.values.slots.resize_with(list.len(), || Slot::Empty);
        self.missing = Some(Missing::new(function, self.caller, list.len()));
    }

    /// Stores the value of the element `at` that place, unless it is a repeat.
    pub async fn prime(&mut self, call: &mut Call, at: usize, tags: Tags) {
        let request = match call.request(self.caller, self.shape.describe).await {
            Ok(request) => request,
            Err(error) => return self.note(Err(error)),
        };
        if self
            .missing
            .as_mut()
            .is_some_and(|it| it.first_of(&request.key, at).is_none())
        {
            let record = self.values.on(at, |place| request.primed(place, &tags));
            let primed = call.store_primed(&request, record).await;
            self.note(primed);
        }
    }

    pub async fn end(self) -> Result<()> {
        match self.reaches.into_iter().flatten().reduce(Reach::and) {
            Some(reach) => self.outcome.and(reach.outdate(self.caller).await),
            None => self.outcome,
        }
    }

    /// One element's fault does not keep the others from their turn.
    fn note(&mut self, outcome: Result<()>) {
        if self.outcome.is_ok() {
            self.outcome = outcome;
        }
    }
}
