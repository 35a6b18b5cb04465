//! The statements on leases. Only revoking one needs a stripe's lock, so that it cannot overtake a
//! write that saw the lease stand.

use super::session::Parameter::{self, Bytes, Int};
use super::session::{Session, SqlResult};
use super::tables::{Tables, id_list, padded_list};
use crate::driver::LeaseToken;
use crate::driver::server::{Id, LEASE_TERM};

const TERM_MILLIS: i64 = LEASE_TERM.as_millis() as i64;

fn token_of(token: LeaseToken) -> Parameter<'static> {
    Int(token.get() as i64)
}

impl<S: Session> Tables<'_, S> {
    pub(super) fn acquire(&mut self, id: &[u8], token: LeaseToken) -> SqlResult<bool> {
        let sql = "SELECT token, lapses_at - {now} FROM chi1_leases WHERE id = ?";
        if let Some(mut row) = self.query(sql, &[Bytes(id)])?.pop() {
            let holder = row.int()? as u64;
            if row.int()? > 0 {
                return Ok(holder == token.get());
            }
            self.drop_lapsed()?;
        }
        let sql = "INSERT {ignore} INTO chi1_leases (id, token, lapses_at) \
                   VALUES (?, ?, {now} + ?) {on_conflict}";
        let row = [Bytes(id), token_of(token), Int(TERM_MILLIS)];
        Ok(self.execute(sql, &row)? == 1)
    }

    pub(super) fn holder(&mut self, id: &[u8]) -> SqlResult<Option<LeaseToken>> {
        let sql = "SELECT token FROM chi1_leases WHERE id = ?";
        let token = self
            .query(sql, &[Bytes(id)])?
            .pop()
            .map(|mut row| row.int());
        Ok(token.transpose()?.and_then(|it| LeaseToken::new(it as u64)))
    }

    pub(super) fn is_held(&mut self, id: &[u8], token: LeaseToken) -> SqlResult<bool> {
        Ok(self.holder(id)? == Some(token))
    }

    /// Up to a page of them. No token is ever used for two leases, so any pairing is the right one.
    pub(super) fn renew(&mut self, leases: &[(Id, LeaseToken)]) -> SqlResult<()> {
        let (marks, ids) = id_list(leases.iter().map(|(id, _)| &id[..]));
        let (_, tokens) = padded_list(leases.iter().map(|&(_, token)| token_of(token)), Int(0));
        let sql = format!(
            "UPDATE chi1_leases SET lapses_at = {{now}} + ? \
             WHERE id IN ({marks}) AND token IN ({marks})"
        );
        let parameters = [vec![Int(TERM_MILLIS)], ids, tokens].concat();
        self.execute(&sql, &parameters).map(drop)
    }

    pub(super) fn release(&mut self, id: &[u8], token: LeaseToken) -> SqlResult<()> {
        let sql = "DELETE FROM chi1_leases WHERE id = ? AND token = ?";
        let parameters = [Bytes(id), token_of(token)];
        self.execute(sql, &parameters).map(drop)
    }

    pub(super) fn drop_lapsed(&mut self) -> SqlResult<()> {
        let sql = "DELETE FROM chi1_leases WHERE lapses_at <= {now}";
        self.execute(sql, &[]).map(drop)
    }

    pub(super) fn revoke(&mut self, ids: &[&[u8]]) -> SqlResult<()> {
        let (marks, ids) = id_list(ids.iter().copied());
        let sql = format!("DELETE FROM chi1_leases WHERE id IN ({marks})");
        self.execute(&sql, &ids).map(drop)
    }

    pub(super) fn revoke_all(&mut self) -> SqlResult<()> {
        let (sql, end) = (
            "DELETE FROM chi1_leases WHERE id > ? AND id < ?",
            self.end_of_ids(),
        );
        let range = [Bytes(&self.space.digest), Bytes(&end)];
        self.execute(sql, &range).map(drop)
    }
}
