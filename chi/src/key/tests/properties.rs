use std::collections::{BTreeMap, BTreeSet, HashMap};

use fastrand::Rng;
use serde::ser::{SerializeStruct, SerializeStructVariant, SerializeTuple};
use serde::ser::{SerializeTupleStruct, SerializeTupleVariant};

use super::*;

/// Any value of serde's data model. Two are equal exactly if they must share a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Any {
    Unit,
    Bool(bool),
    Integer(i128),
    F32(u32),
    F64(u64),
    Char(char),
    Text(String),
    Bytes(Vec<u8>),
    Option(Option<Box<Any>>),
    Seq(Vec<Any>),
    Tuple(Vec<Any>),
    Map(Vec<(Any, Any)>),
    HashMap(BTreeMap<Any, Any>),
    HashSet(BTreeSet<Any>),
    Named(Name, Option<(u32, Name)>, Fields),
}

type Name = &'static str;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Fields {
    None,
    One(Box<Any>),
    Unnamed(Vec<Any>),
    Named(Vec<(Name, Any)>),
}

impl Any {
    /// Draws from few names and numbers, so that near misses are common.
    fn random(rng: &mut Rng, depth: u32) -> Self {
        let name = |rng: &mut Rng| ["", "a", "aa", "some", "\0"][rng.usize(..5)];
        let inner = |rng: &mut Rng| Self::random(rng, depth - 1);
        let many = |rng: &mut Rng| (0..rng.u8(..3)).map(|_| inner(rng)).collect::<Vec<_>>();
        let pairs = |rng: &mut Rng| many(rng).into_iter().zip(many(rng));
        let float = [0.0, -0.0, 1.0, 1e19, f64::NAN, f64::INFINITY][rng.usize(..6)];
        match rng.u8(..if depth == 0 { 9 } else { 20 }) {
            0 => Self::Unit,
            1 => Self::Bool(rng.bool()),
            2 => Self::Integer(rng.i128(-2..3)),
            3 => Self::Integer(rng.i128(..) >> rng.u32(..128)),
            4 => Self::F32((float as f32).to_bits()),
            5 => Self::F64(float.to_bits()),
            6 => Self::Char(['a', '\0', '𝄞'][rng.usize(..3)]),
            7 => Self::Text(name(rng).repeat(rng.usize(..6))),
            8 => Self::Bytes(vec![rng.u8(0xfd..); rng.usize(..10)]),
            9 => Self::Option(many(rng).pop().map(Box::new)),
            10 => Self::Seq(many(rng)),
            11 => Self::Tuple(many(rng)),
            12 => Self::Map(pairs(rng).collect()),
            13 => Self::HashMap(pairs(rng).collect()),
            14 => Self::HashSet(many(rng).into_iter().collect()),
            _ => {
                let fields = match rng.u8(..4) {
                    0 => Fields::None,
                    1 => Fields::One(Box::new(inner(rng))),
                    2 => Fields::Unnamed(many(rng)),
                    _ => Fields::Named(many(rng).into_iter().map(|any| (name(rng), any)).collect()),
                };
                Self::Named(
                    name(rng),
                    rng.bool().then(|| (rng.u32(..2), name(rng))),
                    fields,
                )
            }
        }
    }
}

macro_rules! compound {
    ($start:expr, $items:expr, |$item:pat_param| $method:ident($($argument:expr),*)) => {{
        let mut compound = $start?;
        for $item in $items {
            compound.$method($($argument),*)?;
        }
        compound.end()
    }};
}

