//! The library's imports point only down.

use std::fs;
use std::path::{Path, PathBuf};

/// Lowest first. Modules on one floor may use each other.
const FLOORS: &[&[&str]] = &[
    &["base"],
    &["key", "value"],
    &["driver"],
    &["inputs"],
    &["entry"],
    &["flight"],
    &["options"],
    &["program"],
    &["cache"],
    &["memoize"],
    &["config", "source"],
    &["testing", "private", "lib"],
];

fn floor_of(module: &str) -> Option<usize> {
    FLOORS.iter().position(|floor| floor.contains(&module))
}

/// The source files under `path`, without the unit tests, which may look at anything.
fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        _ if path.file_stem().is_some_and(|name| name == "tests") => Vec::new(),
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => Vec::from_iter(
            path.extension()
                .is_some_and(|it| it == "rs")
                .then(|| path.to_owned()),
        ),
    }
}

/// The modules that the code reaches through `crate::`.
fn imports(source: &str) -> Vec<String> {
    let code = source
        .lines()
        .take_while(|line| !line.starts_with("mod tests {"));
    let code: String = code
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect();
    let first_name = |path: &str| {
        path.chars()
            .take_while(|c| c.is_alphanumeric() || *c == '_')
            .collect()
    };
    code.split("crate::").skip(1).map(first_name).collect()
}

#[test]
fn no_floor_imports_from_one_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("chi/src");
    let mut upward = Vec::new();
    for file in sources(&root) {
        let top = Path::new(file.strip_prefix(&root).unwrap().iter().next().unwrap());
        let own = floor_of(top.file_stem().unwrap().to_str().unwrap());
        let own = own.unwrap_or_else(|| panic!("{file:?} is on no floor"));
        // A name that is no module comes from the crate's root, which is above everything.
        let is_above = |module: &String| floor_of(module).unwrap_or(FLOORS.len() - 1) > own;
        let found = imports(&fs::read_to_string(&file).unwrap())
            .into_iter()
            .filter(is_above);
        upward.extend(found.map(|module| format!("{} uses {module}", file.display())));
    }
    assert_eq!(upward, Vec::<String>::new());
}
