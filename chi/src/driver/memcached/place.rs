//! Where a key's items are, and reading them along with the generation that says whether they count.

use std::fmt::Write;
use std::sync::Arc;

use super::Memcached;
use super::generation::{self, GenerationStamp};
use super::pipeline::{Expect, Item, Pipeline, Replies};
use super::server::Server;
use crate::base::Result;
use crate::driver::LeaseToken;
use crate::driver::server::{Id, LEASE_TERM, MOST_KEYS, scatter};

/// Where one key lives.
pub(super) struct Place<'a> {
    pub(super) server: &'a Arc<Server>,
    pub(super) key: &'a [u8],
    pub(super) id: Id,
    pub(super) entry: String,
    pub(super) lease: String,
}

pub(super) fn name(prefix: &str, kind: char, digest: &[u8]) -> String {
    let mut name = format!("{prefix}:{kind}:");
    digest
        .iter()
        .for_each(|byte| _ = write!(name, "{byte:02x}"));
    name
}

impl Place<'_> {
    /// What an entry's item starts with. The whole key is there, so a collision is a miss.
    pub(super) fn header(&self, stamp: GenerationStamp) -> Vec<u8> {
        let key_len = (self.key.len() as u64).to_be_bytes();
        [&stamp, &key_len, self.key].concat()
    }

    pub(super) fn stamp(&self, generation: &[u8]) -> GenerationStamp {
        generation::stamp(generation, self.key)
    }

    pub(super) fn value<'i>(
        &self,
        stamp: GenerationStamp,
        item: Option<&'i Item>,
    ) -> Option<&'i [u8]> {
        item?.bytes.strip_prefix(&*self.header(stamp))
    }

    /// Gives a leased write an item to compare with: an empty one, if the key has none.
    ///
    /// A removal deletes the lease and then the item. The writer reads them in the other order, so a removal that it
    /// does not see in the lease fails its CAS.
    pub(super) fn reserve(&self, pipeline: &mut Pipeline) {
        pipeline.set(&self.entry, Vec::new(), Some(LEASE_TERM), Expect::Absent);
    }
}

pub(super) fn lease_bytes(stamp: GenerationStamp, token: LeaseToken) -> Vec<u8> {
    [stamp, token.get().to_be_bytes()].concat()
}

impl Memcached {
    pub(super) fn place<'a>(&'a self, key: &'a [u8]) -> Place<'a> {
        let id = self.space.id(key);
        let server = self.servers.iter().max_by_key(|server| server.bid(&id));
        Place {
            server: server.unwrap_or(&self.servers[0]),
            key,
            id,
            entry: name(&self.prefix, 'e', &id),
            lease: name(&self.prefix, 'l', &id),
        }
    }

    /// Has `ask` answer for each server's keys, each of which comes with an item of the caller's.
    pub(super) fn ask_servers<'a, I: Sync, T: Send>(
        &'a self,
        items: impl Iterator<Item = (&'a [u8], I)>,
        ask: impl Fn(&Server, &[(Place<'a>, I)]) -> Result<Vec<Result<T>>> + Sync,
    ) -> Vec<Result<T>> {
        let placed = items.map(|(key, item)| (self.place(key), item));
        scatter(
            placed.map(|it| (Arc::clone(it.0.server), it)),
            MOST_KEYS,
            ask,
        )
    }

    /// Sends what `fill` adds, and after that reads the generation. Without one, no item counts.
    pub(super) fn read(
        &self,
        server: &Server,
        fill: impl FnOnce(&mut Pipeline),
    ) -> Result<(Replies, Option<Vec<u8>>)> {
        let mut replies = server.send(|pipeline| {
            fill(pipeline);
            pipeline.get(&self.generation_name);
        })?;
        let generation = replies.last_item()?.map(|item| item.bytes);
        let generations = &mut self.notes().generations;
        match &generation {
            Some(seen) => generations.entry(server.seed).or_default().clone_from(seen),
            None => _ = generations.remove(&server.seed),
        }
        Ok((replies, generation))
    }

    /// As [`read`](Self::read), but makes a generation if need be, for which it may send the pipeline again.
    /// `fill` is shown what the generation is likely to be.
    pub(super) fn read_to_write(
        &self,
        server: &Server,
        fill: impl Fn(&mut Pipeline, &[u8]),
    ) -> Result<(Replies, Vec<u8>)> {
        loop {
            let known = self.notes().generations.get(&server.seed).cloned();
            let is_new = known.is_none();
            let likely = known.unwrap_or_else(|| generation::fresh().to_vec());
            let (mut replies, generation) = self.read(server, |pipeline| {
                if is_new {
                    pipeline.set(&self.generation_name, likely.clone(), None, Expect::Absent);
                }
                fill(pipeline, &likely);
            })?;
            let added = is_new.then(|| replies.outcome());
            match generation {
                Some(generation) => return Ok((replies, generation)),
                None => _ = added.transpose()?,
            }
        }
    }
}
