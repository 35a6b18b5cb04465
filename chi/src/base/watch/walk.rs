//! Going through all that is under a path, in one order.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::hash::Hasher;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

use super::{locks, sqlite};
use crate::base::own_files::{
    LMDB_FOLDER, MAPPED_EXTENSIONS, MAPPED_MAGIC, MEMBERS_SUFFIX, NAMESPACE_SUFFIX, SQLITE_FILE,
    USER_SUFFIX,
};

/// A file, a folder or a link.
pub(super) struct Item<'a> {
    pub(super) path: &'a Path,
    pub(super) found: &'a Metadata,
    pub(super) is_root: bool,
    /// It is a folder that chi writes to, so its times say nothing.
    pub(super) holds_store: bool,
}

/// What cannot be told apart from a changed state, and why.
pub(super) struct Unknowable(pub(super) PathBuf, pub(super) io::Error);

type Visit<'a> = &'a mut dyn FnMut(&mut XxHash3_64, &Item<'_>) -> io::Result<()>;

/// Hashes the names under `root`, and lets `visit` add what it wants of each item. A link is visited, and
/// then what it leads to. One folder is open at a time.
pub(super) fn walk(root: &Path, hash: &mut XxHash3_64, visit: Visit) -> Result<(), Unknowable> {
    let mut walk = Walk {
        pending: vec![(root.to_owned(), Path::new("").into())],
        entered: HashMap::new(),
    };
    while let Some((path, name)) = walk.pending.pop() {
        write_bytes(hash, name.as_os_str().as_encoded_bytes());
        if let Err(error) = walk.look((&path, &name), hash, visit) {
            let cause = lasting_cause(&error).ok_or(Unknowable(path, error))?;
            write_bytes(hash, cause.as_bytes());
        }
    }
    Ok(())
}

struct Walk {
    /// Each path with its name under the root.
    pending: Vec<(PathBuf, PathBuf)>,
    /// Whether each folder holds a store. Links can lead in a circle.
    entered: HashMap<PathBuf, bool>,
}

impl Walk {
    fn look(
        &mut self,
        (path, name): (&Path, &Path),
        hash: &mut XxHash3_64,
        visit: Visit,
    ) -> io::Result<()> {
        let (own, is_root) = (path.symlink_metadata()?, name.as_os_str().is_empty());
        let mut item = Item {
            path,
            found: &own,
            is_root,
            holds_store: false,
        };
        let target = own
            .is_symlink()
            .then(|| visit(hash, &item).and_then(|()| path.metadata()))
            .transpose()?;
        item.found = target.as_ref().unwrap_or(&own);
        hash.write_u8(item.found.is_dir().into());
        refuse_streams(&item)?;
        if item.found.is_file() && sqlite::is_index(path) {
            return sqlite::write_last_commit(hash, path);
        }
        if !item.found.is_dir() {
            visit(hash, &item)?;
            if is_root && item.found.is_file() {
                let beside = sqlite::log_and_index(path, own.is_symlink())?;
                (self.pending).extend(beside.into_iter().map(|it| (it, "beside".into())));
            }
            return Ok(());
        }
        let place = path.canonicalize()?;
        if let Some(&holds_store) = self.entered.get(&place) {
            visit(
                hash,
                &Item {
                    holds_store,
                    ..item
                },
            )?;
            let link = path.read_link().unwrap_or_default();
            write_bytes(hash, link.as_os_str().as_encoded_bytes());
            return Ok(());
        }
        let listed = self.enter(path, name);
        item.holds_store = matches!(listed, Ok(true));
        self.entered.insert(place, item.holds_store);
        visit(hash, &item)?;
        match listed {
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied && path.join(".").exists() =>
            {
                Err(io::Error::other("its files can be opened, but not listed"))
            }
            listed => listed.map(drop),
        }
    }

    /// Gives whether the folder holds a store of chi's, which is left out.
    fn enter(&mut self, folder: &Path, name: &Path) -> io::Result<bool> {
        let items = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
        let (first, others) = (self.pending.len(), items.iter().filter(|it| !is_store(it)));
        (self.pending).extend(others.map(|it| (it.path(), name.join(it.file_name()))));
        self.pending[first..].sort_unstable();
        Ok(self.pending.len() - first < items.len())
    }
}

fn is_store(item: &fs::DirEntry) -> bool {
    let name = item.file_name();
    let Some(name) = name.to_str() else {
        return false;
    };
    let is_database = |rest| ["", "-wal", "-shm", "-journal"].contains(&rest);
    let mapped = name.strip_suffix(MEMBERS_SUFFIX).unwrap_or(name);
    let has_magic = || {
        let (path, mut start) = (item.path().with_file_name(mapped), [0; MAPPED_MAGIC.len()]);
        path.is_file()
            && locks::read(&path, &mut |mut file| file.read_exact(&mut start)).is_ok()
            && start == MAPPED_MAGIC
    };
    let is_mapped = |(_, extension)| MAPPED_EXTENSIONS.contains(&extension) && has_magic();
    name.ends_with(NAMESPACE_SUFFIX)
        || name.ends_with(USER_SUFFIX)
        || name == LMDB_FOLDER
        || name.strip_prefix(SQLITE_FILE).is_some_and(is_database)
        || mapped.rsplit_once('.').is_some_and(is_mapped)
}

/// To read a pipe or a device would take its bytes from the program, and its times say nothing of them.
#[cfg(unix)]
fn refuse_streams(Item { found, is_root, .. }: &Item<'_>) -> io::Result<()> {
    use std::os::unix::fs::{FileTypeExt, MetadataExt};

    let kind = found.file_type();
    let is_null = || fs::metadata("/dev/null").is_ok_and(|null| null.rdev() == found.rdev());
    let what = if kind.is_fifo() {
        "it is a pipe"
    } else if kind.is_block_device() || (kind.is_char_device() && !is_null()) {
        "it is a device"
    // One that lies in a folder cannot be opened as its files are.
    } else if kind.is_socket() && *is_root {
        "it is a socket"
    } else {
        return Ok(());
    };
    Err(io::Error::other(what))
}

#[cfg(not(unix))]
fn refuse_streams(item: &Item<'_>) -> io::Result<()> {
    let is_device = item
        .path
        .as_os_str()
        .as_encoded_bytes()
        .starts_with(br"\\.\");
    match is_device || !(item.found.is_file() || item.found.is_dir()) {
        true => Err(io::Error::other("it is a pipe or a device")),
        false => Ok(()),
    }
}

/// What the error says of the path, unless it says more of the moment, as a lack of descriptors does.
fn lasting_cause(error: &io::Error) -> Option<&'static str> {
    #[cfg(unix)]
    if error.raw_os_error() == Some(libc::ELOOP) {
        return Some("circular");
    }
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Some("missing"),
        io::ErrorKind::PermissionDenied => Some("forbidden"),
        _ => None,
    }
}

pub(super) fn write_bytes(hash: &mut XxHash3_64, bytes: &[u8]) {
    hash.write(&(bytes.len() as u64).to_le_bytes());
    hash.write(bytes);
}
