fn fingerprint(source: &str) -> u64 {
    super::of_function(&syn::parse_str(source).unwrap(), 0)
}

fn of_body(body: &str) -> u64 {
    fingerprint(&format!("fn f() {{ {body} }}"))
}

#[test]
fn layout_comments_and_attributes_do_not_count() {
    let plain = fingerprint("fn f<T>(a: Vec<T>) -> u8 where T: Copy { 1 }");
    let dressed = "/// Doc.\n#[inline]\npub fn f<T,>(\n a: Vec<T,>,\n) -> u8\nwhere\n T: Copy,\n{\n // Why.\n 1 /* so */ }";
    assert_eq!(fingerprint(dressed), plain);
}

#[test]
fn what_a_formatter_changes_does_not_count() {
    for (before, after) in [
        ("g(a)", "g(\n a,\n)"),
        ("a.g(b)", "a\n.g(b,)"),
        ("x=-1;y=&*z", "x = -1; y = &*z"),
        ("((a + b)) * c", "(a + b) * c"),
        ("S { a, b }", "S { a, b, }"),
        ("(a, b)", "(a, b,)"),
        (
            "match a { Some(b) => b, _ => 0 }",
            "match a { Some(b,) => { b } _ => { 0 }, }",
        ),
        (
            "match a { 1 => return 2, _ => {} }",
            "match a { 1 => { return 2; } _ => {} }",
        ),
        ("a.map(|b| b + 1)", "a.map(|b| { b + 1 })"),
        ("format!(\"{}\", g(a))", "format!(\n\"{}\",\ng(a,),\n)"),
        ("let a = vec!(1, 2);", "let a = vec![1, 2];"),
        ("use b::{d, c}; use a;", "use a; use b::{c, d};"),
        ("fn g() {}", "/// Helps.\nfn g() {}"),
    ] {
        assert_eq!(of_body(before), of_body(after), "{before}");
    }
}

#[test]
fn an_edit_counts() {
    for (before, after) in [
        ("a + 1", "a + 2"),
        ("(a,)", "(a)"),
        ("a && b", "a & &b"),
        ("\"a b\"", "\"a  b\""),
        ("g(a); b", "g(a); b;"),
        ("(a + b) * c", "a + b * c"),
        ("m!(a => b && c)", "m!(a => b & &c)"),
        ("a.map(|b| { g(b) })", "a.map(|b| { g(b); })"),
    ] {
        assert_ne!(of_body(before), of_body(after), "{before}");
    }
    assert_ne!(
        fingerprint("fn f(a: u8) -> u8 { a }"),
        fingerprint("fn f(a: u16) -> u8 { a }")
    );
}

