//! Reading and writing one tier's entries, whichever sort of store it has.

use super::Tier;
use crate::base::{Error, ErrorKind, Result, Timestamp};
use crate::cache::counters::Counter;
use crate::cache::store::Store;
use crate::cache::{Revision, Rules};
use crate::driver::memory::{Row, RowEdit, Size, Written};
use crate::driver::{Change, Driver, Hints, LeaseToken, Location, Stored};
use crate::entry::stored::{self, Extras};
use crate::entry::{Meta, Payload, PolicyData, Record};
use crate::inputs::Inputs;
use crate::key::Key;

/// Whether a read counts as a use for the discard order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) enum ReadAs {
    Use,
    Peek,
}

impl Tier {
    pub(in crate::cache) fn fetch(&self, key: &Key, reading: ReadAs) -> Result<Option<Record>> {
        let driver = match &self.store {
            Store::External(external) => external.driver()?,
            Store::Local(local) => {
                let found = local.memory.get(key.packed(), reading == ReadAs::Use);
                return Ok(found.map(|(row, payload)| Record::new(Meta::from(&row), payload)));
            }
        };
        let name = key.packed().as_ref().to_small_bytes();
        let bytes = match reading {
            ReadAs::Use => driver.fetch(&name)?,
            ReadAs::Peek => driver.peek(&name)?,
        };
        if bytes.is_some() && reading == ReadAs::Use {
            self.fallback.note_use(&name);
        }
        bytes.map(|bytes| self.unpack(bytes)).transpose()
    }

    /// One answer for each key, so that a damaged entry spoils only its own.
    pub(in crate::cache) fn fetch_many(
        &self,
        keys: &[&Key],
    ) -> Result<Vec<Result<Option<Record>>>> {
        let one_by_one = || {
            keys.iter()
                .map(|key| self.fetch(key, ReadAs::Use))
                .collect()
        };
        let Some(driver) = self.store.driver()? else {
            return Ok(one_by_one());
        };
        let names: Vec<_> = keys.iter().map(|key| key.to_bytes()).collect();
        let answers = match driver.fetch_many(&names.iter().map(Vec::as_slice).collect::<Vec<_>>())
        {
            Err(error) if error.kind() == ErrorKind::Damaged => return Ok(one_by_one()),
            answers => one_each(answers?, keys.len())?,
        };
        let unpack = |(name, bytes): (&Vec<u8>, Option<Vec<u8>>)| {
            bytes
                .inspect(|_| self.fallback.note_use(name))
                .map(|bytes| self.unpack(bytes))
                .transpose()
        };
        Ok(names.iter().zip(answers).map(unpack).collect())
    }

    pub(in crate::cache) fn put(
        &self,
        key: &Key,
        record: &Record,
        rules: &Rules,
        lease: Option<LeaseToken>,
    ) -> Result<Stored> {
        match &self.store {
            Store::Local(local) => {
                let row = self.row(Some(key), &record.meta, self.size_of(record, rules)?, rules);
                let now = time_to_sweep_by(row.discard_at, &record.meta, rules);
                let mut written = self.sizing.blank_written();
                (local.memory).insert(key.packed(), row, &record.payload, now, &mut written);
                Ok(self.note_written(written, true))
            }
            // It can stand in for memory, so it has to take values that cannot be encoded.
            Store::External(_) if self.abilities.location == Location::Nowhere => Ok(Stored::Done),
            Store::External(external) => {
                let (driver, name) = (external.driver()?, key.to_bytes());
                let (bytes, hints) = self.pack(key, record, rules)?;
                let size = size_of_entry(&name, &bytes);
                let stored = if self.sizing.limits().admits(size) {
                    driver.store(&name, &bytes, &Hints { lease, ..hints })?
                } else {
                    driver.update(&name, &mut displace)?;
                    Stored::TooLarge
                };
                self.after_put(driver, &name, &stored, size, &hints)?;
                Ok(stored)
            }
        }
    }

