//! Giving the user's [`ExpiryPolicy`](crate::ExpiryPolicy) its say, after the options have had theirs.

use super::{Revision, Rules};
use crate::base::{Result, Timestamp};
use crate::entry::{Meta, PolicyData, Record};
use crate::key::Key;
use crate::options::Lifespan;

impl Rules {
    /// Finishes a new record, whose lifespan has been [started](Self::start).
    #[inline]
    pub(crate) fn show_to_policy(&self, key: &Key, record: Record) -> Result<Record> {
        let Some(policy) = &self.policy else {
            return Ok(record);
        };
        let now = record.meta.created_at;
        let mut life = lifespan(&record, record.meta, now);
        policy.on_store(key, &mut life);
        let so_far = revised(&record, life.meta, life.data.clone().unwrap_or(None));
        policy.on_store_entry(&self.entry(key, so_far, now), &mut life);
        let meta = life.meta.expired_if_spent(now);
        Ok(revised(&record, meta, life.data?))
    }

    /// Whether the policy lets a record be served. Someone has already judged a busy one stale,
    /// and is replacing it.
    pub(super) fn policy_accepts(&self, key: &Key, record: &Record) -> bool {
        let entry = || self.entry(key, record.clone(), self.clock.now());
        (self.policy.as_ref()).is_none_or(|it| record.meta.is_busy() || it.is_fresh(&entry()))
    }

    /// What one more hit does to a fresh record.
    pub(super) fn revision_by_hit(&self, key: &Key, record: &Record) -> Result<Revision> {
        let (mut meta, now) = (record.meta, self.clock.now());
        meta.uses_left = meta.uses_left.map(|uses| uses.saturating_sub(1));
        if !meta.is_busy() {
            meta.expires_at = self.renewed(&meta, now);
            let mut life = lifespan(record, meta, now);
            self.policy.iter().for_each(|it| it.on_use(key, &mut life));
            meta = life.meta.expired_if_spent(now);
            let data = life.data?;
            if data.as_ref() != record.payload.policy_data() {
                return Ok(Revision::Annotate(revised(record, meta, data)));
            }
        }
        Ok(match meta == record.meta {
            true => Revision::Keep,
            false => Revision::Retime(meta),
        })
    }
}

fn lifespan(record: &Record, meta: Meta, now: Timestamp) -> Lifespan {
    let data = Ok(record.payload.policy_data().cloned());
    Lifespan { meta, now, data }
}

fn revised(record: &Record, meta: Meta, data: Option<PolicyData>) -> Record {
    Record {
        meta,
        payload: record.payload.clone().with_policy_data(data),
        weight: record.weight,
    }
}
