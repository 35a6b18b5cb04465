use super::{Graph, LOOKUPS, Project};

/// One module of a crate in which each uses the one before it.
fn module(n: usize) -> String {
    let before = n.saturating_sub(1);
    format!(
        "pub mod m{n} {{
            use super::m{before}::{{self as before, *}};
            use std::collections::HashMap;
            pub use crate::m{before}::shared;
            macro_rules! local {{ ($x:expr) => {{ helper($x) }} }}
            #[derive(Clone)] pub struct Row{n}(HashMap<u8, u8>);
            impl Row{n} {{ pub fn new() -> Self {{ before::f{before}(); local!(1) }} fn len(&self) {{}} }}
            impl crate::Run for Row{n} {{ fn run(&self) {{ self.len() }} }}
            fn helper(run: &dyn crate::Run) {{ run.run(); shared() }}
            pub fn f{n}() {{ Row{n}::new().len() }}
        }}\n"
    )
    .replace(", *}", if n % 8 == 0 { "}" } else { ", *}" })
}

#[test]
fn the_work_and_the_graph_grow_as_the_source_does() {
    let [small, large] = [100, 400].map(|modules| {
        let source = String::from_iter((0..modules).map(module)) + "trait Run { fn run(&self); }";
        let before = LOOKUPS.get();
        let bytes = Project::new(&source, "/app").graph().unwrap().len();
        [LOOKUPS.get() - before, bytes]
    });
    assert!(
        large[0] < small[0] * 5 && large[1] < small[1] * 5,
        "{small:?} {large:?}"
    );
}

#[test]
fn the_order_of_items_does_not_count() {
    let mut items = Vec::from_iter((0..6).map(module));
    items.push("trait Run { fn run(&self); }".into());
    items.push("#[cached] fn root() { m5::f5(); chained() }".into());
    items.extend((0..9).map(|n| format!("mod c{n} {{ pub use crate::c{}::*; }}", n + 1)));
    items.extend(["mod c9 { pub fn chained() {} }", "use c0::chained;"].map(String::from));
    let expected = Project::new(&items.join("\n"), "/app").items();
    assert!(expected.iter().any(|it| it.0 == "fn app::c9::chained"));
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30 {
        random.shuffle(&mut items);
        assert_eq!(Project::new(&items.join("\n"), "/app").items(), expected);
    }
}

#[test]
fn any_tokens_give_a_graph_or_an_error() {
    let words = Vec::from_iter(
        "a b A B _ fn struct enum trait impl for mod use pub crate self Self super const static type extern dyn as where unsafe
        union macro_rules! m! a! include! include_str! env! concat! cfg! cfg cfg_attr path derive cached version id # $ ! :: ; ; , . : = < >
        | * & -> => \"main.rs\" \"{a}\" 'a 1 é"
            .split_whitespace(),
    );
    let (mut random, mut graphs) = (fastrand::Rng::with_seed(2), 0);
    for _ in 0..3000 {
        let (mut source, mut closers) = (String::new(), Vec::new());
        for _ in 0..random.usize(..60) {
            let (open, close) =
                [("(", ")"), ("{", "}"), ("{", "}"), ("#[", "]")][random.usize(..4)];
            source.push(' ');
            source += match random.u8(..7) {
                0 => {
                    closers.push(close);
                    open
                }
                1 => closers.pop().unwrap_or_default(),
                _ => words[random.usize(..words.len())],
            };
        }
        source.extend(closers.into_iter().rev());
        let bytes = std::panic::catch_unwind(|| Project::new(&source, "/app").graph());
        if let Ok(bytes) = bytes.unwrap_or_else(|_| panic!("{source}")) {
            let graph = Graph::decode(&bytes).unwrap();
            graph.reach(&graph.all_of("app"), &[]);
            graphs += 1;
        }
    }
    assert!(graphs > 2000, "{graphs}");
}

#[test]
fn deep_nesting_circles_and_broken_items_give_a_graph() {
    let nested = |open: &str, close: &str| open.repeat(5000) + &close.repeat(5000);
    for source in [
        format!("fn f() {{ {} }}", nested("{ (", ") }")),
        format!("fn f() {{ {} }}", nested("m!(", ")")),
        format!("use {};", nested("a::{", "}")),
        format!("#[cfg({})] fn f() {{}}", nested("not(", ")")),
        format!("#[{}] fn f() {{}}", nested("cfg_attr(a, ", ")")),
        format!("fn f() {{ include!({}) }}", nested("concat!(", ")")),
        "use a::b as std; use std::c as a; use self::*; type A = B; type B = A; impl A {}".into(),
        "macro_rules! m { () => { m!(); #[path = \"main.rs\"] mod again; } } m!();".into(),
        "#[macro_use] extern crate;".into(),
        "include!(\"main.rs\"); fn f() { include!(\"main.rs\") }".into(),
    ] {
        let bytes = Project::new(&source, "/app").graph().unwrap();
        assert!(Graph::decode(&bytes).is_some());
    }
}
