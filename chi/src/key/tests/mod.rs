mod decoding;
mod encoding;
mod long;
mod printing;
mod properties;
mod rules;

use serde::{Deserialize, Serialize};

use super::*;

#[derive(Serialize, Deserialize, PartialEq, Debug)]
struct Rect {
    w: u32,
    h: u32,
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
struct Marker;

#[derive(Serialize, Deserialize, PartialEq, Debug)]
struct Id(u8);

#[derive(Serialize, Deserialize, PartialEq, Debug)]
struct Pair(u8, u8);

#[derive(Serialize, Deserialize, PartialEq, Debug)]
enum Shape {
    Dot,
    Circle(u8),
    Line(u8, u8),
    Square { side: u8 },
}

/// Serializes as bytes, where a slice would be a sequence.
struct Bytes<'a>(&'a [u8]);

impl Serialize for Bytes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

fn key(value: impl Serialize) -> Key {
    Key::new(&value).unwrap()
}

fn call(function: &str, instance: &str, arguments: &[&dyn erased_serde::Serialize]) -> Key {
    let mut buffer = KeyBuf::new();
    for argument in arguments {
        buffer.push(argument).unwrap();
    }
    buffer.finish(function_scope(function, instance)).into()
}

fn hex(key: &Key) -> String {
    key.to_bytes()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}
