//! An entry's file: the value, then the key, then a trailer.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::time::SystemTime;

use super::layout::Id;
use super::quota::READERS;
use super::sys;
use super::words::{self, WORD};
use crate::base::{Error, ErrorKind, Result, Timestamp};
use crate::driver::Hints;
use crate::driver::disk::{IoContext, check_size_limit};

const MAGIC: u64 = u64::from_le_bytes(*b"chifile1");
const FIELDS: usize = 9;
const TRAILER_LEN: usize = (FIELDS + 1) * WORD;
/// A shorter file takes one read, with no call to learn its length.
const SMALL_FILE: usize = 4096;

/// A value to write, in two pieces.
pub(super) type Value<'a> = [&'a [u8]; 2];

pub(super) const NO_VALUE: Value = [&[]; 2];

/// What a file says about its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Trailer {
    value_len: u64,
    key_len: u64,
    pub(super) expires_at: Timestamp,
    pub(super) discard_at: Timestamp,
    pub(super) rank: u64,
    pub(super) is_pinned: bool,
    /// By the system's clock.
    pub(super) written_at: Timestamp,
    /// Random, so that equal trailers mean the same write.
    pub(super) nonce: u64,
}

impl Trailer {
    pub(super) fn new(key: &[u8], value: Value, hints: &Hints, nonce: u64) -> Self {
        Self {
            value_len: (value[0].len() + value[1].len()) as u64,
            key_len: key.len() as u64,
            expires_at: hints.expires_at,
            discard_at: hints.discard_at,
            rank: hints.rank,
            is_pinned: hints.pinned,
            written_at: SystemTime::now().into(),
            nonce,
        }
    }

    /// The entry's size, as usage counts it.
    pub(super) fn size(&self) -> u64 {
        self.value_len + self.key_len
    }

    /// Writes the whole of the entry that this trailer describes.
    pub(super) fn write_entry(
        &self,
        file: &File,
        key: &[u8],
        [first, rest]: Value,
    ) -> io::Result<()> {
        check_size_limit(self.size() + TRAILER_LEN as u64)?;
        let tail = self.encode(key);
        // A small value is cheaper to copy than to write by itself.
        if self.value_len < SMALL_FILE as u64 {
            return sys::write_at(file, &[first, rest, &tail].concat(), 0);
        }
        sys::write_at(file, first, 0)?;
        sys::write_at(file, rest, first.len() as u64)?;
        sys::write_at(file, &tail, self.value_len)
    }

    /// The bytes that follow the value.
    fn encode(&self, key: &[u8]) -> Vec<u8> {
        let fields: [u64; FIELDS] = [
            self.value_len,
            self.key_len,
            self.expires_at.0,
            self.discard_at.0,
            self.rank,
            self.is_pinned.into(),
            self.written_at.0,
            self.nonce,
            MAGIC,
        ];
        let mut tail = Vec::with_capacity(key.len() + TRAILER_LEN);
        tail.extend_from_slice(key);
        words::push(&mut tail, &fields);
        words::seal(&mut tail);
        tail
    }

    /// Reads the end of a file of `file_len` bytes. The checksum is the caller's to check.
    fn decode(end: &[u8], file_len: u64) -> Option<Self> {
        let [
            value_len,
            key_len,
            expires_at,
            discard_at,
            rank,
            pinned,
            written_at,
            nonce,
            magic,
        ] = words::parse(end.last_chunk::<TRAILER_LEN>()?)?;
        let size = file_len.checked_sub(TRAILER_LEN as u64)?;
        (magic == MAGIC && value_len.checked_add(key_len)? == size).then_some(Self {
            value_len,
            key_len,
            expires_at: Timestamp(expires_at),
            discard_at: Timestamp(discard_at),
            rank,
            is_pinned: pinned != 0,
            written_at: Timestamp(written_at),
            nonce,
        })
    }
}

/// All of an entry but its value.
pub(super) struct Envelope {
    pub(super) key: Vec<u8>,
    pub(super) trailer: Trailer,
}

/// Whether a read is to count as a use: [`sys::open_to_read`] or [`sys::open_to_peek`].
pub(super) type Open = fn(&Path) -> io::Result<File>;

