//! Keys as they are held in memory: a small id for the shared prefix, and the rest in words.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::fork_gate::Registry;

const WORD: usize = size_of::<u64>();

/// A prefix that many keys share, such as a function's identity. Equal bytes give equal scopes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Scope(u32);

/// The bytes of each scope, by id. They are kept until the process ends.
static PREFIXES: Segmented<OnceLock<Box<[u8]>>> = Segmented::new();

impl Scope {
    /// The empty prefix.
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn intern(prefix: &[u8]) -> Self {
        static SCOPES: Registry<BTreeMap<&[u8], Scope>> = Registry::new(BTreeMap::new());
        if prefix.is_empty() {
            return Self::NONE;
        }
        let mut scopes = SCOPES.lock();
        if let Some(&scope) = scopes.get(prefix) {
            return scope;
        }
        let id = u32::try_from(scopes.len() + 1).expect("memory runs out before the ids do");
        let kept = PREFIXES.get_or_grow(id).get_or_init(|| prefix.into());
        scopes.insert(kept, Self(id));
        Self(id)
    }

    #[inline]
    pub(crate) fn bytes(self) -> &'static [u8] {
        let prefix = PREFIXES.get(self.0).and_then(OnceLock::get);
        prefix.map_or(&[], |prefix| prefix)
    }
}

/// A key: a scope, then a body of bytes. A body of up to 14 bytes needs no allocation.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Packed(Form<Box<[u64]>>);

/// A borrowed [`Packed`]. It hashes alike.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PackedRef<'a>(Form<&'a [u64]>);

/// Words are little-endian and padded with zeros. A body that fits `Short` is never `Long`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form<W> {
    Short {
        scope: Scope,
        len: u8,
        words: [u64; 2],
    },
    Long {
        scope: Scope,
        padding: u8,
        words: W,
    },
}

impl Packed {
    pub(crate) fn new(scope: Scope, body: &[u8]) -> Self {
        let mut words = body.chunks(WORD).map(|chunk| {
            let mut word = [0; WORD];
            word[..chunk.len()].copy_from_slice(chunk);
            u64::from_le_bytes(word)
        });
        if body.len() <= PackedRef::MAX_SHORT {
            let words = [(); 2].map(|()| words.next().unwrap_or(0));
            return PackedRef::short(scope, words, body.len()).into();
        }
        Self(Form::Long {
            scope,
            padding: padding(body.len()),
            words: words.collect(),
        })
    }

    #[inline]
    pub(crate) fn as_ref(&self) -> PackedRef<'_> {
        PackedRef(match self.0 {
            Form::Short { scope, len, words } => Form::Short { scope, len, words },
            Form::Long {
                scope,
                padding,
                ref words,
            } => Form::Long {
                scope,
                padding,
                words,
            },
        })
    }

    /// The length of [`to_bytes`](Self::to_bytes).
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.as_ref().len()
    }

    /// The prefix, then the body.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        self.as_ref().to_bytes()
    }

    pub(crate) fn starts_with(&self, start: &[u8]) -> bool {
        self.as_ref().starts_with(start)
    }
}

impl<'a> PackedRef<'a> {
    /// The longest body that is held inline. It leaves a table room for a length and flags.
    pub(crate) const MAX_SHORT: usize = 2 * WORD - 2;

    /// A body of `len` bytes, at most [`MAX_SHORT`](Self::MAX_SHORT).
    #[inline]
    pub(crate) fn short(scope: Scope, words: [u64; 2], len: usize) -> Self {
        debug_assert!(len <= Self::MAX_SHORT);
        let len = len as u8;
        Self(Form::Short { scope, len, words })
    }

    /// A body of `len` bytes, more than [`MAX_SHORT`](Self::MAX_SHORT), in the fewest words.
    #[inline]
    pub(crate) fn long(scope: Scope, words: &'a [u64], len: usize) -> Self {
        debug_assert!(len > Self::MAX_SHORT && words.len() == len.div_ceil(WORD));
        let padding = padding(len);
        Self(Form::Long {
            scope,
            padding,
            words,
        })
    }

