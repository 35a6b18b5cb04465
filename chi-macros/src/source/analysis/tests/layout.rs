use super::check;

fn check_body(body: &str) {
    check(&format!(
        "#[cached] fn root() {{ f() }}\nfn f() {{ {body} }}"
    ));
}

#[test]
fn what_a_formatter_changes_does_not_count() {
    check_body(
        r#"
        g(a, b«=→,»); x.g(a«=→,»); (a, b«=→,»); (Vec::<A>::new(), b«=→,»); [a«=→,»]; S { a«=→,» }; g::<A«=→,»>();
        println!("{}", a«=→,»);
        g(|x| «=x + 1→{ x + 1 }», move || «=a→{ a }»);
        match x {
            A => «=a + 1,→{ a + 1 }»
            B => { a; b }«=→,»
            C => «=return 1,→{ return 1; }»
            D => «=match y {},→{ match y {} }»
            E => «=e,→{ e }»
        }
        if a { return«=→;» }
        a«= →  /* one /* two */ */ // three
        »+ b
        "#,
    );
}

#[test]
fn what_only_looks_like_layout_counts() {
    check_body(
        r##"
        let t = (a«+→,»); let u = (g::<A, B>()«+→,»); let v = (|a, b| a«+→,»);
        g(a | «+b == c→{ b == c }»); g(|x| «+a + b→{ a + b }» * c); g(|| { a«+→;» });
        match x { A => { a«+→;» } }
        a «+&&→& &» b; «+"a b"→"a  b"»; «+"// a"→"// b"»; «+r#"a"b"#→r#"a"c"#»; '"'; «+'a'→'b'»; '\''; «+1.0→1.00»;
        stringify!(a«+→,»); custom!((a, b«+→,»));
        "##,
    );
}

#[test]
fn docs_lints_visibility_order_and_tests_do_not_count() {
    check(
        r#"
        «=→//! The crate.
        #![allow(unused)]»
        «=use m::{a, b};→use m::b; use m::{a};»
        mod m { «=pub fn a() {} pub fn b() {}→pub fn b() {} pub(crate) fn a() {}» }
        «=→/// Does it.
        #[inline] #[allow(clippy::all)] #[doc(hidden)] #[chi::tracked] pub» fn f<T>(row: Row) where T: Copy«=→,» {
            «=use m::a; use m::b;→use m::{b, a};»
            «=→#[expect(unused)]» let x = a(b);
        }
        «=#[derive(Clone)] #[derive(Debug)]→#[derive(Clone, Debug,)]»
        struct Row { «=→/** Its id. */» id: u8«=→,» }
        impl Display for Row { «=fn a() {} fn b() {}→fn b() {} fn a() {}» }
        impl Row { «=→#[cfg(test)] fn len() {}» }
        «=→#[cfg(test)] mod tests { impl Drop for super::Row {} }»
        «=→#[test] fn a() {}»
        #[cached] fn root(row: Row) { f(); a(); b(); row.len() }
        "#,
    );
}

#[test]
fn a_test_build_follows_its_test_code() {
    check("#[cached] fn root() { f() }\n#[cfg(test)] fn f() { «+1→2» }\n--- cfg\ntest");
}

#[test]
fn the_layout_of_a_macros_input_counts_only_if_the_macro_can_see_it() {
    check(
        "
        macro_rules! parsed { ($($e:expr),*) => { g(«=1→1,»); $($e);* } }
        macro_rules! shown { ($e:expr) => { stringify!($e) } }
        macro_rules! counted { ([$($t:expr),*]) => { 1 }; ([$($t:expr,)*]) => { 2 } }
        fn f() { parsed!(g(a«=→,»), || «=b→{ b }»«+→,»); shown!(g(a«+→,»)); counted!([a«+→,»]) }
        #[cached] fn root() { f() }
        ",
    );
}
