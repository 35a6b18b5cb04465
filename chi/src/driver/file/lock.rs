//! The lock of a namespace. It is held to rename or remove a file, and to read or change the index.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use super::lockable::Lockable;
use super::sys;
use crate::base::Result;
use crate::driver::disk::{IoContext, SizeLimit};

/// How long to wait for the lock.
pub(super) struct Patience {
    limit: Duration,
    /// The last wait was in vain, so the holder is probably stopped and the next is kept short.
    is_spent: AtomicBool,
}

impl Patience {
    pub(super) fn new(limit: Duration) -> Self {
        Self {
            limit,
            is_spent: AtomicBool::new(false),
        }
    }

    fn wait_for(&self, file: &Lockable) -> io::Result<()> {
        const BUSY_WAIT: Duration = Duration::from_micros(50);
        const MAX_PAUSE: Duration = Duration::from_millis(1);

        let is_spent = self.is_spent.load(Relaxed);
        let limit = self.limit / if is_spent { 50 } else { 1 };
        let start = Instant::now();
        while !file.try_lock()? {
            let waited = start.elapsed();
            if waited >= limit {
                self.is_spent.store(true, Relaxed);
                let message = format!("its holder has not let go in {limit:?}");
                return Err(io::Error::new(io::ErrorKind::TimedOut, message));
            } else if waited < BUSY_WAIT {
                thread::yield_now();
            } else {
                thread::sleep((waited / 4).min(MAX_PAUSE));
            }
        }
        if is_spent {
            self.is_spent.store(false, Relaxed);
        }
        Ok(())
    }
}

/// The index file, locked.
///
/// Each lock opens the file anew. That is what makes it exclude other threads and forked children
/// too, and notice a root that was deleted.
pub(super) struct Lock {
    file: Lockable,
    /// Asked for once, however many pages are written.
    size_limit: OnceCell<SizeLimit>,
}

impl Lock {
    pub(super) fn acquire(path: &Path, patience: &Patience) -> Result<Self> {
        let file = Lockable::open(path, sys::open_to_write).context("open", path)?;
        patience.wait_for(&file).context("lock", path)?;
        Ok(Self {
            file,
            size_limit: OnceCell::new(),
        })
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let limit = self.size_limit.get_or_init(SizeLimit::current);
        limit.check(offset + bytes.len() as u64)?;
        sys::write_at(&self.file, bytes, offset)
    }
}
