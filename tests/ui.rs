//! What only a compiler shows: the macros' errors, the docs, and what survives a rebuild.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

#[test]
fn each_mistake_gets_one_error_on_its_own_token() {
    let cases = trybuild::TestCases::new();
    cases.compile_fail("ui-tests/fail/*.rs");
    for name in MOVED.iter().chain(&["redis"]) {
        cases.compile_fail(format!("ui-tests/moving/{name}.rs"));
    }
}

/// The programs in `ui-tests/moving` that need no server.
const MOVED: &[&str] = &["cached_0", "cached_4", "memoize"];

#[test]
fn each_rewritten_attribute_compiles_and_does_what_the_old_one_did() {
    for name in MOVED {
        let folder = tempfile::tempdir().unwrap();
        fs::copy("ui-tests/moving/rig.rs", folder.path().join("rig.rs")).unwrap();
        let source = format!("#![deny(warnings)]\n{}", with_rewritten_attributes(name));
        compile("rustc", folder.path(), &source);
        output(&mut app(folder.path()));
    }
}

#[test]
fn the_rewritten_attribute_for_redis_is_the_one_that_the_server_tests_run() {
    let program = with_rewritten_attributes("redis");
    let attribute = program.lines().find(|line| line.starts_with("#[cached"));
    let server_test = fs::read_to_string("tests/servers/cases/moved.rs").unwrap();
    assert!(server_test.contains(attribute.unwrap()));
}

/// The program, with each attribute replaced by the one that its error gives.
fn with_rewritten_attributes(name: &str) -> String {
    let read = |kind| fs::read_to_string(format!("ui-tests/moving/{name}.{kind}")).unwrap();
    let (source, errors) = (read("rs"), read("stderr"));
    let is_attribute = |line: &&str| line.starts_with("#[cached") || line.starts_with("#[chi::");
    let mut rewritten = errors.lines().map(str::trim).filter(is_attribute);
    let (mut program, mut lines) = (String::new(), source.lines().map(str::trim));
    while let Some(mut line) = lines.next() {
        if is_attribute(&line) {
            while !line.ends_with(")]") {
                line = lines.next().unwrap();
            }
            line = rewritten.next().unwrap();
        }
        program.extend([line, "\n"]);
    }
    assert_eq!(rewritten.next(), None);
    program
}

#[test]
fn what_earns_a_warning_still_compiles_and_runs() {
    let folder = tempfile::tempdir().unwrap();
    let source = include_str!("../ui-tests/fail/warnings.rs").replace("#![deny(warnings)]", "");
    compile("rustc", folder.path(), &source);
    assert_eq!(output(&mut app(folder.path())), "");
}

#[test]
fn a_cached_functions_docs_appear_in_rustdoc() {
    let folder = tempfile::tempdir().unwrap();
    let source = include_str!("../ui-tests/shapes.rs");
    compile(
        "rustdoc",
        folder.path(),
        &format!("//! Shapes.\nuse chi::cached;\n{source}"),
    );
    let page =
        |name| fs::read_to_string(folder.path().join(format!("app/fn.{name}.html"))).unwrap();
    assert!(page("plain").contains("Doubles a number, slowly."));
    assert!(page("controlled_peek").contains("It spends no use."));
    assert!(
        !fs::read_to_string(folder.path().join("app/all.html"))
            .unwrap()
            .contains("__chi")
    );
}

#[test]
fn a_rebuild_keeps_the_entries_unless_the_function_has_changed() {
    let folder = tempfile::tempdir().unwrap();
    let build_and_run = |functions: &str| {
        let main = r#"fn ran<T>(name: &str, value: T) -> T { print!("{name} "); value }
            fn main() { print!("{} {}", body(1), versioned(1)); }"#;
        compile("rustc", folder.path(), &format!("{functions}\n{main}"));
        output(&mut app(folder.path()))
    };
    let first = r#"
        #[chi::cached(driver = "file")]
        fn body(n: u32) -> u32 { ran("body", n + 1) }
        #[chi::cached(driver = "file", version = 1)]
        fn versioned(n: u32) -> u32 { ran("versioned", n * 10) }"#;
    let moved_and_refactored = r#"
        #[chi::cached(driver = "file", version = 1)]
        fn versioned(n: u32) -> u32 { ran("versioned", 10 * n) }

        /// Now with docs.
        #[chi::cached(driver = "file")]
        pub fn body(
            n: u32,
        ) -> u32 {
            // And a comment.
            ran(
                "body",
                n+1,
            )
        }"#;
    let edited = first
        .replace("n + 1", "n + 2")
        .replace("version = 1", "version = 2");
    assert_eq!(build_and_run(first), "body versioned 2 10");
    assert_eq!(build_and_run(moved_and_refactored), "2 10");
    assert_eq!(build_and_run(&edited), "body versioned 3 10");
}

