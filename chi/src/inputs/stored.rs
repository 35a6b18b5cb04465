//! The stored form of an entry's inputs. `docs/format/inputs.md` describes the layout.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::set::Set;
use super::{Input, Inputs, List, SourceDigest, Stamped, Tag, TagId, TagKind, UNVOUCHED, ticks};
use crate::base::fields::{Fields, from_numbers};
use crate::base::{Error, ErrorKind, Result, Timestamp};
use crate::driver::ledger::Stamp;
use crate::key::Key;

/// Past this many tags, only their ids are stored.
const MOST_NAMED: usize = 1024;
/// Past this many, [`TagId::ANY`] stands for them all.
const MOST_TAGS: usize = 131_072;
/// An entry with more files, variables and functions than this stays out of stores.
const MOST_OTHERS: usize = 16_384;

// The bits of the first byte.
const HAS_CALLS: u8 = 1;
const IS_DECLARED: u8 = 2;

const TAG_KINDS: [TagKind; 3] = [TagKind::User, TagKind::Call, TagKind::Clear];

// The kinds of field, after those of `TagKind`.
const ABOUT_TAGS: u8 = 3;
const FILE: u8 = 4;
const CONTENT: u8 = 5;
const VARIABLE: u8 = 6;
const CODE: u8 = 7;
const SOURCE: u8 = 8;

// The numbers of an `ABOUT_TAGS` field.
const ANY_TAG: u64 = 0;
const STAMP: u64 = 1;
/// The first of three, one for each `TagKind`.
const IDS: u64 = 2;

/// A kind, a name and a number, in the order in which fields are sorted.
type Field = (u8, Vec<u8>, u64);

/// How much of a long list of tags is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    Exact,
    /// For an entry that its store would not take with them all.
    Coarse,
}

impl Inputs {
    /// Whether it takes less room with [`Detail::Coarse`].
    pub(crate) fn has_many_tags(&self) -> bool {
        self.list.tags().len() > MOST_NAMED
    }

