//! The section, in each format of object file. Its name changes if [`Slot`] does, since a program may have two
//! versions of chi.

#![allow(unsafe_code)]

use super::{Marker, Slot, describe};

#[cfg(not(any(windows, target_os = "macos")))]
macro_rules! name_and_flags {
    () => {
        "chi_linked_1,\"awR\",%progbits"
    };
}
#[cfg(target_os = "macos")]
macro_rules! name_and_flags {
    () => {
        "__DATA,__chi_linked_1,regular,no_dead_strip"
    };
}
#[cfg(windows)]
macro_rules! name_and_flags {
    () => {
        ".chi1$b,\"dr\""
    };
}

/// Adds a slot with this `value`.
macro_rules! add_slot {
    ($value:literal $(, $($operand:tt)+)?) => {
        // MinGW's linker drops what no code refers to. Intel's syntax would lose the `$` in the section's name.
        #[cfg(all(windows, target_arch = "x86_64"))]
        add_slot!(@ ["nopl 2b(%rip)", att_syntax] $value $(, $($operand)+)?);
        #[cfg(all(windows, target_arch = "x86"))]
        add_slot!(@ ["nopl 2b", att_syntax] $value $(, $($operand)+)?);
        #[cfg(not(all(windows, any(target_arch = "x86", target_arch = "x86_64"))))]
        add_slot!(@ [""] $value $(, $($operand)+)?);
    };
    (@ [$mention:literal $(, $syntax:ident)?] $value:literal $(, $($operand:tt)+)?) => {
        // SAFETY: the directives add one aligned `Slot` to the section and leave it again. A `nop` does nothing.
        unsafe {
            core::arch::asm!(
                concat!(".pushsection ", name_and_flags!()),
                ".balign {size}",
                concat!("2:\n.if {size} == 8\n.quad ", $value, "\n.else\n.long ", $value, "\n.endif"),
                ".popsection",
                $mention,
                $($($operand)+,)?
                size = const size_of::<Slot>(),
                options(nomem, nostack, preserves_flags $(, $syntax)?),
            );
        }
    };
}

pub(super) fn add<M: Marker>() {
    add_slot!("{describe}", describe = sym describe::<M>);
}

// The linker defines these two.
#[cfg(not(windows))]
unsafe extern "Rust" {
    #[cfg_attr(target_os = "macos", link_name = "\x01section$start$__DATA$__chi_linked_1")]
    #[cfg_attr(not(target_os = "macos"), link_name = "__start_chi_linked_1")]
    static START: [Slot; 0];
    #[cfg_attr(target_os = "macos", link_name = "\x01section$end$__DATA$__chi_linked_1")]
    #[cfg_attr(not(target_os = "macos"), link_name = "__stop_chi_linked_1")]
    static END: [Slot; 0];
}

// The linker orders the parts of a section by what follows the `$`.
#[cfg(windows)]
#[unsafe(link_section = ".chi1$a")]
static START: [Slot; 1] = [None];
#[cfg(windows)]
#[unsafe(link_section = ".chi1$c")]
static END: [Slot; 1] = [None];

#[inline(never)]
pub(super) fn slots() -> &'static [Slot] {
    // So that the section exists.
    add_slot!("0");
    // The compiler takes the two for separate objects.
    let [start, end] = std::hint::black_box([&raw const START, &raw const END]).map(<*const _>::cast::<Slot>);
    // SAFETY: all that lies between them is slots and zeros, which nothing writes once the program is loaded.
    unsafe { std::slice::from_raw_parts(start, (end.addr() - start.addr()) / size_of::<Slot>()) }
}
