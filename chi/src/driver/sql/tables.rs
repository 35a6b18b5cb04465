//! The statements on one namespace's rows.
//!
//! A namespace has 16 stripes, each a row that counts the entries whose ids fall to it. A
//! transaction locks the stripe of every entry that it changes before anything else. That makes
//! the counts exact, orders writers even of a key that has no row yet, and leaves no two
//! transactions waiting for each other.

use super::session::Parameter::{Bytes, Int};
use super::session::{Parameter, Row, Session, SqlError, SqlResult};
use crate::base::Timestamp;
use crate::driver::server::{Failure, LEASE_TERM, Space, next_use};
use crate::driver::{Discarded, Hints, LeaseToken, Stored, Usage};

const STRIPES: usize = 16;
/// The most rows that one statement reads or deletes, so that none outlasts the timeout.
pub(super) const PAGE: usize = 256;
const TERM_MILLIS: i64 = LEASE_TERM.as_millis() as i64;

pub(super) struct Tables<'a, S> {
    pub(super) session: &'a mut S,
    pub(super) space: &'a Space,
}

/// An entry without its value.
pub(super) struct Listed {
    pub(super) id: Vec<u8>,
    pub(super) entry: Discarded,
}

/// A column of times at which entries may be removed.
#[derive(Clone, Copy)]
pub(super) enum Deadline {
    Expiry,
    Discard,
}

fn stripe_of(id: &[u8]) -> usize {
    id.last().map_or(0, |&byte| usize::from(byte) % STRIPES)
}

fn signed(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

fn token_of(token: LeaseToken) -> Parameter<'static> {
    Int(token.get().cast_signed())
}

/// `?, ?, ...` and its parameters, padded to one of a few lengths so that few statements are kept.
fn id_list<'a>(ids: impl Iterator<Item = &'a [u8]>) -> (String, Vec<Parameter<'a>>) {
    let mut ids: Vec<_> = ids.map(Bytes).collect();
    let len = [1, 16].into_iter().find(|&len| len >= ids.len());
    ids.resize(len.unwrap_or(PAGE), Bytes(&[]));
    (vec!["?"; ids.len()].join(", "), ids)
}

