//! Work that is done as the program ends.

/// Has `handler` called when the program exits, and gives whether it will be. It must not rely on thread-locals.
#[allow(unsafe_code)]
pub(crate) fn on_exit(handler: extern "C" fn()) -> bool {
    #[cfg(any(unix, windows))]
    unsafe extern "C" {
        fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
    }
    #[cfg(not(any(unix, windows)))]
    unsafe fn atexit(_: extern "C" fn()) -> i32 {
        -1
    }
    // SAFETY: this is the C library's signature, and an `extern "C"` function does not unwind.
    unsafe { atexit(handler) == 0 }
}
