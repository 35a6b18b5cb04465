//! An SQLite database in WAL mode.
//!
//! A commit leaves the database's own file alone. It is added to the *log*, `NAME-wal`, and then shown to
//! readers by a write to the *index*, `NAME-shm`. That is mapped, so its times do not move.

use std::hash::Hasher;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

use super::locks;

const LOG: &str = "-wal";
const INDEX: &str = "-shm";
/// The index starts with two copies of a header, which a commit writes in turn.
const HEADER_LEN: usize = 48;
/// In a header: the log's last frame, the database's size, a checksum and the log's salts.
const LAST_COMMIT: Range<usize> = 16..40;

fn beside(database: &Path, suffix: &str) -> PathBuf {
    let mut name = database.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Those of the `database`, if its log has anything. They lie beside its real name.
pub(super) fn log_and_index(database: &Path, is_link: bool) -> io::Result<Vec<PathBuf>> {
    let real = is_link.then(|| database.canonicalize()).transpose()?;
    let both = [LOG, INDEX].map(|suffix| beside(real.as_deref().unwrap_or(database), suffix));
    let is_in_use = both[0].metadata().is_ok_and(|log| log.len() > 0);
    Ok(if is_in_use { both.into() } else { Vec::new() })
}

/// The database that `path` would belong to, by the `suffix` of its name.
fn database_of(path: &Path, suffix: &str) -> Option<PathBuf> {
    Some(path.with_file_name(path.file_name()?.to_str()?.strip_suffix(suffix)?))
}

pub(super) fn is_index(path: &Path) -> bool {
    database_of(path, INDEX).is_some_and(|database| beside(&database, LOG).exists())
}

pub(super) fn is_log(path: &Path) -> bool {
    database_of(path, LOG).is_some_and(|database| database.exists())
}

/// Where the log is, if `path` is a database or its index.
#[cfg(unix)]
pub(super) fn log_of(path: &Path) -> io::Result<PathBuf> {
    let real = if path.is_symlink() {
        path.canonicalize()?
    } else {
        std::path::absolute(path)?
    };
    Ok(beside(&database_of(&real, INDEX).unwrap_or(real), LOG))
}

pub(super) fn write_last_commit(hash: &mut XxHash3_64, index: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    locks::read(index, &mut |file| {
        file.take(2 * HEADER_LEN as u64)
            .read_to_end(&mut start)
            .map(drop)
    })?;
    for header in start.chunks_exact(HEADER_LEN) {
        hash.write(&header[LAST_COMMIT]);
    }
    Ok(())
}
