//! One walk over a value that finds its digest, its size and what each codec would lose of it.

mod compound;
mod node;

use serde::Serialize;
use serde::de::value::Error as Stop;
use serde::ser::Error as _;

use super::Format;
use super::digest::{self, Digest, Primitive, Tag};
use super::limit::{self, MAX_DEPTH};
use super::vectors::Vector;
use crate::base::{Error, ErrorKind, Result};
use node::Node;

/// What a walk does about [vectors](super::vectors).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum VectorUse {
    #[default]
    Ignore,
    /// Finds what packing them would gain, for a value that is to be written.
    Measure,
    /// Hashes their bytes. That is many times faster, and gives another digest of the content.
    Hash,
}

/// What a walk is to do.
pub(super) struct Walk {
    pub(super) hashing: bool,
    pub(super) vector_use: VectorUse,
    pub(super) max_size: u64,
}

impl Walk {
    /// For the digest alone.
    #[inline]
    pub(super) fn hashing(vector_use: VectorUse) -> Self {
        Self {
            hashing: true,
            vector_use,
            max_size: u64::MAX,
        }
    }
}

/// What the walk has found.
#[derive(Default)]
pub(super) struct Survey {
    /// There is a `Some` of something that MessagePack and JSON write as they write `None`.
    pub(super) has_some_null: bool,
    /// There is a `Some` of a unit struct, which only JSON writes as it writes `None`.
    pub(super) has_some_unit_struct: bool,
    pub(super) has_non_finite_float: bool,
    pub(super) has_skipped_field: bool,
    /// There is something that MessagePack writes as `bin`: a byte string or a 128-bit integer.
    pub(super) has_binary: bool,
    /// Of the byte vectors and slices, which serde shows as sequences of numbers.
    pub(super) longest_byte_vector: usize,
    /// There is an extension of MessagePack, which a vector could be taken for.
    pub(super) has_extension: bool,
    /// The numbers in vectors, bytes aside.
    pub(super) packed_numbers: usize,
    /// The memory that all the vectors take.
    pub(super) vector_bytes: usize,
    pub(super) depth: usize,

    vector_use: VectorUse,
    saved_by_packing: i64,
    has_null: bool,
    hashing: bool,
    content: u64,
    types: u64,
    /// A bit for each [`Primitive`] that was seen, and bit 0 for any named type.
    kinds: u16,
    /// The names of the fields that were left out.
    skipped: u64,
    /// A byte for each member and for each byte of text: about the least that a codec writes.
    least_size: u64,
    /// What MessagePack adds to that, in names and wide numbers.
    extra_size: u64,
    max_size: u64,
}

impl Survey {
    /// Walks `value`, and stops as soon as it is too deep or too large.
    pub(super) fn of<T: Serialize + ?Sized>(value: &T, walk: Walk) -> Result<Self> {
        let Walk {
            hashing,
            vector_use,
            max_size,
        } = walk;
        let mut survey = Self {
            hashing,
            vector_use,
            max_size,
            ..Self::default()
        };
        // A `Serialize` impl may rewrap or swallow an error, so the limits are judged from here.
        match value.serialize(Node::new(&mut survey, 0)) {
            _ if survey.depth > MAX_DEPTH => Err(limit::too_deep(MAX_DEPTH)),
            _ if survey.least_size > max_size => Err(limit::too_large(max_size)),
            Ok(content) => Ok(Self { content, ..survey }),
            Err(cause) => {
                Err(Error::new(ErrorKind::Encode, "cannot serialize the value").with_cause(cause))
            }
        }
    }

    /// Walks a value for its digest alone.
    pub(super) fn hashing<T: Serialize + ?Sized>(value: &T, vector_use: VectorUse) -> Result<Self> {
        Self::of(value, Walk::hashing(vector_use))
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        self.hashing.then(|| Digest {
            content: digest::short(self.content),
            types: digest::short(self.types),
        })
    }

    /// The digest of a function's result, whose types include the reader's `shape`.
    pub(super) fn shaped_digest(&self, shape: u64) -> Option<Digest> {
        let types = digest::pair(Tag::Shape, self.types, self.skipped);
        let types = digest::short(digest::pair(Tag::Shape, types, shape));
        Some(Digest {
            types,
            ..self.digest()?
        })
    }