    pub(in crate::cache) fn put_many(
        &self,
        items: &[(Key, Record)],
        rules: &Rules,
    ) -> Result<Vec<Stored>> {
        let limits = self.sizing.limits();
        let driver = self.store.driver()?;
        let Some(driver) = driver.filter(|_| self.abilities.batches_writes || !limits.is_limited())
        else {
            let put = |(key, record): &(Key, Record)| self.put(key, record, rules, None);
            return items.iter().map(put).collect();
        };
        let pack =
            |(key, record): &(Key, Record)| Ok((key.to_bytes(), self.pack(key, record, rules)?));
        let packed = items.iter().map(pack).collect::<Result<Vec<_>>>()?;
        let batch: Vec<_> = packed
            .iter()
            .map(|(name, (bytes, hints))| (&name[..], &bytes[..], *hints))
            .collect();
        let mut outcomes = Vec::with_capacity(batch.len());
        while let rest @ [_, ..] = &batch[outcomes.len()..] {
            // Under a limit, a value that does not fit must make room before the next arrives.
            let mut len = rest.len();
            if limits.is_limited() {
                let mut usage = driver.usage()?;
                let fits = |(name, bytes, _): &&(&[u8], &[u8], Hints)| {
                    usage.bytes += size_of_entry(name, bytes);
                    usage.entries += 1;
                    limits.target(usage).is_none()
                };
                len = rest.iter().take_while(fits).count();
            }
            let Some((last, ..)) = rest[..len].last() else {
                let (key, record) = &items[outcomes.len()];
                outcomes.push(self.put(key, record, rules, None)?);
                continue;
            };
            for (stored, (name, bytes, hints)) in one_each(driver.store_many(&rest[..len])?, len)?
                .into_iter()
                .zip(rest)
            {
                self.count_and_sweep(driver, &stored, size_of_entry(name, bytes), hints)?;
                outcomes.push(stored);
            }
            self.enforce_limits(driver, last)?;
        }
        Ok(outcomes)
    }

    /// Shows `decide` the entry and applies its answer atomically. A damaged entry is absent.
    pub(in crate::cache) fn update(
        &self,
        key: &Key,
        rules: &Rules,
        decide: &mut dyn FnMut(Option<&Record>) -> Result<Revision>,
    ) -> Result<Stored> {
        match &self.store {
            Store::Local(local) => {
                let mut is_put = Ok(false);
                let (now, mut written) = (rules.clock.now(), self.sizing.blank_written());
                local
                    .memory
                    .update(key.packed(), now, &mut written, |held| {
                        let current =
                            held.map(|(row, value)| Record::new(row.into(), value.clone()));
                        let edit = decide(current.as_ref()).and_then(|revision| {
                            is_put = Ok(matches!(revision, Revision::Put(_)));
                            self.row_edit(key, held, revision, rules)
                        });
                        edit.unwrap_or_else(|error| {
                            is_put = Err(error);
                            RowEdit::Keep
                        })
                    });
                Ok(self.note_written(written, is_put?))
            }
            Store::External(external) => self.update_bytes(external.driver()?, key, rules, decide),
        }
    }

    fn row_edit(
        &self,
        key: &Key,
        held: Option<&(Row, Payload)>,
        revision: Revision,
        rules: &Rules,
    ) -> Result<RowEdit<Payload>> {
        let row = |meta: &Meta, size| self.row(Some(key), meta, size, rules);
        Ok(match (revision, held) {
            (Revision::Keep, _) | (Revision::Retime(_) | Revision::Annotate(_), None) => {
                RowEdit::Keep
            }
            (Revision::Remove, _) => RowEdit::Remove,
            (Revision::Put(new), _) => {
                RowEdit::Put(row(&new.meta, self.size_of(&new, rules)?), new.payload)
            }
            (Revision::Retime(meta), Some((old, _))) => RowEdit::Retime(row(&meta, old.size)),
            (Revision::Annotate(new), Some((old, payload))) => {
                let (less, more) = (payload.policy_data_size(), new.payload.policy_data_size());
                RowEdit::Put(row(&new.meta, old.size.exchange(less, more)), new.payload)
            }
        })
    }

