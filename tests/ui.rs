//! What only a compiler shows: the macros' errors, the docs, and what survives a rebuild.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

#[test]
fn each_mistake_gets_one_error_on_its_own_token() {
    trybuild::TestCases::new().compile_fail("ui-tests/fail/*.rs");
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
        output(
            Command::new(folder.path().join("app"))
                .env("CHI_CACHE_DIR", folder.path().join("cache"))
                .env_remove("CHI_DISABLE"),
        )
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

/// Gives `source`, as the crate `app`, to `rustc` or `rustdoc`. Cargo would build chi again.
fn compile(tool: &str, folder: &Path, source: &str) {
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
    output(command.arg(format!("--extern=chi={}", newest_chi(&libraries).display())));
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