impl<S: Session> Tables<'_, S> {
    pub(super) fn create_stripes(&mut self) -> SqlResult<()> {
        let rows: Vec<_> = (0..STRIPES).map(|n| format!("(?, {n}, ?, 0, 0)")).collect();
        let sql = format!(
            "INSERT {{ignore}} INTO chi1_stripes (space, stripe, namespace, bytes, entries) \
             VALUES {} {{on_conflict}}",
            rows.join(", ")
        );
        let row = [Bytes(&self.space.digest), Bytes(self.space.name.as_bytes())];
        self.session.execute(&sql, &row.repeat(STRIPES)).map(drop)
    }

    /// Runs `work` in a transaction that holds the stripe of `id` or, with `None`, every stripe.
    pub(super) fn locked<T>(
        &mut self,
        id: Option<&[u8]>,
        work: impl FnOnce(&mut Self) -> SqlResult<T>,
    ) -> SqlResult<T> {
        let stripes = id.map(stripe_of).map_or(0..STRIPES, |one| one..one + 1);
        let (first, last) = (Int(stripes.start as i64), Int(stripes.end as i64 - 1));
        self.session.command(S::DIALECT.begin)?;
        let locked = self.session.query(
            "SELECT stripe FROM chi1_stripes WHERE space = ? AND stripe BETWEEN ? AND ? \
             ORDER BY stripe {for_update}",
            &[Bytes(&self.space.digest), first, last],
        )?;
        if locked.len() < stripes.len() {
            return Err(SqlError::NoStripes);
        }
        let result = work(self)?;
        match self.session.command("COMMIT") {
            Err(SqlError::Failed(failure)) => Err(Failure::unrepeatable(failure).into()),
            committed => committed.map(|()| result),
        }
    }

    pub(super) fn value(&mut self, id: &[u8], key: &[u8]) -> SqlResult<Option<Vec<u8>>> {
        let sql = "SELECT space, cache_key, cache_value FROM chi1_entries WHERE id = ?";
        let Some(mut row) = self.session.query(sql, &[Bytes(id)])?.pop() else {
            return Ok(None);
        };
        let is_asked_for = self.is_ours(&mut row)? && row.bytes()? == key;
        is_asked_for.then(|| row.bytes()).transpose()
    }

    /// The key and value of each of up to a [page](PAGE) of `ids` that exists.
    pub(super) fn values(&mut self, ids: &[&[u8]]) -> SqlResult<Vec<(Vec<u8>, Vec<u8>)>> {
        let (marks, ids) = id_list(ids.iter().copied());
        let sql =
            format!("SELECT space, cache_key, cache_value FROM chi1_entries WHERE id IN ({marks})");
        let mut values = Vec::new();
        for mut row in self.session.query(&sql, &ids)? {
            if self.is_ours(&mut row)? {
                values.push((row.bytes()?, row.bytes()?));
            }
        }
        Ok(values)
    }

    /// Reads a row's `space`. A damaged index can lead to the same key of another namespace.
    fn is_ours(&self, row: &mut Row) -> SqlResult<bool> {
        Ok(row.bytes()? == self.space.digest)
    }

    pub(super) fn touch(&mut self, id: &[u8]) -> SqlResult<()> {
        let sql = "UPDATE chi1_entries SET used_at = ? WHERE id = ?";
        let parameters = [Int(signed(next_use())), Bytes(id)];
        self.session.execute(sql, &parameters).map(drop)
    }

    /// Needs the lock.
    pub(super) fn put(
        &mut self,
        id: &[u8],
        key: &[u8],
        value: &[u8],
        hints: &Hints,
    ) -> SqlResult<Stored> {
        if let Some(token) = hints.lease() {
            let sql = "SELECT token FROM chi1_leases WHERE id = ? AND token = ?";
            let held = self.session.query(sql, &[Bytes(id), token_of(token)])?;
            if held.is_empty() {
                return Ok(Stored::Revoked);
            }
        }
        let older = self.find(&[id])?;
        let size = key.len() + value.len();
        if size > self.session.max_len() {
            self.delete(&older)?;
            return Ok(Stored::TooLarge);
        }
        let sql = if older.is_empty() {
            "INSERT INTO chi1_entries (space, cache_key, cache_value, size, expires_at, \
             discard_at, discard_rank, used_at, id) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
        } else {
            "UPDATE chi1_entries SET space = ?, cache_key = ?, cache_value = ?, size = ?, \
             expires_at = ?, discard_at = ?, discard_rank = ?, used_at = ? WHERE id = ?"
        };
        let row = [
            Bytes(&self.space.digest),
            Bytes(key),
            Bytes(value),
            Int(size as i64),
            Int(signed(hints.expires_at.0)),
            Int(signed(hints.discard_at.0)),
            Int(i64::MIN.wrapping_add_unsigned(hints.rank())),
            Int(signed(next_use())),
            Bytes(id),
        ];
        self.session.execute(sql, &row)?;
        let older_size = older.first().map_or(0, |older| signed(older.entry.size));
        let added = i64::from(older.is_empty());
        self.count(stripe_of(id), size as i64 - older_size, added)?;
        Ok(Stored::Done)
    }

    /// Deletes up to a [page](PAGE) of entries that were listed under the lock.
    pub(super) fn delete(&mut self, doomed: &[Listed]) -> SqlResult<()> {
        if doomed.is_empty() {
            return Ok(());
        }
        let (marks, ids) = id_list(doomed.iter().map(|listed| &*listed.id));
        let sql = format!("DELETE FROM chi1_entries WHERE id IN ({marks})");
        self.session.execute(&sql, &ids)?;
        self.count_all(doomed, -1)
    }

    /// Sets the counts from a list of every entry, in case rows were deleted by hand.
    pub(super) fn recount(&mut self, all: &[Listed]) -> SqlResult<()> {
        let sql = "UPDATE chi1_stripes SET bytes = 0, entries = 0 WHERE space = ?";
        self.session.execute(sql, &[Bytes(&self.space.digest)])?;
        self.count_all(all, 1)
    }

    fn count_all(&mut self, entries: &[Listed], sign: i64) -> SqlResult<()> {
        let mut changes = [(0, 0); STRIPES];
        for Listed { id, entry } in entries {
            let (bytes, entries) = &mut changes[stripe_of(id)];
            *bytes += sign * signed(entry.size);
            *entries += sign;
        }
        let mut changes = changes.into_iter().enumerate();
        changes.try_for_each(|(stripe, (bytes, entries))| self.count(stripe, bytes, entries))
    }

    fn count(&mut self, stripe: usize, bytes: i64, entries: i64) -> SqlResult<()> {
        if (bytes, entries) == (0, 0) {
            return Ok(());
        }
        let sql = "UPDATE chi1_stripes SET bytes = bytes + ?, entries = entries + ? \
                   WHERE space = ? AND stripe = ?";
        let space = Bytes(&self.space.digest);
        let parameters = [Int(bytes), Int(entries), space, Int(stripe as i64)];
        self.session.execute(sql, &parameters).map(drop)
    }

    pub(super) fn usage(&mut self) -> SqlResult<Usage> {
        let sql = "SELECT bytes, entries FROM chi1_stripes WHERE space = ?";
        let mut usage = Usage::default();
        for mut row in self.session.query(sql, &[Bytes(&self.space.digest)])? {
            usage.bytes += row.int()?.max(0).cast_unsigned();
            usage.entries += row.int()?.max(0).cast_unsigned();
        }
        Ok(usage)
    }

    /// A name may come more than once.
    pub(super) fn namespaces(&mut self) -> SqlResult<Vec<String>> {
        let sql = "SELECT namespace FROM chi1_stripes WHERE entries > 0";
        let name = |mut row: Row| Ok(String::from_utf8_lossy(&row.bytes()?).into_owned());
        self.session
            .query(sql, &[])?
            .into_iter()
            .map(name)
            .collect()
    }

    /// Those of up to a [page](PAGE) of `ids` that exist.
    pub(super) fn find(&mut self, ids: &[&[u8]]) -> SqlResult<Vec<Listed>> {
        let (marks, ids) = id_list(ids.iter().copied());
        self.list(&format!("id IN ({marks})"), &ids)
    }

    /// The page that follows the id `after`.
    pub(super) fn page_after(&mut self, after: &[u8]) -> SqlResult<Vec<Listed>> {
        let end = self.end_of_ids();
        self.list(
            "id > ? AND id < ? ORDER BY id",
            &[Bytes(after), Bytes(&end)],
        )
    }

    pub(super) fn due(&mut self, deadline: Deadline, now: Timestamp) -> SqlResult<Vec<Listed>> {
        let condition = match deadline {
            Deadline::Expiry => "space = ? AND expires_at <= ? ORDER BY expires_at",
            Deadline::Discard => "space = ? AND discard_at <= ? ORDER BY discard_at",
        };
        let now = Int(signed(now.0).min(i64::MAX - 1));
        self.list(condition, &[Bytes(&self.space.digest), now])
    }

    pub(super) fn first_to_discard(&mut self) -> SqlResult<Vec<Listed>> {
        let condition = "space = ? ORDER BY discard_rank, used_at";
        self.list(condition, &[Bytes(&self.space.digest)])
    }

    fn list(&mut self, condition: &str, parameters: &[Parameter]) -> SqlResult<Vec<Listed>> {
        let sql =
            format!("SELECT id, cache_key, size FROM chi1_entries WHERE {condition} LIMIT {PAGE}");
        let listed = |mut row: Row| {
            let id = row.bytes()?;
            let entry = Discarded::new(row.bytes()?, row.int()?.max(0).cast_unsigned());
            Ok(Listed { id, entry })
        };
        let rows = self.session.query(&sql, parameters)?;
        rows.into_iter().map(listed).collect()
    }

    /// Sorts after every id of the namespace, as the bare digest sorts before them.
    fn end_of_ids(&self) -> Vec<u8> {
        [&self.space.digest[..], &[0xff; 17]].concat()
    }
}

