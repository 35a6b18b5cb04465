//! Work on all of one tier's entries.

use super::Tier;
use crate::base::{Error, Result, Timestamp};
use crate::cache::fallback;
use crate::cache::store::{self, Store};
use crate::inputs::ledger;
use crate::key::Key;

impl Tier {
    pub(in crate::cache) fn keys(&self) -> Result<Vec<Key>> {
        match &self.store {
            Store::Local(local) => Ok(local.memory.keys().into_iter().map(Key::from).collect()),
            Store::External(external) => {
                let driver = external.driver()?;
                if !driver.capabilities().lists_keys {
                    return Err(Error::unsupported(format!(
                        "the `{}` driver cannot list its keys",
                        self.driver_name
                    )));
                }
                Ok(driver
                    .keys()?
                    .iter()
                    .filter(|name| !ledger::is_reserved(name))
                    .map(|name| Key::from_bytes(name))
                    .collect())
            }
        }
    }

    pub(in crate::cache) fn clear(&self, prefix: &[u8]) -> Result<()> {
        match &self.store {
            Store::Local(local) => {
                local.memory.clear(prefix);
                Ok(())
            }
            Store::External(external) => {
                let cleared = external.driver()?.clear(prefix);
                if prefix.is_empty() {
                    self.tags.forget_reading();
                }
                cleared
            }
        }
    }

    pub(in crate::cache) fn purge(&self, now: Timestamp) -> Result<()> {
        match &self.store {
            Store::Local(local) => drop(local.memory.purge(now)),
            Store::External(external) => {
                let driver = external.driver()?;
                if driver.purge(now.to_system_time())?.is_none() {
                    fallback::purge(driver, now)?;
                }
            }
        }
        Ok(())
    }

    pub(in crate::cache) fn namespaces(&self) -> Result<Vec<String>> {
        match self.store.driver()? {
            Some(driver) => driver.namespaces(),
            None if self.options.flag("global") == Some(true) => {
                Ok(store::global_namespaces(&self.driver_name))
            }
            None => Ok(vec![self.namespace.clone()]),
        }
    }
}
