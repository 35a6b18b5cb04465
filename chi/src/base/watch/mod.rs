//! What is at a path, as a number that changes when that does.
//!
//! Both functions take a file, or a folder with all that is under it but chi's own stores, and follow links. What
//! is missing or forbidden is a state like any other. Where they cannot tell, the number is a fresh
//! one, which matches nothing.

mod locks;
mod sqlite;
mod stamp;
#[cfg(all(test, unix))]
mod tests;
mod walk;

use std::hash::{Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use stamp::{FileStamp, FileSystems, Trust, outwait};
use twox_hash::XxHash3_64;
use walk::{Item, Unknowable, walk, write_bytes};

use super::platform::{HAS_SYSTEM, unique_number};
use super::{Error, Result};

/// Unpacking such a file again is no change, if it has the same bytes and is given the same time.
const SMALL: u64 = 4096;
/// Some of the kernel's files have no end.
const MOST_GENERATED: u64 = 16 << 20;

/// The state of `path` by what the file system says of it: which files are there, their sizes and
/// when they last changed. A file of which that says too little is read.
///
/// Straight after a change this waits for the next tick of the file system's clock, a few
/// milliseconds, because a further change within the same tick would look like none.
pub(crate) fn state_of(path: &Path) -> u64 {
    let mut newest = UNIX_EPOCH;
    match survey(path, &mut |_, changed| newest = newest.max(changed)) {
        Ok(state) if outwait(newest) => state,
        _ => unique_number(),
    }
}

/// The state, with each time of change that is part of it shown to `note`.
fn survey(path: &Path, note: &mut dyn FnMut(&Item<'_>, SystemTime)) -> Result<u64, Unknowable> {
    let (mut state, mut file_systems) = (XxHash3_64::new(), FileSystems::default());
    write_bytes(&mut state, path.as_os_str().as_encoded_bytes());
    walk(path, &mut state, &mut |state, item| {
        let (found, stamp) = (item.found, FileStamp::of(item.path, item.found)?);
        let (modified, trust) = (found.modified()?, file_systems.trust(item, &stamp));
        match trust {
            Trust::Nothing => return write_content(state, item, trust),
            _ if item.holds_store => {
                stamp.identity.hash(state);
                return Ok(());
            }
            _ => (stamp.identity, found.len(), modified).hash(state),
        }
        // Under root, each connection to a database gives the log its owner again.
        if sqlite::is_log(item.path) {
            note(item, modified);
            return Ok(());
        }
        let is_unpacked = item.is_root && found.len() <= SMALL && modified != stamp.changed;
        if found.is_file() && (is_unpacked || trust == Trust::Size) {
            return write_content(state, item, trust);
        }
        stamp.changed.hash(state);
        note(item, stamp.changed);
        Ok(())
    })?;
    Ok(state.finish())
}

/// The state of `path` by the bytes of its files, and their names inside a folder.
///
/// They are read each time, since a write through a mapping need not move a file's times.
pub(crate) fn content_of(path: &Path) -> u64 {
    let (mut content, mut file_systems) = (XxHash3_64::new(), FileSystems::default());
    let walked = walk(path, &mut content, &mut |content, item| {
        let stamp = FileStamp::of(item.path, item.found)?;
        write_content(content, item, file_systems.trust(item, &stamp))
    });
    walked.map_or_else(|_| unique_number(), |()| content.finish())
}

/// The item under `path` that has changed last, if that was after `since`. It is for messages.
pub(crate) fn last_changed(path: &Path, since: SystemTime) -> Option<PathBuf> {
    let mut last = ((since, false), None);
    _ = survey(path, &mut |item, changed| {
        // A new file changes its folder too.
        let rank = (changed, item.found.is_file());
        if rank >= last.0 {
            last = (rank, Some(item.path.to_owned()));
        }
    });
    last.1
}

/// Why `path` never has one state twice, if that is so.
pub(crate) fn why_unknowable(path: &Path) -> Option<String> {
    let Unknowable(item, why) = survey(path, &mut |_, _| ()).err()?;
    Some(format!(
        "chi cannot tell whether {item:?} has changed: {why}"
    ))
}

/// Adds the bytes of an item that is a file.
fn write_content(hash: &mut XxHash3_64, item: &Item<'_>, trust: Trust) -> io::Result<()> {
    struct Sink(XxHash3_64);

    impl io::Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.write(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    if !item.found.is_file() {
        return Ok(());
    }
    let most = if trust == Trust::Nothing {
        MOST_GENERATED
    } else {
        u64::MAX
    };
    let mut sink = Sink(XxHash3_64::new());
    locks::read(
        item.path,
        &mut |file| match io::copy(&mut file.take(most), &mut sink)? {
            len if len < most => Ok(()),
            _ => Err(io::Error::other("it seems to have no end")),
        },
    )?;
    hash.write(&sink.0.finish().to_le_bytes());
    Ok(())
}

/// Refuses `what`, which looks at a path, where there are none.
pub(crate) fn require_files(what: &str) -> Result<()> {
    match HAS_SYSTEM {
        true => Ok(()),
        false => Err(Error::unsupported(format!(
            "{what} needs files, and this platform has none"
        ))),
    }
}
