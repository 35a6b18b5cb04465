//! The arguments of a body that outlives its call.

use std::borrow::Borrow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Call;
use super::request::Request;

/// A copy of a borrowed argument, for a body that may run in the background.
pub struct OwnedArgument<T: ?Sized>(Box<dyn Borrow<T> + Send>);

/// What a borrowed argument must be, in a function that is refreshed in the background.
#[diagnostic::on_unimplemented(
    message = "a background refresh needs its own copy of each borrowed argument, and `{Self}` cannot be copied",
    label = "needs `Clone + Send`",
    note = "derive `Clone` for it, or take it as an `Arc` or a `&'static`"
)]
pub trait Ownable {
    fn own(&self) -> OwnedArgument<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned: Send + 'static> + ?Sized> Ownable for T {
    fn own(&self) -> OwnedArgument<T> {
        OwnedArgument(Box::new(self.to_owned()))
    }
}

#[allow(missing_docs)]
impl<T: ?Sized> OwnedArgument<T> {
    pub fn of(argument: &T) -> Self
    where
        T: Ownable,
    {
        argument.own()
    }

    pub fn get(&self) -> &T {
        (*self.0).borrow()
    }
}

/// Lets a body in the background show that its arguments still make the key that it is to be
/// stored under. They may have changed behind a `Mutex` since the call, and `key` may read a thread-local.
///
/// It has one request, or one for each element of a batch.
pub struct KeyCheck(pub(super) Vec<Arc<Request>>);

#[allow(missing_docs)]
impl KeyCheck {
    pub(super) const OFF: Self = Self(Vec::new());

    pub fn is_on(&self) -> bool {
        !self.0.is_empty()
    }

    /// A call to give the arguments to, if they need checking.
    pub fn begin(&self, at: usize) -> Option<Call> {
        let request = self.0.get(at)?;
        let instance = request.function.as_ref()?.instance;
        // Counted now, because a key from a task-local panics.
        request.unmatched_keys.fetch_add(1, Ordering::Relaxed);
        let mut call = Call::of(instance);
        call.key
            .set_digest(request.cache.key_digest(instance.scope));
        Some(call)
    }

    pub fn end(&self, at: usize, mut call: Call) {
        if let Some(request) = self.0.get(at) {
            let key = call.key().and_then(|key| request.cache.fit_key(key));
            if key.is_ok_and(|key| key == request.key) {
                request.unmatched_keys.fetch_sub(1, Ordering::Relaxed);
            }
        }
    }
}
