//! Paths that are not UTF-8, which serde refuses without showing them.

use std::any::{TypeId, type_name};
use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

/// The path that `value` is, or points to in one of the usual ways.
#[allow(unsafe_code)]
#[inline(always)]
pub(super) fn as_path<'a, T: ?Sized>(value: &'a &T) -> Option<&'a Path> {
    // This folds at compile time, and leaves no code behind for other types.
    let name = type_name::<T>();
    let name = name.strip_suffix('>').unwrap_or(name);
    if !name.ends_with("Path") && !name.ends_with("PathBuf") {
        return None;
    }
    // SAFETY: the pointer is to a `&T`, which is borrowed for `'a`.
    unsafe { cast(typeid::of::<&T>(), std::ptr::from_ref(value).cast()) }
}

/// # Safety
///
/// `value` points to a value that lives for `'a`, and whose type, lifetimes aside, has this `id`.
#[allow(unsafe_code)]
#[cold]
unsafe fn cast<'a>(id: TypeId, value: *const ()) -> Option<&'a Path> {
    macro_rules! attempt {
        (@ $($pointer:ty),*) => {$(
            if id == TypeId::of::<$pointer>() {
                // SAFETY: that is the value's type, and each of its lifetimes outlasts `'a`.
                return Some(unsafe { &*value.cast::<$pointer>() });
            }
        )*};
        ($($owner:ty),*) => {$(
            attempt!(@ &$owner, &&$owner, &&&$owner, &&&&$owner, &&mut $owner);
        )*};
    }
    attempt!(Path, Box<Path>, Rc<Path>, Arc<Path>, Cow<'_, Path>);
    attempt!(PathBuf, Box<PathBuf>, Rc<PathBuf>, Arc<PathBuf>);
    None
}

/// The path with these bytes, if `T` is `PathBuf`, whose `Deserialize` would refuse them.
#[cfg(unix)]
#[allow(unsafe_code)]
pub(super) fn from_bytes<T>(bytes: &[u8]) -> Option<T> {
    use std::mem::{ManuallyDrop, transmute_copy};
    use std::os::unix::ffi::OsStrExt;

    (typeid::of::<T>() == TypeId::of::<PathBuf>()).then(|| {
        let path = ManuallyDrop::new(PathBuf::from(std::ffi::OsStr::from_bytes(bytes)));
        // SAFETY: `T` is `PathBuf`, which has no lifetimes to differ in. The original is not dropped.
        unsafe { transmute_copy::<PathBuf, T>(&path) }
    })
}

#[cfg(not(unix))]
pub(super) fn from_bytes<T>(_: &[u8]) -> Option<T> {
    None
}
