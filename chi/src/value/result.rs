//! A function's results, which are read only by a type of the shape that wrote them.
//!
//! Each way comes twice, and each reads what the other wrote. The erased one adds little to the
//! build, which suits a function that may never leave memory. The other is faster.

use std::borrow::Cow;
use std::ops::ControlFlow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::encoding::{take_plain, unread};
use super::erased::Part;
use super::target::{Erased, Inlined, Target};
use super::verify::Fit;
use super::{Encoded, Encoding, cast};
use crate::base::Result;

impl Encoding {
    pub(crate) fn encode_result<T>(&self, value: &T) -> Result<Encoded>
    where
        T: Serialize + DeserializeOwned,
    {
        self.encode_for(value, Some(&mut Inlined::<T>(None)))
    }

    #[inline]
    pub(crate) fn decode_result<T>(&self, encoded: Cow<'_, Encoded>) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
    {
        self.decode_inlined(encoded, Fit::SameShape)
    }

    pub(crate) fn encode_result_erased<T>(&self, value: &T) -> Result<Encoded>
    where
        T: Serialize + DeserializeOwned,
    {
        self.encode_part(&value, Some(&mut Erased::<T>(None)))
    }

    pub(crate) fn decode_result_erased<T>(&self, mut encoded: Cow<'_, Encoded>) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
    {
        if const { cast::may_be_plain::<T>() } {
            encoded = match take_plain(self.expand(encoded)?) {
                ControlFlow::Break(value) => return value,
                ControlFlow::Continue(encoded) => encoded,
            };
        }
        let mut target = Erased(None);
        match (self.read(encoded, Fit::SameShape, &mut target), target.0) {
            (Ok(()), Some(value)) => Ok(value),
            (Ok(()), None) => Err(unread()),
            (Err(error), _) => Err(error),
        }
    }

    /// As [`encode`](Self::encode), for a result that has no `Deserialize`.
    pub(crate) fn encode_erased<T: Serialize>(&self, value: &T) -> Result<Encoded> {
        self.encode_part(&value, None)
    }

    #[inline(never)]
    fn encode_part(&self, value: &dyn Part, target: Option<&mut dyn Target>) -> Result<Encoded> {
        self.encode_for(value, target)
    }
}