/// The value in the file at `path`, if it is that of `key`.
pub(super) fn read(path: &Path, key: &[u8], open: Open) -> Result<Option<(Vec<u8>, Trailer)>> {
    with_file(path, open, |mut file| {
        let mut buffer = [0; SMALL_FILE];
        if let Ok(len @ ..SMALL_FILE) = file.read(&mut buffer) {
            if let Some(trailer) = Trailer::decode(&buffer[..len], len as u64) {
                let (value, tail) = buffer[..len].split_at(trailer.value_len as usize);
                return Ok((key_in(tail)? == key).then(|| (value.to_vec(), trailer)));
            }
        }
        let envelope = read_envelope(file)?;
        if envelope.key != key {
            return Ok(None);
        }
        let value = read_span(file, 0, envelope.trailer.value_len)?;
        Ok(Some((value, envelope.trailer)))
    })
}

/// At most the first `len` bytes of that.
pub(super) fn read_start(path: &Path, key: &[u8], len: usize) -> Result<Option<Vec<u8>>> {
    with_file(path, sys::open_to_peek, |file| {
        let envelope = read_envelope(file)?;
        let start = || read_span(file, 0, envelope.trailer.value_len.min(len as u64));
        (envelope.key == key).then(start).transpose()
    })
}

/// The envelope of the file at `path`, which is damaged unless it is that of the entry `id`.
pub(super) fn inspect(path: &Path, id: Id) -> Result<Option<Envelope>> {
    with_file(path, sys::open_to_peek, |file| match read_envelope(file)? {
        envelope if Id::of(&envelope.key) == id => Ok(Some(envelope)),
        _ => Err(broken("it belongs to another key")),
    })
}

/// Counts a damaged entry as absent.
pub(super) fn if_sound<T>(outcome: Result<Option<T>>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        outcome => outcome,
    }
}

fn with_file<T>(
    path: &Path,
    open: Open,
    read: impl FnOnce(&File) -> io::Result<Option<T>>,
) -> Result<Option<T>> {
    let _admission = READERS.admit();
    let damaged = |cause| Err(Error::damaged(format!("{path:?} is damaged")).with_cause(cause));
    match open(path).and_then(|file| read(&file)) {
        Ok(found) => Ok(found),
        Err(error) if sys::is_absent(&error) => Ok(None),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => damaged(error),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => damaged(error),
        Err(_) if path.symlink_metadata().is_ok_and(|found| !found.is_file()) => {
            damaged(broken("it is not a plain file"))
        }
        failure => failure.context("read", path),
    }
}

fn read_envelope(file: &File) -> io::Result<Envelope> {
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(broken("it is not a plain file"));
    }
    // Enough for the trailer and most keys.
    let mut buffer = [0; 512];
    let file_len = metadata.len();
    let start = file_len.saturating_sub(buffer.len() as u64);
    let end = &mut buffer[..(file_len - start) as usize];
    sys::read_at(file, end, start)?;
    let trailer = Trailer::decode(end, file_len)
        .ok_or_else(|| broken("it is cut short, or not in this version's format"))?;
    let key = match trailer.value_len.checked_sub(start) {
        Some(offset) => key_in(&end[offset as usize..])?.to_vec(),
        None => {
            let tail = read_span(file, trailer.value_len, file_len - trailer.value_len)?;
            key_in(&tail)?.to_vec()
        }
    };
    Ok(Envelope { key, trailer })
}

/// The key in the bytes that follow the value.
fn key_in(tail: &[u8]) -> io::Result<&[u8]> {
    words::unseal(tail).ok_or_else(|| broken("its checksum is wrong"))?;
    Ok(&tail[..tail.len() - TRAILER_LEN])
}

fn read_span(mut file: &File, start: u64, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(usize::try_from(len).unwrap_or(usize::MAX))?;
    file.seek(io::SeekFrom::Start(start))?;
    if file.take(len).read_to_end(&mut bytes)? as u64 != len {
        return Err(broken("it is cut short"));
    }
    Ok(bytes)
}

fn broken(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}
