//! Where a value is decoded to. This is all of decoding that is compiled for each type.

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::Body;
use super::custom::Cause;
use super::erased::{ErasedError, ErasedSeed, Input, Part};
use super::guard::Guard;
use super::survey::{Survey, VectorUse};

pub(super) trait Target {
    fn fill(&mut self, body: Body<'_>, guard: &Guard) -> Result<(), Cause>;
    /// Of the value, once it is filled in.
    fn survey(&self, vector_use: VectorUse) -> Option<Survey>;
    fn clear(&mut self);
    fn type_name(&self) -> &'static str;
}

/// Compiles each codec for `T`. It is the faster, and takes tens of kilobytes for a struct.
pub(super) struct Inlined<T>(pub(super) Option<T>);

impl<T: Serialize + DeserializeOwned> Target for Inlined<T> {
    fn fill(&mut self, body: Body<'_>, guard: &Guard) -> Result<(), Cause> {
        self.0 = Some(body.read::<T>(guard)?);
        Ok(())
    }

    fn survey(&self, vector_use: VectorUse) -> Option<Survey> {
        Survey::hashing(self.0.as_ref()?, vector_use).ok()
    }

    fn clear(&mut self) {
        self.0 = None;
    }

    fn type_name(&self) -> &'static str {
        type_name::<T>()
    }
}

/// Shares the codecs with every other type.
pub(super) struct Erased<T>(pub(super) Option<T>);

impl<'de, T: DeserializeOwned> ErasedSeed<'de> for Erased<T> {
    fn read(&mut self, input: Input<'_, 'de>) -> Result<(), ErasedError> {
        match T::deserialize(input) {
            Ok(value) => self.0 = Some(value),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl<T: Serialize + DeserializeOwned> Target for Erased<T> {
    fn fill(&mut self, body: Body<'_>, guard: &Guard) -> Result<(), Cause> {
        fill_erased(self, body, guard)
    }

    fn survey(&self, vector_use: VectorUse) -> Option<Survey> {
        match &self.0 {
            Some(value) => survey_erased(&value, vector_use),
            None => None,
        }
    }

    fn clear(&mut self) {
        self.0 = None;
    }

    fn type_name(&self) -> &'static str {
        type_name::<T>()
    }
}

#[inline(never)]
fn fill_erased(
    reader: &mut dyn for<'de> ErasedSeed<'de>,
    body: Body<'_>,
    guard: &Guard,
) -> Result<(), Cause> {
    body.read_erased(reader, guard)
}

#[inline(never)]
fn survey_erased(value: &dyn Part, vector_use: VectorUse) -> Option<Survey> {
    Survey::hashing(value, vector_use).ok()
}
