//! An entry in hand: its lifespan and its value, encoded or as it is.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Error, ErrorKind, Meta, Result};
use crate::value::{self, Encoded, Encoding};

/// What passes between the tiers of a cache. Cloning it does not copy the value.
#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) meta: Meta,
    pub(crate) payload: Payload,
    /// The size that a `weigher` gave it, in place of the estimate.
    pub(crate) weight: Option<u64>,
}

impl Record {
    pub(crate) fn new(meta: Meta, payload: Payload) -> Self {
        Self {
            meta,
            payload,
            weight: None,
        }
    }
}

/// A value whose type is erased. Two words, because memory holds one per entry.
#[derive(Clone)]
pub(crate) enum Payload {
    /// An unsigned integer, which needs no allocation.
    Unsigned(u64),
    Object(Arc<dyn Object>),
}

pub(crate) trait Object: Any + Send + Sync {
    fn encoded(&self, encoding: &Encoding) -> Result<Cow<'_, Encoded>>;
    fn size(&self) -> u64;
}

impl Object for Encoded {
    fn encoded(&self, _: &Encoding) -> Result<Cow<'_, Encoded>> {
        Ok(Cow::Borrowed(self))
    }

    fn size(&self) -> u64 {
        self.len() as u64
    }
}

/// A type's `Serialize`, in a form that code without that bound can carry.
pub struct Writer<T> {
    encode: fn(&Encoding, &T) -> Result<Encoded>,
    weigh: fn(&T) -> Option<u64>,
}

impl<T: Serialize> Writer<T> {
    pub(crate) fn new() -> Self {
        Self {
            encode: Encoding::encode,
            weigh: value::weigh,
        }
    }
}

impl<T> Writer<T> {
    pub(crate) fn encode(&self, encoding: &Encoding, value: &T) -> Result<Payload> {
        (self.encode)(encoding, value).map(Payload::from)
    }
}

impl<T> Copy for Writer<T> {}

impl<T> Clone for Writer<T> {
    fn clone(&self) -> Self {
        *self
    }
}

/// A value kept as it is.
struct Native<T> {
    value: T,
    writer: Option<Writer<T>>,
}

impl<T: Send + Sync + 'static> Object for Native<T> {
    fn encoded(&self, encoding: &Encoding) -> Result<Cow<'_, Encoded>> {
        let Some(writer) = &self.writer else {
            let name = std::any::type_name::<T>();
            let message = format!(
                "this `{name}` is kept without serde, so only the raw calls on a memory driver can use it"
            );
            return Err(Error::unsupported(message));
        };
        (writer.encode)(encoding, &self.value).map(Cow::Owned)
    }

    fn size(&self) -> u64 {
        let weighed = self.writer.and_then(|writer| (writer.weigh)(&self.value));
        weighed.unwrap_or(size_of::<T>() as u64)
    }
}

impl Payload {
    /// Keeps `value` as it is. With a `writer`, tiers outside the process can hold it too.
    pub(crate) fn native<T: Send + Sync + 'static>(value: T, writer: Option<Writer<T>>) -> Self {
        match to_unsigned(&value) {
            Some(number) => Self::Unsigned(number),
            None => Self::Object(Arc::new(Native { value, writer })),
        }
    }

    /// A clone of the value, if it is kept as a `T`.
    #[inline(always)]
    pub(crate) fn clone_native<T: Clone + 'static>(&self) -> Option<T> {
        match self {
            Self::Unsigned(number) => from_unsigned(*number),
            Self::Object(object) => clone_object(&**object),
        }
    }

    /// Like [`clone_native`](Self::clone_native), for a caller who named the type.
    pub(crate) fn expect_native<T: Clone + 'static>(&self) -> Result<T> {
        self.clone_native().ok_or_else(not_a::<T>)
    }

    pub(crate) fn encoded(&self, encoding: &Encoding) -> Result<Cow<'_, Encoded>> {
        match self {
            Self::Unsigned(number) => encoding.encode(number).map(Cow::Owned),
            Self::Object(object) => object.encoded(encoding),
        }
    }

    /// Reads the value through serde. The last holder of encoded bytes gives up their buffer.
    pub(crate) fn decode<T: Serialize + DeserializeOwned>(
        mut self,
        encoding: &Encoding,
    ) -> Result<T> {
        if let Self::Object(object) = &mut self
            && let Some(sole) = Arc::get_mut(object)
            && let Some(encoded) = (sole as &mut dyn Any).downcast_mut::<Encoded>()
        {
            let buffer = std::mem::take(&mut encoded.buffer);
            return encoding.decode(Cow::Owned(Encoded { buffer, ..*encoded }));
        }
        encoding.decode(self.encoded(encoding)?)
    }

    /// The value's size in bytes: exact if encoded, otherwise an estimate.
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Unsigned(_) => size_of::<u64>() as u64,
            Self::Object(object) => object.size(),
        }
    }
}

impl From<Encoded> for Payload {
    #[inline]
    fn from(encoded: Encoded) -> Self {
        Self::Object(Arc::new(encoded))
    }
}

pub(crate) fn not_a<T>() -> Error {
    let name = std::any::type_name::<T>();
    Error::new(
        ErrorKind::Decode,
        format!("the entry is not kept as a `{name}`"),
    )
}

fn clone_object<T: Clone + 'static>(object: &dyn Any) -> Option<T> {
    Some(object.downcast_ref::<Native<T>>()?.value.clone())
}

/// The type tests in these two fold away at compile time.
#[inline(always)]
fn to_unsigned(value: &dyn Any) -> Option<u64> {
    let narrow = || value.downcast_ref::<u32>().map(|&number| number.into());
    let sized = || value.downcast_ref::<usize>().map(|&number| number as u64);
    value
        .downcast_ref::<u64>()
        .copied()
        .or_else(narrow)
        .or_else(sized)
}

#[inline(always)]
fn from_unsigned<T: Clone + 'static>(number: u64) -> Option<T> {
    let cast = |candidate: &dyn Any| candidate.downcast_ref::<T>().cloned();
    cast(&number)
        .or_else(|| cast(&u32::try_from(number).ok()?))
        .or_else(|| cast(&usize::try_from(number).ok()?))
}
