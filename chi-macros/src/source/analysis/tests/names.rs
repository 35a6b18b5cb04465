use super::{Project, check};

#[test]
fn a_function_reaches_what_it_names_at_any_depth() {
    check(
        r#"
        #[cached(track)] fn root() -> u32 { «=near() + 1→near() + 2» }
        fn near() -> u32 { far(«+1→2») + LIMIT + *TABLE }
        fn far(n: Count) -> u32 { format!("{WIDTH} {:PAD$}", n).len() «++→-» near() }
        const LIMIT: u32 = «+1→2»;
        const WIDTH: u32 = «+1→2»;
        const PAD: usize = «+1→2»;
        static TABLE: LazyLock<u32> = LazyLock::new(|| «+1→2»);
        type Count = «+u32→u64»;
        fn main() { «=root()→near()» }
        const UNUSED: u32 = «=1→2»;
        «=→fn new_helper() {}»
        "#,
    );
}

#[test]
fn a_name_means_what_its_module_and_imports_say() {
    check(
        "
        mod a { pub fn f() { «+1→2» } pub fn g() { «=1→2» } pub enum E { X, Y } }
        mod b { pub fn f() { «+1→2» } pub fn g() { «+1→2» } pub fn h() { «+1→2» } }
        mod c { pub use super::d::{self, deep as shallow}; pub fn f() { «=1→2» } }
        mod d { pub use crate::b::h as deep; }
        use «+a→b»::f;
        use a::E::«+X→Y» as Chosen;
        use std::collections::«+HashMap→BTreeMap» as Map;
        «=→use std::collections::HashSet;»
        #[cached] fn root() { f(); a::f(); b::f(); self::b::g(); c::shallow(); Chosen; Map::new() }
        ",
    );
}

#[test]
fn a_glob_brings_what_is_visible_and_is_not_hidden() {
    check(
        "
        mod a { «+A)pub→» fn f() { «+1→2» } pub fn g() { «=1→2» } pub use super::c::*; }
        mod b { «+A)→pub» fn f() { «=1→2» } }
        mod c { pub fn h() { «+1→2» } pub use super::a::*; }
        mod user {
            use super::{a::*, b::*};
            use crate::«+Kind→Sort»::*;
            fn g() { «+1→2» }
            «+→fn h() {}»
            #[cached] fn root() { f(); g(); h(); One; a::f }
        }
        enum Kind { One «+→, Two» }
        enum Sort { One }
        ",
    );
}

#[test]
fn a_block_has_its_own_items_and_imports() {
    check(
        "
        mod a { pub fn f() { «+1→2» } }
        mod b { pub fn f() { «+1→2» } }
        fn f() { «=1→2» }
        fn g() { «+1→2» }
        #[cached] fn root() { helper() }
        fn helper() {
            { use «+A)a→b»::f; f() }
            { use «+A)b→a»::f; f() }
            { fn g() { «+B)1→2» } g() }
            { fn g() { «+B)2→1» } g() }
            fn unused() { «=1→2» }
            g()
        }
        ",
    );
}

#[test]
fn modules_are_found_where_the_compiler_finds_them() {
    check(
        r#"
        mod flat; mod nested; mod r#type;
        #[path = "../elsewhere/«+one→two».rs"] mod moved;
        #[cfg_attr(feature = "x", path = "x.rs")] mod chosen;
        mod inline { pub mod leaf; }
        #[cfg(feature = "absent")] mod absent;
        #[cached] fn root() { flat::child::f(); flat::beside::f(); nested::child::f(); moved::child::f(); inline::leaf::f(); chosen::f(); r#type::f() }
        --- src/flat.rs
        pub mod child; #[path = "beside.rs"] pub mod beside;
        --- src/flat/child.rs
        pub fn f() { «+1→2» }
        --- src/beside.rs
        pub fn f() { «+1→2» }
        --- src/nested/mod.rs
        pub mod child;
        --- src/nested/child.rs
        pub fn f() { «+1→2» }
        --- elsewhere/one.rs
        pub mod child;
        --- elsewhere/two.rs
        pub mod child { pub fn f() {} }
        --- elsewhere/child.rs
        pub fn f() { «+1→2» }
        --- src/inline/leaf.rs
        pub fn f() { «+1→2» }
        --- src/x.rs
        pub fn f() { «+1→2» }
        --- src/chosen.rs
        pub fn f() { «=1→2» }
        --- src/type.rs
        pub fn f() { «+1→2» }
        --- cfg
        feature="x"
        "#,
    );
}

#[test]
fn a_callee_with_a_version_counts_by_that_alone() {
    check(
        r#"
        #[cached] fn root() { paid(); plain() }
        #[chi::cached(version = «+V→"2"», expires_in = «="1 h"→"2 h"»)]
        fn paid() -> Answer { hidden(«=1→2») }
        const V: &str = «+"1"→"2"»;
        struct Answer(«+u8→u16»);
        fn hidden() { «=1→2» }
        #[cached(key = short::<A, B>(«+1→2»), «=→driver = "file",» cache_if = |it| test(it))]
        fn plain() { «+1→2» }
        fn short() { «+1→2» }
        fn test() { «=1→2» }
        "#,
    );
}

#[test]
fn a_root_with_a_version_reaches_what_its_body_names() {
    check(
        r#"
        #[cached(version = "1")] fn root() { helper(«=1→2»); root() }
        fn helper() { «+1→2» }
        "#,
    );
}

#[test]
fn an_id_outlasts_a_rename_and_a_move() {
    check(
        r#"
        fn helper() { «=A)ask→llm::query»(1) }
        «=A)#[cached] fn ask(n: u8) { ask(n) }→mod llm { #[cached(id = "app::ask")] pub fn query(n: u8) { query(n) } }»
        «=B)#[cached] fn root() { root(); helper() }→mod m { #[cached(id = "app::root")] fn root_2() { root_2(); helper() } use super::helper; }»
        "#,
    );
}

#[test]
fn a_control_reaches_its_function() {
    check(
        "
        #[cached] fn root() { load_uncached() }
        #[cached(controls)] fn load() { «+1→2» }
        ",
    );
}

#[test]
fn what_cannot_be_read_is_an_error_that_says_where() {
    let error = |text: &str| Project::new(text, "/app").graph().unwrap_err();
    assert_eq!(
        error("mod lost;"),
        "cannot find the file of `mod lost` in `src/main.rs`"
    );
    assert_eq!(error("\nfn f() {"), "cannot parse line 2 of `src/main.rs`");
    assert!(error(&("mod m {".repeat(99) + &"}".repeat(99))).contains("more than 48"));
}

#[test]
fn unknown_syntax_counts_for_every_function() {
    check("#[cached] fn root() {}\n new syntax { «+1→2» }\n fn unused() { «=1→2» }");
}
