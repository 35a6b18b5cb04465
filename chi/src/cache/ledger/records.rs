//! A ledger's records as a driver holds them: entries that never expire, and so have checksums and
//! outlive sweeps.

use crate::base::{ErrorKind, Result, Timestamp};
use crate::driver::{Change, Driver, Hints, Stored, fetch_each};
use crate::entry::{Meta, stored};
use crate::value::Encoded;

/// The head's key, which starts those of the pages.
pub(in crate::cache) const TREE_KEY: &[u8] = b"\xf4log";

/// Whether it is a record's key. No encoded key starts as those do.
pub(in crate::cache) fn is_reserved(key: &[u8]) -> bool {
    key.first() == TREE_KEY.first()
}

/// A damaged record is absent.
pub(super) fn fetch_many(driver: &dyn Driver, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    let found = fetch_each(driver, &Vec::from_iter(keys.iter().map(Vec::as_slice)));
    let read = |bytes| Ok(absent_if_damaged(bytes)?.and_then(contents));
    found.into_iter().map(read).collect()
}

/// Gives a record's new contents, from those that it has if any. `None` leaves it as it is.
type Rewrite<'a> = &'a mut dyn FnMut(Option<&[u8]>) -> Option<Vec<u8>>;

pub(super) fn update(driver: &dyn Driver, key: &[u8], rewrite: Rewrite) -> Result<Stored> {
    driver.update(key, &mut |found| {
        let found = found.and_then(|bytes| contents(bytes.to_vec()));
        let pack = |buffer| pack_bytes(&Meta::new(Timestamp(0)), buffer);
        (rewrite(found.as_deref()).map(pack))
            .map_or(Change::Keep, |it| Change::Put(it, Hints::default()))
    })
}

/// An entry whose value is these bytes.
pub(in crate::cache) fn pack_bytes(meta: &Meta, buffer: Vec<u8>) -> Vec<u8> {
    stored::pack(meta, &Encoded::of_bytes(buffer))
}

pub(in crate::cache) fn absent_if_damaged<T>(fetched: Result<Option<T>>) -> Result<Option<T>> {
    match fetched {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        fetched => fetched,
    }
}

pub(super) fn contents(bytes: Vec<u8>) -> Option<Vec<u8>> {
    Some(stored::unpack(bytes).ok()?.1.payload().to_vec())
}
