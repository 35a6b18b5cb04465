//! One worker process. `model_worker/main.rs` has the orders that it takes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use crate::support::PATIENCE;

pub(super) struct Worker {
    process: Child,
    answers: Receiver<String>,
}

impl Worker {
    pub(super) fn start(driver: &str, address: &str, wrapper: &str, is_new: bool) -> Self {
        let mut process = Command::new(env!("CARGO_BIN_EXE_model-worker"))
            .args([driver, address, wrapper, if is_new { "new" } else { "old" }])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let (sender, answers) = mpsc::channel();
        thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .try_for_each(|it| sender.send(it))
        });
        let worker = Self { process, answers };
        assert_eq!(worker.answer("start"), "ok");
        worker
    }

    pub(super) fn ask(&self, order: &str) -> String {
        let mut input = self.process.stdin.as_ref().unwrap();
        input.write_all(format!("{order}\n").as_bytes()).unwrap();
        self.answer(order)
    }

    /// For an order that must succeed.
    #[track_caller]
    pub(super) fn tell(&self, order: &str) {
        assert_eq!(self.ask(order), "ok", "{order}");
    }

    fn answer(&self, order: &str) -> String {
        let answer = self.answers.recv_timeout(PATIENCE);
        answer.unwrap_or_else(|why| panic!("no answer to {order}: {why}"))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
