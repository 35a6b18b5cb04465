use super::check;

#[test]
fn a_macros_names_mean_what_they_do_where_it_is_called() {
    check(
        "
        #[macro_use] mod macros {
            macro_rules! outer { ($m:ident, $method:ident) => { inner!(); helper(); $crate::at_top(); $m::run(); A.$method() } }
            macro_rules! inner { () => { «+1→2» } }
            macro_rules! unused { () => { «=1→2» } }
            fn helper() { «=1→2» }
        }
        fn at_top() { «+1→2» }
        mod user {
            fn helper() { «+1→2» }
            mod plugin { pub fn run() { «+1→2» } }
            struct A;
            impl A { fn go() { «+1→2» } fn stay() { «=1→2» } }
            #[cached] fn root() { outer!(plugin, go) }
        }
        ",
    );
}

#[test]
fn a_macro_is_found_by_its_place_in_the_text_or_by_path() {
    check(
        "
        mod other { macro_rules! m { () => { «=1→2» } } }
        mod by_path { macro_rules! p { () => { «+1→2» } } pub(crate) use p as q; }
        macro_rules! m { () => { «+A)1→2» } }
        «+B)→fn helper() { m!() }»
        macro_rules! m { () => { «+A)2→1» } }
        «+B)fn helper() { m!() }→»
        #[cached] fn root() { helper(); by_path::q!(); crate::exported!() }
        mod last { #[macro_export] macro_rules! exported { () => { «+1→2» } } }
        ",
    );
}

#[test]
fn a_call_is_taken_for_the_items_that_it_may_write() {
    check(
        r#"
        macro_rules! constant { ($name:ident = $value:expr) => { const $name: u8 = $value; } }
        macro_rules! show { ($t:ty, $text:expr) => { impl Display for $t { fn fmt() { $text } } } }
        macro_rules! double { ($($t:ty),*) => { $(impl Double for $t { fn double() { «+1→2» } })* } }
        macro_rules! getter { ($name:ident) => { fn $name() { «+1→2» } } }
        macro_rules! modules { ($($name:ident),*) => { $(pub mod $name;)* } }
        constant!(USED = «+1→2»);
        constant!(UNUSED = «=1→2»);
        show!(Row, «+1→2»);
        show!(Other, «=1→2»);
        double!(u8 «+→, u16»);
        modules!(written);
        fn unused() { show!(Cell, «+1→2»); }
        struct Row(Cell); struct Cell; struct Other;
        trait Double { fn double(); }
        impl Row { getter!(get); }
        lazy_static! { static ref TABLE: u8 = table(«+1→2»); }
        thread_local!(static SCRATCH: u8 = «=1→2»);
        fn table() { «+1→2» }
        chi::config! { defaults { expires_in = «="1 h"→"2 h"» } }
        #[cached] fn root(row: Row) { USED; 1.double(); row.get(); *TABLE; written::f() }
        --- src/written.rs
        pub fn f() { «+1→2» }
        "#,
    );
}

#[test]
fn a_call_can_write_imports_modules_and_macros() {
    check(
        r#"
        cfg_if::cfg_if! {
            if #[cfg(feature = "fast")] {
                #[path = "quick.rs"] mod fast;
                use fast::run;
                macro_rules! made { () => { from_macro() } }
            } else {
                pub mod slow { pub fn run() { super::shared() } }
                use slow::run;
            }
        }
        fn shared() { «+1→2» }
        fn from_macro() { «+1→2» }
        fn unused() { «=1→2» }
        #[cached] fn root() { run(); made!() }
        --- src/quick.rs
        pub fn run() { «+1→2» }
        --- cfg
        «+feature="fast"→»
        "#,
    );
}

#[test]
fn an_unknown_macro_may_declare_any_name_in_its_module() {
    check(
        r#"
        mod schema { tables!("«+a→b».sql"); }
        mod apart { tables!("«=a→b».sql"); }
        mod hooks { inventory::submit! { crate::Hook(«+1→2») } }
        struct Hook;
        impl schema::Users { fn count() { «+1→2» } }
        #[cached] fn root() { schema::Users::count(); inventory::iter::<Hook> }
        "#,
    );
}

