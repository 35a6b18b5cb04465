//! The one error type.

use std::error::Error as StdError;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::{fmt, io};

/// The result of a cache call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An option is unknown, malformed or at odds with another.
    Config,
    /// The driver cannot do what was asked.
    Unsupported,
    /// A key could not be encoded.
    Key,
    /// A value could not be encoded.
    Encode,
    /// A stored value is not of the type asked for.
    Decode,
    /// Stored bytes are not what was written.
    Damaged,
    /// A value is larger or nests deeper than its limit.
    Limit,
    /// The store failed or refused the call.
    Store,
    /// The server cannot be reached, or did not answer in time.
    Unavailable,
    /// The data source behind a read-through cache failed.
    Source,
    /// Under `CHI_VERIFY`, a stored value is not what its function now computes.
    Outdated,
}

/// A cache fault: its [kind](Self::kind), the cache's [label](Self::label) and the cause.
///
/// The message names the cause, so printing the error alone tells the whole story.
///
/// ```
/// let error = chi::Cache::builder().driver("flie").build().unwrap_err();
/// assert_eq!(error.kind(), chi::ErrorKind::Config);
/// assert!(error.to_string().contains("did you mean `file`?"));
/// ```
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    cause: Option<Arc<dyn StdError + Send + Sync>>,
    origin: Option<Origin>,
    key: Option<String>,
}

#[derive(Clone)]
struct Origin {
    label: String,
    namespace: String,
}

impl Error {
    /// An error of this kind. Drivers and serializers use it; chi adds the label and the key.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            cause: None,
            origin: None,
            key: None,
        }))
    }

    /// Attaches the underlying error.
    #[must_use]
    pub fn with_cause(mut self, cause: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        self.0.cause = Some(Arc::from(cause.into()));
        self
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The label of the cache that failed, once the error belongs to one.
    pub fn label(&self) -> Option<&str> {
        self.0.origin.as_ref().map(|origin| &*origin.label)
    }

    /// The namespace of the cache that failed, once the error belongs to one.
    pub fn namespace(&self) -> Option<&str> {
        self.0.origin.as_ref().map(|origin| &*origin.namespace)
    }

    /// The key in its printed form, if the call was about one key. For a cached function that is
    /// its name and a digest, since the arguments may be tokens.
    pub fn key(&self) -> Option<&str> {
        self.0.key.as_deref()
    }

    pub(crate) fn config(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub(crate) fn damaged(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Damaged, message)
    }

    pub(crate) fn unsupported(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    /// Names the cache, unless a subcache already has.
    pub(crate) fn in_cache(mut self, label: &str, namespace: &str) -> Self {
        self.0.origin.get_or_insert_with(|| Origin {
            label: label.to_owned(),
            namespace: namespace.to_owned(),
        });
        self
    }

    pub(crate) fn at_key(mut self, key: &impl fmt::Display) -> Self {
        self.0.key.get_or_insert_with(|| key.to_string());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Origin { label, namespace }) = &self.0.origin {
            write!(f, "cache {label:?}, namespace {namespace:?}")?;
            if let Some(key) = &self.0.key {
                write!(f, ", key {key}")?;
            }
            f.write_str(": ")?;
        }
        f.write_str(&self.0.message)?;
        match &self.0.cause {
            Some(cause) => write!(f, ": {cause}"),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} error: {self}", self.0.kind)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.cause.as_deref().map(|cause| cause as _)
    }
}

impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::new(ErrorKind::Store, "input or output failed").with_cause(cause)
    }
}
