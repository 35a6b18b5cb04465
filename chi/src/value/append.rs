//! Adding to the end of stored text or bytes.

use std::borrow::Cow;

use serde::Serialize;

use super::{Encoded, Encoding, Format, plain};
use crate::base::{Error, ErrorKind, Result};

impl Encoding {
    /// `old` followed by `more`. Text stays text, and bytes stay bytes.
    pub(crate) fn append<T: Serialize + ?Sized>(&self, old: &Encoded, more: &T) -> Result<Encoded> {
        let Some((format, more)) = plain::contents(more, self.max_value_size)? else {
            return Err(Error::new(
                ErrorKind::Encode,
                "only text or bytes can be appended",
            ));
        };
        if let (Format::Text, Ok(more)) = (format, std::str::from_utf8(&more)) {
            if let Ok(text) = self.decode::<String>(Cow::Borrowed(old)) {
                return self.encode(&(text + more));
            }
        }
        match self.decode::<Vec<u8>>(Cow::Borrowed(old)) {
            Ok(mut bytes) => {
                bytes.extend(more);
                self.encode(&bytes)
            }
            Err(cause) if cause.kind() == ErrorKind::Decode => {
                let message = match format {
                    Format::Text => "cannot append text: the stored value is not text or bytes",
                    _ => "cannot append bytes: the stored value is not bytes",
                };
                Err(Error::new(ErrorKind::Decode, message).with_cause(cause))
            }
            Err(error) => Err(error),
        }
    }
}