    fn update_bytes(
        &self,
        driver: &dyn Driver,
        key: &Key,
        rules: &Rules,
        decide: &mut dyn FnMut(Option<&Record>) -> Result<Revision>,
    ) -> Result<Stored> {
        let name = key.to_bytes();
        let limits = self.sizing.limits();
        // If the last answer may take more room: its size and hints, and whether the value is new.
        let mut put = Ok(None);
        let mut change = |bytes: Option<&[u8]>| {
            let current = bytes.and_then(|bytes| self.unpack(bytes.to_vec()).ok());
            let revision = decide(current.as_ref())?;
            let is_new = matches!(revision, Revision::Put(_));
            Ok(match (revision, current) {
                (Revision::Keep, _) | (Revision::Retime(_) | Revision::Annotate(_), None) => {
                    (Change::Keep, None)
                }
                (Revision::Remove, _) => (Change::Remove, None),
                (Revision::Retime(meta), Some(current)) => {
                    let (bytes, hints) = self.pack(key, &Record { meta, ..current }, rules)?;
                    (Change::Put(bytes, hints), None)
                }
                (Revision::Put(record) | Revision::Annotate(record), _) => {
                    let (new, hints) = self.pack(key, &record, rules)?;
                    let has_grown = bytes.is_none_or(|old| new.len() > old.len());
                    if !is_new && !has_grown {
                        return Ok((Change::Put(new, hints), None));
                    }
                    let size = size_of_entry(&name, &new);
                    let change = if limits.admits(size) {
                        Change::Put(new, hints)
                    } else {
                        displace(bytes)
                    };
                    (change, Some((size, hints, is_new)))
                }
            })
        };
        let stored = driver.update(&name, &mut |bytes| {
            let (answer, outcome) = match change(bytes) {
                Ok((answer, new)) => (answer, Ok(new)),
                Err(error) => (Change::Keep, Err::<_, Error>(error)),
            };
            put = outcome;
            answer
        })?;
        let Some((size, hints, is_new)) = put? else {
            return Ok(stored);
        };
        let stored = if limits.admits(size) {
            stored
        } else {
            Stored::TooLarge
        };
        if is_new {
            self.after_put(driver, &name, &stored, size, &hints)?;
        } else if stored == Stored::Done {
            self.enforce_limits(driver, &name)?;
        }
        Ok(stored)
    }

    pub(in crate::cache) fn remove(&self, keys: &[Key]) -> Result<()> {
        match (&self.store, keys) {
            (Store::Local(local), _) => {
                keys.iter()
                    .for_each(|key| local.memory.remove(key.packed()));
                Ok(())
            }
            (Store::External(external), [key]) => external.driver()?.remove(&key.to_bytes()),
            (Store::External(external), _) => {
                let names: Vec<_> = keys.iter().map(Key::to_bytes).collect();
                external
                    .driver()?
                    .remove_many(&names.iter().map(Vec::as_slice).collect::<Vec<_>>())
            }
        }
    }

    #[inline]
    pub(in crate::cache) fn unpack(&self, bytes: Vec<u8>) -> Result<Record> {
        self.tally.add(Counter::BytesRead, bytes.len() as u64);
        let (meta, encoded) = match self.abilities.verifies_bytes {
            true => stored::unpack_proven(bytes)?,
            false => stored::unpack(bytes)?,
        };
        let Some(extras) = Extras::before(&encoded) else {
            return Ok(Record::new(meta, encoded.into()));
        };
        let inputs = extras.inputs.map(Inputs::from_bytes).transpose()?;
        let data = extras.policy_data.map(PolicyData::from_bytes).transpose()?;
        let payload = Payload::from(encoded).with_policy_data(data);
        Ok(Record::new(meta, payload.made_from(inputs)))
    }

    fn pack(&self, key: &Key, record: &Record, rules: &Rules) -> Result<(Vec<u8>, Hints)> {
        let inputs = record
            .payload
            .inputs()
            .map(|it| it.to_bytes())
            .transpose()?;
        let extras = Extras {
            inputs: inputs.as_deref(),
            policy_data: record.payload.policy_data().map(PolicyData::as_bytes),
        };
        let bytes = stored::pack_with(
            &record.meta,
            extras,
            &*record.payload.encoded(&rules.encoding)?,
        );
        let hints = self.hints(key, &record.meta, (key.len() + bytes.len()) as u64, rules);
        Ok((bytes, hints))
    }

