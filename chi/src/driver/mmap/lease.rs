//! Who is computing which key. Each bucket has a table of its own, guarded by the bucket's lock.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::presence::Member;
use crate::base::arrays;
use crate::driver::LeaseToken;

/// A token, the hash of a key, and a member's id. The id is stored XORed with the other two, so
/// that damage to any of them names a holder who does not exist.
type Row = [AtomicU64; 3];

const VACANT: u64 = 0;

/// The answer to a request for a lease.
pub(super) enum Grant {
    Row(usize),
    Busy,
    TableFull,
}

#[derive(Clone, Copy)]
pub(super) struct Leases<'a> {
    /// Rows from this one on are vacant.
    end: &'a AtomicU64,
    rows: &'a [Row],
}

impl<'a> Leases<'a> {
    /// The size of each table: its share of 1,024 leases, and some more for an uneven spread.
    pub(super) fn words(buckets: usize) -> usize {
        1 + 3 * (1024 / buckets + 24)
    }

    pub(super) fn new(words: &'a [AtomicU64]) -> Self {
        Self {
            end: &words[0],
            rows: arrays(&words[1..]).0,
        }
    }

    pub(super) fn grant(self, hash: u64, token: LeaseToken, member: &Member) -> io::Result<Grant> {
        for row in self.rows_for(hash) {
            if member.sees(holder(row))? {
                return Ok(Grant::Busy);
            }
            row[0].store(VACANT, Relaxed);
        }
        let Some(index) = self.vacancy(member)? else {
            return Ok(Grant::TableFull);
        };
        let last_taken = self.in_use().iter().rposition(is_taken).unwrap_or(0);
        let row = &self.rows[index];
        row[1].store(hash, Relaxed);
        row[2].store(member.id ^ hash ^ token.get(), Relaxed);
        row[0].store(token.get(), Relaxed);
        self.end.store(index.max(last_taken) as u64 + 1, Relaxed);
        Ok(Grant::Row(index))
    }

    pub(super) fn token(self, hash: u64) -> Option<LeaseToken> {
        LeaseToken::new(self.rows_for(hash).next()?[0].load(Relaxed))
    }

    pub(super) fn stands(self, hash: u64, token: LeaseToken) -> bool {
        self.rows_for(hash)
            .any(|row| row[0].load(Relaxed) == token.get())
    }

    /// Ends a lease unless it was revoked. This alone needs no lock, so it never waits.
    pub(super) fn release(self, index: usize, token: LeaseToken) {
        _ = self.rows[index][0].compare_exchange(token.get(), VACANT, Relaxed, Relaxed);
    }

    pub(super) fn revoke(self, hash: u64) {
        self.rows_for(hash)
            .for_each(|row| row[0].store(VACANT, Relaxed));
    }

    pub(super) fn revoke_all_but(self, spared_hashes: &[u64]) {
        self.in_use()
            .iter()
            .filter(|row| !spared_hashes.contains(&row[1].load(Relaxed)))
            .for_each(|row| row[0].store(VACANT, Relaxed));
    }

    /// A vacant row or, failing that, one whose holder is dead.
    fn vacancy(self, member: &Member) -> io::Result<Option<usize>> {
        let first_vacant = || self.rows.iter().position(|row| !is_taken(row));
        if first_vacant().is_none() {
            for row in self.rows {
                if !member.sees(holder(row))? {
                    row[0].store(VACANT, Relaxed);
                }
            }
        }
        Ok(first_vacant())
    }

    fn in_use(self) -> &'a [Row] {
        let end = self.end.load(Relaxed) as usize;
        self.rows.get(..end).unwrap_or(self.rows)
    }

    fn rows_for(self, hash: u64) -> impl Iterator<Item = &'a Row> {
        let is_for_key = move |row: &&Row| is_taken(row) && row[1].load(Relaxed) == hash;
        self.in_use().iter().filter(is_for_key)
    }
}

fn is_taken(row: &Row) -> bool {
    row[0].load(Relaxed) != VACANT
}

fn holder(row: &Row) -> u64 {
    row.iter().fold(0, |id, word| id ^ word.load(Relaxed))
}
