//! How an item is stored, and how it is listed.

use std::time::SystemTime;

use super::access::Access;
use super::layer::{Calls, Layer};
use crate::base::{Error, ErrorKind, Result};
use crate::cache::{Cache, Lifetime, Rules, Side};
use crate::entry::{Meta, Record};

/// The fingerprint of this layer's entries, and so the version of [`Item`].
pub(super) const FORMAT: u64 = u64::from_le_bytes(*b"chisrc01");

/// The stored value: `Ok` for an item and `Err` for its absence. It holds the key, because a stored
/// key may be a digest. An `Option` would not do: most codecs lose a `Some` around a null.
type Item<K, V> = Result<(K, V), K>;

/// One of the [`entries`](super::ReadThrough::entries) of a cache.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row<K, V> {
    /// The key.
    pub key: K,
    /// The value; `None` if the entry records that there is no such item.
    pub value: Option<V>,
    /// When the entry was stored.
    pub created_at: SystemTime,
    /// Whether the value has yet to reach the source.
    pub is_dirty: bool,
}

impl<C: Calls> Layer<C> {
    pub(super) async fn entries(&self) -> Result<Vec<Row<C::Key, C::Value>>> {
        let list = |cache: &Cache| -> Result<Vec<_>> {
            let peek = |key| Ok((cache.get_result(&key, cache.peek(&key))?, key));
            cache.get_keys()?.into_iter().map(peek).collect()
        };
        let (rules, mut rows) = (self.cache.rules(), Vec::new());
        for (record, key) in self.run(list).await? {
            match record
                .map(|record| Self::decode(record, &rules))
                .transpose()
            {
                Ok(row) => rows.extend(row),
                Err(error) => self.cache.report(Side::Get, Some(&key), error),
            }
        }
        Ok(rows)
    }

    /// A clean record whose life starts now. `uses_taken` is 1 if it has answered a read.
    pub(super) fn encode(
        at: &Access,
        item: Item<&C::Key, &C::Value>,
        uses_taken: u64,
    ) -> Result<Record> {
        let Access { key, rules, .. } = at;
        let meta = Meta {
            fingerprint: FORMAT,
            ..rules.start(Lifetime::default(), uses_taken)
        };
        rules.show_to_policy(key, Record::new(meta, rules.encoding.encode(&item)?.into()))
    }

    pub(super) fn decode(record: Record, rules: &Rules) -> Result<Row<C::Key, C::Value>> {
        if record.meta.fingerprint != FORMAT {
            let message = "the entry was not stored by a `ReadThrough` of this format";
            return Err(Error::new(ErrorKind::Decode, message));
        }
        let item: Item<C::Key, C::Value> = record.payload.decode(&rules.encoding)?;
        let (key, value) = item.map_or_else(|key| (key, None), |(key, value)| (key, Some(value)));
        Ok(Row {
            key,
            value,
            created_at: record.meta.created_at.to_system_time(),
            is_dirty: record.meta.dirty,
        })
    }
}
