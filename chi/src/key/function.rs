//! The prefix that says which function a key belongs to.

use sha2::{Digest, Sha256};

use super::parse::Reader;
use super::tag;
use crate::base::packed::Scope;

/// The length of a [`stand_in`], tag included.
pub(super) const STAND_IN_LEN: usize = 9;

/// The scope of one function's keys.
///
/// `function` is the package, a space, and the path without generic arguments. `instance` is
/// empty or, for generic code, the path with its generic arguments and perhaps ` #salt`.
pub(crate) fn function_scope(function: &str, instance: &str) -> Scope {
    Scope::intern(&[&named(function), instance.as_bytes(), &[tag::TEXT_END]].concat())
}

/// The scope of a `key` that has the name of `function` in full.
pub(crate) fn scope_within(function: &str, key: &[u8]) -> Option<Scope> {
    let Parts { owner, prefix, .. } = Parts::of(key);
    matches!(owner, KeyOwner::Function { function: its, .. } if its == function)
        .then(|| Scope::intern(prefix))
}

/// The prefixes of all keys of `function`, whatever its generic arguments, digested or not.
pub(crate) fn function_prefixes(function: &str) -> Vec<Vec<u8>> {
    vec![named(function), stand_in(function)]
}

fn named(function: &str) -> Vec<u8> {
    [&[tag::FUNCTION], function.as_bytes(), &[tag::TEXT_END]].concat()
}

/// Takes the place of the prefix in a digested key that has no room for it.
pub(super) fn stand_in(function: &str) -> Vec<u8> {
    let digest = Sha256::digest(function);
    [&[tag::HASHED_FUNCTION], &digest[..STAND_IN_LEN - 1]].concat()
}

/// The bytes of a key, taken apart.
pub(super) struct Parts<'a> {
    pub(super) owner: KeyOwner<'a>,
    /// The bytes that name the owner.
    pub(super) prefix: &'a [u8],
    pub(super) body: &'a [u8],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeyOwner<'a> {
    /// The key was set by hand.
    Nobody,
    Function {
        function: &'a str,
        instance: &'a str,
    },
    /// A function known only by its [`stand_in`].
    Hashed,
}

impl<'a> Parts<'a> {
    /// Bytes without a well-formed prefix are all body.
    pub(super) fn of(key: &'a [u8]) -> Self {
        let (owner, body) = Self::split(key).unwrap_or((KeyOwner::Nobody, key));
        let prefix = &key[..key.len() - body.len()];
        Self {
            owner,
            prefix,
            body,
        }
    }

    fn split(key: &'a [u8]) -> Option<(KeyOwner<'a>, &'a [u8])> {
        match key {
            [tag::FUNCTION, rest @ ..] => {
                let mut reader = Reader::new(rest);
                let (function, instance) = (reader.text()?, reader.text()?);
                Some((KeyOwner::Function { function, instance }, reader.rest()))
            }
            [tag::HASHED_FUNCTION, ..] => Some((KeyOwner::Hashed, key.get(STAND_IN_LEN..)?)),
            _ => None,
        }
    }
}