    pub(crate) fn to_bytes(&self, detail: Detail) -> Result<Vec<u8>> {
        let mut fields = (self.list.others().map(field_of)).collect::<Result<Vec<_>>>()?;
        if fields.len() > MOST_OTHERS {
            let most = format!("{MOST_OTHERS} files, variables and functions");
            let message = format!("the entry has more than {most} as inputs");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        self.write_tags(detail, &mut fields);
        fields.extend((self.source.iter()).map(|it| (SOURCE, it.filter.to_vec(), it.whole)));
        let mut old = Stamp::default();
        match self.stamp {
            Stamped::At(Stamp { epoch, count }) if self.list.has_tags() => {
                fields.push((ABOUT_TAGS, from_numbers([epoch, count]), STAMP));
            }
            Stamped::InOldLedger(stamp) => old = stamp,
            _ => {}
        }
        fields.sort_unstable();

        let flag = |bit: u8, on: bool| if on { bit } else { 0 };
        let flags = flag(HAS_CALLS, self.has_calls) | flag(IS_DECLARED, self.list.is_declared);
        let mut bytes = vec![flags];
        bytes.extend(from_numbers([old.epoch, old.count, self.list.until.0]));
        for (kind, name, number) in fields {
            bytes.push(kind);
            bytes.extend(number.to_le_bytes());
            bytes.extend((name.len() as u32).to_le_bytes());
            bytes.extend(name);
        }
        Ok(bytes)
    }

    fn write_tags(&self, detail: Detail, fields: &mut Vec<Field>) {
        let mut tags = Vec::from_iter(self.list.tags().into_iter().map(|(tag, _)| tag));
        let most = if detail == Detail::Exact {
            MOST_TAGS
        } else {
            MOST_NAMED
        };
        if tags.len() > most || tags.iter().any(|tag| tag.id() == TagId::ANY) {
            return fields.push((ABOUT_TAGS, Vec::new(), ANY_TAG));
        }
        if tags.len() <= MOST_NAMED {
            let name = |tag: &Tag| tag.name.as_ref().map(Key::to_bytes).unwrap_or_default();
            return fields.extend(tags.iter().map(|it| (it.kind as u8, name(it), it.id().0)));
        }
        tags.sort_unstable_by_key(|tag| (tag.kind, tag.id()));
        for alike in tags.chunk_by(|first, second| first.kind == second.kind) {
            let ids = from_numbers(alike.iter().map(|tag| tag.id().0));
            fields.push((ABOUT_TAGS, ids, IDS + alike[0].kind as u64));
        }
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Arc<Self>> {
        read(Fields(bytes))
            .ok_or_else(|| Error::damaged("the entry's list of inputs cannot be read"))
    }

    /// Those of a `stored` entry as this build would have written them: each function has the code that `code_of`
    /// gives, or is left out. A build that `tracks` gives its source, if it has one.
    pub(crate) fn adopted(
        stored: Option<&Self>,
        tracks: Option<Option<Arc<SourceDigest>>>,
        code_of: fn(&str) -> Option<u64>,
    ) -> Option<Arc<Self>> {
        let none = (tracks.as_ref()).map(|_| Self::new(List::EMPTY, false, Stamped::No, UNVOUCHED));
        let mut inputs = stored.or(none.as_deref())?.copy();
        let others = inputs.list.others().filter_map(|input| match input {
            Input::Code(name, _) => Some(Input::Code(Arc::clone(name), code_of(name)?)),
            other => Some(other.clone()),
        });
        inputs.list.others = set_of(others.collect(), 0);
        inputs.has_calls |= tracks.is_some();
        inputs.source = tracks.flatten();
        Some(Arc::new(inputs))
    }
}

fn field_of(input: &Input) -> Result<Field> {
    Ok(match input {
        Input::File(path, state) => (FILE, name_to_bytes(path.as_os_str())?, *state),
        Input::Content(path, content) => (CONTENT, name_to_bytes(path.as_os_str())?, *content),
        Input::Variable(name, digest) => (VARIABLE, name_to_bytes(name)?, *digest),
        Input::Code(name, code) => (CODE, name.as_bytes().to_vec(), *code),
    })
}

fn read(mut fields: Fields<'_>) -> Option<Arc<Inputs>> {
    let flags = (fields.byte()).filter(|flags| flags & !(HAS_CALLS | IS_DECLARED) == 0)?;
    let (old, until) = (Stamp::read(&mut fields)?, Timestamp(fields.number()?));
    let mut stamp = if old == Stamp::default() {
        Stamped::No
    } else {
        Stamped::InOldLedger(old)
    };
    let (mut tags, mut others, mut source) = (Vec::new(), Vec::new(), None);
    while let Some(kind) = fields.byte() {
        match (kind, fields.number()?, fields.bytes()?) {
            (ABOUT_TAGS, ANY_TAG, _) => tags.push(Tag::nameless(TagKind::User, TagId::ANY)),
            (ABOUT_TAGS, STAMP, bytes) => stamp = Stamped::At(Stamp::read(&mut Fields(bytes))?),
            (ABOUT_TAGS, number, bytes) => {
                let kind = *TAG_KINDS.get(usize::try_from(number - IDS).ok()?)?;
                let ids = Fields(bytes).numbers()?.into_iter();
                tags.extend(ids.map(|id| Tag::nameless(kind, TagId(id))));
            }
            (FILE, state, name) => others.push(Input::File(path_of(name)?, state)),
            (CONTENT, content, name) => others.push(Input::Content(path_of(name)?, content)),
            (VARIABLE, digest, name) => others.push(Input::Variable(name_of(name)?.into(), digest)),
            (CODE, code, name) => others.push(Input::Code(str_of(name)?.into(), code)),
            (SOURCE, whole, filter) => {
                let filter = filter.into();
                source = Some(Arc::new(SourceDigest { whole, filter }));
            }
            (kind, id, name) => tags.push(Tag {
                name: (!name.is_empty()).then(|| Key::from_bytes(name)),
                ..Tag::nameless(*TAG_KINDS.get(usize::from(kind))?, TagId(id))
            }),
        }
    }
    // An invalidation before now is in the store's ledger, or will have another tick once it is.
    let age = ticks::now();
    let list = List {
        until,
        is_declared: flags & IS_DECLARED != 0,
        has_outside: others.iter().any(Input::is_outside),
        tags: set_of(tags, age),
        others: set_of(others, 0),
        fault: None,
    };
    Some(Arc::new(Inputs {
        list,
        has_calls: flags & HAS_CALLS != 0,
        source,
        stamp,
        since: UNVOUCHED.into(),
    }))
}

fn set_of<T: super::set::Member>(members: Vec<T>, age: ticks::Tick) -> Option<Arc<Set<T>>> {
    let own = Vec::from_iter(members.into_iter().map(|member| (member, age)));
    (!own.is_empty()).then(|| Set::new(own, Vec::new()))
}

fn name_to_bytes(name: &OsStr) -> Result<Vec<u8>> {
    let bytes = name.as_encoded_bytes();
    let why = || format!("the input {name:?} is not Unicode, and cannot be stored");
    name_of(bytes).ok_or_else(|| Error::unsupported(why()))?;
    Ok(bytes.to_vec())
}

fn path_of(bytes: &[u8]) -> Option<Arc<Path>> {
    Some(Path::new(name_of(bytes)?).into())
}

fn name_of(bytes: &[u8]) -> Option<&OsStr> {
    #[cfg(unix)]
    return Some(std::os::unix::ffi::OsStrExt::from_bytes(bytes));
    #[cfg(not(unix))]
    str_of(bytes).map(OsStr::new)
}

fn str_of(bytes: &[u8]) -> Option<&str> {
    std::str::from_utf8(bytes).ok()
}
