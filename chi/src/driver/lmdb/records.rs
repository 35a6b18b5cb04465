//! One namespace's records in the LMDB table. A key starts with a byte that tells its kind, and
//! numbers are big-endian, so that the indexes sort by them.

use std::time::SystemTime;

use heed::{Result, RoTxn, RwTxn};

use super::environment::Table;
use crate::base::{Timestamp, arrays};
use crate::driver::server::{Id, LEASE_TERM, Space, next_use};
use crate::driver::{Discardable, Discarded, Hints, LeaseToken, Stored, Usage};

/// The longest record that LMDB takes, with room for the key's length.
const MAX_ENTRY_LEN: usize = u32::MAX as usize - 8;

#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Kind {
    /// By namespace: its bytes, its entries and its name.
    Totals = b'n',
    /// By id: the key's length, the key and the value.
    Value = b'v',
    /// By id: [`Facts`], apart from the value so that a use does not rewrite that.
    Facts = b'f',
    /// By id: the token, and when it lapses.
    Lease = b'l',
    /// By namespace, `expires_at` and id: nothing.
    ByExpiry = b'e',
    /// By namespace, `discard_at` and id: nothing.
    ByDiscard = b'd',
    /// By namespace, rank, last use and id: nothing.
    ByUse = b'u',
}

#[derive(Clone, Copy)]
struct Facts {
    size: u64,
    expires_at: u64,
    discard_at: u64,
    rank: u64,
    used_at: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Records<'a> {
    pub(super) table: Table,
    pub(super) space: &'a Space,
}

fn name(kind: Kind, rest: &[u8]) -> Vec<u8> {
    [&[kind as u8], rest].concat()
}

fn pack(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|it| it.to_be_bytes()).collect()
}

/// The numbers at the start of `bytes`, and what follows them.
fn unpack<const N: usize>(bytes: &[u8]) -> Option<([u64; N], &[u8])> {
    let (head, rest) = bytes.split_at_checked(N * 8)?;
    let (words, _) = arrays(head);
    let numbers = std::array::from_fn(|at| u64::from_be_bytes(words[at]));
    Some((numbers, rest))
}

fn key_and_value(record: &[u8]) -> Option<(&[u8], &[u8])> {
    let ([key_len], rest) = unpack(record)?;
    rest.split_at_checked(usize::try_from(key_len).ok()?)
}

fn wall_clock() -> Timestamp {
    SystemTime::now().into()
}

