//! One namespace's folder, and the ways to get hold of it.

use std::error::Error as _;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::holder::BlankLeases;
use super::index::Index;
use super::layout::{Id, Layout};
use super::lock::{Lock, Patience};
use super::quota::{READERS, WRITERS};
use crate::base::{Error, Result};
use crate::driver::{Listener, Settings};

const WRITE_PATIENCE: Duration = Duration::from_secs(5);
/// How often a write starts over because a file or folder vanished under it.
const MAX_RESTARTS: usize = 4;

pub(super) struct Namespace {
    pub(super) layout: Layout,
    pub(super) blank_leases: BlankLeases,
    write_patience: Patience,
    /// A hit would rather go unrecorded than wait long.
    use_patience: Patience,
    listener: Option<Arc<dyn Listener>>,
}

impl Namespace {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let patience = settings.timeout.unwrap_or(WRITE_PATIENCE);
        Ok(Self {
            layout: Layout::new(settings)?,
            blank_leases: BlankLeases::default(),
            write_patience: Patience::new(patience),
            use_patience: Patience::new(patience / 10),
            listener: settings.listener.clone(),
        })
    }

    /// Runs `write`, and again after making the folder whenever it finds something missing.
    pub(super) fn creating<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let _admission = WRITERS.admit();
        let is_curable = |error: &Error| is_not_found(error) || self.layout.obstacle().is_some();
        let mut outcome = write();
        for _ in 0..MAX_RESTARTS {
            if !outcome.as_ref().is_err_and(is_curable) {
                break;
            }
            outcome = self.layout.create().and_then(|()| write());
        }
        outcome
    }

    /// Runs `work` on the index. A namespace with no folder gives the default, and gets no folder.
    pub(super) fn if_present<T: Default>(
        &self,
        mut work: impl FnMut(&mut Index) -> Result<T>,
    ) -> Result<T> {
        self.creating(|| match self.with_index(&mut work) {
            Err(_) if self.layout.is_absent() => Ok(T::default()),
            outcome => outcome,
        })
    }

    pub(super) fn lock(&self) -> Result<Lock> {
        Lock::acquire(&self.layout.index, &self.write_patience)
    }

    pub(super) fn with_index<T>(&self, work: impl FnOnce(&mut Index) -> Result<T>) -> Result<T> {
        self.under(self.lock()?, work)
    }

    /// Records a hit. The hit stands even if that fails.
    pub(super) fn touch(&self, id: Id) {
        let _admission = READERS.admit();
        let touch = || {
            let lock = Lock::acquire(&self.layout.index, &self.use_patience)?;
            self.under(lock, |index| index.touch(id))
        };
        if let Err(error) = self.creating(touch) {
            self.report(error);
        }
    }

    /// Runs `look` while nobody writes, unless the lock cannot soon be had.
    pub(super) fn between_writes<T>(&self, look: impl FnOnce() -> T) -> Option<T> {
        let _admission = READERS.admit();
        let _lock = Lock::acquire(&self.layout.index, &self.use_patience).ok()?;
        Some(look())
    }

    /// Passes on a fault that no call returns. Call it without the lock.
    pub(super) fn report(&self, error: Error) {
        if let Some(listener) = &self.listener {
            listener.fault(error);
        }
    }

    fn under<T>(&self, lock: Lock, work: impl FnOnce(&mut Index) -> Result<T>) -> Result<T> {
        let mut index = Index::open(&self.layout, &lock)?;
        let outcome = work(&mut index);
        let was_damaged = index.was_damaged;
        drop(lock);
        if was_damaged {
            let path = &self.layout.index;
            self.report(Error::damaged(format!(
                "{path:?} was damaged, and is being rebuilt from the entries"
            )));
        }
        outcome
    }
}

fn is_not_found(error: &Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref());
    cause.is_some_and(|cause: &io::Error| cause.kind() == io::ErrorKind::NotFound)
}