    #[inline]
    pub(crate) fn scope(self) -> Scope {
        match self.0 {
            Form::Short { scope, .. } | Form::Long { scope, .. } => scope,
        }
    }

    /// The length of [`to_bytes`](Self::to_bytes).
    #[inline]
    pub(crate) fn len(self) -> usize {
        self.scope().bytes().len() + self.body_len()
    }

    /// The prefix, then the body.
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len() + 2 * WORD);
        self.append_to(&mut bytes);
        bytes
    }

    #[inline]
    pub(crate) fn append_to(self, bytes: &mut Vec<u8>) {
        bytes.extend_from_slice(self.scope().bytes());
        let end = bytes.len() + self.body_len();
        for word in self.words() {
            bytes.extend_from_slice(&word.to_le_bytes());
        }
        bytes.truncate(end);
    }

    /// Like [`to_bytes`](Self::to_bytes), but on the stack unless the key is long.
    #[inline]
    pub(crate) fn to_small_bytes(self) -> SmallVec<[u8; 128]> {
        let prefix = self.scope().bytes();
        let mut bytes = match prefix.len() + size_of_val(self.words()) {
            len @ ..=128 => SmallVec::from_buf_and_len([0; 128], len),
            len => SmallVec::from_vec(vec![0; len]),
        };
        let (start, body) = bytes.split_at_mut(prefix.len());
        start.copy_from_slice(prefix);
        for (place, word) in body.chunks_exact_mut(8).zip(self.words()) {
            place.copy_from_slice(&word.to_le_bytes());
        }
        bytes.truncate(prefix.len() + self.body_len());
        bytes
    }

    pub(crate) fn starts_with(self, start: &[u8]) -> bool {
        let prefix = self.scope().bytes();
        let Some(rest) = start.strip_prefix(prefix) else {
            return prefix.starts_with(start);
        };
        let body = self.words().iter().flat_map(|word| word.to_le_bytes());
        rest.len() <= self.body_len() && body.zip(rest).all(|(ours, &theirs)| ours == theirs)
    }

    #[inline]
    pub(crate) fn body_len(self) -> usize {
        match self.0 {
            Form::Short { len, .. } => len.into(),
            Form::Long { padding, words, .. } => words.len() * WORD - usize::from(padding),
        }
    }

    /// The words of a body that is held inline, or else those of a longer one.
    #[inline]
    pub(crate) fn split(self) -> Result<[u64; 2], &'a [u64]> {
        match self.0 {
            Form::Short { words, .. } => Ok(words),
            Form::Long { words, .. } => Err(words),
        }
    }

    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        match &self.0 {
            Form::Short { words, .. } => words,
            Form::Long { words, .. } => words,
        }
    }
}

#[inline]
fn padding(len: usize) -> u8 {
    (len.wrapping_neg() % WORD) as u8
}

impl From<PackedRef<'_>> for Packed {
    #[inline]
    fn from(key: PackedRef<'_>) -> Self {
        Self(match key.0 {
            Form::Short { scope, len, words } => Form::Short { scope, len, words },
            Form::Long {
                scope,
                padding,
                words,
            } => Form::Long {
                scope,
                padding,
                words: words.into(),
            },
        })
    }
}

impl Hash for PackedRef<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let pair = |low: u64, high: u64| u128::from(low) | u128::from(high) << 64;
        let scope = u64::from(self.scope().0);
        match self.0 {
            // One multiplication. The length is left out, because an encoded key's bytes imply it.
            Form::Short { words, .. } => state.write_u128(pair(words[0], words[1] ^ scope << 32)),
            Form::Long { words, .. } => {
                let (pairs, odd) = super::arrays(words);
                for &[low, high] in pairs {
                    state.write_u128(pair(low, high));
                }
                state.write_u128(pair(odd.first().copied().unwrap_or(0), scope));
            }
        }
    }
}

