//! Between a record and the bytes that a driver holds.

use std::borrow::Cow;
use std::sync::atomic::Ordering::SeqCst;

use super::Tier;
use super::witness::is_placeholder;
use crate::base::{Result, Timestamp};
use crate::cache::Rules;
use crate::cache::counters::Counter;
use crate::driver::{Hints, Location, Over, Write};
use crate::entry::stored::{self, Extras};
use crate::entry::{Meta, Payload, PolicyData, Record, Slot, Versions};
use crate::inputs::{Detail, Inputs};
use crate::key::Key;
use crate::value::Encoded;

/// A shorter payload is cheaper to copy than to write by itself.
const MIN_UNCOPIED: usize = 64 << 10;

/// An entry on its way to a driver.
pub(super) struct Outgoing {
    pub(super) name: Vec<u8>,
    bytes: Vec<u8>,
    /// The encoded value, if `bytes` are only what comes before it.
    rest: Option<Payload>,
    pub(super) size: u64,
    pub(super) hints: Hints,
}

impl Outgoing {
    fn rest(&self) -> &[u8] {
        let encoded = self.rest.as_ref().and_then(Payload::as_encoded);
        encoded.map_or(&[], Encoded::payload)
    }

    /// The whole entry, which this then lacks.
    pub(super) fn take_bytes(&mut self) -> Vec<u8> {
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.extend_from_slice(self.rest());
        bytes
    }

    pub(super) fn value_len(&self) -> usize {
        self.size as usize - self.name.len()
    }

    pub(super) fn as_write(&self) -> Write<'_> {
        Write {
            key: &self.name,
            value: &self.bytes,
            rest: self.rest(),
            hints: self.hints,
            over: &Over::Anything,
        }
    }
}

impl Tier {
    /// The entry in what a driver has given.
    #[inline]
    pub(crate) fn unpack(&self, bytes: Option<Vec<u8>>) -> Result<Option<Record>> {
        let Some(bytes) = bytes else { return Ok(None) };
        self.note_answer();
        self.tally.add(Counter::BytesRead, bytes.len() as u64);
        self.read_unless(bytes, is_placeholder)
    }

    /// The same for any sound entry, even a placeholder, and it counts nothing.
    pub(super) fn read_any(&self, bytes: Vec<u8>) -> Option<Record> {
        self.read_unless(bytes, |_| false).ok()?
    }

    #[inline]
    fn read_unless(
        &self,
        bytes: Vec<u8>,
        is_skipped: impl Fn(&Meta) -> bool,
    ) -> Result<Option<Record>> {
        let (meta, encoded) = match self.abilities.verifies_bytes {
            true => stored::unpack_proven(bytes)?,
            false => stored::unpack(bytes)?,
        };
        if is_skipped(&meta) {
            return Ok(None);
        }
        let Some(extras) = Extras::before(&encoded) else {
            return Ok(Some(Record::new(meta, encoded.into())));
        };
        let inputs = extras.inputs.map(Inputs::from_bytes).transpose()?;
        let data = extras.policy_data.map(PolicyData::from_bytes).transpose()?;
        Ok(Some(Record::new(
            meta,
            Payload::from(encoded).with(inputs, data),
        )))
    }

    /// The entry for the record's slot, which lists these `others`.
    pub(super) fn pack(
        &self,
        (key, record): (&Key, &Record),
        others: &Versions,
        rules: &Rules,
        detail: Detail,
    ) -> Result<Outgoing> {
        let Record { meta, payload, .. } = record;
        let inputs = payload.inputs().map(|it| it.to_bytes(detail)).transpose()?;
        let versions = others.to_bytes();
        let extras = Extras {
            inputs: inputs.as_deref(),
            policy_data: payload.policy_data().map(PolicyData::as_bytes),
            versions: versions.as_deref(),
        };
        let (encoded, name) = (
            payload.encoded(&rules.encoding)?,
            self.name_of(key, meta.slot),
        );
        let is_apart = self.abilities.takes_two_parts && encoded.len() >= MIN_UNCOPIED;
        let (bytes, rest_len) = match is_apart {
            true => (stored::pack_head(meta, extras, &encoded), encoded.len()),
            false => (stored::pack_with(meta, extras, &encoded), 0),
        };
        let rest = is_apart.then(|| match encoded {
            Cow::Borrowed(_) => payload.clone(),
            Cow::Owned(encoded) => encoded.into(),
        });
        let size = (name.len() + bytes.len() + rest_len) as u64;
        let discard_at = self.discard_at(meta, rules).max(others.until());
        Ok(Outgoing {
            name,
            bytes,
            rest,
            size,
            hints: Hints {
                now: time_to_sweep_by(discard_at, meta, rules),
                expires_at: meta.expires_at.max(others.until()),
                discard_at,
                rank: self.sizing.rank(Some(key), meta, || size),
                pinned: meta.dirty,
                lease: None,
                // Other builds' copies are as good as before.
                is_quiet: !others.is_empty() || meta.slot != Slot::NEWEST,
            },
        })
    }

    pub(super) fn discard_at(&self, meta: &Meta, rules: &Rules) -> Timestamp {
        match self.abilities.location {
            Location::Server => rules.discard_on_server_at(meta),
            _ => rules.discard_at(meta),
        }
    }

    #[inline]
    pub(super) fn note_answer(&self) {
        // Hits on many threads would contend for a flag that each one writes.
        if self.listening_in.is_some() && !self.has_answered.load(SeqCst) {
            self.has_answered.store(true, SeqCst);
        }
    }
}

/// Stores look at the time only to discard by it.
pub(super) fn time_to_sweep_by(discard_at: Timestamp, meta: &Meta, rules: &Rules) -> Timestamp {
    match discard_at {
        Timestamp::NEVER => meta.created_at,
        _ => rules.clock.now(),
    }
}
