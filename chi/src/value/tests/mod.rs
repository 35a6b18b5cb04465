mod append;
mod custom;
mod dense;
mod fidelity;
mod limits;
mod plain;
mod random;
mod verify;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::custom::Cause;
use super::*;
use crate::base::{ErrorKind, Result};

/// A user's serializer: JSON, back to front.
struct Backwards(&'static str);

impl Serializer for Backwards {
    fn name(&self) -> &str {
        self.0
    }

    fn serialize<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Cause> {
        Ok(serde_json::to_vec(value)?.into_iter().rev().collect())
    }

    fn deserialize<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Cause> {
        let bytes: Vec<u8> = bytes.iter().copied().rev().collect();
        Ok(serde_json::from_slice(&bytes)?)
    }
}

fn with(name: &'static str) -> Encoding {
    Encoding {
        serializer: Codec::named(name).unwrap_or_else(|| Codec::custom(Backwards(name))),
        ..Encoding::default()
    }
}

fn auto() -> Encoding {
    with("auto")
}

fn every_serializer() -> [Encoding; 5] {
    ["auto", "msgpack", "bincode", "json", "backwards"].map(with)
}

impl Encoding {
    fn unverified(self) -> Self {
        Self {
            verify: false,
            ..self
        }
    }

    fn compressing(self) -> Self {
        Self {
            compress_threshold: Some(16),
            ..self
        }
    }

    fn at_most(self, max_value_size: u64) -> Self {
        Self {
            max_value_size,
            ..self
        }
    }

    fn get<T: Serialize + DeserializeOwned>(&self, encoded: &Encoded) -> Result<T> {
        self.decode(Cow::Borrowed(encoded))
    }

    /// Stores `value`, and reads it back as a `T`.
    fn pass<T: Serialize + DeserializeOwned>(
        &self,
        value: &(impl Serialize + ?Sized),
    ) -> Result<T> {
        self.decode(Cow::Owned(self.encode(value)?))
    }

    #[track_caller]
    fn assert_keeps<T: Serialize + DeserializeOwned + PartialEq + Debug>(&self, value: &T) {
        assert_eq!(&self.pass::<T>(value).unwrap(), value, "{self:?}");
    }
}

#[track_caller]
fn failure<T: Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// A payload that no encoder wrote.
fn forged(format: Format, payload: &[u8]) -> Encoded {
    Encoded {
        format,
        compressed: false,
        digest: None,
        buffer: payload.to_vec(),
        start: 0,
    }
}
