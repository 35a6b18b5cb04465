//! Calls on many keys, which a driver can send in one batch.

use std::collections::HashMap;
use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::Result;
use crate::cache::{Cache, Query, Search, Side};
use crate::entry::Payload;
use crate::inputs::strays::Place;
use crate::key::Key;
use crate::options::SetOptions;

/// # Many keys
impl Cache {
    /// One answer for each key, in order.
    #[track_caller]
    pub fn get_multi<T: Serialize + DeserializeOwned>(
        &self,
        keys: impl IntoIterator<Item = impl Serialize>,
    ) -> Result<Vec<Option<T>>> {
        let (keys, rules) = (self.keys(Side::Get, keys)?, self.rules());
        let queries: Vec<_> = keys.iter().map(|_| Query::new(&rules)).collect();
        let wanted = keys
            .iter()
            .zip(&queries)
            .map(|(key, query)| (key, query, None));
        let (lookups, called_at) = (self.look_up_all(wanted, &rules).0, Place::of_caller());
        let serve = |((key, query), lookup)| {
            let search = Search::new(self, key, query, &rules);
            search.serve(self.promoted(key, lookup), Payload::decode, &called_at)
        };
        keys.iter().zip(&queries).zip(lookups).map(serve).collect()
    }

    /// The keys that hit, with their values.
    #[track_caller]
    pub fn get_multi_map<K, T>(&self, keys: impl IntoIterator<Item = K>) -> Result<HashMap<K, T>>
    where
        K: Serialize + Hash + Eq,
        T: Serialize + DeserializeOwned,
    {
        let keys: Vec<_> = keys.into_iter().collect();
        let pairs = self.get_multi(&keys)?.into_iter().zip(keys);
        Ok((pairs.filter_map(|(value, key)| Some((key, value?)))).collect())
    }

    /// Stores each pair. If one cannot be encoded, none is stored.
    pub fn set_multi(
        &self,
        pairs: impl IntoIterator<Item = (impl Serialize, impl Serialize)>,
        options: impl Into<SetOptions>,
    ) -> Result<()> {
        let options = options.into();
        let encode = |(key, value)| self.encode(key, value, options.clone());
        let mut items = pairs.into_iter().map(encode).collect::<Result<Vec<_>>>()?;
        self.counted(Side::Set, self.overwrite_many(&mut items, &self.rules()))
    }

    /// Removes each key.
    pub fn remove_multi(&self, keys: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
        self.counted(Side::Set, self.remove_keys(&self.keys(Side::Set, keys)?))
    }

    fn keys(&self, side: Side, keys: impl IntoIterator<Item = impl Serialize>) -> Result<Vec<Key>> {
        keys.into_iter().map(|key| self.key(side, key)).collect()
    }
}