#[test]
fn an_id_keeps_the_entries_of_a_function_that_is_renamed_and_moved() {
    let folder = tempfile::tempdir().unwrap();
    let build_and_run = |source: &str| {
        compile("rustc", folder.path(), source);
        output(&mut app(folder.path()))
    };
    let before = include_str!("../ui-tests/renamed.rs");
    let after = before.replace("old", "new").replace("Old", "New");
    let with_id = |line: &str| match line.split_once(" // ") {
        Some((_, path)) if line.contains("#[cached(") => {
            let path = path.replace("new", "old").replace("New", "Old");
            line.replace("#[cached(", &format!("#[cached(id = {path:?}, "))
        }
        _ => line.to_owned(),
    };
    let all = "free free generic generic async method method trait default ";
    assert_eq!(build_and_run(before), all);
    let with_ids = Vec::from_iter(after.lines().map(with_id));
    assert_eq!(build_and_run(&with_ids.join("\n")), "");
    assert_eq!(build_and_run(&after), all);
}

#[test]
fn functions_that_are_known_by_one_path_are_both_named_and_run_uncached() {
    let folder = tempfile::tempdir().unwrap();
    let source = r#"
        #[chi::cached(id = "app::first")]
        fn second() { print!("2") }
        #[chi::cached(OPTION)]
        fn first() { print!("1") }
        fn main() {
            _ = [first(), first(), second(), second()];
            print!("{}", chi::check().map_or_else(|error| format!(" {error}"), |()| String::new()));
        }"#;
    let build_and_run = |option| {
        compile("rustc", folder.path(), &source.replace("OPTION", option));
        output(&mut app(folder.path()))
    };
    for option in ["", "ns = \"apart\"", "id = \"app::first\""] {
        let said = build_and_run(option);
        let parts = ["1122 ", "`app::first` (", "`app::second` (", "`id`"];
        assert!(parts.iter().all(|part| said.contains(part)), "{said}");
    }
    assert_eq!(build_and_run("id = \"app::second\""), "12");
}

#[test]
fn what_a_function_leaves_to_the_build_joins_its_fingerprint() {
    let folder = tempfile::tempdir().unwrap();
    let build_and_run = |flags: &[&str], note: &str| {
        fs::write(folder.path().join("note.txt"), note).unwrap();
        let source = include_str!("../ui-tests/build_inputs.rs");
        output(
            compiler("rustc", folder.path(), source)
                .args(flags)
                .env("NOTE", note),
        );
        output(&mut app(folder.path()))
    };
    let conditional = "attribute expression nested selected versioned ";
    assert_eq!(
        build_and_run(&[], "a"),
        format!("{conditional}variable file plain ")
    );
    assert_eq!(build_and_run(&["--cfg=other"], "a"), "");
    assert_eq!(build_and_run(&["--cfg=fast"], "a"), conditional);
    assert_eq!(build_and_run(&["--cfg=fast"], "b"), "variable file ");
}

#[test]
fn every_place_that_a_body_asks_for_joins_its_fingerprint() {
    let folder = tempfile::tempdir().unwrap();
    let source = r#"
        #[chi::cached(driver = "file")]
        fn places() -> [u32; 4] {
            [line!(), column!(),GAP line!(), column!()]
        }
        fn main() { print!("{:?}", places()) }"#;
    let build_and_run = |gap| {
        compile("rustc", folder.path(), &source.replace("GAP", gap));
        output(&mut app(folder.path()))
    };
    assert_eq!(build_and_run(""), "[4, 23, 4, 43]");
    assert_eq!(build_and_run(" "), "[4, 23, 4, 44]");
    assert_eq!(build_and_run(&format!("\n{:33}", "")), "[4, 23, 5, 44]");
}

