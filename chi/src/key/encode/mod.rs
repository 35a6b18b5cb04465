//! The canonical encoding: any `Serialize` value to tagged, self-delimiting bytes.

mod serializer;

use serde::ser::{Serialize, Serializer};
use sha2::{Digest, Sha256};

use super::path::as_path;
use super::refusal::Refusal;
use super::words::Words;
use super::{MAX_DEPTH, tag};
use crate::base::packed::{PackedRef, Scope};
use crate::base::types::as_number;
use crate::base::{Error, Result};

/// A key under construction. It allocates nothing for the first 256 bytes.
pub(crate) struct KeyBuf(Encoder);

impl KeyBuf {
    #[inline]
    pub(crate) fn new() -> Self {
        Self(Encoder::at_depth(0))
    }

    /// Appends one argument. After an error the buffer holds no usable key.
    #[inline(always)]
    pub(crate) fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        // serde's impls for these are too large to be inlined, and a call would force the buffer
        // out of the registers.
        let written = if let Some(number) = as_number::<u64, T>(value) {
            self.0.serialize_u64(number)
        } else if let Some(number) = as_number::<usize, T>(value) {
            self.0.serialize_u64(number as u64)
        } else if let Some(number) = as_number::<i64, T>(value) {
            self.0.serialize_i64(number)
        } else if let Some(number) = as_number::<i32, T>(value) {
            self.0.serialize_i64(number.into())
        } else {
            self.0.value(value)
        };
        written.map_err(|refusal| refusal.0)
    }

    /// Appends the digest of an argument.
    pub(crate) fn push_secret<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let mut plain = Encoder::at_depth(0);
        // The cause of a failure could quote the value.
        plain.value(value).map_err(|refusal| {
            Error::new(refusal.0.kind(), "a secret in the key cannot be encoded")
        })?;
        self.0.digest_of(&mut plain).map_err(|refusal| refusal.0)
    }

    /// The bytes so far, if they are fewer than 8: the last one highest, and their number lowest.
    #[inline]
    pub(crate) fn as_word(&self) -> Option<u64> {
        self.0.out.as_word()
    }

    /// The key of the arguments so far.
    #[inline]
    pub(crate) fn finish(&mut self, scope: Scope) -> PackedRef<'_> {
        self.0.out.finish(scope)
    }
}

struct Encoder {
    out: Words,
    depth: u32,
    /// A [`Key`](super::Key) is being written, and is to show its bytes rather than its printed form.
    is_in_key: bool,
}

type Step<T = ()> = Result<T, Refusal>;

impl Encoder {
    #[inline]
    fn at_depth(depth: u32) -> Self {
        Self {
            out: Words::new(),
            depth,
            is_in_key: false,
        }
    }

    /// Writes any value. This is the last place where a path's type is known.
    #[inline(always)]
    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Step {
        match value.serialize(&mut *self) {
            Ok(()) => Ok(()),
            // serde refuses a path before it has written anything.
            Err(refusal) => match as_path(&value) {
                Some(path) => self.counted(tag::PATH, path.as_os_str().as_encoded_bytes()),
                None => Err(refusal),
            },
        }
    }

    #[inline]
    fn counted(&mut self, tag: u8, bytes: &[u8]) -> Step {
        self.out.byte(tag);
        self.out.integer(tag::UNSIGNED, bytes.len() as u64);
        self.out.bytes(bytes);
        Ok(())
    }

    fn digest_of(&mut self, secret: &mut Self) -> Step {
        // The label keeps this from being the digest that a server knows the same token by.
        let digest = Sha256::new_with_prefix("chi secret")
            .chain_update(secret.out.finish(Scope::NONE).to_bytes())
            .finalize();
        self.counted(tag::SECRET, &digest)
    }

    #[inline]
    fn descend(&mut self) -> Step<&mut Self> {
        if self.depth == MAX_DEPTH {
            return Err(Refusal::too_deep());
        }
        self.depth += 1;
        Ok(self)
    }

    #[inline]
    fn open(&mut self, tag: u8) -> Step<&mut Self> {
        self.out.byte(tag);
        self.descend()
    }

    #[inline]
    fn close(&mut self) -> Step {
        self.depth -= 1;
        self.out.byte(tag::END);
        Ok(())
    }

    /// Writes the one value inside an option or a newtype, which needs no end mark.
    #[inline]
    fn wrapped<T: Serialize + ?Sized>(&mut self, value: &T) -> Step {
        self.descend()?.value(value)?;
        self.depth -= 1;
        Ok(())
    }

    #[inline]
    fn named(&mut self, tag: u8, name: &str) -> &mut Self {
        self.out.byte(tag);
        self.out.text(name);
        self
    }

    #[inline]
    fn variant(&mut self, tag: u8, name: &str, index: u32, variant: &str) -> &mut Self {
        self.named(tag, name);
        self.out.integer(tag::UNSIGNED, index.into());
        self.out.text(variant);
        self
    }

    /// Writes a collection, with the items of an unordered one in the order of their bytes.
    #[inline]
    fn collection<T>(
        &mut self,
        tag: u8,
        items: impl IntoIterator<Item = T>,
        write: impl Fn(&mut Self, T) -> Step,
    ) -> Step {
        self.open(tag)?;
        if matches!(tag, tag::HASH_SET | tag::HASH_MAP) {
            let mut scratch = Self::at_depth(self.depth);
            let mut bounds = vec![0];
            for item in items {
                write(&mut scratch, item)?;
                bounds.push(scratch.out.len());
            }
            self.append_sorted(&mut scratch.out, &bounds);
        } else {
            items.into_iter().try_for_each(|item| write(self, item))?;
        }
        self.close()
    }

    fn append_sorted(&mut self, items: &mut Words, bounds: &[usize]) {
        let bytes = items.finish(Scope::NONE).to_bytes();
        let mut items: Vec<_> = bounds.windows(2).map(|at| &bytes[at[0]..at[1]]).collect();
        items.sort_unstable();
        items.iter().for_each(|item| self.out.bytes(item));
    }
}
