//! Keeps users' code (callbacks, loggers, `Drop`) out from under chi's locks, so that it can use the cache.

use std::cell::RefCell;

type Callback = Box<dyn FnOnce()>;

thread_local! {
    /// `Some` while this thread holds a lock.
    static POSTPONED: RefCell<Option<Vec<Callback>>> = const { RefCell::new(None) };
}

/// Runs `callback` now or, inside [`postponed_during`], when that ends.
pub(crate) fn run(callback: impl FnOnce() + 'static) {
    let mut callback = Some(Box::new(callback) as Callback);
    let _ = POSTPONED.try_with(|postponed| {
        if let Some(queue) = &mut *postponed.borrow_mut() {
            queue.extend(callback.take());
        }
    });
    if let Some(callback) = callback {
        callback();
    }
}

/// Drops users' values as [`run`] would run a callback.
pub(crate) fn dispose(values: impl Sized + 'static) {
    if POSTPONED.try_with(|postponed| postponed.borrow().is_some()) == Ok(true) {
        run(move || drop(values));
    }
}

/// Runs `locked`, and then the callbacks that came up in it.
pub(crate) fn postponed_during<R>(locked: impl FnOnce() -> R) -> R {
    let begin = |postponed: &RefCell<Option<Vec<Callback>>>| {
        let mut postponed = postponed.borrow_mut();
        postponed.is_none() && postponed.replace(Vec::new()).is_none()
    };
    if POSTPONED.try_with(begin) != Ok(true) {
        return locked();
    }
    let end_on_panic = scopeguard::guard((), |()| drop(POSTPONED.take()));
    let outcome = locked();
    std::mem::forget(end_on_panic);
    for callback in POSTPONED.take().unwrap_or_default() {
        callback();
    }
    outcome
}
