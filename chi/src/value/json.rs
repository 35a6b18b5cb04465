//! Showing a stored value to someone who does not have its type.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Number, Value};

use super::codec::Body;
use super::{Encoded, Encoding, Format};
use crate::base::{Error, ErrorKind, Result};

impl Encoding {
    /// The value as JSON, for display. Keys and numbers that JSON lacks become strings.
    pub(crate) fn to_json(&self, encoded: &Encoded) -> Result<Value> {
        let needs_type = || {
            let codec = encoded.codec_name();
            Error::unsupported(format!(
                "a {codec} value can be read only by the program that knows its type"
            ))
        };
        if encoded.format == Format::Bincode {
            return Err(needs_type());
        }
        let expanded = self.expand(Cow::Borrowed(encoded))?;
        let mut shown = Value::Null;
        let mut read = |body: Body<'_>| {
            body.read_guarded("JSON", |guard| {
                body.read(guard).map(|Shown(value)| shown = value)
            })
        };
        match self.open(&expanded).and_then(|(body, _)| read(body)) {
            Ok(_) => Ok(shown),
            Err(cause) if encoded.format == Format::Custom && cause.kind() == ErrorKind::Decode => {
                Err(needs_type().with_cause(cause))
            }
            Err(error) => Err(error),
        }
    }
}

/// A JSON value that, unlike [`Value`], can be made of anything that MessagePack holds.
struct Shown(Value);

impl<'de> Deserialize<'de> for Shown {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Show).map(Self)
    }
}

struct Show;

macro_rules! as_they_are {
    ($($method:ident($Type:ty))*) => {$(
        fn $method<E: de::Error>(self, leaf: $Type) -> Result<Value, E> {
            Ok(leaf.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Show {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    as_they_are! {
        visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_str(&str) visit_bytes(&[u8])
    }

    fn visit_u128<E: de::Error>(self, number: u128) -> Result<Value, E> {
        Ok(number.to_string().into())
    }

    fn visit_i128<E: de::Error>(self, number: i128) -> Result<Value, E> {
        Ok(number.to_string().into())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Value, E> {
        Ok(Number::from_f64(number).map_or_else(|| number.to_string().into(), Value::Number))
    }

    /// By way of its digits, so that `0.1` does not show as `0.10000000149011612`.
    fn visit_f32<E: de::Error>(self, number: f32) -> Result<Value, E> {
        self.visit_f64(number.to_string().parse().map_err(E::custom)?)
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, content: D) -> Result<Value, D::Error> {
        content.deserialize_any(self)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, content: D) -> Result<Value, D::Error> {
        content.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut array = Vec::new();
        while let Some(Shown(item)) = items.next_element()? {
            array.push(item);
        }
        Ok(array.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some((Shown(key), Shown(value))) = pairs.next_entry()? {
            let key = match key {
                Value::String(text) => text,
                // Escapes would double with each key that lies within a key.
                other => other.to_string().replace('\\', ""),
            };
            object.insert(key, value);
        }
        Ok(object.into())
    }
}
