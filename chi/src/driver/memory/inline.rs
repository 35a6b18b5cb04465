//! A function's values in the form in which a bucket holds them. This is all that is generic over
//! their type.
#![allow(unsafe_code)]

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, needs_drop};
use std::sync::Arc;

/// A type that is cloned under a table's lock, and so by none of the user's code.
pub(crate) trait Inline: Clone + Send + Sync + 'static {}

/// A `Copy` value that is copied bit by bit, whatever its own `Clone` does.
#[derive(Copy)]
#[repr(transparent)]
pub(crate) struct Bits<T>(pub(crate) T);

impl<T: Copy> Clone for Bits<T> {
    #[inline]
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Copy + Send + Sync + 'static> Inline for Bits<T> {}

/// Any other value stays where it is, so that the caller can clone it with no lock held.
impl<T: Send + Sync + 'static> Inline for Arc<T> {}

/// The type of a table's inline values. `V` is the boxed form in which all values come and go.
#[derive(Clone)]
pub(crate) struct InlineType<V> {
    id: TypeId,
    pub(super) size: usize,
    needs_drop: bool,
    conversions: Arc<dyn Conversions<V>>,
}

/// Each pointer is to a place that is large enough for the type, and may not be aligned for it.
trait Conversions<V>: Send + Sync {
    /// Writes the value in the box, if it is of the type.
    unsafe fn write(&self, place: *mut u8, value: V) -> Option<V>;
    /// Boxes the value in `place`: a clone, or the value itself if it `moves`.
    unsafe fn boxed(&self, place: *const u8, moves: bool) -> V;
}

struct ConversionsOf<T, V, F>(F, fn(V) -> Result<T, V>);

impl<T: Inline, V, F: Fn(T) -> V + Send + Sync> Conversions<V> for ConversionsOf<T, V, F> {
    unsafe fn write(&self, place: *mut u8, value: V) -> Option<V> {
        // SAFETY: the place is large enough, by the trait's contract.
        let write = |value| unsafe { place.cast::<T>().write_unaligned(value) };
        self.1(value).map(write).err()
    }

    unsafe fn boxed(&self, place: *const u8, moves: bool) -> V {
        // SAFETY: the caller vouches that the place holds a `T`, and gives it up if it `moves`.
        self.0(unsafe {
            match moves {
                true => place.cast::<T>().read_unaligned(),
                false => clone_from(place),
            }
        })
    }
}

/// # Safety
///
/// The place must hold a `T`.
#[inline]
unsafe fn clone_from<T: Inline>(place: *const u8) -> T {
    // SAFETY: the duplicate is not dropped, and neither `Inline` type minds where it is cloned.
    T::clone(&ManuallyDrop::new(unsafe {
        place.cast::<T>().read_unaligned()
    }))
}

impl<V: 'static> InlineType<V> {
    /// A larger value gains nothing from being inline, and makes each empty bucket cost more.
    pub(crate) const LARGEST: usize = 64;

    /// `from_boxed` gives the box back if it holds another type.
    pub(crate) fn of<T: Inline>(
        into_boxed: impl Fn(T) -> V + Send + Sync + 'static,
        from_boxed: fn(V) -> Result<T, V>,
    ) -> Self {
        assert!(size_of::<T>() <= Self::LARGEST);
        Self {
            id: TypeId::of::<T>(),
            size: size_of::<T>(),
            needs_drop: needs_drop::<T>(),
            conversions: Arc::new(ConversionsOf(into_boxed, from_boxed)),
        }
    }

    /// Moves the value to `place`, or gives it back if it is of another type.
    ///
    /// # Safety
    ///
    /// The place must have room for [`size`](Self::size) bytes.
    #[inline]
    pub(super) unsafe fn write(&self, place: *mut u8, value: Incoming<'_, V>) -> Option<V> {
        match value {
            // SAFETY: the caller's promise.
            Incoming::Boxed(boxed) => unsafe { self.conversions.write(place, boxed) },
            Incoming::Bits(bits) => {
                assert!(bits.id == self.id, "a table has one function, so one type");
                // SAFETY: the bits are of this type, which is `Copy`. Two sizes spare a call.
                unsafe {
                    match self.size {
                        4 => place.copy_from_nonoverlapping(bits.place, 4),
                        8 => place.copy_from_nonoverlapping(bits.place, 8),
                        size => place.copy_from_nonoverlapping(bits.place, size),
                    }
                }
                None
            }
        }
    }

    /// # Safety
    ///
    /// The place must hold a value of the type for as long as the result lives.
    #[inline]
    pub(super) unsafe fn value_at(&self, place: *const u8) -> InlineRef<'_, V> {
        InlineRef { place, of: self }
    }
}

/// A value to store.
pub(crate) enum Incoming<'a, V> {
    Bits(BitsRef<'a>),
    Boxed(V),
}

/// A `Copy` value of the table's inline type.
#[derive(Clone, Copy)]
pub(crate) struct BitsRef<'a> {
    place: *const u8,
    id: TypeId,
    borrow: PhantomData<&'a dyn Any>,
}

impl<'a> BitsRef<'a> {
    #[inline]
    pub(crate) fn of<T: Copy + 'static>(value: &'a T) -> Self {
        Self {
            place: std::ptr::from_ref(value).cast(),
            id: TypeId::of::<Bits<T>>(),
            borrow: PhantomData,
        }
    }
}

/// A value in its bucket.
pub(crate) struct InlineRef<'a, V> {
    place: *const u8,
    of: &'a InlineType<V>,
}

impl<V> InlineRef<'_, V> {
    #[inline]
    pub(crate) fn get<T: Inline>(&self) -> Option<T> {
        // SAFETY: the place holds a value of the type that the id names.
        (self.of.id == TypeId::of::<T>()).then(|| unsafe { clone_from(self.place) })
    }

    pub(super) fn boxed(&self) -> V {
        // SAFETY: the place holds a value of the type.
        unsafe { self.of.conversions.boxed(self.place, false) }
    }

    /// The value, if it has anything to drop.
    ///
    /// # Safety
    ///
    /// The place must not be read again.
    #[inline]
    pub(super) unsafe fn take(self) -> Option<V> {
        // SAFETY: the place holds a value of the type, which the caller gives up.
        (self.of.needs_drop).then(|| unsafe { self.of.conversions.boxed(self.place, true) })
    }
}
