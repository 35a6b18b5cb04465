//! Opening a file: creating, repairing or replacing it, one opener at a time.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use super::header::{self, FileKind, Header, MAGIC};
use super::lock::Backoff;
use super::place::FilePlace;
use super::sys::{is_at, is_same};
use crate::base::{Error, ErrorKind, Result};
use crate::driver::Geometry;
use crate::driver::advisory;
use crate::driver::disk::{IoContext, check_size_limit, write_at};

/// How often an opener starts again because the file it opened is no longer at the path.
const ATTEMPTS: usize = 64;

/// A file of full length, with its blocks reserved and its header in order.
pub(super) struct OpenedFile {
    pub(super) file: File,
    /// The same file, opened a second time.
    pub(super) twin: File,
    pub(super) header: Header,
    /// What had to be done about damage.
    pub(super) repair: Option<&'static str>,
}

/// Opens the file at `place`. Only a new file gets `geometry`.
pub(super) fn open(
    place: &FilePlace,
    geometry: Geometry,
    patience: Duration,
) -> Result<OpenedFile> {
    let path = &place.path;
    let open = || place.modes.open_or_create(path).context("open", path);
    let mut repair = None;
    for _ in 0..ATTEMPTS {
        place.create_folders()?;
        let file = open()?;
        let turn = OpeningTurn::wait(&file, patience).context("lock", path)?;
        if !is_at(&file, path).context("examine", path)? {
            continue;
        }
        let header = match FileKind::in_file(&file).context("read", path)? {
            FileKind::Empty => create(&file, place, geometry)?,
            FileKind::Store(header) if header.is_for(&place.namespace) => {
                if mend(&file, &header, &place.namespace).context("repair", path)? {
                    repair = Some("its header or its length was wrong, and has been restored");
                }
                header
            }
            FileKind::Wreck => {
                // Others may map it with a layout unknown here, so it cannot be reused in place.
                header::retire(&file).context("replace", path)?;
                fs::remove_file(path).context("replace", path)?;
                repair = Some("its header was lost, so an empty file has replaced it");
                continue;
            }
            FileKind::Store(_) => return Err(refusal(path, "holds another namespace")),
            FileKind::OtherVersion(version) => {
                let reason = format!("has format {version}, which this release cannot read");
                return Err(refusal(path, &reason));
            }
            FileKind::Foreign => return Err(refusal(path, "is not a file that chi wrote")),
        };
        let twin = open()?;
        drop(turn);
        if is_same(&file, &twin)? {
            return Ok(OpenedFile {
                file,
                twin,
                header,
                repair,
            });
        }
    }
    Err(io::Error::other("it keeps being removed")).context("open", path)
}

/// The right to examine and change a file's header and length.
struct OpeningTurn<'a>(&'a File);

impl<'a> OpeningTurn<'a> {
    fn wait(file: &'a File, patience: Duration) -> io::Result<Self> {
        let mut backoff = Backoff::new();
        while !advisory::try_lock(file)? {
            backoff.pause(patience)?;
        }
        Ok(Self(file))
    }
}

impl Drop for OpeningTurn<'_> {
    fn drop(&mut self) {
        _ = advisory::unlock(self.0);
    }
}

/// Makes a store of an empty file, or else removes it.
fn create(file: &File, place: &FilePlace, geometry: Geometry) -> Result<Header> {
    let header = Header::new(geometry, &place.namespace);
    let write = || {
        check_room(&place.path, header.file_len())?;
        // The mark is durable before the file grows, so whatever a crash leaves is known as ours.
        write_at(file, &MAGIC, 0)?;
        file.sync_data()?;
        reserve(file, header.file_len())?;
        header.restore(file, &place.namespace)
    };
    write()
        .inspect_err(|_| _ = fs::remove_file(&place.path))
        .context("create", &place.path)?;
    Ok(header)
}

/// Gives the file the length and the headers it should have, and says whether it lacked them.
fn mend(file: &File, header: &Header, namespace: &str) -> io::Result<bool> {
    let (found, len) = (file.metadata()?, header.file_len());
    if found.len() > len {
        file.set_len(len)?;
    }
    // A copy of a file may have holes, which a full disk would turn into SIGBUS.
    if found.len() < len || (cfg!(unix) && fs2::FileExt::allocated_size(file)? < len) {
        check_size_limit(len)?;
        reserve(file, len)?;
    }
    Ok(header.restore(file, namespace)? || found.len() != len)
}

/// Spares the disk an attempt that would fill it and then fail.
fn check_room(path: &Path, len: u64) -> io::Result<()> {
    check_size_limit(len)?;
    match fs2::free_space(path) {
        Ok(free) if free < len && fs2::total_space(path)? > 0 => Err(io::Error::new(
            io::ErrorKind::StorageFull,
            format!("no space for {len} bytes: {free} are free"),
        )),
        _ => Ok(()),
    }
}

fn reserve(file: &File, len: u64) -> io::Result<()> {
    // There a file's length is allocated, unless someone has marked it sparse.
    if cfg!(windows) {
        return file.set_len(len);
    }
    // fs2 reports `errno`, which `posix_fallocate` does not set, so its error says nothing.
    fs2::FileExt::allocate(file, len).map_err(|_| {
        let message = format!("no space for {len} bytes: the file system would not reserve them");
        io::Error::new(io::ErrorKind::StorageFull, message)
    })
}

fn refusal(path: &Path, reason: &str) -> Error {
    let message = format!("{path:?} {reason}; move it away, or choose another `root_dir`");
    Error::new(ErrorKind::Store, message)
}
