//! Reading a key back from its printed form, if it is made of integers, truths, text and lists.

use chi::Key;
use serde::ser::{Serialize, SerializeTuple, Serializer};

/// As deep as a key can nest.
const MAX_DEPTH: usize = 128;

enum Part {
    Integer(i128),
    Truth(bool),
    Text(String),
    Tuple(Vec<Part>),
    List(Vec<Part>),
}

/// The key that prints as `printed`, unless it has another kind of part or is bare text.
pub(crate) fn parse_key(printed: &str) -> Option<Key> {
    let mut rest = printed;
    let part = parse_part(&mut rest, 0).filter(|_| rest.trim().is_empty())?;
    Key::new(&part).ok()
}

fn parse_part(rest: &mut &str, depth: usize) -> Option<Part> {
    if depth > MAX_DEPTH {
        None
    } else if take(rest, '(') {
        parse_parts(rest, ')', depth).map(Part::Tuple)
    } else if take(rest, '[') {
        parse_parts(rest, ']', depth).map(Part::List)
    } else if take(rest, '"') {
        let (text, after) = rest
            .split_once('"')
            .filter(|(text, _)| !text.contains('\\'))?;
        *rest = after;
        Some(Part::Text(text.to_owned()))
    } else {
        let (word, after) = rest.split_at(rest.find([',', ')', ']']).unwrap_or(rest.len()));
        *rest = after;
        let word = word.trim();
        (word.parse().map(Part::Integer).ok()).or(word.parse().map(Part::Truth).ok())
    }
}

fn parse_parts(rest: &mut &str, close: char, depth: usize) -> Option<Vec<Part>> {
    let mut parts = Vec::new();
    while !take(rest, close) {
        parts.push(parse_part(rest, depth + 1)?);
        if !take(rest, ',') {
            return take(rest, close).then_some(parts);
        }
    }
    Some(parts)
}

fn take(rest: &mut &str, mark: char) -> bool {
    let after = rest.trim_start().strip_prefix(mark);
    after.inspect(|after| *rest = after).is_some()
}

impl Serialize for Part {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Integer(number) => number.serialize(serializer),
            Self::Truth(truth) => truth.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
            Self::List(parts) => parts.serialize(serializer),
            Self::Tuple(parts) if parts.is_empty() => serializer.serialize_unit(),
            Self::Tuple(parts) => {
                let mut tuple = serializer.serialize_tuple(parts.len())?;
                parts
                    .iter()
                    .try_for_each(|part| tuple.serialize_element(part))?;
                tuple.end()
            }
        }
    }
}