#[test]
fn an_edit_that_looks_like_layout_counts() {
    for (before, after) in [
        ("(f::<A, B>())", "(f::<A, B>(),)"),
        ("(|a, b| a)", "(|a, b| a,)"),
        ("(a as M<A, B>)", "(a as M<A, B>,)"),
        ("let a: (M<A, B>) = g();", "let a: (M<A, B>,) = g();"),
        ("let (S::<A, B>(a)) = g();", "let (S::<A, B>(a),) = g();"),
        (
            "((f::<A, B>(),), (f::<A, B>()))",
            "((f::<A, B>()), (f::<A, B>(),))",
        ),
        ("vec![(f::<A, B>()); 2]", "vec![(f::<A, B>(),); 2]"),
        (
            "format!(\"{:?}\", (f::<A, B>()))",
            "format!(\"{:?}\", (f::<A, B>(),))",
        ),
        ("count!(a)", "count!(a,)"),
        ("count!(g(a))", "count!(g(a,))"),
        ("count!(a => b)", "count!(a => b,)"),
        ("count!([a, b])", "count!([a, b,])"),
        ("count!(a > b)", "count!(a, > b)"),
        ("count!((a))", "count!(((a)))"),
        ("count!(|a| a)", "count!(|a| { a })"),
        ("count!(a += b)", "count!(a + = b)"),
        ("count!(a; b >> c)", "count!(a; b > > c)"),
        ("count!(&&a)", "count!(& &a)"),
        ("count!(|| a)", "count!(| | a)"),
        ("count!(a < -b)", "count!(a <- b)"),
        ("count!(m!(a))", "count!(m![a])"),
        ("count!({ use a; use b; })", "count!({ use b; use a; })"),
        ("help!(/** a */ A)", "help!(/** b */ A)"),
        ("vec![count!(a); 2]", "vec![count!(a,); 2]"),
        (
            "macro_rules! m { ($a:tt) => { n!($a) } }",
            "macro_rules! m { ($a:tt) => { n!($a,) } }",
        ),
        ("stringify!(a)", "stringify!(a,)"),
        ("m! { a } - 1", "m!(a) - 1"),
        ("m! { a } (b)", "m!(a)(b)"),
        ("[#[cfg(a)] ((1))]", "[((1))]"),
        (
            "#[derive(Parser)] struct S { /** a */ a: u8 }",
            "#[derive(Parser)] struct S { /** b */ a: u8 }",
        ),
    ] {
        assert_ne!(of_body(before), of_body(after), "{before}");
    }
    for (before, after) in [
        (
            "fn f() -> (M<A, B>) { g() }",
            "fn f() -> (M<A, B>,) { g() }",
        ),
        ("#[wrapping] fn f() {}", "#[saturating] fn f() {}"),
    ] {
        assert_ne!(fingerprint(before), fingerprint(after), "{before}");
    }
}

/// Entries on users' disks carry these.
#[test]
fn released_fingerprints_are_kept() {
    for (source, released) in [
        ("fn f() {}", 0x291184d64636af0f),
        (
            "#[inline] #[tracing::instrument(skip(a))] #[rustfmt::skip] fn f<T,>(a: (T,), b: M<A, B>,) {}",
            0xdaf3025732500fb0,
        ),
        (
            "fn f() { (a,); (a, b,); (f::<A, B>()); ((a)); g(h::<A, B>(),); }",
            0xdcf6af1a0d5c31b5,
        ),
        (
            "fn f() { match a { | A | B => { return 1; } S(b,) => |c| { c }, } }",
            0x3a9e560da8182836,
        ),
        (
            "fn f() { format!(\"{}\", g(a,),); vec![(1, 2,); 3]; json!({ \"a\": [1,], }); }",
            0x52de0d7873712647,
        ),
        (
            "fn f() { m!(a, || b, &&c, d += 1); m! { a => b } let c = stringify!(d); }",
            0xeeb14d684c26039c,
        ),
        (
            "fn f() { use b::{d, c}; use a; /** A. */ #[derive(Clone)] struct S { a: u8, } }",
            0x4f4bc13047ad9b6c,
        ),
    ] {
        assert_eq!(fingerprint(source), released, "{source}");
    }
}

#[test]
fn under_its_old_name_a_function_has_the_fingerprint_that_it_had() {
    // `NAME` is what a rename changes. Each `new` meant something else all along.
    for source in [
        "fn NAME(n: u8) -> u8 { NAME(n - 1) + crate::NAME(0) + self::NAME::<u8>(1) }",
        "fn NAME(n: u8) { (0..NAME(n)).map(NAME); println!(\"{}\", NAME(n)); S { a: NAME(n) }; }",
        "fn NAME(n: u8) { NAME_prime(n, Self::NAME(n)); new_york(); }",
        "fn NAME(new: u8) -> u8 { let new = NAME(new); new }",
        "fn NAME(a: A) { a.new(); A::new(); new::B; new!(); S { new: a.new }; 'new: loop {} }",
        "fn NAME(&self) { self.NAME(); Self::NAME(self); self.all().map(|it| it.NAME::<u8>()); }",
        "fn NAME(&self) { self.client.new(); new(); self.new; }",
    ] {
        let item = syn::parse_str(&source.replace("NAME", "new")).unwrap();
        let renamed = super::renamed(&item, syn::parse_quote!(old));
        let before = fingerprint(&source.replace("NAME", "old"));
        assert_eq!(super::of_function(&renamed, 0), before, "{source}");
    }
}
