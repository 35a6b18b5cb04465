//! The stored form of an entry: a header of fixed size, then the value's payload.
//!
//! `docs/format/entries.md` describes the layout.

use std::hash::Hasher;
use std::ops::Range;
use std::time::Duration;

use twox_hash::XxHash3_64;

use crate::base::{Error, Result, Timestamp};
use crate::entry::{Meta, Receipt, Slot, Variance};
use crate::value::{Encoded, Format};

pub(crate) const HEADER_LEN: usize = 48;

/// No UTF-8 text starts with this byte.
const MAGIC_BYTE: u8 = 0xc1;
const PLAIN_VERSION: u8 = 1;
/// Versions 2, 3 and 4 have one, two and three [extras](Extras), each after its length, before the payload.
const LAST_VERSION: u8 = 4;

// The header's fields. Numbers are little-endian.
const MAGIC: usize = 0;
const VERSION: usize = 1;
const FLAGS: usize = 2;
const VARIANCE: usize = 3;
const CHECKSUM: Range<usize> = 4..8;
const CREATED_AT: Range<usize> = 8..16;
const EXPIRES_AT: Range<usize> = 16..24;
const FINGERPRINT: Range<usize> = 24..32;
const DIGEST: Range<usize> = 32..36;
const USES_LEFT: Range<usize> = 36..42;
const ENDS_AFTER: Range<usize> = 42..48;

// The bits of `FLAGS`.
const FORMAT_BITS: u8 = 0x1f;
const COMPRESSED: u8 = 0x20;
const HAS_DIGEST: u8 = 0x40;
const DIRTY: u8 = 0x80;

/// "No limit" in a field of six bytes.
const UNLIMITED: u64 = (1 << 48) - 1;

type Header = [u8; HEADER_LEN];

/// What stands between the header and the payload, each part in its stored form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extras<'a> {
    pub(crate) inputs: Option<&'a [u8]>,
    pub(crate) policy_data: Option<&'a [u8]>,
    pub(crate) versions: Option<&'a [u8]>,
}

impl<'a> Extras<'a> {
    /// Those of the entry that `value` was unpacked from, if it has any.
    #[inline]
    pub(crate) fn before(value: &'a Encoded) -> Option<Self> {
        if value.start <= HEADER_LEN {
            return None;
        }
        Self::read(&value.buffer).map(|(extras, _)| extras)
    }

    /// Also gives the start of the payload. The entry's version is not the plain one.
    fn read(entry: &'a [u8]) -> Option<(Self, usize)> {
        let mut rest = entry.get(HEADER_LEN..)?;
        let mut next = || {
            let (len, after) = rest.split_first_chunk()?;
            let (part, after) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            rest = after;
            Some(part)
        };
        let (mut parts, count) = ([None; 3], usize::from(entry[VERSION] - PLAIN_VERSION));
        for (at, part) in parts.iter_mut().enumerate().take(count) {
            // Only the last is there for its own sake.
            *part = Some(next()?).filter(|part| at + 1 == count || !part.is_empty());
        }
        let [inputs, policy_data, versions] = parts;
        let extras = Self {
            inputs,
            policy_data,
            versions,
        };
        Some((extras, entry.len() - rest.len()))
    }

    /// The parts to write. Each version has one more than the one before, and the earliest that can hold them is used.
    fn parts(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        let parts = [self.inputs, self.policy_data, self.versions];
        let count = parts
            .iter()
            .rposition(Option::is_some)
            .map_or(0, |last| last + 1);
        parts.into_iter().take(count).map(Option::unwrap_or_default)
    }
}

/// The bytes to store. `ends_at` is kept in whole milliseconds, rounded down.
pub(crate) fn pack(meta: &Meta, value: &Encoded) -> Vec<u8> {
    pack_with(meta, Extras::default(), value)
}

/// Like [`pack`], for an entry that may have extras.
pub(crate) fn pack_with(meta: &Meta, extras: Extras<'_>, value: &Encoded) -> Vec<u8> {
    let mut bytes = unsealed_head(meta, extras, value, value.len());
    bytes.extend(value.payload());
    let checksum = checksum(&bytes);
    put(&mut bytes, CHECKSUM, checksum);
    bytes
}

/// What [`pack_with`] puts before the value's payload.
pub(crate) fn pack_head(meta: &Meta, extras: Extras<'_>, value: &Encoded) -> Vec<u8> {
    let mut head = unsealed_head(meta, extras, value, 0);
    let mut hasher = XxHash3_64::with_seed(get(&head, 0..CHECKSUM.start));
    hasher.write(&head[CHECKSUM.end..]);
    hasher.write(value.payload());
    put(&mut head, CHECKSUM, hasher.finish());
    head
}

