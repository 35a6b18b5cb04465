use super::{Graph, Project, check};

/// A lock file's entry.
fn locked(name: &str, version: &str, dependencies: &str) -> String {
    let source = match version {
        "" => String::new(),
        _ => format!("version = \"{version}\"\nsource = \"registry+index\""),
    };
    let dependencies = Vec::from_iter(dependencies.split_whitespace());
    format!("[[package]]\nname = \"{name}\"\n{source}\ndependencies = {dependencies:?}\n")
}

#[test]
fn a_locked_dependency_counts_by_its_version_and_those_of_its_own() {
    let lock = [
        locked("app", "", "chi json-lib regex unused log pinned"),
        locked("chi", "«=1→2»", ""),
        locked("json-lib", "«+1→2»", "itoa"),
        locked("itoa", "«+1→2»", ""),
        locked("regex", "«=1→2»", ""),
        locked("unused", "«=1→2»", "itoa"),
        locked("log", "«+1→2»", ""),
    ];
    check(&format!(
        r#"
        use log::log;
        use regex::Regex;
        extern crate pinned as fixed;
        #[cached] fn root() {{ json::parse().len(); log!(); chi::tag(1); m::f() }}
        mod m {{ pub fn f() {{ fixed::f() }} }}
        fn other(pattern: &Regex) {{ unused::f() }}
        --- Cargo.toml
        json = {{ package = "json-lib", version = «="1"→"1.0"», features = [«+→"exact"»] }} # Renamed.
        regex = "1"
        log.workspace = true
        pinned = {{ git = "address" }}
        [dependencies.unused]
        features = [«=→"more"»]
        [features]
        fast = ["json?/simd"]
        slow = [«=→"json/checked"»]
        [workspace.dependencies]
        log = {{ version = "1" «+→, default-features = false» }}
        --- Cargo.lock
        {}
        [[package]]
        name = "pinned"
        version = "1"
        source = "git+«=one→another»#«+abc→def»"
        --- cfg
        «+→feature="fast"»
        "#,
        lock.concat()
    ));
}

#[test]
fn a_dependency_is_reached_through_a_trait_or_a_glob_that_is_never_named() {
    let names = ["tools", "pool", "old", "md-5", "apart"];
    let lock = names.map(|name| {
        locked(
            name,
            if name == "apart" {
                "«=1→2»"
            } else {
                "«+1→2»"
            },
            "",
        )
    });
    let project = |source: &str, used: &[usize]| {
        let manifest = String::from_iter(used.iter().map(|&it| format!("{} = \"1\"\n", names[it])));
        let lock = String::from_iter(used.iter().map(|&it| &*lock[it]))
            + &locked("app", "", &names.join(" "));
        check(&format!(
            "{source}\n--- Cargo.toml\n{manifest}\n--- Cargo.lock\n{lock}"
        ));
    };
    project(
        "
        #[macro_use] extern crate old;
        mod prelude { pub use tools::Tools; pub use pool::prelude::*; }
        mod other { use apart::Apart; }
        use prelude::*;
        #[cached] fn root() { rows.sorted() }
        ",
        &[0, 1, 2, 4],
    );
    project("#[cached] fn root() { md5::compute() }", &[3]);
}

#[test]
fn a_binary_reaches_into_its_library_item_by_item() {
    check(
        r#"
        struct Square;
        impl app::Shape for Square { fn area() { «+1→2» } }
        #[cached] fn root() { app::measure(Square); app::shout!() }
        --- src/lib.rs
        pub trait Shape { fn area(); }
        pub fn measure(shape: impl Shape) { shape.area() + «+1→2» }
        pub fn unused() { «=1→2» }
        #[macro_export] macro_rules! shout { () => { $crate::loud() } }
        pub fn loud() { «+1→2» }
        #[cfg(test)] pub fn loud() { «=1→2» }
        --- externs
        app
        --- cfg
        test
        "#,
    );
}

