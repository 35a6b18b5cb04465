//! One thing that an entry was made from.

use std::ffi::OsStr;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::ticks::TagState;
use crate::base::watch::{content_of, state_of};
use crate::base::{Error, Result};
use crate::key::Key;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Input {
    Tag(Tag),
    /// Stands for more tags than a stored list holds: any invalidation outdates it.
    AnyTag,
    /// A path and its state.
    File(Arc<Path>, u64),
    /// A path and the hash of its bytes.
    Content(Arc<Path>, u64),
    /// A variable and the digest of its value.
    Variable(Arc<OsStr>, u64),
    /// A function's package and path, and the hash of its code.
    Code(Arc<str>, u64),
}

impl Input {
    pub(super) fn is_tag(&self) -> bool {
        matches!(self, Self::Tag(_) | Self::AnyTag)
    }

    pub(crate) fn tag_id(&self) -> Option<TagId> {
        match self {
            Self::Tag(tag) => Some(tag.id()),
            _ => None,
        }
    }

    /// Whether it can change while the program runs, without a word to chi.
    pub(super) fn is_outside(&self) -> bool {
        !self.is_tag() && !matches!(self, Self::Code(..))
    }

    pub(super) fn has_changed_outside(&self) -> bool {
        match self {
            Self::File(path, state) => state_of(path) != *state,
            Self::Content(path, content) => content_of(path) != *content,
            Self::Variable(name, digest) => digest_of_variable(name) != *digest,
            Self::Tag(_) | Self::AnyTag | Self::Code(..) => false,
        }
    }
}

pub(super) fn digest_of_variable(name: &OsStr) -> u64 {
    let value = std::env::var_os(name);
    let bytes = value.as_deref().unwrap_or_default().as_encoded_bytes();
    digest(&[name.as_encoded_bytes(), &[value.is_some().into()], bytes])
}

fn digest(parts: &[&[u8]]) -> u64 {
    let digest = (parts.iter()).fold(Sha256::new(), |so_far, part| so_far.chain_update(part));
    let digest = digest.finalize();
    u64::from_le_bytes(std::array::from_fn(|at| digest[at]))
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => tag.fmt(f),
            Self::AnyTag => f.write_str("any tag"),
            Self::File(path, _) => write!(f, "file {path:?}"),
            Self::Content(path, _) => write!(f, "content of {path:?}"),
            Self::Variable(name, _) => write!(f, "variable {name:?}"),
            Self::Code(name, _) => {
                let path = name.split_once(' ').map_or(&**name, |(_, path)| path);
                write!(f, "function {}", path.escape_debug())
            }
        }
    }
}

/// The start of a tag's SHA-256. Two tags that share one only cause each other needless misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TagId(pub(super) u64);

/// Who invalidates a tag. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TagKind {
    User = 0,
    /// The controls of one key of a cached function.
    Call = 1,
    /// A cached function's `clear`.
    Clear = 2,
}

/// Something that is invalidated by name.
#[derive(Clone)]
pub(crate) struct Tag {
    pub(super) kind: TagKind,
    /// Only for showing. A secret or long one is not kept.
    pub(super) name: Option<Key>,
    pub(super) state: Arc<TagState>,
}

impl Tag {
    const LONGEST_NAME: usize = 256;

    pub(crate) fn new(value: &(impl Serialize + ?Sized)) -> Result<Self> {
        let name = Key::new(value)
            .map_err(|why| Error::new(why.kind(), "a tag cannot be encoded").with_cause(why))?;
        Ok(Self::named(TagKind::User, name))
    }

    pub(crate) fn of_call(key: &Key) -> Self {
        Self::named(TagKind::Call, key.clone())
    }

    pub(crate) fn of_clear(function: &str) -> Result<Self> {
        Ok(Self::named(TagKind::Clear, Key::new(function)?))
    }

    fn named(kind: TagKind, name: Key) -> Self {
        Self {
            kind,
            state: TagState::of(TagId(digest(&[&[kind as u8], &name.to_bytes()]))),
            name: Some(name).filter(|name| name.len() <= Self::LONGEST_NAME),
        }
    }

    pub(crate) fn without_name(self) -> Self {
        Self { name: None, ..self }
    }

    pub(crate) fn id(&self) -> TagId {
        self.state.id
    }

    /// The value that the user gave, if it is kept.
    pub(crate) fn as_given(&self) -> Option<&Key> {
        self.name.as_ref().filter(|_| self.kind == TagKind::User)
    }
}

impl PartialEq for Tag {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Tag {}

impl Hash for Tag {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            TagKind::User => "tag ",
            TagKind::Call => "call ",
            TagKind::Clear => "entries of ",
        })?;
        match &self.name {
            Some(name) => write!(f, "{name}"),
            None => write!(f, "#{:016x}", self.id().0),
        }
    }
}

/// Why an entry that is there, and has not expired, is a miss.
#[derive(Clone)]
pub(crate) enum MissReason {
    /// The function's own fingerprint is another.
    Edited,
    /// `track` needs to know what it called, and it was made without.
    Untracked,
    /// It has tags, and no reading of the store's counter from before its computation.
    Unstamped,
    Changed(Input),
    SomeTag,
    CalleeExpired,
}

impl fmt::Display for MissReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Edited => f.write_str("edited"),
            Self::Untracked => f.write_str("made without `track`"),
            Self::Unstamped => f.write_str("made before its tags were expected"),
            Self::SomeTag | Self::Changed(Input::AnyTag) => f.write_str("a tag changed"),
            Self::Changed(input) => write!(f, "{input} changed"),
            Self::CalleeExpired => f.write_str("a value that it was made from expired"),
        }
    }
}
