//! Decoding a body, and judging whether what came back is what was stored.

use super::codec::Body;
use super::digest::Digest;
use super::guard::Guard;
use super::msgpack::Writer;
use super::survey::{Survey, VectorUse};
use super::target::Target;
use crate::base::{Error, ErrorKind, Result};

/// Which types may read a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    /// Any that holds the same value, as a `u64` does a `u32`'s.
    SameValue,
    /// Only one of the writer's shape. With another, a function may have another result.
    SameShape,
}

/// Fills `target`, and holds its value to `stored`, if that is given.
pub(super) fn read(
    body: Body<'_>,
    stored: Option<Digest>,
    fit: Fit,
    target: &mut dyn Target,
) -> Result<()> {
    let type_name = target.type_name();
    let guard = body.read_guarded(type_name, |guard| target.fill(body, guard))?;
    let Some(stored) = stored else {
        return Ok(());
    };
    // Whoever asks for a JSON value has no variant to get wrong.
    let may_be_wrong_variant =
        guard.guessed_types() && type_name != std::any::type_name::<serde_json::Value>();
    let is_stored = |survey: Survey, stored: Digest| {
        let is_same = |read: Digest| read.content == stored.content;
        let has_same_types = || {
            // Values set by hand have no shape, nor have the first release's results.
            survey.digest() == Some(stored)
                || survey.shaped_digest(guard.shape()) == Some(stored)
                || survey.first_release_digest() == Some(stored)
        };
        survey.digest().is_some_and(is_same)
            && (fit == Fit::SameValue && !may_be_wrong_variant || has_same_types())
    };
    let agrees = |vector_use, stored| {
        target
            .survey(vector_use)
            .is_some_and(|it| is_stored(it, stored))
    };
    // The quick digest agrees only if each vector came back as the type that it was.
    let is_right = (body.quick_digest())
        .is_some_and(|content| agrees(VectorUse::Hash, Digest { content, ..stored }))
        || agrees(VectorUse::Ignore, stored);
    is_right.then_some(()).ok_or_else(|| mismatch(type_name))
}

/// The digest to store for a function's result. It takes a reading of `body` to find the shape.
pub(super) fn shaped_digest(
    body: Body<'_>,
    survey: &Survey,
    target: &mut dyn Target,
) -> Option<Digest> {
    let guard = body.read_guarded(target.type_name(), |guard| target.fill(body, guard));
    survey.shaped_digest(guard.ok()?.shape())
}

/// The same from a `rehearsal`, which has its vectors [aside](Writer::aside).
pub(super) fn rehearsed_digest(
    rehearsal: Writer,
    survey: &Survey,
    target: &mut dyn Target,
) -> Option<Digest> {
    let body = Body::MessagePackWithVectors(&rehearsal.sink.bytes, None);
    let guard = Guard::with_vectors_aside(rehearsal.aside?);
    target.fill(body, &guard).ok()?;
    target.clear();
    survey.shaped_digest(guard.shape())
}

fn mismatch(type_name: &str) -> Error {
    let message = format!(
        "read as {type_name}, the value is not what was stored: the type has changed, \
         or serde does not bring it back unchanged"
    );
    Error::new(ErrorKind::Decode, message)
}
