//! The store that keeps nothing.

use super::{Capabilities, Change, Driver, Hints, Stored};
use crate::base::Result;

pub(super) struct Null;

impl Driver for Null {
    fn fetch(&self, _: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn store(&self, _: &[u8], _: &[u8], _: &Hints) -> Result<Stored> {
        Ok(Stored::Done)
    }

    fn update(&self, _: &[u8], decide: &mut dyn FnMut(Option<&[u8]>) -> Change) -> Result<Stored> {
        decide(None);
        Ok(Stored::Done)
    }

    fn remove(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            stores: false,
            ..Capabilities::new()
        }
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
