//! Where the words of a long key go: to the heap and, once only its digest can be needed, to that.

use std::ptr;

use super::Key;
use super::rules::KeyDigest;
use crate::base::packed::PackedRef;

/// The words that are held before any is digested.
const CHUNK: usize = 8 << 10;

/// Says how a key is to be digested, if it is. It is asked only about a long key.
pub(crate) struct KeyOrigin(pub(crate) &'static (dyn Fn() -> Option<KeyDigest> + Sync));

/// An `Option<&'static KeyOrigin>` or, with the bit `BOXED`, a `Box<Spilled>`. In one word, they
/// cost a short key a single store.
pub(super) struct Spill(*mut ());

const BOXED: usize = 1;

// SAFETY: both of the types that it stands for are `Send`.
#[allow(unsafe_code)]
unsafe impl Send for Spill {}
// SAFETY: and both are `Sync`.
#[allow(unsafe_code)]
unsafe impl Sync for Spill {}

#[allow(unsafe_code)]
impl Spill {
    #[inline]
    pub(super) fn new(origin: Option<&'static KeyOrigin>) -> Self {
        Self(origin.map_or(ptr::null_mut(), |it| ptr::from_ref(it).cast_mut().cast()))
    }

    pub(super) fn with_digest(digest: Option<KeyDigest>) -> Self {
        Self::boxed(Spilled {
            digest,
            ..Spilled::default()
        })
    }

    fn boxed(spilled: Spilled) -> Self {
        let pointer = Box::into_raw(Box::new(spilled));
        Self(pointer.map_addr(|it| it | BOXED).cast())
    }

    #[inline]
    fn as_box(&self) -> Option<*mut Spilled> {
        (self.0.addr() & BOXED != 0).then(|| self.0.map_addr(|it| it - BOXED).cast())
    }

    #[inline]
    pub(super) fn get(&mut self) -> &mut Spilled {
        let spilled = self.as_box().unwrap_or_else(|| self.allocate());
        // SAFETY: it owns that box, and is borrowed for as long.
        unsafe { &mut *spilled }
    }

    #[cold]
    fn allocate(&mut self) -> *mut Spilled {
        *self = Self::boxed(Spilled {
            // SAFETY: it is not a box, so it is what `new` was given.
            origin: unsafe { self.0.cast::<KeyOrigin>().as_ref() },
            ..Spilled::default()
        });
        self.0.map_addr(|it| it - BOXED).cast()
    }
}

#[allow(unsafe_code)]
impl Drop for Spill {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn drop_box(_: Box<Spilled>) {}
        if let Some(spilled) = self.as_box() {
            // SAFETY: it owns that box.
            drop_box(unsafe { Box::from_raw(spilled) });
        }
    }
}

#[derive(Default)]
pub(super) struct Spilled {
    /// The full words after the `digested` ones, and perhaps an old tail.
    words: Vec<u64>,
    digested: usize,
    /// Until it has been asked.
    origin: Option<&'static KeyOrigin>,
    digest: Option<KeyDigest>,
    finished: Option<Key>,
}

impl Spilled {
    /// Stores `word` after `count` others, of which `inline` are the first.
    #[inline]
    pub(super) fn store(&mut self, inline: &[u64], count: usize, word: u64) {
        self.words.truncate(count - self.digested);
        if self.words.len() == self.words.capacity() {
            self.make_room(inline);
        }
        self.words.push(word);
    }

    #[cold]
    fn make_room(&mut self, inline: &[u64]) {
        if self.words.is_empty() {
            self.words.reserve(2 * inline.len());
            self.words.extend_from_slice(inline);
        }
        if self.words.len() < CHUNK {
            return;
        }
        if let Some(origin) = self.origin.take() {
            self.digest = origin.0();
        }
        let len = size_of_val(&self.words[..]);
        let is_certain = |it: &&mut KeyDigest| it.is_needed_for(self.digested * 8 + len);
        if let Some(digest) = self.digest.as_mut().filter(is_certain) {
            digest.add(&self.words, len);
            self.digested += self.words.len();
            self.words.clear();
        }
    }

    /// All the words, unless some are left only in the digest.
    #[inline]
    pub(super) fn whole(&self) -> Option<&[u64]> {
        (self.digested == 0).then_some(&self.words)
    }

    /// The digest of all `len` bytes, if the key is no longer [whole](Self::whole).
    pub(super) fn digest(&self, len: usize) -> Option<KeyDigest> {
        let mut digest = self.digest.clone().filter(|_| self.digested > 0)?;
        digest.add(&self.words, len - self.digested * 8);
        Some(digest)
    }

    /// The key that stands for such a one.
    #[cold]
    pub(super) fn digested_key(&mut self, len: usize) -> PackedRef<'_> {
        let digest = self.digest(len).expect("only a digest takes words away");
        self.finished.insert(digest.into_key()).packed().as_ref()
    }
}
