//! Other processes for a test, made by running that one test again.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{self, Command, Stdio};
use std::{env, io, thread};

use super::*;

const ROOT_VARIABLE: &str = "CHI_FILE_TEST_ROOT";
const READY: &str = "the child is ready";

/// In a child, runs `part` on the parent's store and exits. In the parent, does nothing.
pub(super) fn in_child(part: impl FnOnce(Store)) {
    if let Some(root) = env::var_os(ROOT_VARIABLE) {
        part(Store::at(root.as_ref()));
        process::exit(0);
    }
}

/// Lets the parent's [`Child::start`] return.
pub(super) fn say_ready() {
    writeln!(io::stdout(), "{READY}").unwrap();
}

/// Says that the child is ready, and waits for [`Child::finish_all`].
pub(super) fn pause() {
    say_ready();
    io::stdin().read_to_end(&mut Vec::new()).unwrap();
}

/// Is killed when dropped.
pub(super) struct Child(process::Child);

impl Child {
    /// Runs the current test's [`in_child`] part, up to where it is ready.
    pub(super) fn start(root: &Path) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
        command
            .env(ROOT_VARIABLE, root)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = Self(command.spawn().unwrap());
        let mut lines = BufReader::new(child.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with(READY)));
        child
    }

    /// Ends the process. Its input stays open, for a child of its own that is in a [`pause`].
    pub(super) fn kill(&mut self) {
        let input = self.0.stdin.take();
        _ = self.0.kill();
        _ = self.0.wait();
        self.0.stdin = input;
    }

    /// Starts `count` children, lets them go on from their [`pause`] together, and awaits success.
    pub(super) fn finish_all(root: &Path, count: usize) {
        let mut children: Vec<_> = (0..count).map(|_| Self::start(root)).collect();
        for child in &mut children {
            child.0.stdin = None;
        }
        for child in &mut children {
            assert!(child.0.wait().unwrap().success());
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