/// It lacks the checksum, and has `room` to spare.
fn unsealed_head(meta: &Meta, extras: Extras<'_>, value: &Encoded, room: usize) -> Vec<u8> {
    let flag = |bit: u8, on: bool| if on { bit } else { 0 };
    let mut uses_left = meta.uses_left.map(|uses| uses.min(Meta::MAX_USES));
    let mut ends_after =
        (!meta.ends_at.is_never()).then(|| meta.ends_at.since(meta.created_at).as_millis() as u64);
    // The receipt takes a field that has no limit to hold. Earlier releases take it for one that is never reached.
    match ends_after {
        None => ends_after = meta.receipt.to_field(),
        Some(_) => uses_left = uses_left.or(meta.receipt.to_field()),
    }

    let mut header = [0; HEADER_LEN];
    header[MAGIC] = MAGIC_BYTE;
    header[VERSION] = PLAIN_VERSION + extras.parts().len() as u8;
    header[FLAGS] = value.format as u8
        | flag(COMPRESSED, value.compressed)
        | flag(HAS_DIGEST, value.digest.is_some())
        | flag(DIRTY, meta.dirty);
    header[VARIANCE] = meta.variance.0;
    put(&mut header, CREATED_AT, meta.created_at.0);
    put(&mut header, EXPIRES_AT, meta.expires_at.0);
    put(&mut header, FINGERPRINT, meta.fingerprint);
    put(&mut header, DIGEST, value.digest.unwrap_or(0).into());
    put(&mut header, USES_LEFT, uses_left.unwrap_or(UNLIMITED));
    put(&mut header, ENDS_AFTER, ends_after.unwrap_or(UNLIMITED));

    let extras_len: usize = extras
        .parts()
        .map(|part| size_of::<u32>() + part.len())
        .sum();
    let mut bytes = Vec::with_capacity(HEADER_LEN + extras_len + room);
    bytes.extend(header);
    for part in extras.parts() {
        bytes.extend((part.len() as u32).to_le_bytes());
        bytes.extend(part);
    }
    bytes
}

/// Checks and splits stored bytes. The value keeps their buffer.
#[inline]
pub(crate) fn unpack(bytes: Vec<u8>) -> Result<(Meta, Encoded)> {
    unpack_if(bytes, has_right_checksum)
}

/// Like [`unpack`], for bytes that have just passed a stronger checksum of their store's own.
#[inline]
pub(crate) fn unpack_proven(bytes: Vec<u8>) -> Result<(Meta, Encoded)> {
    unpack_if(bytes, |_| true)
}

#[inline(always)]
fn unpack_if(bytes: Vec<u8>, is_whole: impl Fn(&[u8]) -> bool) -> Result<(Meta, Encoded)> {
    let header = checked_header(&bytes, is_whole)?;
    let flags = header[FLAGS];
    let number = flags & FORMAT_BITS;
    let format = Format::from_number(number)
        .ok_or_else(|| Error::damaged(format!("the entry has the unknown codec {number}")))?;
    let meta = meta_of(header);
    let start = match header[VERSION] {
        PLAIN_VERSION => HEADER_LEN,
        _ => (Extras::read(&bytes).map(|(_, start)| start))
            .ok_or_else(|| Error::damaged("the entry's inputs or policy's data are truncated"))?,
    };
    let value = Encoded {
        format,
        compressed: flags & COMPRESSED != 0,
        digest: (flags & HAS_DIGEST != 0).then_some(get(header, DIGEST) as u32),
        buffer: bytes,
        start,
    };
    Ok((meta, value))
}

/// Checks the whole of a stored entry, and reads its header.
pub(crate) fn read_meta(bytes: &[u8]) -> Result<Meta> {
    checked_header(bytes, has_right_checksum).map(meta_of)
}

#[inline]
fn checked_header(bytes: &[u8], is_whole: impl Fn(&[u8]) -> bool) -> Result<&Header> {
    let fault = match (bytes, bytes.first_chunk::<HEADER_LEN>()) {
        ([magic, ..], _) if *magic != MAGIC_BYTE => "the stored bytes are not an entry".into(),
        ([_, version, ..], _) if !matches!(*version, PLAIN_VERSION..=LAST_VERSION) => {
            format!(
                "the entry has the unknown version {version}; this release reads {PLAIN_VERSION} to {LAST_VERSION}"
            )
        }
        (_, None) => format!("the entry is truncated to {} bytes", bytes.len()),
        (_, Some(header)) if is_whole(bytes) => return Ok(header),
        _ => "the entry fails its checksum: it is damaged or truncated".into(),
    };
    Err(Error::damaged(fault))
}

#[inline]
fn meta_of(header: &Header) -> Meta {
    let created_at = Timestamp(get(header, CREATED_AT));
    let limit = |field| Some(get(header, field)).filter(|&it| it != UNLIMITED);
    let (mut uses_left, mut ends_after) = (limit(USES_LEFT), limit(ENDS_AFTER));
    let field = match ends_after.and_then(Receipt::from_field) {
        None if ends_after.is_some() => &mut uses_left,
        _ => &mut ends_after,
    };
    let receipt = field
        .and_then(Receipt::from_field)
        .inspect(|_| *field = None);
    Meta {
        created_at,
        expires_at: Timestamp(get(header, EXPIRES_AT)),
        ends_at: ends_after.map_or(Timestamp::NEVER, |it| {
            created_at.plus(Duration::from_millis(it))
        }),
        uses_left,
        receipt: receipt.unwrap_or_default(),
        slot: Slot::NEWEST,
        variance: Variance(header[VARIANCE]),
        fingerprint: get(header, FINGERPRINT),
        dirty: header[FLAGS] & DIRTY != 0,
    }
}

fn has_right_checksum(entry: &[u8]) -> bool {
    get(entry, CHECKSUM) == checksum(entry)
}

/// Covers every byte but its own: those before it are the seed for those after.
fn checksum(entry: &[u8]) -> u64 {
    let seed = get(entry, 0..CHECKSUM.start);
    XxHash3_64::oneshot_with_seed(seed, &entry[CHECKSUM.end..]) & u64::from(u32::MAX)
}

#[inline]
fn put(bytes: &mut [u8], field: Range<usize>, number: u64) {
    let len = field.len();
    bytes[field].copy_from_slice(&number.to_le_bytes()[..len]);
}

#[inline]
fn get(bytes: &[u8], field: Range<usize>) -> u64 {
    let mut number = [0; 8];
    number[..field.len()].copy_from_slice(&bytes[field]);
    u64::from_le_bytes(number)
}

#[cfg(test)]
mod tests;