impl Records<'_> {
    pub(super) fn value<'t>(self, txn: &'t RoTxn, key: &[u8]) -> Result<Option<&'t [u8]>> {
        let found = self.entry(txn, &self.space.id(key))?;
        Ok(found.filter(|found| found.0 == key).map(|found| found.1))
    }

    fn entry<'t>(self, txn: &'t RoTxn, id: &Id) -> Result<Option<(&'t [u8], &'t [u8])>> {
        let record = self.table.get(txn, &name(Kind::Value, id))?;
        Ok(record.and_then(key_and_value))
    }

    pub(super) fn key<'t>(self, txn: &'t RoTxn, id: &Id) -> Result<&'t [u8]> {
        Ok(self.entry(txn, id)?.map_or(&[], |(key, _)| key))
    }

    /// The ids of this namespace's records of one kind, in their order, each with the number
    /// that an index sorts by first.
    pub(super) fn ids<'t>(
        self,
        txn: &'t RoTxn,
        kind: Kind,
    ) -> Result<impl Iterator<Item = Result<(u64, Id)>> + use<'t>> {
        let start = name(kind, &self.space.digest);
        let parse = |name: &[u8]| {
            let ([number], _) = unpack(name.get(17..)?)?;
            Some((number, *name.last_chunk()?))
        };
        let records = self.table.prefix_iter(txn, &start)?;
        Ok(records.filter_map(move |record| record.map(|(name, _)| parse(name)).transpose()))
    }

    pub(super) fn discardable(self, txn: &RoTxn) -> Result<Vec<Discardable>> {
        let describe = |(_, facts)| {
            let ([size, _, _, rank, used_at], _) = unpack(facts)?;
            Some(Discardable {
                rank,
                used_at,
                size,
            })
        };
        let all = (self.table).prefix_iter(txn, &name(Kind::Facts, &self.space.digest))?;
        all.filter_map(|it| it.map(describe).transpose()).collect()
    }

    pub(super) fn usage(self, txn: &RoTxn) -> Result<Usage> {
        let totals = (self.table).get(txn, &name(Kind::Totals, &self.space.digest))?;
        let [bytes, entries] = totals.and_then(unpack).map_or([0, 0], |totals| totals.0);
        Ok(Usage::new(bytes, entries))
    }

    pub(super) fn namespaces(self, txn: &RoTxn) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for record in self.table.prefix_iter(txn, &[Kind::Totals as u8])? {
            let name = unpack::<2>(record?.1).map(|(_, name)| name);
            names.extend(name.map(|name| String::from_utf8_lossy(name).into_owned()));
        }
        names.sort();
        Ok(names)
    }

    pub(super) fn put(
        self,
        txn: &mut RwTxn,
        key: &[u8],
        value: &[u8],
        hints: &Hints,
    ) -> Result<Stored> {
        let id = self.space.id(key);
        if let Some(token) = hints.lease() {
            if !self.is_held_by(txn, &id, token)? {
                return Ok(Stored::Revoked);
            }
        }
        self.delete(txn, &id)?;
        let size = key.len() + value.len();
        if size > MAX_ENTRY_LEN {
            return Ok(Stored::TooLarge);
        }
        let record = [&pack(&[key.len() as u64]), key, value].concat();
        self.table.put(txn, &name(Kind::Value, &id), &record)?;
        let facts = Facts {
            size: size as u64,
            expires_at: hints.expires_at.0,
            discard_at: hints.discard_at.0,
            rank: hints.rank(),
            used_at: next_use(),
        };
        self.file(txn, &id, facts).map(|()| Stored::Done)
    }

    pub(super) fn touch(self, txn: &mut RwTxn, id: &Id) -> Result<()> {
        let used_at = next_use();
        match self.unfile(txn, id)? {
            Some(facts) => self.file(txn, id, Facts { used_at, ..facts }),
            None => Ok(()),
        }
    }

    pub(super) fn delete(self, txn: &mut RwTxn, id: &Id) -> Result<Option<Discarded>> {
        let key = self.key(txn, id)?.to_vec();
        self.table.delete(txn, &name(Kind::Value, id))?;
        let facts = self.unfile(txn, id)?;
        Ok(facts.map(|facts| Discarded::new(key, facts.size)))
    }

    /// Enters an entry in the indexes and the totals.
    fn file(self, txn: &mut RwTxn, id: &Id, facts: Facts) -> Result<()> {
        let Facts {
            size,
            expires_at,
            discard_at,
            rank,
            used_at,
        } = facts;
        let record = pack(&[size, expires_at, discard_at, rank, used_at]);
        self.table.put(txn, &name(Kind::Facts, id), &record)?;
        for name in self.index_names(id, facts) {
            self.table.put(txn, &name, &[])?;
        }
        let Usage { bytes, entries } = self.usage(txn)?;
        self.set_usage(txn, bytes.saturating_add(size), entries.saturating_add(1))
    }

    fn unfile(self, txn: &mut RwTxn, id: &Id) -> Result<Option<Facts>> {
        let facts_name = name(Kind::Facts, id);
        let record = self.table.get(txn, &facts_name)?.and_then(unpack);
        let Some(([size, expires_at, discard_at, rank, used_at], _)) = record else {
            return Ok(None);
        };
        let facts = Facts {
            size,
            expires_at,
            discard_at,
            rank,
            used_at,
        };
        for name in self.index_names(id, facts).chain([facts_name]) {
            self.table.delete(txn, &name)?;
        }
        let Usage { bytes, entries } = self.usage(txn)?;
        self.set_usage(txn, bytes.saturating_sub(size), entries.saturating_sub(1))?;
        Ok(Some(facts))
    }

    fn index_names(self, id: &Id, facts: Facts) -> impl Iterator<Item = Vec<u8>> {
        let index =
            |kind, order: &[u64]| name(kind, &[&self.space.digest[..], &pack(order), id].concat());
        let by_time = |kind, time| (!Timestamp(time).is_never()).then(|| index(kind, &[time]));
        let names = [
            by_time(Kind::ByExpiry, facts.expires_at),
            by_time(Kind::ByDiscard, facts.discard_at),
            Some(index(Kind::ByUse, &[facts.rank, facts.used_at])),
        ];
        names.into_iter().flatten()
    }

    fn set_usage(self, txn: &mut RwTxn, bytes: u64, entries: u64) -> Result<()> {
        let totals = name(Kind::Totals, &self.space.digest);
        if entries == 0 {
            return self.table.delete(txn, &totals).map(drop);
        }
        let record = [&pack(&[bytes, entries]), self.space.name.as_bytes()].concat();
        self.table.put(txn, &totals, &record)
    }
}

/// Leases, timed by the wall clock of the one machine that shares the files.
impl Records<'_> {
    fn lease(self, txn: &RoTxn, id: &Id) -> Result<Option<[u64; 2]>> {
        let record = self.table.get(txn, &name(Kind::Lease, id))?;
        Ok(record.and_then(unpack).map(|(lease, _)| lease))
    }

    pub(super) fn holder(self, txn: &RoTxn, id: &Id) -> Result<Option<LeaseToken>> {
        Ok((self.lease(txn, id)?).and_then(|[holder, _]| LeaseToken::new(holder)))
    }

    pub(super) fn is_held_by(self, txn: &RoTxn, id: &Id, token: LeaseToken) -> Result<bool> {
        Ok(self.holder(txn, id)? == Some(token))
    }

    pub(super) fn is_leased(self, txn: &RoTxn, id: &Id) -> Result<bool> {
        let lease = self.lease(txn, id)?;
        // A lease that ends more than a term ahead dates from before the clock was set back.
        let now = wall_clock();
        let term = now.0 + 1..=now.plus(LEASE_TERM).0;
        Ok(lease.is_some_and(|[_, lapses_at]| term.contains(&lapses_at)))
    }

    pub(super) fn start_term(self, txn: &mut RwTxn, id: &Id, token: LeaseToken) -> Result<()> {
        let record = pack(&[token.get(), wall_clock().plus(LEASE_TERM).0]);
        self.table.put(txn, &name(Kind::Lease, id), &record)
    }

    pub(super) fn end_lease(self, txn: &mut RwTxn, id: &Id) -> Result<()> {
        self.table.delete(txn, &name(Kind::Lease, id)).map(drop)
    }
}
