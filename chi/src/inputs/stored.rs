//! The stored form of an entry's inputs. `docs/format/inputs.md` describes the layout.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::fields::Fields;
use super::input::TagKind;
use super::ledger::Stamp;
use super::ticks::TagState;
use super::{Input, Inputs, List, Tag, TagId, UNVOUCHED};
use crate::base::{Error, Result, Timestamp};
use crate::key::Key;

// The bits of the first byte.
const HAS_CALLS: u8 = 1;
const IS_DECLARED: u8 = 2;

// The kinds of input, after those of `TagKind`.
const ANY_TAG: u8 = 3;
const FILE: u8 = 4;
const CONTENT: u8 = 5;
const VARIABLE: u8 = 6;
const CODE: u8 = 7;

impl Inputs {
    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>> {
        let flag = |bit: u8, on: bool| if on { bit } else { 0 };
        let flags = flag(HAS_CALLS, self.has_calls) | flag(IS_DECLARED, self.list.is_declared);
        let Stamp { epoch, count } = self.stamp.unwrap_or_default();
        let numbers = [epoch, count, self.list.until.0].map(u64::to_le_bytes);
        let mut bytes = [&[flags], numbers.as_flattened()].concat();
        let mut fields = (self.list.flat()?.iter().map(fields_of)).collect::<Result<Vec<_>>>()?;
        fields.sort_unstable();
        for (kind, name, number) in fields {
            bytes.push(kind);
            bytes.extend(number.to_le_bytes());
            bytes.extend((name.len() as u32).to_le_bytes());
            bytes.extend(name);
        }
        Ok(bytes)
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Arc<Self>> {
        let damaged = || Error::damaged("the entry's list of inputs cannot be read");
        read(Fields(bytes)).map(Arc::new).ok_or_else(damaged)
    }
}

fn fields_of(input: &Input) -> Result<(u8, Vec<u8>, u64)> {
    Ok(match input {
        Input::Tag(tag) => {
            let name = tag.name.as_ref().map(Key::to_bytes);
            (tag.kind as u8, name.unwrap_or_default(), tag.id().0)
        }
        Input::AnyTag => (ANY_TAG, Vec::new(), 0),
        Input::File(path, state) => (FILE, name_to_bytes(path.as_os_str())?, *state),
        Input::Content(path, content) => (CONTENT, name_to_bytes(path.as_os_str())?, *content),
        Input::Variable(name, digest) => (VARIABLE, name_to_bytes(name)?, *digest),
        Input::Code(name, code) => (CODE, name.as_bytes().to_vec(), *code),
    })
}

fn read(mut fields: Fields<'_>) -> Option<Inputs> {
    let flags = (fields.byte()).filter(|flags| flags & !(HAS_CALLS | IS_DECLARED) == 0)?;
    let (epoch, count, until) = (fields.number()?, fields.number()?, fields.number()?);
    let mut inputs = Vec::new();
    while let Some(kind) = fields.byte() {
        let (number, name) = (fields.number()?, fields.bytes()?);
        inputs.push(match kind {
            ANY_TAG => Input::AnyTag,
            FILE => Input::File(Path::new(name_of(name)?).into(), number),
            CONTENT => Input::Content(Path::new(name_of(name)?).into(), number),
            VARIABLE => Input::Variable(name_of(name)?.into(), number),
            CODE => Input::Code(std::str::from_utf8(name).ok()?.into(), number),
            _ => Input::Tag(Tag {
                kind: *[TagKind::User, TagKind::Call, TagKind::Clear].get(usize::from(kind))?,
                name: (!name.is_empty()).then(|| Key::from_bytes(name)),
                state: TagState::of(TagId(number)),
            }),
        });
    }
    let is_declared = flags & IS_DECLARED != 0;
    let list = List::new(inputs, Vec::new(), Timestamp(until), is_declared);
    list.flat().ok()?;
    Some(Inputs {
        stamp: Some(Stamp { epoch, count }),
        ..Inputs::new(Arc::new(list), flags & HAS_CALLS != 0, UNVOUCHED)
    })
}

fn name_to_bytes(name: &OsStr) -> Result<Vec<u8>> {
    let bytes = name.as_encoded_bytes();
    let why = || format!("the input {name:?} is not Unicode, and cannot be stored");
    name_of(bytes).ok_or_else(|| Error::unsupported(why()))?;
    Ok(bytes.to_vec())
}

fn name_of(bytes: &[u8]) -> Option<&OsStr> {
    #[cfg(unix)]
    return Some(std::os::unix::ffi::OsStrExt::from_bytes(bytes));
    #[cfg(not(unix))]
    std::str::from_utf8(bytes).ok().map(OsStr::new)
}
