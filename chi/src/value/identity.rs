//! Telling whether two `Arc`s or `Rc`s lead to one value.
//!
//! serde does not show such a pointer, and a type's name is no proof that its bytes may be read. So the value
//! is known by where its own members lie.

use serde::ser::Error as _;
use twox_hash::XxHash3_64;

use super::erased::{ErasedError, Opening, Part, Piece, Viewer, Whole};

/// The types whose text and members are their own, and not made for the showing.
const LAID_BARE: [&str; 8] = [
    "str>",
    "[",
    "alloc::string::",
    "alloc::vec::",
    "alloc::collections::",
    "std::collections::",
    "std::path::",
    "serde_json::",
];

/// A number that only the clones of the `pointer` share, if one can be found. `pointee` starts with the name of
/// what it leads to.
pub(super) fn identity(pointer: &dyn Part, pointee: &str) -> Option<u64> {
    let mut places = Places {
        is_laid_bare: LAID_BARE.iter().any(|start| pointee.starts_with(start)),
        ..Places::default()
    };
    // The viewer ends the showing of a collection with an error.
    _ = pointer.show(&mut places);
    places
        .hash
        .filter(|_| places.has_owner || !places.has_temporary)
}

#[derive(Default)]
struct Places {
    is_laid_bare: bool,
    is_collection: bool,
    hash: Option<u64>,
    /// A member was made for the showing. The others may then all be constants, the same for every value.
    has_temporary: bool,
    /// A member owns memory, and so is no constant.
    has_owner: bool,
}

impl Places {
    fn add(&mut self, address: usize) {
        self.hash = Some(XxHash3_64::oneshot_with_seed(
            self.hash.unwrap_or(0),
            &address.to_ne_bytes(),
        ));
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

    fn add_first_member(&mut self, member: Option<&dyn Part>) -> Result<(), ErasedError> {
        if let Some(place) = member.map(Part::location).filter(|_| self.is_laid_bare) {
            self.add(place.referent().unwrap_or(place).address());
        }
        Err(ErasedError::custom(""))
    }
}

impl Viewer for Places {
    fn whole(&mut self, whole: Whole<'_>) -> Result<(), ErasedError> {
        match whole {
            Whole::Text(text) if self.is_laid_bare => self.add(text.as_ptr().addr()),
            Whole::Bytes(bytes) | Whole::ByteSequence(bytes) if self.is_laid_bare => {
                self.add(bytes.as_ptr().addr())
            }
            Whole::Some(content)
            | Whole::NewtypeStruct(_, content)
            | Whole::NewtypeVariant(_, content) => {
                self.add_field(content);
            }
            _ => {}
        }
        Ok(())
    }

    fn takes_in_bulk(&mut self, _: &str, _: &str, _: Option<usize>) -> bool {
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
