//! Functions inside functions.

use crate::stage::*;

#[test]
fn a_cached_function_may_hold_another() {
    on(BOTH, || {
        #[cached]
        fn outer(n: u32) -> u32 {
            #[cached]
            fn inner(n: u32) -> u32 {
                ran(n * 10)
            }
            ran(inner(n / 2) + n)
        }
        assert_eq!((outer(2), outer(3), outer(2), runs()), (12, 13, 12, 3));
    });
}

fn twins(_: &str) -> String {
    let first = {
        #[cached]
        fn twin() -> u32 {
            run()
        }
        twin()
    };
    let second = {
        #[cached]
        fn twin() -> u32 {
            run()
        }
        twin()
    };
    format!("{first} {second} after {} runs", runs())
}

#[test]
fn twins_in_two_blocks_keep_apart_in_every_process() {
    with_peers(SHARED, twins, || {
        assert_eq!(twins(""), "1 2 after 2 runs");
        assert_eq!(Peer::start().ask("call"), "1 2 after 0 runs");
    });
}
