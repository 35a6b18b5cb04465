//! Telling whether two `Arc`s or `Rc`s lead to one value.
//!
//! serde does not show such a pointer, and a type's name is no proof that its bytes may be read. So the value
//! is known by where its own members lie.

use serde::ser::Error as _;
use twox_hash::XxHash3_64;

use super::erased::{ErasedError, Opening, Part, Piece, Viewer, Whole};

/// How far down the first members of collections are followed.
const MOST_DEPTH: u8 = 3;
/// The bytes that are sampled at each end of a text.
const SAMPLE: usize = 64;

/// A number that the clones of the `pointer` share, if one can be found.
///
/// What is made only for the showing may lie where the last such thing did. So some of the content counts too.
pub(super) fn identity(pointer: &dyn Part) -> Option<u64> {
    let mut places = Places::default();
    // The viewer ends the showing of a collection with an error.
    _ = pointer.show(&mut places);
    (places.hash).filter(|_| places.has_owner || !places.has_temporary)
}

#[derive(Default)]
struct Places {
    depth: u8,
    is_collection: bool,
    hash: Option<u64>,
    /// A member was made for the showing. The others may then all be constants, the same for every value.
    has_temporary: bool,
    /// A member owns memory, and so is no constant.
    has_owner: bool,
}

impl Places {
    fn add(&mut self, address: usize) {
        self.add_sample(&address.to_ne_bytes());
    }

    fn add_sample(&mut self, bytes: &[u8]) {
        self.hash = Some(XxHash3_64::oneshot_with_seed(self.hash.unwrap_or(0), bytes));
    }

    fn add_text(&mut self, text: &[u8]) {
        let ends = SAMPLE.min(text.len());
        [text.as_ptr().addr(), text.len()]
            .into_iter()
            .for_each(|it| self.add(it));
        [&text[..ends], &text[text.len() - ends..]]
            .into_iter()
            .for_each(|it| self.add_sample(it));
    }

    fn add_field(&mut self, field: &dyn Part) {
        let (place, here) = (field.location(), std::ptr::from_ref(&field).addr());
        let start = std::ptr::from_ref(self).addr();
        if (here.min(start)..here.max(start)).contains(&place.address()) {
            self.has_temporary = true;
        } else if place.type_name() != "str" {
            self.has_owner |= ["alloc::", "std::"]
                .iter()
                .any(|it| place.type_name().starts_with(it));
            self.add(place.address());
        }
    }

    fn add_content_of(&mut self, member: &dyn Part) {
        let mut inner = Self {
            depth: self.depth + 1,
            ..Self::default()
        };
        if inner.depth <= MOST_DEPTH {
            _ = member.show(&mut inner);
            inner
                .hash
                .inspect(|hash| self.add_sample(&hash.to_ne_bytes()));
        }
    }

    fn add_first_member(&mut self, member: Option<&dyn Part>) -> Result<(), ErasedError> {
        if let Some(member) = member {
            let place = member.location();
            self.add(place.referent().unwrap_or(place).address());
            self.add_content_of(member);
        }
        Err(ErasedError::custom(""))
    }
}

impl Viewer for Places {
    fn whole(&mut self, whole: Whole<'_>) -> Result<(), ErasedError> {
        match whole {
            Whole::Text(text) => self.add_text(text.as_bytes()),
            Whole::Bytes(bytes) | Whole::ByteSequence(bytes) => self.add_text(bytes),
            Whole::Some(content)
            | Whole::NewtypeStruct(_, content)
            | Whole::NewtypeVariant(_, content) => {
                self.add_field(content);
            }
            _ => {}
        }
        Ok(())
    }

    fn takes_in_bulk(&mut self, _: &str, _: &str, len: Option<usize>) -> bool {
        self.add(len.unwrap_or(0));
        true
    }

    fn close_bulk(&mut self, first: Option<&dyn Part>) -> Result<(), ErasedError> {
        self.add_first_member(first)
    }

    fn open(&mut self, container: Opening) -> Result<(), ErasedError> {
        // A struct with a flattened field shows itself as a map of unknown length.
        self.is_collection = matches!(container, Opening::Sequence(_) | Opening::Map(Some(_)));
        Ok(())
    }

    fn member(&mut self, member: Piece<'_>) -> Result<(), ErasedError> {
        match member {
            Piece::Key(part) | Piece::Item(part) if self.is_collection => {
                return self.add_first_member(Some(part));
            }
            // Those of a member may be references to what the value owns.
            Piece::Item(part) | Piece::Field(_, part) if self.depth > 0 => {
                self.add_content_of(part)
            }
            Piece::Item(part) | Piece::Field(_, part) => self.add_field(part),
            Piece::Key(_) | Piece::SkippedField(_) => {}
        }
        Ok(())
    }

    fn close(&mut self) -> Result<(), ErasedError> {
        Ok(())
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}