/// Leases. Only revoking one needs the lock, so that it cannot overtake a write that saw it stand.
impl<S: Session> Tables<'_, S> {
    pub(super) fn acquire(&mut self, id: &[u8], token: LeaseToken) -> SqlResult<bool> {
        let sql = "SELECT token, lapses_at - {now} FROM chi1_leases WHERE id = ?";
        if let Some(mut row) = self.session.query(sql, &[Bytes(id)])?.pop() {
            let holder = row.int()?.cast_unsigned();
            if row.int()? > 0 {
                return Ok(holder == token.get());
            }
            self.drop_lapsed()?;
        }
        let sql = "INSERT {ignore} INTO chi1_leases (id, token, lapses_at) \
                   VALUES (?, ?, {now} + ?) {on_conflict}";
        let row = [Bytes(id), token_of(token), Int(TERM_MILLIS)];
        Ok(self.session.execute(sql, &row)? == 1)
    }

    pub(super) fn renew(&mut self, id: &[u8], token: LeaseToken) -> SqlResult<()> {
        let sql = "UPDATE chi1_leases SET lapses_at = {now} + ? WHERE id = ? AND token = ?";
        let parameters = [Int(TERM_MILLIS), Bytes(id), token_of(token)];
        self.session.execute(sql, &parameters).map(drop)
    }

    pub(super) fn release(&mut self, id: &[u8], token: LeaseToken) -> SqlResult<()> {
        let sql = "DELETE FROM chi1_leases WHERE id = ? AND token = ?";
        let parameters = [Bytes(id), token_of(token)];
        self.session.execute(sql, &parameters).map(drop)
    }

    pub(super) fn drop_lapsed(&mut self) -> SqlResult<()> {
        let sql = "DELETE FROM chi1_leases WHERE lapses_at <= {now}";
        self.session.execute(sql, &[]).map(drop)
    }

    pub(super) fn revoke(&mut self, ids: &[&[u8]]) -> SqlResult<()> {
        let (marks, ids) = id_list(ids.iter().copied());
        let sql = format!("DELETE FROM chi1_leases WHERE id IN ({marks})");
        self.session.execute(&sql, &ids).map(drop)
    }

    pub(super) fn revoke_all(&mut self) -> SqlResult<()> {
        let (sql, end) = (
            "DELETE FROM chi1_leases WHERE id > ? AND id < ?",
            self.end_of_ids(),
        );
        let range = [Bytes(&self.space.digest), Bytes(&end)];
        self.session.execute(sql, &range).map(drop)
    }
}
