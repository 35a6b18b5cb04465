//! Results behind pointers.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use crate::stage::*;

#[test]
fn memory_gives_back_the_very_same_arc() {
    on(&["memory", "raw_memory"], || {
        struct Opaque;
        #[cached]
        fn shared() -> Arc<Opaque> {
            Arc::new(Opaque)
        }
        #[cached]
        fn callback(n: u32) -> Arc<dyn Fn(&u32) -> u32 + Send + Sync> {
            ran(Arc::new(move |m| m + n))
        }
        assert!(Arc::ptr_eq(&shared(), &shared()));
        assert_eq!((callback(1)(&2), callback(1)(&3), runs()), (3, 4, 1));
    });
}

#[test]
fn an_arc_is_encoded_as_its_content() {
    on(ALL, || {
        #[cached]
        fn text() -> Arc<str> {
            ran("abc".into())
        }
        assert_eq!((&*text(), &*text(), runs()), ("abc", "abc", 1));
    });
}

#[test]
fn a_value_that_threads_cannot_share_goes_through_serde() {
    on(BOTH, || {
        #[cached]
        fn counter() -> Rc<Cell<u32>> {
            Rc::new(Cell::new(run()))
        }
        counter().set(9);
        assert_eq!(counter().get(), 1);
    });
}

#[test]
fn static_borrows_are_kept_however_they_are_spelt() {
    on(MEMORY, || {
        type Name = &'static str;
        type Pair = (Name, u8);
        #[derive(Clone, Serialize, Deserialize)]
        struct Label {
            text: &'static str,
        }
        #[cached]
        fn spelt() -> &'static str {
            ran("a")
        }
        #[cached]
        fn aliased() -> Name {
            ran("b")
        }
        #[cached]
        fn wrapped() -> Result<Option<Name>, ()> {
            ran(Ok(Some("c")))
        }
        #[cached]
        fn held() -> Label {
            ran(Label { text: "d" })
        }
        #[cached(driver = "raw_memory")]
        fn buried() -> Pair {
            ran(("e", 0))
        }
        for _ in 0..2 {
            assert_eq!(
                [
                    spelt(),
                    aliased(),
                    wrapped().unwrap().unwrap(),
                    held().text,
                    buried().0
                ]
                .concat(),
                "abcde"
            );
        }
        assert_eq!(runs(), 5);
    });
}
