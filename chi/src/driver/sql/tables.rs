//! The statements on one namespace's rows.
//!
//! A namespace has 16 stripes, each a row that counts the entries whose ids fall to it. A
//! transaction locks the stripe of every entry that it changes before anything else. That makes
//! the counts exact, orders writers even of a key that has no row yet, and leaves no two
//! transactions waiting for each other.

use std::collections::BTreeMap;

use super::session::Parameter::{Bytes, Int};
use super::session::{Parameter, Row, Session, SqlError, SqlResult};
use crate::base::Timestamp;
use crate::driver::server::{Failure, Space, next_use};
use crate::driver::{Discardable, Discarded, Hints, Stored, Usage};

const STRIPES: usize = 16;
/// The most rows that one statement reads or deletes, so that none outlasts the timeout.
pub(super) const PAGE: usize = 256;

pub(super) struct Tables<'a, S> {
    pub(super) session: &'a mut S,
    pub(super) space: &'a Space,
    pub(super) prefix: &'a str,
}

/// An entry without its value.
pub(super) struct Listed {
    pub(super) id: Vec<u8>,
    pub(super) entry: Discarded,
    pub(super) order: Discardable,
}

/// An entry to be stored.
pub(super) struct NewEntry<'a> {
    pub(super) id: &'a [u8],
    pub(super) key: &'a [u8],
    pub(super) value: &'a [u8],
    pub(super) hints: &'a Hints,
}

impl NewEntry<'_> {
    const COLUMNS: &'static str =
        "space, cache_key, cache_value, size, expires_at, discard_at, discard_rank, used_at, id";

    pub(super) fn size(&self) -> usize {
        self.key.len() + self.value.len()
    }

    fn row<'a>(&'a self, space: &'a Space) -> [Parameter<'a>; 9] {
        [
            Bytes(&space.digest),
            Bytes(self.key),
            Bytes(self.value),
            Int(self.size() as i64),
            Int(signed(self.hints.expires_at.0)),
            Int(signed(self.hints.discard_at.0)),
            Int(i64::MIN.wrapping_add_unsigned(self.hints.rank())),
            Int(signed(next_use())),
            Bytes(self.id),
        ]
    }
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

/// `?, ?, ...` and its parameters, padded to one of a few lengths so that few statements are kept.
pub(super) fn padded_list<'a>(
    items: impl Iterator<Item = Parameter<'a>>,
    padding: Parameter<'a>,
) -> (String, Vec<Parameter<'a>>) {
    let mut items: Vec<_> = items.collect();
    let len = [1, 16].into_iter().find(|&len| len >= items.len());
    items.resize(len.unwrap_or(PAGE), padding);
    (vec!["?"; items.len()].join(", "), items)
}

pub(super) fn id_list<'a>(ids: impl Iterator<Item = &'a [u8]>) -> (String, Vec<Parameter<'a>>) {
    padded_list(ids.map(Bytes), Bytes(&[]))
}

