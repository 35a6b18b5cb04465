//! An SQLite database in WAL mode.
//!
//! A commit leaves the database's own file alone. It is added to the *log*, `NAME-wal`, and then shown to
//! readers by a write to the *index*, `NAME-shm`. That is mapped, so its times do not move.

use std::fs::File;
use std::hash::Hasher;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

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

pub(super) fn is_index(path: &Path) -> bool {
    let database = path
        .file_name()
        .and_then(|name| name.to_str()?.strip_suffix(INDEX));
    database.is_some_and(|name| beside(&path.with_file_name(name), LOG).exists())
}

pub(super) fn write_last_commit(hash: &mut XxHash3_64, index: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    read(index, &mut |file| {
        file.take(2 * HEADER_LEN as u64)
            .read_to_end(&mut start)
            .map(drop)
    })?;
    for header in start.chunks_exact(HEADER_LEN) {
        hash.write(&header[LAST_COMMIT]);
    }
    Ok(())
}

type Reader<'a> = &'a mut dyn FnMut(&File) -> io::Result<()>;

/// Lends `reader` the file, at its start.
///
/// To close a file ends this process's `fcntl` locks on it, by which SQLite keeps others from harming a database
/// that is open. So a database with an index, and that index, stay open here until the index has gone.
#[cfg(unix)]
pub(super) fn read(path: &Path, reader: Reader) -> io::Result<()> {
    use std::collections::HashMap;
    use std::io::Seek;
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
    use std::sync::Mutex;

    use crate::base::fork::PerProcess;
    use crate::base::lock;

    type Inode = (u64, u64);
    /// A file, with the path and the inode of its index.
    type Kept = (File, PathBuf, Inode);
    static OPEN: PerProcess<Mutex<HashMap<Inode, Kept>>> = PerProcess::new();

    let inode = |path: &Path| path.metadata().map(|it| (it.dev(), it.ino()));
    // Some of the kernel's files wait for news.
    let open = || {
        File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
    };
    let index = match is_index(path) {
        true => path.to_owned(),
        false if path.is_symlink() => beside(&path.canonicalize()?, INDEX),
        false => beside(path, INDEX),
    };
    let Ok(of_index) = inode(&index) else {
        return reader(&open()?);
    };
    let (own, mut all) = (inode(path)?, lock(OPEN.get_or_init(Mutex::default)));
    let mut file = match all.remove(&own) {
        Some((file, ..)) => file,
        None => {
            all.retain(|_, (_, index, then)| inode(index).is_ok_and(|now| now == *then));
            open()?
        }
    };
    let outcome = file.rewind().and_then(|()| reader(&file));
    all.insert(
        own,
        (file, std::path::absolute(&index).unwrap_or(index), of_index),
    );
    outcome
}

#[cfg(not(unix))]
pub(super) fn read(path: &Path, reader: Reader) -> io::Result<()> {
    reader(&File::open(path)?)
}
