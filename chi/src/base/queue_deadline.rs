//! How long a call waits in the queue for a store.

use std::time::{Duration, Instant};

/// One timeout behind a slow store. Behind a fast one the queue is only a burst, and giving up
/// would lose work that is about to be done, so the wait goes on for a few more.
pub(crate) struct QueueDeadline {
    timeout: Duration,
    at: Instant,
    /// How many calls had been served when this timeout began.
    served: u64,
    extensions: u32,
}

impl QueueDeadline {
    const MAX_EXTENSIONS: u32 = 9;
    /// A store is fast if each of its workers serves this many calls in one timeout.
    const FAST: u64 = 10;

    pub(crate) fn new(timeout: Duration, served: u64) -> Self {
        Self {
            timeout,
            at: Instant::now() + timeout,
            served,
            extensions: 0,
        }
    }

    /// The time left, given that `workers` have by now served `served` calls in all.
    pub(crate) fn left(&mut self, served: u64, workers: usize) -> Option<Duration> {
        self.left_at(Instant::now(), served, workers)
    }

    fn left_at(&mut self, now: Instant, served: u64, workers: usize) -> Option<Duration> {
        let quota = Self::FAST * workers.max(1) as u64;
        while now >= self.at {
            if self.extensions == Self::MAX_EXTENSIONS || served - self.served < quota {
                return None;
            }
            self.extensions += 1;
            self.served += quota;
            self.at += self.timeout;
        }
        Some(self.at - now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fast_store_is_waited_for_beyond_the_timeout_and_not_for_ever() {
        let lasts = |seconds, served| {
            let mut deadline = QueueDeadline::new(Duration::from_secs(1), 0);
            let now = Instant::now() + Duration::from_secs_f64(seconds);
            deadline.left_at(now, served, 4).is_some()
        };
        assert!(lasts(0.0, 0));
        assert_eq!([lasts(1.0, 39), lasts(1.0, 40)], [false, true]);
        assert_eq!([lasts(3.0, 119), lasts(3.0, 120)], [false, true]);
        assert!(!lasts(10.0, u64::MAX));
    }
}
