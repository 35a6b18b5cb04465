//! Locks that are freed when their holder dies, and cost no system call when free.
//!
//! A bucket's lock is a word that holds its owner's id. Only a waiter asks the kernel whether that
//! [`Member`] lives, so an id left by a crash, a reboot, a copy or damage blocks nobody.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};
use std::{hint, io, thread};

use super::presence::Member;

const FREE: u64 = 0;

/// A lock in the file.
#[derive(Clone, Copy)]
pub(super) struct Lock<'a> {
    pub(super) owner: &'a AtomicU64,
    /// Counts acquisitions, so that a waiter can tell a busy lock from a stuck one.
    pub(super) turns: &'a AtomicU64,
}

impl<'a> Lock<'a> {
    /// Waits for the lock, unless one living holder keeps it for longer than `patience`.
    pub(super) fn acquire(
        self,
        member: &'a Member,
        patience: Duration,
    ) -> io::Result<HeldLock<'a>> {
        let take_from = |owner| {
            let swap = self
                .owner
                .compare_exchange(owner, member.id, Acquire, Relaxed);
            swap.is_ok()
        };
        let mut backoff = Backoff::new();
        let mut turn = None;
        loop {
            let owner = self.owner.load(Relaxed);
            let is_free = owner == FREE || !backoff.is_spinning() && !member.sees(owner)?;
            if is_free && take_from(owner) {
                break;
            }
            let latest = Some(self.turns.load(Relaxed));
            if turn != latest {
                turn = latest;
                backoff.restart_clock();
            }
            backoff.pause(patience)?;
        }
        self.turns
            .store(self.turns.load(Relaxed).wrapping_add(1), Relaxed);
        Ok(HeldLock {
            owner: self.owner,
            member,
        })
    }
}

/// Releases its lock when dropped.
pub(super) struct HeldLock<'a> {
    owner: &'a AtomicU64,
    member: &'a Member,
}

impl Drop for HeldLock<'_> {
    fn drop(&mut self) {
        if !self.member.is_inherited() {
            // If damage has handed the lock to someone else, it is theirs.
            _ = (self.owner).compare_exchange(self.member.id, FREE, Release, Relaxed);
        }
    }
}

/// A wait that spins, then yields, then sleeps, and at last gives up.
pub(super) struct Backoff {
    rounds: u32,
    since: Option<Instant>,
}

impl Backoff {
    const SPINS: u32 = 200;
    const YIELDS: u32 = 8;
    const NAP: Duration = Duration::from_micros(20);
    const LONGEST_NAP: Duration = Duration::from_millis(1);

    pub(super) fn new() -> Self {
        Self {
            rounds: 0,
            since: None,
        }
    }

    fn is_spinning(&self) -> bool {
        self.rounds < Self::SPINS
    }

    fn restart_clock(&mut self) {
        self.since = None;
    }

    pub(super) fn pause(&mut self, patience: Duration) -> io::Result<()> {
        self.rounds = self.rounds.saturating_add(1);
        if self.is_spinning() {
            hint::spin_loop();
            return Ok(());
        }
        if self.since.get_or_insert_with(Instant::now).elapsed() > patience {
            let message = format!("its holder has made no progress in {patience:?}");
            return Err(io::Error::new(io::ErrorKind::TimedOut, message));
        }
        match (self.rounds - Self::SPINS).saturating_sub(Self::YIELDS) {
            0 => thread::yield_now(),
            naps => thread::sleep((Self::NAP * naps).min(Self::LONGEST_NAP)),
        }
        Ok(())
    }
}
