//! How deep a cached function can recurse, found by overflowing the stacks of fresh processes.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::library::{Profile, for_both};
use crate::report::{Ratio, Table};
use crate::scratch::folder;

pub struct Stack {
    pub name: &'static str,
    title: &'static str,
    profile: Profile,
    bytes: u64,
}

pub const STACKS: [Stack; 2] = [
    Stack {
        name: "recursion/release",
        title: "2 MB, release",
        profile: Profile::Release,
        bytes: 2 << 20,
    },
    Stack {
        name: "recursion/debug",
        title: "8 MB, debug",
        profile: Profile::Debug,
        bytes: 8 << 20,
    },
];

pub fn measure(stacks: &[&Stack]) -> Result<Table> {
    let mut table = Table::new(
        "Levels of recursion",
        &["Stack", "chi", "`#[cached]`", "Ratio"],
    );
    for stack in stacks {
        eprintln!("measuring {}", stack.name);
        let [ours, theirs] = stack.build()?.map(|executable| stack.deepest(&executable));
        let (ours, theirs) = (ours.context(stack.name)?, theirs.context(stack.name)?);
        let ratio = Ratio(ours as f64 / theirs as f64);
        table.add(&[&stack.title, &ours, &theirs, &ratio]);
    }
    Ok(table)
}

impl Stack {
    /// chi's executable, and its peer's.
    pub fn build(&self) -> Result<[PathBuf; 2]> {
        for_both(|library| library.build_programs(self.profile))
    }

    /// The most levels that fit, to within half a percent.
    fn deepest(&self, executable: &Path) -> Result<u64> {
        // No frame is smaller than a return address.
        let (mut fitting, mut too_many) = (0, self.bytes / 8);
        while too_many - fitting > 1 + fitting / 200 {
            let levels = fitting.midpoint(too_many);
            match self.fits(executable, levels)? {
                true => fitting = levels,
                false => too_many = levels,
            }
        }
        Ok(fitting)
    }

    fn fits(&self, executable: &Path, levels: u64) -> Result<bool> {
        let output = Command::new(executable)
            .args(["recursion", &self.bytes.to_string(), &levels.to_string()])
            // In case the system writes a core file.
            .current_dir(folder("recursion")?)
            .output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        if complaint.contains("overflowed its stack") {
            return Ok(false);
        }
        let is_right = output.stdout.starts_with(format!("{levels} ").as_bytes());
        ensure!(is_right, "no right answer at {levels} levels: {complaint}");
        Ok(true)
    }
}
