//! The two libraries whose programs are built and run apart from the benchmark's own process.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

/// chi, then its peer.
pub const LIBRARIES: [Library; 2] = [Library("chi"), Library("cached")];

/// A crate that has a `#[cached]`.
#[derive(Clone, Copy)]
pub struct Library(pub &'static str);

#[derive(Clone, Copy)]
pub enum Profile {
    Debug,
    Release,
}

impl Library {
    /// The package under `programs/` that uses it.
    pub fn package(self) -> String {
        format!("with-{}", self.0)
    }

    /// Builds `programs/shared` with this library, and returns the executable.
    pub fn build_programs(self, profile: Profile) -> Result<PathBuf> {
        let name = format!("{}-programs", self.0);
        let mut command = profile.build();
        output(command.args(["--frozen", "--package", &self.package(), "--bin", &name]))?;
        Ok(profile.executable(&name))
    }
}

impl Profile {
    pub fn build(self) -> Command {
        let mut command = cargo("build");
        command.arg("--target-dir").arg(target_folder());
        command.args(matches!(self, Self::Release).then_some("--release"));
        command
    }

    /// Where [`build`](Self::build) puts the executable of this name.
    pub fn executable(self, name: &str) -> PathBuf {
        let folder = match self {
            Self::Debug => "debug",
            Self::Release => "release",
        };
        target_folder().join(folder).join(name)
    }
}

pub fn workspace_folder() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// It outlasts a run, so that the next need not build the libraries again.
pub fn target_folder() -> PathBuf {
    workspace_folder().join("target")
}

pub fn cargo(subcommand: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command
        .arg(subcommand)
        .current_dir(workspace_folder())
        // Or rustup would obey the toolchain file that `cached` ships in its package.
        .envs(option_env!("RUSTUP_TOOLCHAIN").map(|name| ("RUSTUP_TOOLCHAIN", name)))
        // A compiler cache would make a timed build anything but clean.
        .env("RUSTC_WRAPPER", "");
    command
}

/// What `command` prints, if it succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {complaint}");
    Ok(String::from_utf8(output.stdout)?)
}

/// `measure` of chi, and of its peer.
pub fn for_both<T>(mut measure: impl FnMut(Library) -> Result<T>) -> Result<[T; 2]> {
    let [ours, theirs] = LIBRARIES;
    Ok([measure(ours)?, measure(theirs)?])
}
