//! Calls on many keys, which a driver can send in one batch.

use std::collections::HashMap;
use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::Result;
use crate::cache::{Cache, Query, Side};
use crate::key::Key;
use crate::options::SetOptions;

/// # Many keys
impl Cache {
    /// One answer for each key, in order.
    pub fn get_multi<T: Serialize + DeserializeOwned>(
        &self,
        keys: impl IntoIterator<Item = impl Serialize>,
    ) -> Result<Vec<Option<T>>> {
        let (keys, rules) = (self.keys(Side::Get, keys)?, self.rules());
        let begin = |key| {
            let query = Query::new(&rules);
            (
                key,
                self.look_in_l1(key, &query, &rules, false),
                self.epoch(key),
                query,
            )
        };
        let lookups: Vec<_> = keys.iter().map(begin).collect();
        let missing: Vec<_> = lookups
            .iter()
            .filter(|(_, hit, ..)| hit.is_none())
            .map(|(key, ..)| *key)
            .collect();
        let fetched = if missing.is_empty() {
            Ok(Vec::new())
        } else {
            self.tier().fetch_many(&missing)
        };
        let mut fetched = fetched
            .map_err(|error| self.fault(Side::Get, None, error))?
            .into_iter();
        let mut values = Vec::with_capacity(keys.len());
        for (key, hit, seen, query) in lookups {
            let lookup = hit.map_or_else(
                || {
                    self.settle(
                        key,
                        fetched.next().unwrap_or(Ok(None)),
                        seen,
                        &query,
                        &rules,
                    )
                },
                Ok,
            );
            let lookup = self.promoted(key, lookup);
            values.push(self.serve(key, lookup, |payload| payload.decode(&rules.encoding))?);
        }
        Ok(values)
    }

    /// The keys that hit, with their values.
    pub fn get_multi_map<K, T>(&self, keys: impl IntoIterator<Item = K>) -> Result<HashMap<K, T>>
    where
        K: Serialize + Hash + Eq,
        T: Serialize + DeserializeOwned,
    {
        let keys: Vec<_> = keys.into_iter().collect();
        let values = self.get_multi(&keys)?;
        Ok(keys
            .into_iter()
            .zip(values)
            .filter_map(|(key, value)| Some((key, value?)))
            .collect())
    }

    /// Stores each pair. If one cannot be encoded, none is stored.
    pub fn set_multi(
        &self,
        pairs: impl IntoIterator<Item = (impl Serialize, impl Serialize)>,
        options: impl Into<SetOptions>,
    ) -> Result<()> {
        let (options, rules) = (options.into(), self.rules());
        let encode = |(key, value)| self.encode(key, value, options.clone(), &rules);
        let mut items = pairs.into_iter().map(encode).collect::<Result<Vec<_>>>()?;
        self.overwrite_many(&mut items, &rules)
            .map_err(|error| self.fault(Side::Set, None, error))
    }

    /// Removes each key.
    pub fn remove_multi(&self, keys: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
        let keys = self.keys(Side::Set, keys)?;
        self.remove_keys(&keys)
            .map_err(|error| self.fault(Side::Set, None, error))
    }

    fn keys(&self, side: Side, keys: impl IntoIterator<Item = impl Serialize>) -> Result<Vec<Key>> {
        keys.into_iter().map(|key| self.key(side, key)).collect()
    }
}