impl<S: Session> Tables<'_, S> {
    pub(super) fn query(&mut self, sql: &str, parameters: &[Parameter]) -> SqlResult<Vec<Row>> {
        (self.session).query(&S::DIALECT.rename(sql, self.prefix), parameters)
    }

    pub(super) fn execute(&mut self, sql: &str, parameters: &[Parameter]) -> SqlResult<u64> {
        (self.session).execute(&S::DIALECT.rename(sql, self.prefix), parameters)
    }

    pub(super) fn create_tables(&mut self) -> SqlResult<()> {
        let schema = S::DIALECT.rename(S::DIALECT.schema.trim(), self.prefix);
        (schema.split_terminator(';')).try_for_each(|sql| self.session.command(sql))
    }

    pub(super) fn create_stripes(&mut self) -> SqlResult<()> {
        let rows: Vec<_> = (0..STRIPES).map(|n| format!("(?, {n}, ?, 0, 0)")).collect();
        let sql = format!(
            "INSERT {{ignore}} INTO chi1_stripes (space, stripe, namespace, bytes, entries) \
             VALUES {} {{on_conflict}}",
            rows.join(", ")
        );
        let row = [Bytes(&self.space.digest), Bytes(self.space.name.as_bytes())];
        self.execute(&sql, &row.repeat(STRIPES)).map(drop)
    }

    /// Runs `work` in a transaction that holds the stripe of `id` or, with `None`, every stripe.
    pub(super) fn locked<T>(
        &mut self,
        id: Option<&[u8]>,
        work: impl FnOnce(&mut Self) -> SqlResult<T>,
    ) -> SqlResult<T> {
        let stripes = id.map(stripe_of).map_or(0..STRIPES, |one| one..one + 1);
        let (first, last) = (Int(stripes.start as i64), Int(stripes.end as i64 - 1));
        self.session.begin()?;
        let locked = self.query(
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
        let Some(mut row) = self.query(sql, &[Bytes(id)])?.pop() else {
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
        for mut row in self.query(&sql, &ids)? {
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
        self.execute(sql, &parameters).map(drop)
    }

    /// Needs the lock.
    pub(super) fn put(&mut self, entry: &NewEntry) -> SqlResult<Stored> {
        if let Some(token) = entry.hints.lease() {
            if !self.is_held(entry.id, token)? {
                return Ok(Stored::Revoked);
            }
        }
        let older = self.find(&[entry.id])?;
        if entry.size() > self.session.max_len() {
            self.delete(&older)?;
            return Ok(Stored::TooLarge);
        }
        let row = entry.row(self.space);
        if older.is_empty() {
            self.insert(&[row])?;
        } else {
            let columns = NewEntry::COLUMNS
                .trim_end_matches(", id")
                .replace(',', " = ?,");
            self.execute(
                &format!("UPDATE chi1_entries SET {columns} = ? WHERE id = ?"),
                &row,
            )?;
        }
        self.count(&older, [(entry.id, entry.size() as u64)])?;
        Ok(Stored::Done)
    }

    /// Stores up to a [page](PAGE) of entries with a few statements. Needs every lock.
    pub(super) fn put_all(&mut self, entries: &[NewEntry]) -> SqlResult<Vec<Stored>> {
        /// More than the other parameters of a row take.
        const ROW_OVERHEAD: usize = 256;

        let len: usize = entries.iter().map(|it| it.size() + ROW_OVERHEAD).sum();
        let is_leased = entries.iter().any(|entry| entry.hints.lease().is_some());
        if entries.len() == 1 || is_leased || len > self.session.max_len() {
            return entries.iter().map(|entry| self.put(entry)).collect();
        }
        // Of two values for one key, the later stays.
        let rows = entries
            .iter()
            .map(|it| (it.id, (it.row(self.space), it.size() as u64)));
        let rows: BTreeMap<_, _> = rows.collect();
        let older = self.find(&Vec::from_iter(rows.keys().copied()))?;
        self.delete_rows(&older)?;
        self.insert(&Vec::from_iter(rows.values().map(|(row, _)| *row)))?;
        self.count(&older, rows.iter().map(|(id, (_, size))| (*id, *size)))?;
        Ok(entries.iter().map(|_| Stored::Done).collect())
    }

    /// With statements of a few lengths, so that few are kept.
    fn insert(&mut self, mut rows: &[[Parameter; 9]]) -> SqlResult<()> {
        while let Some(len) = [64, 16, 4, 1].into_iter().find(|&len| len <= rows.len()) {
            let marks = vec!["(?, ?, ?, ?, ?, ?, ?, ?, ?)"; len].join(", ");
            let sql = format!(
                "INSERT INTO chi1_entries ({}) VALUES {marks}",
                NewEntry::COLUMNS
            );
            self.execute(&sql, rows[..len].as_flattened())?;
            rows = &rows[len..];
        }
        Ok(())
    }

    /// Deletes up to a [page](PAGE) of entries that were listed under the lock.
    pub(super) fn delete(&mut self, doomed: &[Listed]) -> SqlResult<()> {
        self.delete_rows(doomed)?;
        self.count(doomed, [])
    }

    fn delete_rows(&mut self, doomed: &[Listed]) -> SqlResult<()> {
        if doomed.is_empty() {
            return Ok(());
        }
        let (marks, ids) = id_list(doomed.iter().map(|listed| &*listed.id));
        let sql = format!("DELETE FROM chi1_entries WHERE id IN ({marks})");
        self.execute(&sql, &ids).map(drop)
    }

    /// Sets the counts from a list of every entry, in case rows were deleted by hand.
    pub(super) fn recount(&mut self, all: &[Listed]) -> SqlResult<()> {
        let sql = "UPDATE chi1_stripes SET bytes = 0, entries = 0 WHERE space = ?";
        self.execute(sql, &[Bytes(&self.space.digest)])?;
        self.count(&[], all.iter().map(|it| (&*it.id, it.entry.size)))
    }

    /// Brings the stripes in line with a change. `added` has the id and size of each new row.
    fn count<'a>(
        &mut self,
        removed: &'a [Listed],
        added: impl IntoIterator<Item = (&'a [u8], u64)>,
    ) -> SqlResult<()> {
        let removed = removed.iter().map(|it| (&*it.id, it.entry.size, -1));
        let mut changes = [(0, 0); STRIPES];
        for (id, size, sign) in removed.chain(added.into_iter().map(|(id, size)| (id, size, 1))) {
            let (bytes, entries) = &mut changes[stripe_of(id)];
            *bytes += sign * signed(size);
            *entries += sign;
        }
        let sql = "UPDATE chi1_stripes SET bytes = bytes + ?, entries = entries + ? \
                   WHERE space = ? AND stripe = ?";
        for (stripe, (bytes, entries)) in (0..).zip(changes) {
            if (bytes, entries) != (0, 0) {
                let space = Bytes(&self.space.digest);
                self.execute(sql, &[Int(bytes), Int(entries), space, Int(stripe)])?;
            }
        }
        Ok(())
    }

    pub(super) fn usage(&mut self) -> SqlResult<Usage> {
        let sql = "SELECT bytes, entries FROM chi1_stripes WHERE space = ?";
        let mut usage = Usage::default();
        for mut row in self.query(sql, &[Bytes(&self.space.digest)])? {
            usage.bytes += row.int()?.max(0) as u64;
            usage.entries += row.int()?.max(0) as u64;
        }
        Ok(usage)
    }

    /// A name may come more than once.
    pub(super) fn namespaces(&mut self) -> SqlResult<Vec<String>> {
        let sql = "SELECT namespace FROM chi1_stripes WHERE entries > 0";
        let name = |mut row: Row| Ok(String::from_utf8_lossy(&row.bytes()?).into_owned());
        self.query(sql, &[])?.into_iter().map(name).collect()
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
        let sql = format!(
            "SELECT id, cache_key, size, discard_rank, used_at FROM chi1_entries WHERE {condition} LIMIT {PAGE}"
        );
        let listed = |mut row: Row| {
            let id = row.bytes()?;
            let entry = Discarded::new(row.bytes()?, row.int()?.max(0) as u64);
            let order = Discardable {
                rank: row.int()?.abs_diff(i64::MIN),
                used_at: row.int()?.max(0) as u64,
                size: entry.size,
            };
            Ok(Listed { id, entry, order })
        };
        let rows = self.query(&sql, parameters)?;
        rows.into_iter().map(listed).collect()
    }

    /// Sorts after every id of the namespace, as the bare digest sorts before them.
    pub(super) fn end_of_ids(&self) -> Vec<u8> {
        [&self.space.digest[..], &[0xff; 17]].concat()
    }
}
