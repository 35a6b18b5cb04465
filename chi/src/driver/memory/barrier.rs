//! A memory fence whose cost falls on the rare side.
//!
//! A [`light`] fence in one thread and a [`heavy`] one in another order memory as two full fences
//! would. On Linux the light one is free, because the kernel interrupts the other threads for the
//! heavy one. Elsewhere both are full fences.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{compiler_fence, fence};

/// Whether the kernel does the work. It is the same for the life of the process.
pub(super) fn is_asymmetric() -> bool {
    static IS_SUPPORTED: LazyLock<bool> = LazyLock::new(kernel::is_supported);
    *IS_SUPPORTED
}

/// Takes the caller's copy of [`is_asymmetric`].
#[inline(always)]
pub(super) fn light(is_asymmetric: bool) {
    if is_asymmetric {
        compiler_fence(SeqCst);
    } else {
        unaided();
    }
}

#[cfg_attr(target_os = "linux", cold)]
#[inline]
fn unaided() {
    fence(SeqCst);
}

/// Returns `false` if the kernel refused, as it may once a sandbox has closed in.
#[must_use]
pub(super) fn heavy() -> bool {
    fence(SeqCst);
    let is_done = !is_asymmetric() || kernel::fence_all_threads();
    fence(SeqCst);
    is_done
}

#[cfg(all(target_os = "linux", not(miri)))]
mod kernel {
    use libc::{c_int, c_long};

    // From membarrier(2).
    const QUERY: c_int = 0;
    const PRIVATE_EXPEDITED: c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: c_int = 1 << 4;

    pub(super) fn is_supported() -> bool {
        let commands = membarrier(QUERY);
        commands > 0 && commands & c_long::from(PRIVATE_EXPEDITED) != 0
    }

    /// Registers only when it must, because that can take milliseconds.
    pub(super) fn fence_all_threads() -> bool {
        membarrier(PRIVATE_EXPEDITED) == 0
            || (membarrier(REGISTER_PRIVATE_EXPEDITED) == 0 && membarrier(PRIVATE_EXPEDITED) == 0)
    }

    #[allow(unsafe_code)]
    fn membarrier(command: c_int) -> c_long {
        // SAFETY: the call takes three integers and touches none of this process's memory.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) }
    }
}

#[cfg(not(all(target_os = "linux", not(miri))))]
mod kernel {
    pub(super) fn is_supported() -> bool {
        false
    }

    pub(super) fn fence_all_threads() -> bool {
        false
    }
}
