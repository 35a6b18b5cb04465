//! Waiting for a file's lock, but not for ever: its holder may be frozen.

use std::fs::{File, TryLockError};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct WriterLock {
    /// Alive while a wait that was given up still goes on. No one else waits meanwhile.
    abandoned: Mutex<Weak<()>>,
}

impl WriterLock {
    /// Returns `file`, locked. A thread does the waiting, which the system cannot limit. Polling
    /// would starve behind a busy writer.
    pub(super) fn lock(&self, file: File) -> io::Result<File> {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {}
        }
        let stuck = || io::Error::new(io::ErrorKind::TimedOut, "another writer keeps the lock");
        if self.abandoned.lock().strong_count() > 0 {
            return Err(stuck());
        }
        let (sender, receiver) = mpsc::channel();
        let waiting = Arc::new(());
        let wait = Arc::downgrade(&waiting);
        let waiter = thread::Builder::new().name("chi-lmdb-lock".to_owned());
        waiter.spawn(move || {
            let locked = file.lock().map(|()| file);
            drop(waiting);
            _ = sender.send(locked);
        })?;
        receiver.recv_timeout(PATIENCE).map_err(|_| {
            *self.abandoned.lock() = wait;
            stuck()
        })?
    }
}
