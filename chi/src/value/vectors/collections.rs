//! The standard collections that are vectors: seeing one as bytes, and making one of bytes.
//!
//! A type's name only says which type to try. Its id is the proof.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::any::{TypeId, type_name};
use std::collections::VecDeque;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::{self, NonNull};
use std::slice;

use super::{MAX_SIZE, MIN_NUMBERS, MemberType, Vector};
use crate::value::cast;
use crate::value::digest::Primitive;

impl<'a> Vector<'a> {
    /// The vector that `items` is, as serde hands it to `collect_seq`.
    #[inline]
    pub(in crate::value) fn of<I: IntoIterator>(items: &'a I) -> Option<Self> {
        let place = ptr::from_ref(items).cast::<()>();
        if cast::same::<I, Vector<'_>>() {
            // SAFETY: `I` is `Vector<'b>` for some `'b`, which outlives the borrow of `items`.
            return Some(unsafe { *place.cast() });
        }
        // This folds at compile time, and leaves no code behind for other members.
        let name = type_name::<I::Item>().strip_prefix('&')?;
        if name.len() > "[usize; 4]".len() {
            return None;
        }
        let Methods { member, view, .. } = Methods::named(name)?;
        // SAFETY: the pointer is to an `I`, which is borrowed for `'a`.
        let parts = unsafe { view(typeid::of::<I>(), place) }?.map(|part| unsafe { &*part });
        Some(Self { member, parts })
            .filter(|vector| vector.numbers() >= MIN_NUMBERS && vector.size() <= MAX_SIZE)
    }
}

/// The code for the collections of one type of member.
struct Methods {
    member: MemberType,
    view: unsafe fn(TypeId, *const ()) -> Option<[*const [u8]; 2]>,
    make: unsafe fn(Numbers, TypeId, *mut ()) -> bool,
}

impl Methods {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn named(member: &str) -> Option<Self> {
        match member.strip_prefix('[') {
            Some(array) => Self::of_array(array),
            None => Self::of_number(member, ""),
        }
    }

    #[inline(never)]
    fn of_array(rest: &str) -> Option<Self> {
        let (number, array_len) = rest.strip_suffix(']')?.split_once("; ")?;
        Self::of_number(number, array_len)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn of_number(number: &str, array_len: &str) -> Option<Self> {
        use Primitive::*;
        match number {
            _ if cfg!(target_endian = "big") => None,
            "u8" => Self::of::<u8>(U8, array_len),
            "u16" => Self::of::<u16>(U16, array_len),
            "u32" => Self::of::<u32>(U32, array_len),
            "u64" => Self::of::<u64>(U64, array_len),
            "u128" => Self::of::<u128>(U128, array_len),
            "i8" => Self::of::<i8>(I8, array_len),
            "i16" => Self::of::<i16>(I16, array_len),
            "i32" => Self::of::<i32>(I32, array_len),
            "i64" => Self::of::<i64>(I64, array_len),
            "i128" => Self::of::<i128>(I128, array_len),
            "f32" => Self::of::<f32>(F32, array_len),
            "f64" => Self::of::<f64>(F64, array_len),
            // serde shows these with 64 bits, whatever they have.
            "usize" if usize::BITS == 64 => Self::of::<usize>(U64, array_len),
            "isize" if isize::BITS == 64 => Self::of::<isize>(I64, array_len),
            _ => None,
        }
    }

    /// Each length of array adds code to every program, so only the usual ones are known.
    #[inline]
    fn of<N: 'static>(number: Primitive, array_len: &str) -> Option<Self> {
        macro_rules! methods {
            ($len:literal, $Member:ty) => {
                Some(Self {
                    member: MemberType {
                        number,
                        array_len: $len,
                    },
                    view: view::<$Member>,
                    make: make::<$Member>,
                })
            };
        }
        match array_len {
            "" => methods!(0, N),
            "2" => methods!(2, [N; 2]),
            "3" => methods!(3, [N; 3]),
            "4" => methods!(4, [N; 4]),
            _ => None,
        }
    }

    /// For the name of a `Vec` or a `VecDeque`.
    fn of_collection(name: &str) -> Option<Self> {
        let member = name.strip_prefix("alloc::vec::Vec<").or_else(|| {
            // Stored shapes of a `VecDeque<u8>` have a request for each byte.
            (name.strip_prefix("alloc::collections::vec_deque::VecDeque<"))
                .filter(|rest| !rest.starts_with("u8"))
        })?;
        let end = member.bytes().position(|it| matches!(it, b',' | b'>'))?;
        Self::named(&member[..end])
    }
}

