//! Something that is invalidated by name.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::Serialize;
use twox_hash::XxHash3_64;

use super::input::digest;
use super::ticks::{self, TagState, Tick};
use crate::base::{Error, Result};
use crate::driver::ledger;
use crate::key::Key;

/// The start of a tag's SHA-256. Two tags that share one only cause each other needless misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TagId(pub(crate) u64);

impl TagId {
    /// An entry that has this is outdated by an invalidation of any tag.
    pub(crate) const ANY: Self = Self(0);
    /// An invalidation of this outdates the stored entries of every tag.
    pub(crate) const EVERY: Self = Self(ledger::EVERY_TAG);

    /// Of a tag that the user gives.
    pub(crate) fn new(value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(Self::named(TagKind::User, &encode(value)?))
    }

    /// Those of the tags that can be encoded, and the fault of the first that cannot.
    pub(crate) fn of_each(
        tags: impl IntoIterator<Item = impl Serialize>,
    ) -> (Vec<Self>, Result<()>) {
        let mut fault = None;
        let encode = |tag| {
            Self::new(&tag)
                .map_err(|it| _ = fault.get_or_insert(it))
                .ok()
        };
        let ids = tags.into_iter().filter_map(encode).collect();
        (ids, fault.map_or(Ok(()), Err))
    }

    pub(crate) fn named(kind: TagKind, name: &Key) -> Self {
        Self(digest(&[&[kind as u8], &name.to_bytes()]))
    }

    /// Stands for a control's removal of a key, or of those with a prefix. No entry has it.
    pub(crate) fn of_removal(namespace: &str, what: &[u8]) -> Self {
        let seed = XxHash3_64::oneshot(namespace.as_bytes());
        Self(XxHash3_64::oneshot_with_seed(seed, what))
    }
}

/// Who invalidates a tag. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TagKind {
    User = 0,
    /// The controls of one key of a cached function.
    Call = 1,
    /// A cached function's `clear`.
    Clear = 2,
}

#[derive(Clone)]
pub(crate) struct Tag {
    pub(crate) kind: TagKind,
    /// Only for showing. A secret or long one is not kept.
    pub(super) name: Option<Key>,
    pub(super) state: Arc<TagState>,
}

impl Tag {
    const LONGEST_NAME: usize = 256;

    pub(crate) fn new(value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(Self::named(TagKind::User, encode(value)?))
    }

    pub(crate) fn named(kind: TagKind, name: Key) -> Self {
        let id = TagId::named(kind, &name);
        Self {
            name: Some(name).filter(|name| name.len() <= Self::LONGEST_NAME),
            ..Self::nameless(kind, id)
        }
    }

    pub(super) fn nameless(kind: TagKind, id: TagId) -> Self {
        Self {
            kind,
            name: None,
            state: TagState::of(id),
        }
    }

    pub(crate) fn of_id(id: TagId) -> Self {
        Self::nameless(TagKind::User, id)
    }

    /// Whether this process has invalidated it since a running computation began at `start`.
    pub(crate) fn is_invalidated_since(&self, start: Tick) -> bool {
        self.state.alarm.everywhere() > start
    }

    /// Those that something in this process may hold from before `age`.
    pub(crate) fn held_before(age: Tick) -> Vec<Self> {
        let (states, kind) = (ticks::held_before(age).into_iter(), TagKind::User);
        states
            .map(|state| Self {
                kind,
                name: None,
                state,
            })
            .collect()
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

fn encode(value: &(impl Serialize + ?Sized)) -> Result<Key> {
    Key::new(value).map_err(|why| Error::new(why.kind(), "a tag cannot be encoded").with_cause(why))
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
            _ if self.id() == TagId::ANY => return f.write_str("any tag"),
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
