//! Between a record and the bytes that a driver holds.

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

/// An entry on its way to a driver.
pub(super) struct Outgoing {
    pub(super) name: Vec<u8>,
    pub(super) bytes: Vec<u8>,
    pub(super) size: u64,
    pub(super) hints: Hints,
}

impl Outgoing {
    pub(super) fn as_write(&self) -> Write<'_> {
        Write {
            key: &self.name,
            value: &self.bytes,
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
        let bytes = stored::pack_with(meta, extras, &*payload.encoded(&rules.encoding)?);
        let name = self.name_of(key, meta.slot);
        let size = (name.len() + bytes.len()) as u64;
        let discard_at = self.discard_at(meta, rules).max(others.until());
        Ok(Outgoing {
            name,
            bytes,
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
