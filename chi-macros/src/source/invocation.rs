//! What the compiler that runs the macro was asked to do. Stable Rust tells a macro none of it, but its arguments do.

use std::env::consts::{ARCH, OS};
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use super::analysis::{Build, Host};

pub(super) struct Machine;

impl Host for Machine {
    fn read(&self, file: &Path) -> Option<Vec<u8>> {
        // Reading a pipe might never end.
        file.is_file().then(|| std::fs::read(file).ok())?
    }

    fn list(&self, folder: &Path) -> Vec<PathBuf> {
        let entries = folder.read_dir().into_iter().flatten().flatten();
        // A link may lead in a circle.
        let paths = entries.map(|entry| entry.path());
        paths
            .filter(|path| !(path.is_symlink() && path.is_dir()))
            .collect()
    }

    fn variable(&self, name: &str) -> Option<String> {
        std::env::var(name).ok()
    }
}

pub(super) fn nonce() -> u64 {
    RandomState::new().hash_one(0)
}

/// `None` where no file is being compiled: in an editor, or in a doctest.
pub(super) fn current() -> Option<Build> {
    let mut arguments = Vec::new();
    for argument in std::env::args_os().skip(1) {
        let argument = argument.to_string_lossy().into_owned();
        match argument
            .strip_prefix('@')
            .and_then(|file| std::fs::read_to_string(file).ok())
        {
            Some(lines) => arguments.extend(lines.lines().map(str::to_owned)),
            None => arguments.push(argument),
        }
    }
    build(&arguments, std::env::current_dir().ok()?, &Machine)
}

fn build(arguments: &[String], folder: PathBuf, host: &dyn Host) -> Option<Build> {
    let values = |flag| values_of(arguments, flag);
    let settings = [values("-C"), values("--codegen")].concat();
    let setting = |name| {
        settings
            .iter()
            .rev()
            .find_map(|it| Some(it.strip_prefix(name)?.trim_start_matches('=')))
    };
    let is_source = |it: &&String| it.ends_with(".rs") && host.read(&folder.join(it)).is_some();
    let root = PathBuf::from(arguments.iter().find(is_source)?);
    let stem = root.file_stem()?.to_string_lossy().replace('-', "_");

    let has = |flag: &str| arguments.iter().any(|it| it == flag);
    let is_optimized = has("-O") || setting("opt-level").is_some_and(|level| level != "0");
    let has_assertions = setting("debug-assertions").map_or(!is_optimized, |it| {
        !matches!(it, "off" | "no" | "n" | "false")
    });
    let mut conditions =
        Vec::from_iter(values("--cfg").iter().map(|it| it.replacen(" = ", "=", 1)));
    conditions.extend(has("--test").then(|| "test".to_owned()));
    conditions.extend(has_assertions.then(|| "debug_assertions".to_owned()));

    let target = values("--target").pop();
    let mut platform = target.map_or(
        format!("{ARCH} {OS} {}", cfg!(target_env = "musl")),
        str::to_owned,
    );
    platform.extend(
        settings
            .iter()
            .copied()
            .filter(|it| it.starts_with("target-") || it.starts_with("panic")),
    );

    let package = host.variable("CARGO_MANIFEST_DIR").map(PathBuf::from);
    let package = package.filter(|it| host.read(&it.join("Cargo.toml")).is_some());
    let has_lock = |folder: &&Path| host.read(&folder.join("Cargo.lock")).is_some();
    // Cargo compiles what lies within the workspace from there. Any other package's own lock file is not in force.
    let workspace = match &package {
        Some(_) if root.is_relative() => Some(&*folder).filter(has_lock),
        Some(package) if host.variable("CARGO_PRIMARY_PACKAGE").is_some() => {
            package.ancestors().find(has_lock)
        }
        _ => None,
    };
    let to_extern = |value: &str| {
        let (name, path) = value.split_once('=')?;
        let compiled = Path::new(path).file_stem()?.to_string_lossy().into_owned();
        Some((name.rsplit(':').next()?.to_owned(), compiled))
    };
    let to_remap = |value: &str| {
        value
            .rsplit_once('=')
            .map(|(from, to)| (from.into(), to.into()))
    };
    Some(Build {
        crate_name: values("--crate-name").pop().map_or(stem, str::to_owned),
        workspace: workspace.map(Path::to_owned),
        is_native: target.is_none(),
        externs: values("--extern")
            .into_iter()
            .filter_map(to_extern)
            .collect(),
        remaps: values("--remap-path-prefix")
            .into_iter()
            .filter_map(to_remap)
            .collect(),
        nonce: nonce(),
        root,
        folder,
        package,
        conditions,
        platform,
    })
}

/// Of `--flag value`, `--flag=value` and `-Cvalue`.
fn values_of<'a>(arguments: &'a [String], flag: &str) -> Vec<&'a str> {
    let value = |at: usize| match arguments[at].strip_prefix(flag)? {
        "" => arguments.get(at + 1).map(String::as_str),
        rest if flag.starts_with("--") => rest.strip_prefix('='),
        rest => Some(rest),
    };
    (0..arguments.len()).filter_map(value).collect()
}
