//! Stands for the `file` driver's locked index and its system calls.

use std::cell::RefCell;
use std::io;

thread_local! {
    pub(crate) static INDEX: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id(pub(crate) u64);

/// The lock, its file and that file's metadata in one.
pub(crate) struct Lock;

impl Lock {
    pub(crate) fn file(&self) -> &Self {
        self
    }

    pub(crate) fn metadata(&self) -> io::Result<&Self> {
        Ok(self)
    }

    pub(crate) fn len(&self) -> u64 {
        INDEX.with_borrow(Vec::len) as u64
    }

    pub(crate) fn set_len(&self, len: u64) -> io::Result<()> {
        INDEX.with_borrow_mut(|index| index.resize(len as usize, 0));
        Ok(())
    }

    pub(crate) fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.set_len(self.len().max(offset + bytes.len() as u64))?;
        INDEX.with_borrow_mut(|index| {
            index[offset as usize..][..bytes.len()].copy_from_slice(bytes)
        });
        Ok(())
    }
}

pub(crate) fn read_at<F>(_: &F, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    INDEX.with_borrow(|index| {
        io::Read::read_exact(&mut index.get(offset as usize..).unwrap_or_default(), bytes)
    })
}
