//! serde through trait objects, so that a type's derived code is compiled once for all the codecs.
//!
//! The type meets one serializer, in `output`, and one deserializer, in `input`. A codec meets one
//! value, in `to_codec`, and one seed, in `from_codec`.
//!
//! erased-serde will not do: it hides the collection types that the digest and the dense codec go
//! by, and it compiles some thirty methods for each visitor.

mod from_codec;
mod input;
mod output;
mod place;
mod source;
mod to_codec;

pub(super) use from_codec::{Seed, wanted_type};
pub(super) use input::Input;
pub(super) use output::{Container, Member, Part, Viewer, Whole};
pub(super) use place::{Place, Pointer};
pub(super) use source::Reader;

/// What a type sees of any error. A codec's own waits on the codec's side, in a [`Stash`].
pub(super) type Failure = serde::de::value::Error;

/// Keeps a codec's error while the type's code unwinds. To turn it into text and back at each
/// level would lose its kind, and some codecs would quote the text each time.
struct Stash<E>(Option<E>);

impl<E> Stash<E> {
    fn keep<T>(&mut self, result: Result<T, E>) -> Result<T, Failure> {
        result.map_err(|error| {
            self.0 = Some(error);
            failure("the codec failed")
        })
    }

    /// The codec's error if it had one, or else the type's, made into the codec's by `convert`.
    fn explain<T>(self, result: Result<T, Failure>, convert: fn(Failure) -> E) -> Result<T, E> {
        result.map_err(|failure| self.0.unwrap_or_else(|| convert(failure)))
    }
}

#[cold]
fn failure(message: &str) -> Failure {
    serde::de::Error::custom(message)
}

/// serde's traits rule this out, unless a type goes on after an error.
#[cold]
fn out_of_order() -> Failure {
    failure("serde's methods were called out of order")
}
