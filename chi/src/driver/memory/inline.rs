//! A function's values, side by side and unboxed. This is all that is generic over their type.
#![allow(unsafe_code)]

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::mem::{MaybeUninit, needs_drop};
use std::sync::Arc;

use super::Slot;

/// The unit of storage, which fixes the alignment.
#[repr(align(16))]
struct Chunk(#[allow(dead_code, reason = "read through pointers")] MaybeUninit<[u8; 16]>);

/// A larger value gains nothing from being inline, and makes each free slot cost more.
const LARGEST: usize = 128;

/// A type whose values a table keeps inline. `V` is the boxed form in which they leave it.
#[derive(Clone)]
pub(crate) struct InlineType<V> {
    id: TypeId,
    size: usize,
    needs_drop: bool,
    operations: Arc<dyn Operations<V>>,
}

/// Each pointer is to a place that is aligned and large enough for the type.
trait Operations<V>: Send + Sync {
    /// Writes a clone of `value`, if it is of the type.
    unsafe fn write(&self, place: *mut u8, value: &dyn Any) -> bool;
    /// Boxes the value in `place`: a clone, or the value itself if it `moves`.
    unsafe fn boxed(&self, place: *const u8, moves: bool) -> V;
}

struct OperationsOn<T, F>(F, PhantomData<fn(T)>);

impl<T: Clone + 'static, V, F: Fn(T) -> V + Send + Sync> Operations<V> for OperationsOn<T, F> {
    unsafe fn write(&self, place: *mut u8, value: &dyn Any) -> bool {
        let Some(value) = value.downcast_ref::<T>() else {
            return false;
        };
        // SAFETY: the place suits a `T`, by the trait's contract.
        unsafe { place.cast::<T>().write(value.clone()) };
        true
    }

    unsafe fn boxed(&self, place: *const u8, moves: bool) -> V {
        let place = place.cast::<T>();
        // SAFETY: the caller vouches that the place holds a `T`, and gives it up if it `moves`.
        self.0(unsafe {
            if moves {
                place.read()
            } else {
                (*place).clone()
            }
        })
    }
}

impl<V> InlineType<V> {
    /// `T`'s `Clone` will run under a lock, so it must be none of the user's code.
    pub(crate) fn of<T: Clone + Send + Sync + 'static>(
        into_boxed: impl Fn(T) -> V + Send + Sync + 'static,
    ) -> Option<Self> {
        if size_of::<T>() > LARGEST || align_of::<T>() > align_of::<Chunk>() {
            return None;
        }
        Some(Self {
            id: TypeId::of::<T>(),
            size: size_of::<T>(),
            needs_drop: needs_drop::<T>(),
            operations: Arc::new(OperationsOn(into_boxed, PhantomData)),
        })
    }
}

/// The values of one shard. The shard's flags say which slots hold one.
pub(super) struct Cells<V> {
    chunks: Vec<Chunk>,
    kind: Option<InlineType<V>>,
}

/// A value in its cell.
#[derive(Clone, Copy)]
pub(crate) struct CellRef<'a> {
    chunks: &'a [Chunk],
    id: &'a TypeId,
    slot: Slot,
}

impl<'a> CellRef<'a> {
    #[inline(always)]
    pub(crate) fn get<T: 'static>(self) -> Option<&'a T> {
        if *self.id != TypeId::of::<T>() {
            return None;
        }
        // SAFETY: the cells are of this type, and `Cells::get` was promised that this one is full.
        Some(unsafe { &*self.chunks.as_ptr().cast::<T>().add(self.slot as usize) })
    }
}

impl<V> Cells<V> {
    pub(super) fn new(kind: Option<InlineType<V>>) -> Self {
        Self {
            chunks: Vec::new(),
            kind,
        }
    }

    /// The first type holds, since cells may be full of it.
    pub(super) fn set_type(&mut self, kind: InlineType<V>) {
        self.kind.get_or_insert(kind);
    }

    /// Fills an empty cell with a clone of `value`, if that is of the cells' type.
    #[inline(always)]
    pub(super) fn write(&mut self, slot: Slot, value: &dyn Any) -> bool {
        let Some(kind) = &self.kind else {
            return false;
        };
        let offset = slot as usize * kind.size;
        let needed = (offset + kind.size).div_ceil(size_of::<Chunk>());
        if needed > self.chunks.len() {
            grow(&mut self.chunks, needed);
        }
        // SAFETY: the chunks cover the cell. They are aligned for the type, whose size is a
        // multiple of its alignment.
        unsafe { (kind.operations).write(self.chunks.as_mut_ptr().cast::<u8>().add(offset), value) }
    }

    /// # Safety
    ///
    /// The cell must be full.
    #[inline(always)]
    pub(super) unsafe fn get(&self, slot: Slot) -> Option<CellRef<'_>> {
        Some(CellRef {
            chunks: &self.chunks,
            id: &self.kind.as_ref()?.id,
            slot,
        })
    }

    /// A boxed clone.
    ///
    /// # Safety
    ///
    /// The cell must be full.
    pub(super) unsafe fn boxed(&self, slot: Slot) -> Option<V> {
        let kind = self.kind.as_ref()?;
        // SAFETY: a full cell lies within the chunks and holds a value of the type.
        Some(unsafe { kind.operations.boxed(self.place(slot, kind), false) })
    }

    /// Empties a cell, and returns its value if that has anything to drop.
    ///
    /// # Safety
    ///
    /// The cell must be full, and counts as empty afterwards.
    #[inline]
    pub(super) unsafe fn take(&mut self, slot: Slot) -> Option<V> {
        let kind = self.kind.as_ref().filter(|kind| kind.needs_drop)?;
        // SAFETY: as for `boxed`, and the value is not read again.
        Some(unsafe { kind.operations.boxed(self.place(slot, kind), true) })
    }

    fn place(&self, slot: Slot, kind: &InlineType<V>) -> *const u8 {
        (self.chunks.as_ptr().cast::<u8>()).wrapping_add(slot as usize * kind.size)
    }
}

#[cold]
fn grow(chunks: &mut Vec<Chunk>, needed: usize) {
    chunks.reserve(needed - chunks.len());
    chunks.resize_with(chunks.capacity(), || Chunk(MaybeUninit::uninit()));
}
