//! `unsafe`, `extern` and raw identifiers.

use crate::stage::*;

#[test]
fn an_unsafe_function_stays_unsafe() {
    on(BOTH, || {
        #[cached(key = pointer.addr(), controls)]
        unsafe fn read(pointer: *const u32) -> u32 {
            // SAFETY: the caller gives a valid pointer.
            ran(unsafe { *pointer })
        }
        let seven = 7;
        // SAFETY: the pointers are to a live local.
        assert_eq!(
            unsafe { (read(&seven), read(&seven), read_refresh(&seven), runs()) },
            (7, 7, 7, 2)
        );
    });
}

#[test]
fn an_extern_function_keeps_its_abi() {
    on(BOTH, || {
        #[cached(controls)]
        extern "C" fn double(n: u32) -> u32 {
            ran(n * 2)
        }
        let pointer: extern "C" fn(u32) -> u32 = double;
        assert_eq!(
            (pointer(2), pointer(2), double_peek(2), runs()),
            (4, 4, Some(4), 1)
        );
    });
}

#[test]
fn raw_identifiers_work() {
    on(BOTH, || {
        #[cached(skip(r#ref), controls)]
        fn r#match(r#type: u32, r#ref: u32) -> u32 {
            r#type + r#ref
        }
        assert_eq!(
            (r#match(1, 2), r#match(1, 9), match_uncached(1, 9)),
            (3, 3, 10)
        );
    });
}
