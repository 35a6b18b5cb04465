//! One thing that an entry was made from, other than a tag.

use std::ffi::OsStr;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::{SourceDigest, Tag, TagId};
use crate::base::watch::{content_of, state_of};
use crate::base::{ErrorKind, Timestamp};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Input {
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
    /// Whether it can change while the program runs, without a word to chi.
    pub(super) fn is_outside(&self) -> bool {
        !matches!(self, Self::Code(..))
    }

    pub(super) fn has_changed_outside(&self) -> bool {
        match self {
            Self::File(path, state) => state_of(path) != *state,
            Self::Content(path, content) => content_of(path) != *content,
            Self::Variable(name, digest) => digest_of_variable(name) != *digest,
            Self::Code(..) => false,
        }
    }
}

pub(super) fn digest_of_variable(name: &OsStr) -> u64 {
    let value = std::env::var_os(name);
    let bytes = value.as_deref().unwrap_or_default().as_encoded_bytes();
    digest(&[name.as_encoded_bytes(), &[value.is_some().into()], bytes])
}

pub(super) fn digest(parts: &[&[u8]]) -> u64 {
    let digest = (parts.iter()).fold(Sha256::new(), |so_far, part| so_far.chain_update(part));
    let digest = digest.finalize();
    u64::from_le_bytes(std::array::from_fn(|at| digest[at]))
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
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

/// Why an entry that is there, and has not expired, is a miss.
#[derive(Clone)]
pub(crate) enum MissReason {
    /// The function's own fingerprint is another.
    Edited,
    /// So is the source that it can reach. This is what the entry has of it, if anything.
    Source(Option<Arc<SourceDigest>>),
    /// The same, with the names of the items.
    Items(String),
    OtherShape,
    /// A path that the function watches is not as it was when the entry was made, at this time.
    Watched(Timestamp),
    /// The same, with the file's name.
    WatchedFile(String),
    /// Reading it has failed in this way.
    Unreadable(ErrorKind),
    /// `track` needs to know what it called, and it was made without.
    Untracked,
    /// It has tags, and no reading of the store's counter from before its computation.
    Unstamped,
    Changed(Input),
    Tag(Tag),
    SomeTag,
    /// This process has invalidated it, and has yet to get that through to the store.
    InBacklog,
    CalleeExpired,
}

impl fmt::Display for MissReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Edited => f.write_str("edited"),
            Self::Watched(_) => f.write_str("a watched file changed"),
            Self::WatchedFile(name) => write!(f, "watched file {name} changed"),
            Self::Source(Some(_)) => f.write_str("source that it reaches changed"),
            Self::Source(None) => f.write_str("made without `track_source!`"),
            Self::Items(names) => write!(f, "{names} changed"),
            Self::OtherShape | Self::Unreadable(ErrorKind::Decode) => {
                f.write_str("the result's type changed")
            }
            Self::Unreadable(ErrorKind::Damaged) => f.write_str("damaged"),
            Self::Unreadable(_) => f.write_str("it could not be read"),
            Self::Untracked => f.write_str("made without `track`"),
            Self::Unstamped => f.write_str("made before its tags were expected"),
            Self::Tag(tag) if tag.id() != TagId::ANY => write!(f, "{tag} changed"),
            Self::Tag(_) | Self::SomeTag => f.write_str("a tag changed"),
            Self::InBacklog => f.write_str("invalidated, although the store has yet to hear"),
            Self::Changed(input) => write!(f, "{input} changed"),
            Self::CalleeExpired => f.write_str("a value that it was made from expired"),
        }
    }
}