#[test]
fn a_release_in_the_defaults_covers_every_function() {
    let folder = tempfile::tempdir().unwrap();
    let source = r#"
        chi::config! { defaults { driver = "file", release = std::env::var("RELEASE")? } }
        #[chi::cached]
        fn f() { print!("ran") }
        fn main() { f() }"#;
    compile("rustc", folder.path(), source);
    let run = |release| output(app(folder.path()).env("RELEASE", release));
    assert_eq!(["1", "1", "2"].map(run), ["ran", "", "ran"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_test_build_has_a_default_root_of_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let source = r#"
        fn callee() -> u8 { if cfg!(test) { 1 } else { 2 } }
        #[chi::cached(driver = "file")]
        fn caller() -> u8 { callee() }
        #[test]
        fn stubbed() {
            assert_eq!(caller(), 1);
            assert!(chi::Root::of_package("app").unwrap().size().unwrap() > 0);
        }
        fn main() { print!("{}", caller()) }"#;
    let build_and_run = |flags: &[&str]| {
        output(compiler("rustc", folder.path(), source).args(flags));
        output(
            app(folder.path())
                .env_remove("CHI_CACHE_DIR")
                .env("XDG_CACHE_HOME", folder.path()),
        )
    };
    assert!(build_and_run(&["--test"]).contains("1 passed"));
    assert_eq!(build_and_run(&[]), "2");
    assert!(
        ["chi/app", "chi/app.test"]
            .iter()
            .all(|root| folder.path().join(root).is_dir())
    );
}

fn compile(tool: &str, folder: &Path, source: &str) {
    output(&mut compiler(tool, folder, source));
}

/// Gives `source`, as the crate `app`, to `rustc` or `rustdoc`. Cargo would build chi again.
fn compiler(tool: &str, folder: &Path, source: &str) -> Command {
    let (file, libraries) = (
        folder.join("app.rs"),
        std::env::current_exe().unwrap().with_file_name(""),
    );
    fs::write(&file, source).unwrap();
    let mut command = toolchain(tool);
    command.envs([("CARGO_PKG_NAME", "app"), ("CARGO_PKG_VERSION", "1.0.0")]);
    command
        .arg(file)
        .arg("--edition=2024")
        .arg("--out-dir")
        .arg(folder)
        .arg("-L")
        .arg(&libraries);
    command.arg(format!("--extern=chi={}", newest_chi(&libraries).display()));
    command
}

/// Runs what was compiled in `folder`, with its caches there too.
fn app(folder: &Path) -> Command {
    let mut command = Command::new(folder.join("app"));
    command
        .current_dir(folder)
        .env("CHI_CACHE_DIR", folder.join("cache"))
        .env_remove("CHI_DISABLE");
    command
}

/// The latest build of chi by this compiler, which is one of today's source.
fn newest_chi(libraries: &Path) -> PathBuf {
    let version = output(toolchain("rustc").arg("--version"));
    let is_ours = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy();
        name.starts_with("libchi-")
            && name.ends_with(".rlib")
            && fs::read(path.with_extension("rmeta")).is_ok_and(|metadata| {
                String::from_utf8_lossy(&metadata[..200]).contains(version.trim())
            })
    };
    let files = fs::read_dir(libraries)
        .unwrap()
        .map(|file| file.unwrap().path());
    files
        .filter(is_ours)
        .max_by_key(|path| path.metadata().unwrap().modified().unwrap())
        .expect("cargo has built chi")
}

fn toolchain(tool: &str) -> Command {
    let beside_cargo =
        Path::new(env!("CARGO")).with_file_name(format!("{tool}{}", std::env::consts::EXE_SUFFIX));
    Command::new(if beside_cargo.exists() {
        beside_cargo
    } else {
        tool.into()
    })
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}