#[test]
fn a_librarys_trait_object_reaches_the_impls_of_its_binary() {
    check(
        "
        struct Square;
        impl app::Shape for Square { fn area() { «+1→2» } }
        impl Square { fn area() { «=1→2» } }
        --- src/lib.rs
        pub trait Shape { fn area(); }
        #[cached] pub fn root(shape: &dyn Shape) { shape.area() }
        --- externs
        app
        ",
    );
}

#[test]
fn a_dependency_in_a_folder_counts_by_its_source() {
    let lock = [
        locked("app", "", "core-lib derive patched outer"),
        locked("core-lib", "", "leaf"),
        locked("leaf", "«+1→2»", ""),
        locked("outer", "1", "inner"),
        locked("patched", "", ""),
        locked("inner", "", ""),
    ];
    check(&format!(
        r#"
        #[derive(derive::Show)] struct Row;
        #[cached] fn root(row: Row) {{ base::f(); patched::f(); outer::f() }}
        --- Cargo.toml
        core-lib = {{ workspace = true, features = [«+→"fast"»] }}
        derive.path = "derive"
        patched = "1"
        outer = "1"
        [workspace.dependencies]
        core-lib.path = "libs/../core"
        [patch.crates-io]
        patched.path = "patched"
        inner.path = "inner"
        --- core/Cargo.toml
        package = {{ name = "core-lib", version = «="1"→"2"», edition = «+"2021"→"2024"» }}
        lib = {{ name = "base", path = "base.rs" }}
        dependencies.leaf = "1"
        --- core/base.rs
        #[cfg(feature = "fast")] pub fn f() {{ «+1→2» }}
        #[cfg(not(feature = "fast"))] pub fn f() {{ leaf::f() }}
        pub fn unused() {{ «=1→2» }}
        --- derive/Cargo.toml
        package.name = "derive"
        lib.proc-macro = true
        --- derive/src/lib.rs
        fn any() {{ «+1→2» «=→/* Why. */» }}
        --- patched/Cargo.toml
        package.name = "patched"
        --- patched/src/lib.rs
        pub fn f() {{ «+1→2» }} pub fn unused() {{ «=1→2» }}
        --- inner/Cargo.toml
        package.name = "inner"
        --- inner/src/lib.rs
        fn any() {{ «+1→2» }}
        --- Cargo.lock
        {}
        --- externs
        base derive patched outer
        "#,
        lock.concat()
    ));
}

#[test]
fn without_a_lock_file_a_dependency_counts_by_the_name_of_its_compiled_file() {
    check(
        "#[cached] fn root() { json::f() }\n--- Cargo.toml\njson = \"1\"\n--- externs\n«+json→json2»",
    );
}

#[test]
fn only_code_that_starts_work_on_a_pool_uses_it() {
    let lock = [
        locked("app", "", "rayon frames"),
        locked("frames", "1", "rayon"),
        locked("rayon", "1", "rayon-core"),
        locked("rayon-core", "1", ""),
    ];
    let uses_pool = |import: &str, body: &str| {
        let text = format!(
            "#[cached] fn root() {{ {body} }}
            use {import};
            fn helper() {{ rows.par_iter() }}
            --- Cargo.toml
            rayon = '1'
            frames = '1'
            --- Cargo.lock
            {}",
            lock.concat()
        );
        let bytes = Project::new(&text, "/app").graph().unwrap();
        let graph = Graph::decode(&bytes).unwrap();
        graph.reach(&graph.roots("src/main.rs", 1), &[]).uses_pool
    };
    let prelude = "rayon::prelude::*";
    assert!(!uses_pool(prelude, "Vec::new().iter().map(u8::from).sum()"));
    assert!(!uses_pool("rayon::iter::ParallelIterator", "rows.sum()"));
    for body in [
        "helper()",
        "rows.into_par_iter()",
        "Vec::from_par_iter(rows)",
        "ParallelIterator::count(rows)",
        "rayon::join(a, b)",
        "frames::apply(a)",
    ] {
        assert!(uses_pool(prelude, body), "{body}");
    }
    assert!(uses_pool("rayon::join", "join(a, b)"));
    assert!(uses_pool("rayon::*", "join(a, b)"));
}
