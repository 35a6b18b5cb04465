//! A call whose inputs count for an audience. It runs as if a tracking computation had made it.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{Audience, Place};
use crate::inputs::Gathered;
use crate::inputs::frames::{Frame, OnTop};

thread_local! {
    /// The relays of the blocking bodies on this thread's stack, each with the id of its computation.
    static HELD: RefCell<Vec<(u64, EnteredRelay)>> = const { RefCell::new(Vec::new()) };
}

/// Stands in for a call's unknown caller, and passes on what it has gathered when it is dropped. With no
/// audience it does nothing.
pub struct Relay(Option<Box<Gathering>>);

struct Gathering {
    frame: Frame,
    audience: Audience,
}

/// Keeps a relay's frame on top of this thread's.
#[must_use]
pub struct EnteredRelay {
    /// First, so that the relay then finds the caller's frame on top.
    on_top: Option<OnTop>,
    _relay: Relay,
}

/// A future that is polled under a relay.
pub struct Relayed<F>(F, Relay);

#[allow(missing_docs)]
impl Relay {
    pub(crate) const NONE: Self = Self(None);

    pub(crate) fn at(place: &Place) -> Self {
        let audience = Some(Audience::at(place)).filter(|it| !it.is_empty());
        Self(audience.map(|audience| {
            let mut frame = Frame::new(true);
            frame.gathered();
            Box::new(Gathering { frame, audience })
        }))
    }

    #[inline]
    pub fn enter(self) -> EnteredRelay {
        EnteredRelay {
            on_top: self.put_on_top(),
            _relay: self,
        }
    }

    #[inline]
    pub fn wrap<F: Future>(self, call: F) -> Relayed<F> {
        Relayed(call, self)
    }

    #[inline]
    fn put_on_top(&self) -> Option<OnTop> {
        self.0.as_ref().map(|it| it.frame.put_on_top())
    }

    /// Ends the relay that was [held](EnteredRelay::hold_for) for this computation, if one was.
    pub(crate) fn release(computation: u64) {
        let take = |held: &RefCell<Vec<(u64, _)>>| {
            let mut held = held.borrow_mut();
            (held.last()?.0 == computation).then(|| held.pop())
        };
        drop(HELD.try_with(take));
    }
}

impl EnteredRelay {
    /// Keeps it entered while a blocking body runs. It lies here so that no other call's frame has room for it.
    pub(crate) fn hold_for(self, computation: u64) {
        if self.on_top.is_some() {
            _ = HELD.try_with(|held| held.borrow_mut().push((computation, self)));
        }
    }
}

impl<F: Future> Future for Relayed<F> {
    type Output = F::Output;

    #[inline]
    #[allow(unsafe_code)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let _on_top = self.1.put_on_top();
        // SAFETY: nothing moves the future out of this type, which has no `Drop` and is `Unpin` only if the future is.
        unsafe { self.map_unchecked_mut(|it| &mut it.0) }.poll(context)
    }
}

impl Drop for Gathering {
    fn drop(&mut self) {
        let mut gathered = self.frame.gathered().lock();
        let (hashed, list) = (gathered.take_hashed(), gathered.list());
        drop(gathered);
        let add = |to: &mut Gathered| {
            to.inherit(&list);
            (hashed.iter()).for_each(|(path, state)| to.note_hashed(path.clone(), *state));
        };
        match list.is_declared {
            true => self.audience.gather(add),
            false => self.audience.gather_followed(add),
        }
    }
}
