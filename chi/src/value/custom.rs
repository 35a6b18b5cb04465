//! A user's own serializer, and how its generic methods are called through a trait object.

use std::cell::Cell;
use std::error::Error;
use std::ptr::NonNull;

use serde::de::{self, DeserializeOwned, DeserializeSeed};
use serde::{Deserialize, Deserializer, Serialize};

use super::digest;
use super::erased::{ErasedError, Input, Part, Seed};

pub(super) type Cause = Box<dyn Error + Send + Sync>;

/// A value format of your own, for the `serializer` option.
///
/// Size limits, compression and verification apply as they do to the built-in formats.
///
/// ```
/// use serde::{Serialize, de::DeserializeOwned};
///
/// type Failure = Box<dyn std::error::Error + Send + Sync>;
///
/// struct PrettyJson;
///
/// impl chi::Serializer for PrettyJson {
///     fn name(&self) -> &str {
///         "pretty-json"
///     }
///
///     fn serialize<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Failure> {
///         Ok(serde_json::to_vec_pretty(value)?)
///     }
///
///     fn deserialize<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Failure> {
///         Ok(serde_json::from_slice(bytes)?)
///     }
/// }
/// ```
pub trait Serializer: Send + Sync + 'static {
    /// Names the format. An entry is read only by a serializer of the name that wrote it.
    fn name(&self) -> &str;

    /// Turns a value into bytes.
    fn serialize<T: Serialize + ?Sized>(
        &self,
        value: &T,
    ) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>>;

    /// Turns those bytes back into the value. It must do so on the calling thread.
    fn deserialize<T: DeserializeOwned>(
        &self,
        bytes: &[u8],
    ) -> Result<T, Box<dyn Error + Send + Sync>>;
}

/// Decodes the wanted type from a deserializer, and keeps the value.
type Receiver<'a> = dyn FnMut(Input<'_, '_>) -> Result<(), ErasedError> + 'a;

/// [`Serializer`] without its type parameters.
pub(crate) trait Custom: Send + Sync {
    fn name(&self) -> &str;
    fn write(&self, value: &dyn Part) -> Result<Vec<u8>, Cause>;
    fn read(&self, bytes: &[u8], receiver: &mut Receiver<'_>) -> Result<(), Cause>;
}

impl<S: Serializer> Custom for S {
    fn name(&self) -> &str {
        Serializer::name(self)
    }

    fn write(&self, value: &dyn Part) -> Result<Vec<u8>, Cause> {
        self.serialize(value)
    }

    #[allow(unsafe_code)]
    fn read(&self, bytes: &[u8], receiver: &mut Receiver<'_>) -> Result<(), Cause> {
        let receiver = NonNull::from(receiver);
        // SAFETY: only the lifetime changes, and `_lent` withdraws the pointer before the borrow
        // ends, also on a panic.
        let receiver = unsafe { std::mem::transmute::<NonNull<Receiver<'_>>, Slot>(receiver) };
        let _lent = Restore(RECEIVER.replace(Some(receiver)));
        self.deserialize::<Relay>(bytes).map(drop)
    }
}

impl dyn Custom {
    /// What an entry records of the serializer's name.
    pub(super) fn mark(&self) -> u32 {
        digest::short(digest::text(self.name()))
    }
}

type Slot = NonNull<Receiver<'static>>;

thread_local! {
    /// `Deserialize` takes no argument but the input, so this is how [`Relay`] learns its job.
    static RECEIVER: Cell<Option<Slot>> = const { Cell::new(None) };
}

/// Puts back an earlier receiver. Calls nest when a serializer or a value itself reads a cache.
struct Restore(Option<Slot>);

impl Drop for Restore {
    fn drop(&mut self) {
        RECEIVER.set(self.0);
    }
}

/// The one type that a user's serializer is asked for. It passes its input to the receiver.
struct Relay;

impl<'de> Deserialize<'de> for Relay {
    #[allow(unsafe_code)]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let taken = Restore(RECEIVER.take());
        let mut receiver = taken.0.ok_or_else(|| {
            de::Error::custom("a serializer must deserialize on the calling thread")
        })?;
        // SAFETY: a pointer is in the slot only while `read`, further up this stack, holds the
        // borrow behind it. It stays out of the slot while in use, so this reference is unique.
        let receiver = unsafe { receiver.as_mut() };
        Seed(&mut |input: Input<'_, 'de>| receiver(input)).deserialize(deserializer)?;
        Ok(Self)
    }
}
