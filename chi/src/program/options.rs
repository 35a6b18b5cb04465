//! The options that are a function's own, as its attribute gives them.

use std::sync::Arc;

use crate::base::Result;
use crate::entry::Entry;
use crate::inputs::Tracked;
use crate::options::{CacheBuilder, EntryTest, IntoValue, Options};

/// What does not belong to the function's store.
#[derive(Clone, Default)]
#[must_use]
pub struct FunctionOptions {
    pub(crate) options: Options,
    pub(crate) version: Option<String>,
    /// A hash of what the function's text leaves to the build.
    pub(crate) build: Option<u64>,
    pub(crate) expire_if: Option<EntryTest>,
}

#[allow(missing_docs)]
impl FunctionOptions {
    pub fn new(shared_with_caches: CacheBuilder) -> Self {
        Self {
            options: shared_with_caches.options,
            ..Self::default()
        }
    }

    /// Sets an option that only the attribute has.
    pub fn with(mut self, name: &str, value: impl crate::options::IntoSetting) -> Self {
        self.options.set(name, value.into_value());
        self
    }

    /// `keying` is a hash of `key` and `skip`. A version vouches for the body, but not for those.
    pub fn version(self, version: impl std::fmt::Display, keying: u64) -> Self {
        Self {
            version: Some(format!("{version} {keying:x}")),
            ..self
        }
    }

    pub fn built_with(self, inputs: &[&[u8]]) -> Self {
        Self {
            build: Some(Tracked::code(0, inputs)),
            ..self
        }
    }

    pub fn expire_if(self, test: fn(&Entry) -> bool) -> Self {
        Self {
            expire_if: Some(Arc::new(test)),
            ..self
        }
    }

    /// Text that changes with the function's code, whose tokens have the hash `tokens`. `release`
    /// is its namespace's.
    pub(super) fn edition(&self, tokens: u64, release: Option<&str>) -> String {
        let tokens = self.version.is_none().then_some(tokens);
        let release = self.options.text("release").or(release);
        let parts = [
            tokens.map(|it| it.to_string()),
            self.version.clone(),
            self.build.map(|it| it.to_string()),
            release.map(str::to_owned),
        ];
        parts.map(Option::unwrap_or_default).join("\0")
    }

    /// Whether the source that the function can reach is part of its code. A `version` stands for that too, unless the
    /// function itself `tracks`.
    pub(crate) fn follows_source(&self, tracks: bool) -> bool {
        tracks || self.version.is_none()
    }

    pub(crate) fn checked(self) -> Result<Self> {
        Ok(Self {
            options: self.options.checked()?,
            ..self
        })
    }
}
