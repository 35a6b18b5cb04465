//! Real atomics, before each use of which shuttle may switch threads. Shuttle's own are too large
//! for a bucket or a mapped file. As with those, every ordering acts as `SeqCst`.

use std::ops::Deref;
use std::sync::atomic as real;
pub use std::sync::atomic::{Ordering, compiler_fence, fence};

macro_rules! atomics {
    ($($name:ident $(<$param:ident>)?: $type:ty),+) => {$(
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name$(<$param>)?(real::$name$(<$param>)?);

        impl$(<$param>)? $name$(<$param>)? {
            pub const fn new(value: $type) -> Self {
                Self(real::$name::new(value))
            }

            /// # Safety
            ///
            /// As for the real one.
            pub const unsafe fn from_ptr<'a>(place: *mut $type) -> &'a Self {
                // SAFETY: the type is transparent, and the caller vouches for the rest.
                unsafe { &*place.cast() }
            }

            pub fn get_mut(&mut self) -> &mut $type {
                self.0.get_mut()
            }

            /// Relaxed loads are so many that switching at each would thin out the schedules that
            /// matter. Another thread can still come between one and the next store or lock.
            pub fn load(&self, order: Ordering) -> $type {
                if order != Ordering::Relaxed {
                    crate::switch();
                }
                self.0.load(order)
            }
        }

        impl$(<$param>)? From<$type> for $name$(<$param>)? {
            fn from(value: $type) -> Self {
                Self::new(value)
            }
        }

        impl$(<$param>)? Deref for $name$(<$param>)? {
            type Target = real::$name$(<$param>)?;

            fn deref(&self) -> &Self::Target {
                crate::switch();
                &self.0
            }
        }
    )+};
}

atomics!(
    AtomicBool: bool,
    AtomicU8: u8,
    AtomicU16: u16,
    AtomicU32: u32,
    AtomicU64: u64,
    AtomicUsize: usize,
    AtomicI64: i64,
    AtomicPtr<T>: *mut T
);
