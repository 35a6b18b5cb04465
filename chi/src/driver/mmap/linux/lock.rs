//! Locks that are freed when their holder dies, and cost no system call when free.
//!
//! Each opener picks a random number and holds a kernel lock on the byte at that offset. A bucket's
//! lock is a word that holds its owner's number. Only a waiter asks the kernel whether that number
//! is still held, so a number left by a crash, a reboot, a copy or damage blocks nobody.

use std::fs::File;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};
use std::{hint, io, thread};

use super::sys::ByteLock;
use crate::driver::LeaseToken;

const FREE: u64 = 0;

/// An opener of the file, known to all the others for as long as it lives.
pub(super) struct Member {
    pub(super) id: u64,
    presence: ByteLock,
    pub(super) file: File,
}

impl Member {
    /// `file` and `twin` are one file, opened twice.
    pub(super) fn join(file: File, twin: File) -> io::Result<Self> {
        // Far above the small numbers that damage is likely to put in a lock.
        let id = LeaseToken::random().get() >> 3 | 1 << 61;
        let presence = ByteLock::take(twin, id as i64)?;
        Ok(Self { id, presence, file })
    }

    /// Whether this process is a fork of the member, and so must not act in its name.
    pub(super) fn is_inherited(&self) -> bool {
        self.presence.is_inherited()
    }

    /// Whether a member with this id still has the file open.
    pub(super) fn sees(&self, id: u64) -> io::Result<bool> {
        Ok(id == self.id || id >> 61 == 1 && ByteLock::is_taken(&self.file, id as i64)?)
    }
}

/// A lock in the file.
#[derive(Clone, Copy)]
pub(super) struct Lock<'a> {
    pub(super) owner: &'a AtomicU64,
    /// Counts acquisitions, so that a waiter can tell a busy lock from a stuck one.
    pub(super) turns: &'a AtomicU64,
}

impl<'a> Lock<'a> {
    /// Waits for the lock, unless one living holder keeps it for longer than `patience`.
    pub(super) fn acquire(self, member: &Member, patience: Duration) -> io::Result<Held<'a>> {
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
        Ok(Held {
            owner: self.owner,
            id: member.id,
        })
    }
}

/// Releases its lock when dropped.
pub(super) struct Held<'a> {
    owner: &'a AtomicU64,
    id: u64,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // If damage has handed the lock to someone else, it is theirs.
        _ = self.owner.compare_exchange(self.id, FREE, Release, Relaxed);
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
