//! Reads the canonical encoding back. It trusts nothing and allocates nothing.

use std::iter;

use super::function::{KeyOwner, Parts};
use super::{MAX_DEPTH, tag};

/// One value. What it contains has been checked, and is read again on demand.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Unit,
    Bool(bool),
    Unsigned(u128),
    Negative(i128),
    F32(f32),
    F64(f64),
    Char(char),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// A path that is not UTF-8.
    Path(&'a [u8]),
    /// The digest of a value.
    Secret(&'a [u8]),
    /// The bytes of a key that is part of another.
    Key(&'a [u8]),
    None,
    Some(Reader<'a>),
    /// A sequence, tuple or set, by its tag.
    List(u8, Reader<'a>),
    /// A map of either tag.
    Map(u8, Reader<'a>),
    /// A struct or a variant, by its tag.
    Named(u8, Name<'a>, Fields<'a>),
}

#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    pub(super) of_type: &'a str,
    pub(super) variant: Option<(u32, &'a str)>,
}

#[derive(Clone, Copy)]
pub(super) enum Fields<'a> {
    None,
    Unnamed(Reader<'a>),
    Named(Reader<'a>),
}

/// A cursor over encoded values. Each read gives `None` for bytes that no encoder wrote.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    rest: &'a [u8],
    depth: u32,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self {
            rest: bytes,
            depth: 0,
        }
    }

    /// The values of a well-formed body: any number for a function, otherwise one.
    pub(super) fn of_body(parts: &Parts<'a>) -> Option<Self> {
        let start = Self::new(parts.body);
        let mut reader = start;
        if parts.owner == KeyOwner::Nobody {
            reader.value()?;
        } else {
            while !reader.rest.is_empty() {
                reader.value()?;
            }
        }
        reader.rest.is_empty().then_some(start)
    }

    pub(super) fn rest(self) -> &'a [u8] {
        self.rest
    }

    pub(super) fn values(mut self) -> impl Iterator<Item = Value<'a>> + Clone {
        iter::from_fn(move || self.value())
    }

    pub(super) fn entries(mut self) -> impl Iterator<Item = (Value<'a>, Value<'a>)> + Clone {
        iter::from_fn(move || self.entry())
    }

    pub(super) fn fields(mut self) -> impl Iterator<Item = (&'a str, Value<'a>)> + Clone {
        iter::from_fn(move || self.field())
    }

    pub(super) fn value(&mut self) -> Option<Value<'a>> {
        let tag = self.byte()?;
        Some(match tag {
            ..tag::NEGATIVE => Value::Unsigned(self.unsigned_after(tag)?),
            tag::NEGATIVE..tag::UNIT => {
                Value::Negative(!i128::try_from(self.digits(tag - tag::NEGATIVE + 1)?).ok()?)
            }
            tag::UNIT => Value::Unit,
            tag::FALSE | tag::TRUE => Value::Bool(tag == tag::TRUE),
            tag::F32 => Value::F32(f32::from_be_bytes(self.take(4)?.try_into().ok()?)),
            tag::F64 => Value::F64(f64::from_be_bytes(self.take(8)?.try_into().ok()?)),
            tag::CHAR => Value::Char(char::from_u32(self.unsigned()?)?),
            tag::TEXT => Value::Text(self.text()?),
            tag::BYTES => Value::Bytes(self.counted()?),
            tag::KEY if self.byte()? == tag::BYTES => Value::Key(self.counted()?),
            tag::PATH => Value::Path(self.counted()?),
            tag::SECRET => Value::Secret(self.counted()?),
            tag::NONE => Value::None,
            tag::SOME => Value::Some(self.nested(|inner| inner.value().map(drop))?),
            tag::SEQ | tag::TUPLE | tag::HASH_SET => Value::List(tag, self.until_end(Self::value)?),
            tag::MAP | tag::HASH_MAP => Value::Map(tag, self.until_end(Self::entry)?),
            tag::UNIT_STRUCT..=tag::STRUCT_VARIANT => self.named(tag)?,
            _ => return None,
        })
    }

    pub(super) fn text(&mut self) -> Option<&'a str> {
        let len = self.rest.iter().position(|&byte| byte == tag::TEXT_END)?;
        std::str::from_utf8(&self.take(len + 1)?[..len]).ok()
    }

    fn entry(&mut self) -> Option<(Value<'a>, Value<'a>)> {
        Some((self.value()?, self.value()?))
    }

    fn field(&mut self) -> Option<(&'a str, Value<'a>)> {
        Some((self.text()?, self.value()?))
    }

    fn named(&mut self, tag: u8) -> Option<Value<'a>> {
        let of_type = self.text()?;
        let variant = match tag {
            tag::UNIT_VARIANT.. => Some((self.unsigned()?, self.text()?)),
            _ => None,
        };
        let fields = match tag {
            tag::UNIT_STRUCT | tag::UNIT_VARIANT => Fields::None,
            tag::NEWTYPE_STRUCT | tag::NEWTYPE_VARIANT => {
                Fields::Unnamed(self.nested(|inner| inner.value().map(drop))?)
            }
            tag::TUPLE_STRUCT | tag::TUPLE_VARIANT => Fields::Unnamed(self.until_end(Self::value)?),
            _ => Fields::Named(self.until_end(Self::field)?),
        };
        Some(Value::Named(tag, Name { of_type, variant }, fields))
    }

    /// Passes over items and the end mark, and returns a reader of the items.
    fn until_end<T>(&mut self, item: fn(&mut Self) -> Option<T>) -> Option<Self> {
        let items = self.nested(|inner| {
            while *inner.rest.first()? != tag::END {
                item(inner)?;
            }
            Some(())
        })?;
        self.byte()?;
        Some(items)
    }

    /// Passes over what `skip` reads one level down, and returns a reader of just that.
    fn nested(&mut self, skip: impl FnOnce(&mut Self) -> Option<()>) -> Option<Self> {
        let depth = (self.depth < MAX_DEPTH).then_some(self.depth + 1)?;
        let mut inner = Self { depth, ..*self };
        skip(&mut inner)?;
        let rest = self.take(self.rest.len() - inner.rest.len())?;
        Some(Self { rest, depth })
    }

    fn counted(&mut self) -> Option<&'a [u8]> {
        let len = self.unsigned()?;
        self.take(len)
    }

    fn unsigned<T: TryFrom<u128>>(&mut self) -> Option<T> {
        let tag = self.byte()?;
        self.unsigned_after(tag)?.try_into().ok()
    }

    fn unsigned_after(&mut self, tag: u8) -> Option<u128> {
        match tag {
            ..tag::SMALL_LIMIT => Some(tag.into()),
            tag::UNSIGNED..tag::NEGATIVE => self
                .digits(tag - tag::UNSIGNED + 1)
                .filter(|&number| number >= tag::SMALL_LIMIT.into()),
            _ => None,
        }
    }

    /// A big-endian number with no needless leading zero.
    fn digits(&mut self, len: u8) -> Option<u128> {
        let digits = self.take(len.into())?;
        let append = |number: u128, &digit: &u8| number << 8 | u128::from(digit);
        (len == 1 || digits[0] != 0).then(|| digits.iter().fold(0, append))
    }

    fn byte(&mut self) -> Option<u8> {
        self.take(1).map(|byte| byte[0])
    }

    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(len)?;
        self.rest = rest;
        Some(taken)
    }
}
