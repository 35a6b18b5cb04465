//! Work on all of one tier's entries.

use super::Tier;
use crate::base::{Error, Result, Timestamp};
use crate::cache::fallback;
use crate::cache::store::{GLOBAL, Store};
use crate::inputs::ledger;
use crate::key::Key;

impl Tier {
    pub(crate) fn keys(&self) -> Result<Vec<Key>> {
        let driver = match &self.store {
            Store::Local(it) => return Ok(it.memory.keys().into_iter().map(Key::from).collect()),
            Store::External(external) => external.driver()?,
        };
        if !driver.capabilities().lists_keys {
            let name = self.plan.driver.name();
            let message = format!("the `{name}` driver cannot list its keys");
            return Err(Error::unsupported(message));
        }
        let mut names = driver.keys()?;
        names.retain(|name| !ledger::is_reserved(name));
        Ok(names.iter().map(|name| Key::from_bytes(name)).collect())
    }

    pub(crate) fn clear(&self, prefix: &[u8]) -> Result<()> {
        match &self.store {
            Store::Local(local) => local.memory.clear(prefix),
            Store::External(external) => {
                let cleared = external.driver()?.clear(prefix);
                if prefix.is_empty() {
                    // The ledger is gone too, and the next computation has to start another.
                    self.note_reading(None);
                }
                cleared?;
            }
        }
        Ok(())
    }

    pub(crate) fn purge(&self, now: Timestamp) -> Result<()> {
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

    pub(crate) fn namespaces(&self) -> Result<Vec<String>> {
        match (self.store.driver()?, self.plan.options.flag("global")) {
            (Some(driver), _) => driver.namespaces(),
            (None, Some(true)) => {
                let (global, driver) = (GLOBAL.lock(), self.plan.driver.name());
                let ours = global.keys().filter(|(of, _)| of == driver);
                Ok(ours.map(|(_, namespace)| namespace.clone()).collect())
            }
            (None, _) => Ok(vec![self.plan.namespace.clone()]),
        }
    }
}
