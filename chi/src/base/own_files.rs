//! The names of chi's stores under a root. What is watched leaves them out.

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