    /// Whether the digest of types says all that a shape would, as it does for a `Vec<f64>`.
    pub(super) fn is_row_of_numbers(&self) -> bool {
        self.depth == 1 && self.kinds > 1 && self.kinds.is_power_of_two() && !self.has_null
    }

    /// Behind an L1 cache, the first release stored a lone `u32` result as a `u64`.
    pub(super) fn first_release_digest(&self) -> Option<Digest> {
        let mut widened = Self::default();
        widened.saw_primitive(Primitive::U64, 1);
        let types = digest::short(widened.types);
        let is_lone_u32 = self.depth == 0 && self.kinds == 1 << Primitive::U32 as u16;
        is_lone_u32.then_some(Digest {
            types,
            ..self.digest()?
        })
    }

    /// About how many bytes a codec will write.
    pub(super) fn encoded_size(&self, format: Format) -> u64 {
        match format {
            Format::MessagePackWithVectors => {
                (self.unpacked_size()).saturating_add_signed(-self.saved_by_packing)
            }
            _ => self.unpacked_size().max(1),
        }
    }

    /// Whether packing the vectors would make the value well over twice as long, as one wide integer among narrow ones
    /// does, or might take it past a limit that it is within.
    pub(super) fn grows_too_much_by_packing(&self) -> bool {
        /// That of memcached, unless it is told otherwise.
        const USUAL_LIMIT: u64 = 1 << 20;
        let unpacked = self.unpacked_size();
        let packed = self.encoded_size(Format::MessagePackWithVectors);
        // Both sizes leave out some headers, and an entry's own.
        let may_pass = |limit: u64| unpacked <= limit && packed > limit - limit / 16;
        packed > unpacked
            && (packed / 9 > unpacked / 4 || may_pass(self.max_size) || may_pass(USUAL_LIMIT))
    }

    fn unpacked_size(&self) -> u64 {
        self.least_size.saturating_add(self.extra_size)
    }

    /// Counts a vector that is about to be walked, and returns what it will take once it is packed.
    fn measure(&mut self, vector: Vector<'_>) -> u64 {
        if !vector.is_of_bytes() {
            self.packed_numbers += vector.numbers();
        }
        self.vector_bytes += vector.size();
        vector.most_packed_size() as u64
    }

    #[inline]
    fn hash(&self, hash: impl FnOnce() -> u64) -> u64 {
        if self.hashing { hash() } else { 0 }
    }

    /// Notes `count` values of a primitive type.
    #[inline]
    fn saw_primitive(&mut self, kind: Primitive, count: u64) {
        const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
        let marks = SPREAD.wrapping_pow(kind as u32).wrapping_mul(count);
        self.types = self.types.wrapping_add(marks);
        self.kinds |= 1 << kind as u16;
    }

    #[inline]
    fn saw_type(&mut self, name: &str) {
        self.types = self.types.wrapping_add(self.hash_name(name));
        self.kinds |= 1;
    }

    #[inline]
    fn saw_skipped_field(&mut self, name: &str) {
        self.has_skipped_field = true;
        self.skipped = self.skipped.wrapping_add(self.hash_name(name));
    }

    /// Counts a field's or a variant's name, and returns its hash.
    #[inline(always)]
    fn name(&mut self, name: &str) -> u64 {
        self.extra_size += name.len() as u64 + 1;
        self.hash_name(name)
    }

    /// Inlined all the way from the caller's literal, so that the hash is a constant.
    #[inline(always)]
    fn hash_name(&self, name: &str) -> u64 {
        if self.hashing { digest::name(name) } else { 0 }
    }

    /// The hash of `content` as the variant with this name.
    #[inline]
    fn variant(&mut self, name: &str, content: u64) -> u64 {
        let name = self.name(name);
        self.hash(|| digest::pair(Tag::Variant, name, content))
    }

    #[inline]
    fn grow(&mut self, bytes: usize) -> Result<(), Stop> {
        self.least_size = self.least_size.saturating_add(bytes as u64);
        if self.least_size > self.max_size {
            return Err(Stop::custom("the value is too large"));
        }
        Ok(())
    }

    #[inline]
    fn reach(&mut self, depth: usize) -> Result<(), Stop> {
        self.depth = self.depth.max(depth);
        if depth > MAX_DEPTH {
            return Err(Stop::custom("the value nests too deep"));
        }
        Ok(())
    }
}
