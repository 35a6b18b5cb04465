//! How an item is stored, and how it is listed.

use std::time::SystemTime;

use super::{ReadThrough, Source};
use crate::base::{Error, ErrorKind, Result};
use crate::cache::{Lifetime, Rules, Side};
use crate::entry::{Meta, Record};
use crate::key::Key;

/// The fingerprint of this layer's entries, and so the version of [`Item`].
pub(super) const FORMAT: u64 = u64::from_le_bytes(*b"chisrc01");

/// The stored value: `Ok` for an item and `Err` for its absence. It holds the key, because stored
/// keys do not decode. An `Option` would not do: most codecs lose a `Some` around a null.
type Item<K, V> = Result<(K, V), K>;

/// One of the [`entries`](ReadThrough::entries) of a cache.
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

impl<S: Source> ReadThrough<S> {
    /// What the cache holds, expired or not, in no particular order. Nothing is used up. An entry
    /// that cannot be read goes to `on_get_error`.
    pub fn entries(&self) -> Result<Vec<Row<S::Key, S::Value>>> {
        let rules = self.cache.rules();
        let mut rows = Vec::new();
        for key in self.cache.get_keys()? {
            if let Some(record) = self.cache.get_result(&key, self.cache.peek(&key))? {
                rows.extend(self.tolerate(Side::Get, &key, Self::decode(record, &rules)));
            }
        }
        Ok(rows)
    }

    /// A clean record whose life starts now. `uses_taken` is 1 if it has answered a read.
    pub(super) fn encode(
        key: &Key,
        item: Item<&S::Key, &S::Value>,
        uses_taken: u64,
        rules: &Rules,
    ) -> Result<Record> {
        let meta = Meta {
            fingerprint: FORMAT,
            ..rules.start(key, Lifetime::default(), uses_taken)
        };
        Ok(Record::new(meta, rules.encoding.encode(&item)?.into()))
    }

    pub(super) fn decode(record: Record, rules: &Rules) -> Result<Row<S::Key, S::Value>> {
        if record.meta.fingerprint != FORMAT {
            let message = "the entry was not stored by a `ReadThrough` of this format";
            return Err(Error::new(ErrorKind::Decode, message));
        }
        let item: Item<S::Key, S::Value> = record.payload.decode(&rules.encoding)?;
        let (key, value) = item.map_or_else(|key| (key, None), |(key, value)| (key, Some(value)));
        Ok(Row {
            key,
            value,
            created_at: record.meta.created_at.to_system_time(),
            is_dirty: record.meta.dirty,
        })
    }
}
