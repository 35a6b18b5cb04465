//! The values of a batch's elements, each of which the steps of a call see as a [`Typed`] place.

use std::any::Any;
use std::borrow::Cow;

use crate::base::{Error, ErrorKind, Result};
use crate::driver::memory::{BitsRef, InlineType};
use crate::entry::Payload;
use crate::memoize::output::{Describe, Question, Traits, Typed, ValueKind, ValuePlace};
use crate::memoize::refresh::AsSend;
use crate::value::{Encoded, Encoding, Format};

/// What a call has for one element.
pub(super) enum Slot<V> {
    Empty,
    /// A map has no such key.
    Absent,
    Value(V),
}

impl<V> Slot<V> {
    #[inline]
    pub(super) fn into_value(self) -> Option<V> {
        match self {
            Self::Value(value) => Some(value),
            _ => None,
        }
    }

    pub(super) fn and_then<T>(self, convert: impl FnOnce(V) -> Option<T>) -> Slot<T> {
        match self {
            Self::Empty => Slot::Empty,
            Self::Absent => Slot::Absent,
            Self::Value(value) => convert(value).map_or(Slot::Empty, Slot::Value),
        }
    }
}

/// One slot for each place in the list.
pub(super) struct Values<D: Describe> {
    pub(super) describe: D,
    pub(super) slots: Vec<Slot<D::Out>>,
    pub(super) may_lack: bool,
    /// The absences in the latest result outdate old values, but are not to be stored.
    pub(super) doubts_absence: bool,
    pub(super) clone: fn(&D::Out) -> Option<D::Out>,
    /// For the values that come back from the background.
    pub(super) as_send: AsSend<D::Out>,
}

impl<D: Describe> Values<D> {
    /// Shows `work` the value `at` that place, and keeps what it leaves there.
    #[inline]
    pub(super) fn on<R>(&mut self, at: usize, work: impl FnOnce(&mut dyn Typed) -> R) -> R {
        let (mut value, mut failure) = (ValuePlace::empty(self.describe), None);
        let slot = std::mem::replace(&mut self.slots[at], Slot::Empty);
        let is_absent = matches!(slot, Slot::Absent);
        match slot.into_value().map(|it| self.describe.split(it)) {
            Some(Err(out)) => failure = Some(out),
            kept => value.kept = kept.and_then(Result::ok),
        }
        let mut place = MaybeAbsent {
            value: &mut value,
            may_lack: self.may_lack,
            doubts_absence: self.doubts_absence,
            is_absent,
        };
        let result = work(&mut place);
        self.slots[at] = match (place.is_absent, &value.kept) {
            (true, _) => Slot::Absent,
            (_, Some(_)) => Slot::Value(value.into_out()),
            (_, None) => failure.map_or(Slot::Empty, Slot::Value),
        };
        result
    }

    /// Whether the value `at` that place is an error that `stale_if` lets no old value answer for.
    pub(super) fn is_final(&self, at: usize) -> bool {
        matches!(&self.slots[at], Slot::Value(value) if self.describe.is_final(value))
    }

    /// Whether a body has left something `at` that place that is no mere failure.
    pub(super) fn replaces_old(&mut self, at: usize) -> bool {
        self.is_final(at)
            || !matches!(
                self.on(at, |it| it.inspect().0),
                ValueKind::Nothing | ValueKind::Error
            )
    }

    /// Gives a repeat the value of its `first`, unless that cannot be copied.
    pub(super) fn copy(&mut self, first: usize, repeat: usize, encoding: &Encoding) -> bool {
        let Slot::Value(value) = &self.slots[first] else {
            return true;
        };
        if let Some(copy) = (self.clone)(value) {
            self.slots[repeat] = Slot::Value(copy);
            return true;
        }
        let payload = self.on(first, |place| place.to_payload(true, encoding));
        let read = |it| self.on(repeat, |place| place.read(it, encoding, true));
        payload.and_then(read).unwrap_or(false)
    }
}

/// In the stored form of an absence, which is no bytes. No value that is raw bytes has a digest.
const ABSENT: u32 = u32::from_le_bytes(*b"none");

fn is_absence(encoded: &Encoded) -> bool {
    (encoded.format, encoded.digest) == (Format::Bytes, Some(ABSENT))
}

fn absence() -> Payload {
    let digest = Some(ABSENT);
    let none = Encoded::of_bytes(Vec::new());
    Encoded { digest, ..none }.into()
}

/// A place that can also hold the absence of a value.
struct MaybeAbsent<'a> {
    value: &'a mut dyn Typed,
    may_lack: bool,
    doubts_absence: bool,
    is_absent: bool,
}

impl MaybeAbsent<'_> {
    fn filled(&mut self, read: Result<bool>) -> Result<bool> {
        self.is_absent &= !matches!(read, Ok(true));
        read
    }
}

impl Typed for MaybeAbsent<'_> {
    fn traits(&self) -> Traits {
        self.value.traits()
    }

    fn inline_type(&self) -> Option<InlineType<Payload>> {
        self.value.inline_type()
    }

    fn read_native(&mut self, native: &dyn Any, takes_error: bool) -> Option<Result<bool>> {
        let read = self.value.read_native(native, takes_error)?;
        Some(self.filled(read))
    }

    fn read_encoded(
        &mut self,
        encoded: Cow<'_, Encoded>,
        encoding: &Encoding,
        takes_error: bool,
    ) -> Result<bool> {
        if !is_absence(&encoded) {
            let read = self.value.read_encoded(encoded, encoding, takes_error);
            return self.filled(read);
        }
        self.is_absent = self.may_lack;
        let why = "the entry says that a map had no such key, and the result is no map";
        (self.may_lack.then_some(true)).ok_or_else(|| Error::new(ErrorKind::Decode, why))
    }

    fn inspect(&self) -> (ValueKind, Option<BitsRef<'_>>) {
        match self.is_absent {
            true => (ValueKind::Absent, None),
            false => self.value.inspect(),
        }
    }

    fn ask(&self, question: Question<'_>) {
        match question {
            Question::Rewritten(encoded, _, answer) if is_absence(encoded) => {
                *answer = Ok(absence())
            }
            Question::IsWanted(answer) if self.is_absent => *answer = !self.doubts_absence,
            _ if self.is_absent => {}
            _ => self.value.ask(question),
        }
    }

    fn as_it_is(&self) -> Option<Payload> {
        (self.is_absent.then(absence)).or_else(|| self.value.as_it_is())
    }

    fn encode(&self, encoding: &Encoding) -> Result<Payload> {
        (self.is_absent.then(absence)).map_or_else(|| self.value.encode(encoding), Ok)
    }

    fn holds_rc(&self) -> bool {
        !self.is_absent && self.value.holds_rc()
    }
}
