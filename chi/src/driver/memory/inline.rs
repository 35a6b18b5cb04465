//! A function's values in the form in which a bucket holds them. This is all that is generic over
//! their type.
#![allow(unsafe_code)]

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit, needs_drop};
use std::sync::Arc;

use super::BoxedValue;

/// A type that is cloned under a table's lock, and so by none of the user's code.
pub(crate) trait Inline: Clone + Send + Sync + 'static {}

/// A `Copy` value that is copied bit by bit, whatever its own `Clone` does.
#[derive(Copy)]
#[repr(transparent)]
pub(crate) struct Bits<T>(pub(crate) T);

impl<T: Copy> Clone for Bits<T> {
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
    pub(super) needs_drop: bool,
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
    let duplicate = ManuallyDrop::new(unsafe { place.cast::<T>().read_unaligned() });
    T::clone(&duplicate)
}

/// # Safety
///
/// Both places must have room for a `T`.
#[inline]
unsafe fn copy_as<T>(from: *const u8, to: *mut u8) {
    let (from, to) = (from.cast::<MaybeUninit<T>>(), to.cast::<MaybeUninit<T>>());
    // SAFETY: the caller's promise. Any bytes are a `MaybeUninit`.
    unsafe { to.write_unaligned(from.read_unaligned()) }
}

pub(crate) type Spare = MaybeUninit<[u64; 8]>;

impl<V: BoxedValue> InlineType<V> {
    /// A larger value gains nothing from being inline, and makes each empty bucket cost more.
    pub(crate) const LARGEST: usize = size_of::<Spare>();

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

    /// # Safety
    ///
    /// Both places must have room for the type, and must not overlap.
    #[inline]
    pub(super) unsafe fn copy(&self, from: *const u8, to: *mut u8) {
        // SAFETY: the caller's promise. The two most frequent sizes spare a call.
        unsafe {
            match self.size {
                8 => copy_as::<u64>(from, to),
                4 => copy_as::<u32>(from, to),
                size => to.copy_from_nonoverlapping(from, size),
            }
        }
    }

    /// # Safety
    ///
    /// The place must hold a value of the type for as long as the result lives.
    pub(super) unsafe fn value_at(&self, place: *const u8) -> InlineRef<'_, V> {
        InlineRef { place, of: self }
    }
}

/// Where a value's bits are, if it is of the inline type, and any box that has to be kept too.
type Unpacked<V> = (Option<*const u8>, Option<V>);

/// A value to store.
pub(crate) trait Incoming<V> {
    /// What was in a box is moved to `spare`.
    fn unpack(self, inline: Option<&InlineType<V>>, spare: &mut Spare) -> Unpacked<V>;

    /// What there is to drop if it is turned away.
    fn into_boxed(self) -> Option<V>;
}

impl<V: BoxedValue> Incoming<V> for V {
    #[inline]
    fn unpack(self, inline: Option<&InlineType<V>>, spare: &mut Spare) -> Unpacked<V> {
        let (Some(inline), place) = (inline, spare.as_mut_ptr().cast()) else {
            return (None, Some(self));
        };
        // SAFETY: the spare has room for the largest inline type.
        let unbox = |boxed| unsafe { inline.conversions.write(place, boxed) };
        let (is_written, rest) = match self.bare_value() {
            Some(bare) => (unbox(bare).is_none(), Some(self)),
            None => unbox(self).map_or((true, None), |boxed| (false, Some(boxed))),
        };
        (is_written.then_some(place), rest)
    }

    fn into_boxed(self) -> Option<V> {
        Some(self)
    }
}

impl<V> Incoming<V> for &BitsRef<'_> {
    #[inline]
    fn unpack(self, inline: Option<&InlineType<V>>, _: &mut Spare) -> Unpacked<V> {
        let is_of_the_type = inline.is_some_and(|inline| inline.id == self.id);
        assert!(is_of_the_type, "a table has one function, and so one type");
        (Some(self.place), None)
    }

    fn into_boxed(self) -> Option<V> {
        None
    }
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
    pub(crate) fn get<T: Inline>(&self) -> Option<T> {
        // SAFETY: the place holds a value of the type that the id names.
        (self.of.id == TypeId::of::<T>()).then(|| unsafe { clone_from(self.place) })
    }

    pub(crate) fn boxed(&self) -> V {
        // SAFETY: the place holds a value of the type.
        unsafe { self.of.conversions.boxed(self.place, false) }
    }

    /// The value, if it has anything to drop.
    ///
    /// # Safety
    ///
    /// The place must not be read again.
    pub(super) unsafe fn take(self) -> Option<V> {
        // SAFETY: the place holds a value of the type, which the caller gives up.
        (self.of.needs_drop).then(|| unsafe { self.of.conversions.boxed(self.place, true) })
    }
}