    /// What memory keeps of an entry besides its value. Only a custom discard policy needs the key.
    #[inline]
    pub(in crate::cache) fn row(
        &self,
        key: Option<&Key>,
        meta: &Meta,
        size: Size,
        rules: &Rules,
    ) -> Row {
        let bytes = || size.with_key(|| key.map_or(0, Key::len) as u64);
        Row {
            created_at: meta.created_at,
            expires_at: meta.expires_at,
            discard_at: rules.discard_at(meta),
            rank: self.sizing.rank(key, meta, bytes),
            is_pinned: meta.dirty,
            size,
            notes: meta.to_notes(),
        }
    }

    fn hints(&self, key: &Key, meta: &Meta, size: u64, rules: &Rules) -> Hints {
        let discard_at = match self.abilities.location {
            Location::Server => rules.discard_on_server_at(meta),
            _ => rules.discard_at(meta),
        };
        Hints {
            now: time_to_sweep_by(discard_at, meta, rules),
            expires_at: meta.expires_at,
            discard_at,
            rank: self.sizing.rank(Some(key), meta, || size),
            pinned: meta.dirty,
            lease: None,
        }
    }

    #[inline]
    pub(in crate::cache) fn note_written(&self, written: Written, is_new_value: bool) -> Stored {
        match written.evicted {
            _ if written.evictions == 0 => {}
            Some(evicted) => {
                self.note_evicted(evicted.into_iter().map(|(key, size)| (key.into(), size)))
            }
            None => self.tally.add(Counter::Evictions, written.evictions),
        }
        if is_new_value {
            self.count_put(&written.stored, written.bytes);
        }
        written.stored
    }

    #[inline]
    fn count_put(&self, stored: &Stored, size: u64) {
        match stored {
            Stored::Done => {
                self.tally.add(Counter::Sets, 1);
                self.tally.add(Counter::BytesWritten, size);
            }
            Stored::TooLarge => self.tally.add(Counter::TooLarge, 1),
            Stored::Revoked | Stored::Blocked(_) => {}
        }
    }

    /// The housekeeping that memory does by itself as it inserts.
    fn after_put(
        &self,
        driver: &dyn Driver,
        name: &[u8],
        stored: &Stored,
        size: u64,
        hints: &Hints,
    ) -> Result<()> {
        self.count_and_sweep(driver, stored, size, hints)?;
        match stored {
            Stored::Done => self.enforce_limits(driver, name),
            _ => Ok(()),
        }
    }

    fn count_and_sweep(
        &self,
        driver: &dyn Driver,
        stored: &Stored,
        size: u64,
        hints: &Hints,
    ) -> Result<()> {
        self.count_put(stored, size);
        let may_be_swept = *stored == Stored::Done && hints.discard_at != Timestamp::NEVER;
        if may_be_swept && !driver.sweep(hints.now.to_system_time())? {
            self.fallback.sweep(driver, hints.now)?;
        }
        Ok(())
    }
}

/// Stores look at the time only to discard by it.
fn time_to_sweep_by(discard_at: Timestamp, meta: &Meta, rules: &Rules) -> Timestamp {
    if discard_at.is_never() {
        meta.created_at
    } else {
        rules.clock.now()
    }
}

fn size_of_entry(name: &[u8], bytes: &[u8]) -> u64 {
    (name.len() + bytes.len()) as u64
}

/// A value too large to store still outdates the one before it.
fn displace(older: Option<&[u8]>) -> Change {
    match older.map(stored::read_meta) {
        None | Some(Ok(Meta { dirty: true, .. })) => Change::Keep,
        Some(_) => Change::Remove,
    }
}

fn one_each<T>(answers: Vec<T>, asked: usize) -> Result<Vec<T>> {
    if answers.len() == asked {
        return Ok(answers);
    }
    let message = format!("the driver gave {} answers for {asked} keys", answers.len());
    Err(Error::new(ErrorKind::Store, message))
}
