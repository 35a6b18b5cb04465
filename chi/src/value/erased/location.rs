//! How a part of a value lies in memory, which serde does not say.

use std::marker::PhantomData;

/// A borrowed part's type, size and address.
#[derive(Clone, Copy)]
pub(crate) struct Location<'a> {
    type_name: &'static str,
    /// Unknown behind a reference, whose own size is all that its type tells.
    size: Option<usize>,
    start: *const u8,
    borrow: PhantomData<&'a ()>,
}

/// A smart pointer of the standard library.
#[derive(Clone, Copy)]
pub(crate) enum Pointer {
    Box,
    /// An `Arc` or an `Rc`.
    Counted,
}

impl<'a> Location<'a> {
    pub(super) fn of<T: ?Sized>(part: &'a T) -> Self {
        Self {
            type_name: std::any::type_name::<T>(),
            size: Some(size_of_val(part)),
            start: std::ptr::from_ref(part).cast(),
            borrow: PhantomData,
        }
    }

    pub(crate) fn type_name(self) -> &'static str {
        self.type_name
    }

    pub(crate) fn size(self) -> Option<usize> {
        self.size
    }

    pub(crate) fn address(self) -> usize {
        self.start.addr()
    }

    /// What a thin reference refers to. serde shows the members of a collection through these.
    #[allow(unsafe_code)]
    pub(crate) fn referent(self) -> Option<Self> {
        let type_name = self.type_name.strip_prefix('&')?;
        (self.size == Some(size_of::<&u8>())).then(|| Self {
            type_name,
            size: None,
            // SAFETY: no crate or type can be given a name that starts with `&`, so this is a reference, and one of
            // this size is one pointer. It is borrowed for `'a`, and so is what it refers to.
            start: unsafe { self.start.cast::<*const u8>().read() },
            ..self
        })
    }

    /// By the type's name, which a crate that calls itself `alloc` can have too. So it only guides an estimate.
    pub(crate) fn pointer(self) -> Option<Pointer> {
        let name = self.type_name.strip_prefix("alloc::")?;
        if name.starts_with("boxed::Box<") {
            return Some(Pointer::Box);
        }
        (name.starts_with("sync::Arc<") || name.starts_with("rc::Rc<")).then_some(Pointer::Counted)
    }
}