impl Hash for Packed {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_ref().hash(state);
    }
}

impl fmt::Debug for PackedRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.to_bytes().escape_ascii())
    }
}

impl fmt::Debug for Packed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_ref().fmt(f)
    }
}

/// An array that grows without moving its items, so that reading it takes no lock.
pub(crate) struct Segmented<T>([OnceLock<Box<[T]>>; SEGMENTS]);

/// Each segment is twice as long as the one before. Together they cover every `u32`.
const FIRST_SEGMENT: u64 = 64;
const SEGMENTS: usize = (u32::BITS + 1 - FIRST_SEGMENT.ilog2()) as usize;

impl<T: Default> Segmented<T> {
    pub(crate) const fn new() -> Self {
        Self([const { OnceLock::new() }; SEGMENTS])
    }

    #[inline]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        let (segment, offset) = Self::locate(index);
        self.0[segment].get()?.get(offset)
    }

    pub(crate) fn get_or_grow(&self, index: u32) -> &T {
        let (segment, offset) = Self::locate(index);
        let fill = || {
            (0..FIRST_SEGMENT << segment)
                .map(|_| T::default())
                .collect()
        };
        &self.0[segment].get_or_init(fill)[offset]
    }

    #[inline]
    fn locate(index: u32) -> (usize, usize) {
        let place = u64::from(index) + FIRST_SEGMENT;
        let magnitude = place.ilog2();
        let segment = magnitude - FIRST_SEGMENT.ilog2();
        (segment as usize, (place ^ 1 << magnitude) as usize)
    }
}

#[cfg(test)]
mod tests {
    use std::hash::{BuildHasher, RandomState};

    use super::*;

    #[test]
    fn a_key_takes_three_words() {
        assert_eq!(size_of::<Packed>(), 24);
    }

    #[test]
    fn equal_prefixes_share_a_scope() {
        assert_eq!(Scope::intern(b"one"), Scope::intern(b"one"));
        assert_ne!(Scope::intern(b"one"), Scope::intern(b"two"));
        assert_eq!(Scope::intern(b""), Scope::NONE);
    }

    #[test]
    fn a_body_of_any_length_comes_back_after_its_prefix() {
        let hasher = RandomState::new();
        for len in 0..50 {
            let body: Vec<u8> = (1..=len).collect();
            let key = Packed::new(Scope::intern(b"abc"), &body);
            let bytes = [b"abc", &body[..]].concat();
            assert_eq!((key.to_bytes(), key.len()), (bytes.clone(), bytes.len()));
            assert_eq!(key.as_ref().to_small_bytes()[..], bytes);
            assert_eq!(Packed::from(key.as_ref()), key);
            assert_eq!(hasher.hash_one(key.as_ref()), hasher.hash_one(&key));
            assert!((0..=bytes.len()).all(|end| key.starts_with(&bytes[..end])));
            assert!(!key.starts_with(&[&bytes[..], &[0]].concat()));
            assert!(!key.starts_with(b"ax") && !key.starts_with(b"abc\x09"));
        }
    }

    #[test]
    fn padding_is_not_mistaken_for_content() {
        let zeros = |len| Packed::new(Scope::NONE, &vec![0; len]);
        for (a, b) in (0..40).flat_map(|a| (0..40).map(move |b| (a, b))) {
            assert_eq!(zeros(a) == zeros(b), a == b);
        }
    }

    #[test]
    fn every_index_has_a_place_of_its_own() {
        let array = Segmented::<OnceLock<u32>>::new();
        assert!(array.get(0).is_none());
        assert!((0..1000).all(|index| array.get_or_grow(index).set(index).is_ok()));
        assert!((0..1000).all(|index| array.get(index).unwrap().get() == Some(&index)));
        assert!(array.get(u32::MAX).is_none());
    }
}
