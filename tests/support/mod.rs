//! What the integration tests share: a counter of runs, and child processes.

#![allow(dead_code, reason = "each test binary uses a part")]

#[cfg(target_family = "wasm")]
#[path = "../platforms/wasm.rs"]
pub mod wasm;

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

/// Counts the runs of a function's body.
#[derive(Default)]
pub struct Runs(AtomicU32);

impl Runs {
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Counts one run, and returns its number, from 1.
    pub fn next(&self) -> u32 {
        self.0.fetch_add(1, Ordering::SeqCst) + 1
    }

    pub fn count(&self) -> u32 {
        self.0.load(Ordering::SeqCst)
    }
}

const ROLE: &str = "CHI_TEST_ROLE";
/// Sets a child's words apart from those of the test harness.
const MARK: &str = "child says: ";

/// The role that this process plays, if the running test started it as a [`Child`].
pub fn role() -> Option<String> {
    std::env::var(ROLE).ok()
}

/// In a child: sends the parent a line.
pub fn say(line: impl std::fmt::Display) {
    println!("\n{MARK}{line}");
}

/// In a child: waits for the parent's next line. It is empty once the parent has hung up.
pub fn listen() -> String {
    std::io::stdin()
        .lines()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default()
}

/// A command that starts this program again, under the emulator that runs it, if any.
pub fn this_program() -> Command {
    let program = std::env::current_exe().unwrap();
    let Some(emulator) = std::env::var_os("CHI_TEST_EMULATOR") else {
        return Command::new(program);
    };
    let mut command = Command::new(emulator);
    command.arg(program);
    command
}

/// The running test, started again in another process. It is killed when dropped.
pub struct Child {
    process: std::process::Child,
    output: BufReader<ChildStdout>,
}

impl Child {
    /// Starts the child. Call it on the test's own thread, whose name is that of the test.
    pub fn start(role: &str, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let test = std::thread::current()
            .name()
            .expect("a test's thread has its name")
            .to_owned();
        let mut command = this_program();
        command
            .args([&test, "--exact", "--nocapture"])
            .env(ROLE, role);
        let mut process = prepare(command.stdin(Stdio::piped()).stdout(Stdio::piped()))
            .spawn()
            .unwrap();
        let output = BufReader::new(process.stdout.take().unwrap());
        Self { process, output }
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn tell(&mut self, line: impl std::fmt::Display) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// Ends the child, and returns what it has printed to stderr, which has to be piped.
    pub fn stderr(mut self) -> String {
        drop(self.process.stdin.take());
        std::io::read_to_string(self.process.stderr.take().unwrap()).unwrap()
    }

    /// The next line that the child [says](say), or `None` if it has ended.
    pub fn hear(&mut self) -> Option<String> {
        let mut lines = (&mut self.output).lines().map(Result::unwrap);
        lines.find_map(|line| line.strip_prefix(MARK).map(str::to_owned))
    }

    /// Hangs up, waits for the child to pass, and returns the rest of what it said.
    pub fn finish(mut self) -> Vec<String> {
        drop(self.process.stdin.take());
        let lines = std::iter::from_fn(|| self.hear()).collect();
        assert!(
            self.process.wait().unwrap().success(),
            "the child failed after saying {lines:?}"
        );
        lines
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