/// The bytes of a collection of `T`.
///
/// # Safety
///
/// `items` points to a value whose type, lifetimes aside, has this `id`.
#[inline]
unsafe fn view<T: 'static>(id: TypeId, items: *const ()) -> Option<[*const [u8]; 2]> {
    // SAFETY: each cast is to the type that has the id.
    let (first, second): (&[T], &[T]) = unsafe {
        if id == TypeId::of::<&[T]>() {
            (*items.cast::<&[T]>(), &[])
        } else if id == TypeId::of::<&Vec<T>>() {
            (*items.cast::<&Vec<T>>(), &[])
        } else if id == TypeId::of::<&VecDeque<T>>() {
            (*items.cast::<&VecDeque<T>>()).as_slices()
        } else {
            return None;
        }
    };
    // Numbers and their arrays have no padding.
    let bytes = |it: &[T]| ptr::slice_from_raw_parts(it.as_ptr().cast(), size_of_val(it));
    Some([bytes(first), bytes(second)])
}

/// Puts a collection of `T` in `place`, if that is what it is for.
///
/// # Safety
///
/// `place` has room for the type that has this `id`, and `numbers` are of the [`MemberType`] of `T`.
unsafe fn make<T: 'static>(numbers: Numbers, id: TypeId, place: *mut ()) -> bool {
    let (numbers, len) = (ManuallyDrop::new(numbers), |size| size / size_of::<T>());
    let len = len(numbers.layout.size());
    // SAFETY: the allocation has the layout of `len` members, and any bits are a number.
    let vector = unsafe { Vec::<T>::from_raw_parts(numbers.start.as_ptr().cast(), len, len) };
    if id == TypeId::of::<Vec<T>>() {
        // SAFETY: that is the type of the place.
        unsafe { place.cast::<Vec<T>>().write(vector) };
    } else if id == TypeId::of::<VecDeque<T>>() {
        // SAFETY: likewise.
        unsafe { place.cast::<VecDeque<T>>().write(vector.into()) };
    } else {
        return false;
    }
    true
}

impl MemberType {
    /// Whether [`Numbers`] of this type can become the collection that has this name.
    pub(in crate::value) fn fits(self, collection: &str) -> bool {
        Methods::of_collection(collection).is_some_and(|it| it.member == self)
    }

    fn align(self) -> usize {
        use Primitive::*;
        match self.number {
            U8 | I8 => align_of::<u8>(),
            U16 | I16 => align_of::<u16>(),
            U32 | I32 | Char => align_of::<u32>(),
            U64 | I64 => align_of::<u64>(),
            U128 | I128 => align_of::<u128>(),
            F32 => align_of::<f32>(),
            F64 => align_of::<f64>(),
        }
    }
}

/// The allocation of a `Vec` that is full, before it has its type.
pub(crate) struct Numbers {
    member: MemberType,
    start: NonNull<u8>,
    layout: Layout,
}

impl Numbers {
    /// `None` if there are no members, or there is no memory for them.
    pub(super) fn zeroed(member: MemberType, len: usize) -> Option<Self> {
        Self::allocate(member, len, alloc::alloc_zeroed)
    }

    pub(super) fn copy_of(vector: Vector<'_>) -> Option<Self> {
        let Vector { member, parts } = vector;
        let len = vector.size() / member.size();
        assert_eq!(len * member.size(), vector.size());
        let numbers = Self::allocate(member, len, alloc::alloc)?;
        for (part, offset) in parts.into_iter().zip([0, parts[0].len()]) {
            // SAFETY: the allocation is new, and has the size of both parts, which thus fill it.
            unsafe { (numbers.start.as_ptr().add(offset)).copy_from(part.as_ptr(), part.len()) }
        }
        Some(numbers)
    }

    fn allocate(member: MemberType, len: usize, how: unsafe fn(Layout) -> *mut u8) -> Option<Self> {
        let size = len.checked_mul(member.size()).filter(|&size| size > 0)?;
        let layout = Layout::from_size_align(size, member.align()).ok()?;
        Some(Self {
            member,
            // SAFETY: the size is not zero.
            start: NonNull::new(unsafe { how(layout) })?,
            layout,
        })
    }

    pub(super) fn member(&self) -> MemberType {
        self.member
    }

    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: it owns that many bytes, which have been written.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.layout.size()) }
    }

    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: likewise.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.layout.size()) }
    }

    /// `None` unless `C` is a `Vec` or a `VecDeque` of these members.
    #[inline]
    pub(in crate::value) fn into_collection<C>(self) -> Option<C> {
        let mut place = MaybeUninit::<C>::uninit();
        // SAFETY: the place is for a `C`, and is read only once it is filled.
        unsafe {
            (self.fill(
                type_name::<C>(),
                typeid::of::<C>(),
                place.as_mut_ptr().cast(),
            ))
            .then(|| place.assume_init())
        }
    }

    /// # Safety
    ///
    /// `place` has room for the type that has this `id`.
    unsafe fn fill(self, name: &str, id: TypeId, place: *mut ()) -> bool {
        let methods = Methods::of_collection(name).filter(|it| it.member == self.member);
        // SAFETY: the methods are for these members.
        methods.is_some_and(|it| unsafe { (it.make)(self, id, place) })
    }
}

impl Drop for Numbers {
    fn drop(&mut self) {
        // SAFETY: it was allocated with that layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}
