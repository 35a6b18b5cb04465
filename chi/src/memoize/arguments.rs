//! The arguments of a body that outlives its call.

use std::borrow::Borrow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Call;
use super::site::Instance;
use crate::key::Key;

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
/// stored under. They may have changed behind a `Mutex` since the call.
pub struct KeyCheck(Option<(&'static Instance, Key, Arc<AtomicBool>)>);

#[allow(missing_docs)]
impl KeyCheck {
    pub(super) const OFF: Self = Self(None);

    /// The check for `key`, which raises `has_changed` if it fails.
    pub(super) fn new(
        (instance, key): (&'static Instance, Key),
        has_changed: Arc<AtomicBool>,
    ) -> Self {
        Self(Some((instance, key, has_changed)))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// A call to give the arguments to, if they need checking.
    pub fn begin(&self) -> Option<Call> {
        self.0.as_ref().map(|(instance, ..)| Call::of(instance))
    }

    pub fn end(&self, mut call: Call) {
        if let Some((_, key, has_changed)) = &self.0 {
            if call.key().as_ref() != Some(key) {
                has_changed.store(true, Ordering::Relaxed);
            }
        }
    }
}