impl Serialize for Any {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Unit => to.serialize_unit(),
            Self::Bool(value) => value.serialize(to),
            Self::Integer(number) => number.serialize(to),
            Self::F32(bits) => f32::from_bits(*bits).serialize(to),
            Self::F64(bits) => f64::from_bits(*bits).serialize(to),
            Self::Char(letter) => letter.serialize(to),
            Self::Text(text) => text.serialize(to),
            Self::Bytes(bytes) => to.serialize_bytes(bytes),
            Self::Option(inner) => inner.serialize(to),
            Self::Seq(items) => items.serialize(to),
            Self::Tuple(all) => {
                compound!(to.serialize_tuple(all.len()), all, |any| serialize_element(
                    any
                ))
            }
            Self::Map(entries) => to.collect_map(entries.iter().cloned()),
            Self::HashMap(map) => HashMap::<_, _>::from_iter(map).serialize(to),
            Self::HashSet(set) => std::collections::HashSet::<_>::from_iter(set).serialize(to),
            Self::Named(name, None, fields) => match fields {
                Fields::None => to.serialize_unit_struct(name),
                Fields::One(inner) => to.serialize_newtype_struct(name, inner),
                Fields::Unnamed(all) => {
                    let start = to.serialize_tuple_struct(name, all.len());
                    compound!(start, all, |any| serialize_field(any))
                }
                Fields::Named(all) => {
                    let start = to.serialize_struct(name, all.len());
                    compound!(start, all, |(name, any)| serialize_field(name, any))
                }
            },
            &Self::Named(name, Some((index, variant)), ref fields) => match fields {
                Fields::None => to.serialize_unit_variant(name, index, variant),
                Fields::One(inner) => to.serialize_newtype_variant(name, index, variant, inner),
                Fields::Unnamed(all) => {
                    let start = to.serialize_tuple_variant(name, index, variant, all.len());
                    compound!(start, all, |any| serialize_field(any))
                }
                Fields::Named(all) => {
                    let start = to.serialize_struct_variant(name, index, variant, all.len());
                    compound!(start, all, |(name, any)| serialize_field(name, any))
                }
            },
        }
    }
}

pub(super) fn samples(seed: u64, count: usize) -> impl Iterator<Item = Any> {
    let mut rng = Rng::with_seed(seed);
    (0..count).map(move |n| Any::random(&mut rng, n as u32 % 4))
}

fn assert_only_equal_values_share_a_key(serializer: KeySerializer) {
    let rules = KeyRules {
        serializer,
        ..KeyRules::default()
    };
    let mut seen = HashMap::new();
    for value in samples(1, 12_000) {
        let stored = rules.apply(key(&value)).unwrap();
        assert_eq!(stored, rules.apply(key(&value)).unwrap());
        assert_eq!(*seen.entry(stored).or_insert_with(|| value.clone()), value);
    }
    assert!(seen.len() > 3000, "only {} different values", seen.len());
}

#[test]
fn only_equal_values_share_a_key() {
    assert_only_equal_values_share_a_key(KeySerializer::default());
}

#[test]
fn only_equal_values_share_a_json_key() {
    assert_only_equal_values_share_a_key(KeySerializer::named("json").unwrap());
}

#[test]
fn only_equal_values_share_a_key_in_a_format_without_types() {
    assert_only_equal_values_share_a_key(KeySerializer::new(|data| {
        Ok(bincode::serde::encode_to_vec(data, bincode::config::standard()).unwrap())
    }));
}

#[test]
fn every_key_parses_and_comes_back_from_its_bytes() {
    for value in samples(2, 3000) {
        for key in [key(&value), call("p f", "", &[&value, &value])] {
            let bytes = key.to_bytes();
            assert_eq!((&Key::from_bytes(&bytes), bytes.len()), (&key, key.len()));
            assert!(Reader::of_body(&Parts::of(&bytes)).is_some(), "{value:?}");
        }
    }
}

#[test]
fn damaged_bytes_are_still_a_key_and_print_harmlessly() {
    let mut rng = Rng::with_seed(3);
    for value in samples(4, 10_000) {
        let whole = if rng.bool() {
            key(&value)
        } else {
            call("p a::f", "a::f<u8>", &[&value])
        };
        let mut bytes = whole.to_bytes();
        let at = rng.usize(..bytes.len());
        match rng.u8(..3) {
            0 => bytes[at] = rng.u8(..),
            1 => bytes.insert(at, rng.u8(..)),
            _ => bytes.truncate(at),
        }
        let damaged = Key::from_bytes(&bytes);
        assert_eq!((damaged.to_bytes(), &key(&damaged)), (bytes, &damaged));
        assert!(
            !damaged.to_string().contains(char::is_control),
            "{damaged:?}"
        );
    }
}