#[test]
fn a_cached_function_that_a_macro_writes_reaches_all_that_the_call_does() {
    check(
        "
        macro_rules! stage { (fn $name:ident) => { #[cached] fn $name() { helper() } } }
        stage!(fn root);
        fn helper() { «+1→2» }
        fn unused() { «=1→2» }
        ",
    );
}

#[test]
fn included_files_and_variables_count_by_their_content() {
    check(
        r#"
        include!(concat!(env!("OUT_DIR"), "/made.rs"));
        macro_rules! query { ($name:literal) => { include_str!(concat!("../sql/", $name)) } }
        #[doc = include_str!("../README.md")]
        fn helper() { include_str!("../prompt.txt"); include_bytes!(concat!(env!("OUT_DIR"), "/table")); include!("sum.rs"); env!("MODEL"); query!("a.sql") }
        #[cached] fn root() { made(); helper() }
        fn summed() { «+1→2» }
        --- out/made.rs
        fn made() { «+1→2» } fn unused() { «=1→2» }
        --- out/table
        «+1→2»
        --- prompt.txt
        «+a b→a  b»
        --- src/sum.rs
        summed() + «+1→2» «=→// Why.»
        --- sql/a.sql
        «+1→2»
        --- README.md
        «=1→2»
        --- $MODEL
        «+small→large»
        --- $OTHER
        «=1→2»
        "#,
    );
}

#[test]
fn a_condition_counts_by_whether_it_holds() {
    check(
        r#"
        #[cfg(feature = "a")] fn pick() { «+1→2» }
        #[cfg(not(feature = "a"))] fn pick() { «=3→4» }
        #[cfg(«+A)unix→windows»)] use one::run;
        #[cfg(«+A)windows→unix»)] use two::run;
        mod one { pub fn run() { «+1→2» } }
        mod two { pub fn run() { «+1→2» } }
        fn helper() { if cfg!(feature = "b") {} #[cfg(all(feature = "c", not(test)))] step(); Row }
        #[cfg_attr(feature = "d", derive(Default))] #[cfg_attr(feature = "e", allow(unused))] struct Row;
        #[cached] fn root() { pick(); run(); helper() }
        --- cfg
        «+feature="a"→» «+→feature="b"» «+→feature="c"» «+→feature="d"» «=→feature="e"» «=→debug_assertions»
        "#,
    );
}

#[test]
fn a_condition_counts_in_the_cached_function_itself() {
    check(
        r#"
        #[cached] fn root() {
            #[cfg(feature = "a")] let n = 1;
            #[cfg(not(feature = "a"))] let n = 2;
            match n { #[cfg(debug_assertions)] 1 => 2, _ => 3 }
        }
        --- cfg
        «+→feature="a"» «+→debug_assertions» «=→feature="b"»
        "#,
    );
}

#[test]
fn the_cached_functions_own_variables_and_files_count_if_they_change_places() {
    check(
        r#"
        #[cached] fn root() { [option_env!("ONE"), option_env!("TWO"), include_str!("a"), include_str!("b")] }
        --- $ONE
        «+A)on→»
        --- $TWO
        «+A)→on»
        --- src/a
        «+B)1→2»
        --- src/b
        «+B)2→1»
        "#,
    );
}

#[test]
fn a_line_counts_only_where_it_is_asked_for() {
    check("#[cached] fn root() { a(); b() }\n«+→\n»fn a() { line!() }\n«=→\n»fn b() {}");
}

#[test]
fn an_import_in_a_macros_block_is_followed() {
    check(
        "
        mod a { pub struct Row; impl Row { pub fn new() { «+1→2» } } }
        mod b { pub fn f() { «+1→2» } }
        mod c { pub fn f() { «=1→2» } }
        macro_rules! m { () => {{ use $crate::a::Row as R; use crate::b as short; R::new(); short::f() }} }
        #[cached] fn root() { m!() }
        ",
    );
}

#[test]
fn a_written_impl_is_reached_from_its_type_and_not_from_its_trait() {
    check(
        "
        trait Codec { fn encode(); }
        macro_rules! code { ($v:vis $name:ident = $n:expr) => { $v struct $name; impl Codec for $name { fn encode() { $n } } } }
        code!(pub(crate) Used = «+1→2»);
        code!(pub(crate) Unused = «=1→2»);
        fn unused() { «=1→2» }
        #[cached] fn root() { Used.encode() }
        ",
    );
}

#[test]
fn a_written_module_can_hold_one_with_a_file() {
    check(
        "
        cfg_if! { if #[cfg(a)] { mod sys { pub mod unix; } } }
        fn shared() { «+1→2» }
        #[cached] fn root() { sys::unix::f() }
        --- src/sys/unix.rs
        pub fn f() { super::super::shared(«+1→2») }
        ",
    );
}
