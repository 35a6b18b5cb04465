//! Pauses between tries at something that others are also trying.

use std::thread;
use std::time::Duration;

/// Random, growing pauses, so that rivals fall out of step.
#[derive(Default)]
pub(crate) struct Backoff {
    tries: u32,
}

impl Backoff {
    pub(crate) fn pause(&mut self) {
        Self::pause_after(self.tries);
        self.tries = self.tries.saturating_add(1);
    }

    /// The cap is low (3.2 ms), or a loser would stand no chance against newcomers.
    pub(crate) fn pause_after(tries: u32) {
        let longest = 100 << tries.min(5);
        thread::sleep(Duration::from_micros(crate::base::random::draw(|rng| {
            rng.u64(..longest)
        })));
    }
}
