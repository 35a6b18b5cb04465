//! The names of chi's stores under a root. What is watched leaves them out.

use std::fs::{DirEntry, File};
use std::io::Read;

/// Those of the `file` driver's folders.
pub(crate) const NAMESPACE_SUFFIX: &str = ".chi-files";
pub(crate) const USER_SUFFIX: &str = ".chi-user";
pub(crate) const SQLITE_FILE: &str = "chi1.sqlite";
pub(crate) const LMDB_FOLDER: &str = "chi1.lmdb";
/// Of `mmap` and of `shared_mem`.
pub(crate) const MAPPED_EXTENSIONS: [&str; 2] = ["mmap", "shm"];
/// The start of such a file. Other programs use those extensions too.
pub(crate) const MAPPED_MAGIC: [u8; 16] = *b"\x89chi-mmap\xd1\x9c\xe7\xb3\x8a\r\n";
/// Added to its name for the folder of its openers, on systems that need one.
pub(crate) const MEMBERS_SUFFIX: &str = ".members";

pub(super) fn is_store(item: &DirEntry) -> bool {
    let name = item.file_name();
    let Some(name) = name.to_str() else {
        return false;
    };
    let is_database = |rest| ["", "-wal", "-shm", "-journal"].contains(&rest);
    let mapped = name.strip_suffix(MEMBERS_SUFFIX).unwrap_or(name);
    let has_magic = || {
        let (path, mut start) = (item.path().with_file_name(mapped), [0; MAPPED_MAGIC.len()]);
        path.is_file()
            && File::open(path).is_ok_and(|mut it| it.read_exact(&mut start).is_ok())
            && start == MAPPED_MAGIC
    };
    let is_mapped = |(_, extension)| MAPPED_EXTENSIONS.contains(&extension) && has_magic();
    name.ends_with(NAMESPACE_SUFFIX)
        || name.ends_with(USER_SUFFIX)
        || name == LMDB_FOLDER
        || name.strip_prefix(SQLITE_FILE).is_some_and(is_database)
        || mapped.rsplit_once('.').is_some_and(is_mapped)
}
