//! A key's contents, for any serde format.

use serde::ser::{Serialize, SerializeMap, SerializeSeq, Serializer};

use super::function::{KeyOwner, Parts};
use super::parse::{Fields, Name, Reader, Value};
use super::tag;

/// What a [`KeySerializer`](super::KeySerializer) is given: the key, or a function's arguments as
/// a sequence, with hash maps and sets already sorted.
///
/// It serializes so that different keys stay different. In a text format, integers, finite `f64`,
/// strings, booleans, `()` and sequences appear as themselves, and any other value under the name
/// of its kind, as in `{"some":1}`. In a binary format every value carries its kind.
#[derive(Debug)]
pub struct KeyData {
    /// Well-formed.
    body: Vec<u8>,
    is_call: bool,
}

impl KeyData {
    /// `None` unless the body is in the canonical encoding.
    pub(super) fn of(parts: &Parts<'_>) -> Option<Self> {
        Reader::of_body(parts).map(|_| Self {
            body: parts.body.to_vec(),
            is_call: parts.owner != KeyOwner::Nobody,
        })
    }
}

impl Serialize for KeyData {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut values = Reader::new(&self.body);
        if !self.is_call {
            if let Some(value) = values.value() {
                return value.serialize(serializer);
            }
        }
        Seq(values.values()).serialize(serializer)
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let out = Output(serializer);
        match *self {
            Self::Unit => out.plain(tag::UNIT, "unit", ()),
            Self::Bool(value) => out.plain(tag::FALSE, "bool", value),
            Self::Unsigned(number) => match u64::try_from(number) {
                Ok(number) => out.plain(tag::UNSIGNED, "unsigned", number),
                Err(_) => out.labelled(tag::UNSIGNED + 8, "u128", number.to_string()),
            },
            Self::Negative(number) => match i64::try_from(number) {
                Ok(number) => out.plain(tag::NEGATIVE, "negative", number),
                Err(_) => out.labelled(tag::NEGATIVE + 8, "i128", number.to_string()),
            },
            Self::F64(number) if number.is_finite() && out.0.is_human_readable() => {
                number.serialize(out.0)
            }
            Self::F64(number) => out.labelled(tag::F64, "f64_bits", number.to_bits()),
            Self::F32(number) => out.labelled(tag::F32, "f32_bits", number.to_bits()),
            Self::Char(letter) => out.labelled(tag::CHAR, "char", letter),
            Self::Text(text) => out.plain(tag::TEXT, "text", text),
            Self::Bytes(bytes) => out.labelled(tag::BYTES, "bytes", bytes),
            Self::Path(bytes) => out.labelled(tag::PATH, "path", bytes),
            Self::Secret(digest) => out.labelled(tag::SECRET, "secret", digest),
            Self::Key(bytes) => out.labelled(tag::KEY, "key", bytes),
            Self::None => out.labelled(tag::NONE, "none", ()),
            Self::Some(mut inner) => out.labelled(tag::SOME, "some", inner.value()),
            Self::List(tag::SEQ, items) => out.plain(tag::SEQ, "seq", Seq(items.values())),
            Self::List(tag, items) => out.labelled(tag, kind(tag), Seq(items.values())),
            Self::Map(tag, map) => out.labelled(tag, kind(tag), Seq(map.entries())),
            Self::Named(tag, Name { of_type, variant }, fields) => match variant {
                Some((index, name)) => out.labelled(tag, kind(tag), (of_type, index, name, fields)),
                None => out.labelled(tag, kind(tag), (of_type, fields)),
            },
        }
    }
}

fn kind(tag: u8) -> &'static str {
    match tag {
        tag::TUPLE => "tuple",
        tag::HASH_SET => "hash_set",
        tag::MAP => "map",
        tag::HASH_MAP => "hash_map",
        tag::NEWTYPE_STRUCT => "newtype_struct",
        tag::NEWTYPE_VARIANT => "newtype_variant",
        // The form of the fields tells the other shapes apart.
        tag::UNIT_VARIANT.. => "variant",
        _ => "struct",
    }
}

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::None => serializer.serialize_unit(),
            Self::Unnamed(values) => Seq(values.values()).serialize(serializer),
            Self::Named(fields) => {
                let mut map = serializer.serialize_map(Some(fields.fields().count()))?;
                for (name, value) in fields.fields() {
                    map.serialize_entry(name, &value)?;
                }
                map.end()
            }
        }
    }
}

struct Output<S>(S);

impl<S: Serializer> Output<S> {
    fn labelled(
        self,
        tag: u8,
        kind: &'static str,
        value: impl Serialize,
    ) -> Result<S::Ok, S::Error> {
        self.0
            .serialize_newtype_variant("KeyData", tag.into(), kind, &value)
    }

    /// Leaves the label out in a text format, whose own syntax shows the kind.
    fn plain(self, tag: u8, kind: &'static str, value: impl Serialize) -> Result<S::Ok, S::Error> {
        if self.0.is_human_readable() {
            return value.serialize(self.0);
        }
        self.labelled(tag, kind, value)
    }
}

/// A sequence that states its length, which some formats need.
struct Seq<I>(I);

impl<I: Iterator<Item: Serialize> + Clone> Serialize for Seq<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut seq = serializer.serialize_seq(Some(self.0.clone().count()))?;
        for item in self.0.clone() {
            seq.serialize_element(&item)?;
        }
        seq.end()
    }
}
