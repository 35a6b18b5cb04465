//! serde through trait objects, so that a type's derived code is compiled once for all the codecs.
//!
//! The type meets one serializer, in `presenter`, and one deserializer, in `input`. A codec meets
//! one value, in `to_codec`, and one seed, in `from_codec`.
//!
//! erased-serde will not do: it hides the collection types that the digest and the dense codec go
//! by, and it compiles some thirty methods for each visitor.

mod from_codec;
mod input;
mod location;
mod presenter;
mod protocol;
mod to_codec;

pub(super) use from_codec::{Seed, collection_of, hand_over, wanted_type};
pub(super) use input::Input;
pub(super) use location::{Location, Pointer};
pub(super) use presenter::{Opening, Part, Piece, Viewer, Whole};
pub(super) use protocol::ErasedSeed;

/// What a type sees of any error. A codec's own waits on the codec's side, in a [`Stash`].
pub(super) type ErasedError = serde::de::value::Error;

/// Keeps a codec's error while the type's code unwinds. To turn it into text and back at each
/// level would lose its kind, and some codecs would quote the text each time.
struct Stash<E>(Option<E>);

impl<E> Stash<E> {
    fn keep<T>(&mut self, result: Result<T, E>) -> Result<T, ErasedError> {
        result.map_err(|error| {
            self.0 = Some(error);
            failure("the codec failed")
        })
    }

    /// The codec's error if it had one, or else the type's, made into the codec's by `convert`.
    fn explain<T>(
        self,
        result: Result<T, ErasedError>,
        convert: fn(ErasedError) -> E,
    ) -> Result<T, E> {
        result.map_err(|failure| self.0.unwrap_or_else(|| convert(failure)))
    }
}

#[cold]
fn failure(message: &str) -> ErasedError {
    serde::de::Error::custom(message)
}

/// serde's traits rule this out, unless a type goes on after an error.
#[cold]
fn out_of_order() -> ErasedError {
    failure("serde's methods were called out of order")
}
