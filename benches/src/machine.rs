//! What the figures were measured on.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

/// One line. Whatever cannot be found out is left out.
pub fn describe() -> String {
    let cores = std::thread::available_parallelism().ok();
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").ok();
    let facts = [
        processor(),
        cores.map(|cores| format!("{cores} cores")),
        kernel.map(|release| format!("Linux {}", release.trim())),
        compiler(),
    ];
    let facts: Vec<_> = facts.into_iter().flatten().collect();
    format!("Measured on: {}.\n", facts.join(", "))
}

fn processor() -> Option<String> {
    proc_field("/proc/cpuinfo", "model name")
}

fn compiler() -> Option<String> {
    let output = Command::new("rustc").arg("--version").output().ok()?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}

/// The value in a file of `name: value` lines.
fn proc_field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}

/// One of this process's sizes, such as `VmRSS`.
pub fn status_bytes(name: &str) -> Result<f64> {
    let field = proc_field("/proc/self/status", name).context("this needs Linux's /proc")?;
    Ok(field.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}
