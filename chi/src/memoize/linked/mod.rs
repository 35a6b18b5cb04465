//! The instantiations of generic functions that the program has, whether or not it has called them.
//!
//! Rust has no static for each instantiation. So the code of each adds a pointer to one section of the
//! program, by an assembler's directive. Where that cannot be done, the list is empty.

use std::any::{TypeId, type_name};

use super::CachedFn;

/// A closure that is written in a cached function, and gives that. Its type tells the instantiations apart.
pub trait Marker: Fn() -> &'static CachedFn + Copy {}

impl<M: Fn() -> &'static CachedFn + Copy> Marker for M {}

pub(super) struct Instantiation {
    function: &'static CachedFn,
    /// These two are its marker's.
    pub(super) id: TypeId,
    pub(super) marker: &'static str,
}

/// A linker may pad the section with zeros.
type Slot = Option<fn() -> Instantiation>;

#[allow(unsafe_code, dead_code, reason = "not every platform has the list")]
fn describe<M: Marker>() -> Instantiation {
    const { assert!(size_of::<M>() == 0) };
    // SAFETY: the closure has no bytes, and is `Copy`. The function makes one at each call.
    let marker: M = unsafe { std::mem::zeroed() };
    Instantiation {
        function: marker(),
        id: typeid::of::<M>(),
        marker: type_name::<M>(),
    }
}

/// The marker's id. The program lists each instantiation that names this.
pub(super) fn listed_id<M: Marker>() -> TypeId {
    section::add::<M>();
    typeid::of::<M>()
}

/// Those of `function`, each at least once.
pub(super) fn instantiations_of(function: &CachedFn) -> impl Iterator<Item = Instantiation> {
    let all = section::slots().iter().flatten().map(|describe| describe());
    all.filter(move |it| std::ptr::eq(it.function, function))
}

macro_rules! where_supported {
    ($condition:meta => $supported:item else $otherwise:item) => {
        #[cfg($condition)]
        $supported
        #[cfg(not($condition))]
        $otherwise
    };
}

where_supported! {
    all(
        not(miri),
        any(target_arch = "x86_64", target_arch = "x86", target_arch = "aarch64", target_arch = "arm", target_arch = "riscv64"),
        any(target_os = "linux", target_os = "android", target_os = "freebsd", target_os = "macos", windows),
    ) =>
    #[path = "section.rs"]
    mod section;
    else
    mod section {
        #[allow(clippy::extra_unused_type_parameters)]
        pub(super) fn add<M>() {}

        pub(super) fn slots() -> &'static [super::Slot] {
            &[]
        }
    }
}
