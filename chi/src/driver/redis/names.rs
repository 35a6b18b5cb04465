//! The names of a namespace's keys and channel, and the notices sent on that channel.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use twox_hash::XxHash3_64;

use crate::base::fork::PerProcess;
use crate::driver::LeaseToken;

/// Leaves nothing that a pattern or a hash tag would read as syntax.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'_')
    .remove(b'-')
    .remove(b'.')
    .remove(b':');
const TAG_PATTERN: &str = "{????}";

/// What a Redis key holds. The byte follows the hash tag.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Kind {
    Entry = b'=',
    Lease = b'!',
    Ledger = b'#',
}

/// Builds `<prefix>:<namespace>{<tag>}<kind><key>`. The tag comes from the key, so a namespace spreads
/// over a cluster while an entry and its lease stay on one node.
pub(super) struct Names {
    prefix: String,
    stem: String,
    pub(super) channel: String,
}

impl Names {
    pub(super) fn new(prefix: &str, namespace: &str, database: i64) -> Self {
        let stem = format!("{prefix}:{}", utf8_percent_encode(namespace, ESCAPED));
        // Channels, unlike keys, are shared by all of a server's databases.
        let channel = format!("{stem}@{database}");
        let prefix = prefix.to_owned();
        Self {
            prefix,
            stem,
            channel,
        }
    }

    pub(super) fn name(&self, kind: Kind, key: &[u8]) -> Vec<u8> {
        let mut name = Vec::with_capacity(self.stem.len() + TAG_PATTERN.len() + 1 + key.len());
        self.write_name(kind, key, &mut name);
        name
    }

    /// The same, in place of what `name` holds.
    pub(super) fn write_name(&self, kind: Kind, key: &[u8], name: &mut Vec<u8>) {
        let hash = XxHash3_64::oneshot(key);
        let [a, b, c, d] = [12, 8, 4, 0].map(|at| b"0123456789abcdef"[(hash >> at) as usize & 15]);
        name.clear();
        name.extend_from_slice(self.stem.as_bytes());
        name.extend_from_slice(&[b'{', a, b, c, d, b'}', kind as u8]);
        name.extend_from_slice(key);
    }

    pub(super) fn key_of<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        name.get(self.stem.len() + TAG_PATTERN.len() + 1..)
    }

    /// Matches the names of the keys that start with `prefix`.
    pub(super) fn pattern(&self, kind: Kind, prefix: &[u8]) -> Vec<u8> {
        let mut pattern = [self.stem.as_bytes(), TAG_PATTERN.as_bytes(), &[kind as u8]].concat();
        pattern.extend(prefix.iter().flat_map(|&byte| [b'\\', byte]));
        pattern.push(b'*');
        pattern
    }

    /// Matches the entries of every namespace, and perhaps some leases.
    pub(super) fn pattern_of_all(&self) -> Vec<u8> {
        let (prefix, kind) = (&self.prefix, Kind::Entry as u8 as char);
        format!("{prefix}:*{TAG_PATTERN}{kind}*").into_bytes()
    }

    pub(super) fn namespace_of(name: &[u8]) -> Option<String> {
        let rest = name.splitn(2, |&byte| byte == b':').nth(1)?;
        let escaped = rest.split(|&byte| byte == b'{').next()?;
        Some(percent_decode(escaped).decode_utf8().ok()?.into_owned())
    }
}

/// Marks one handle's notices, so that its own L1 ignores them. A forked child has another.
#[derive(Default)]
pub(super) struct Origin(PerProcess<AtomicU64>);

impl Origin {
    pub(super) fn get(&self) -> u64 {
        self.mark().load(SeqCst)
    }

    /// Has the L1 heed the notices sent so far. A write that failed may yet land, after the L1 has
    /// read the older value again.
    pub(super) fn disown(&self) {
        self.mark().store(LeaseToken::random().get(), SeqCst);
    }

    fn mark(&self) -> &AtomicU64 {
        self.0.get_or_init(|| LeaseToken::random().get().into())
    }
}

/// Tells the L1s of a namespace that the handle `origin` changed `key` or, with `None`, any key.
pub(super) struct Notice<'a> {
    pub(super) origin: u64,
    pub(super) key: Option<&'a [u8]>,
}

impl<'a> Notice<'a> {
    /// From no handle, so that every L1 heeds it.
    pub(super) const ANY_KEY: Self = Self {
        origin: 0,
        key: None,
    };

    pub(super) fn encode(&self) -> Vec<u8> {
        let origin = self.origin.to_be_bytes();
        match self.key {
            Some(key) => [&origin[..], b"=", key].concat(),
            None => [&origin[..], b"*"].concat(),
        }
    }

    /// Anything unknown means that any key may have changed.
    pub(super) fn decode(message: &'a [u8]) -> Self {
        let (origin, rest) = message.split_first_chunk().unwrap_or((&[0; 8], &[]));
        Self {
            origin: u64::from_be_bytes(*origin),
            key: rest.strip_prefix(b"="),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_names_never_change() {
        let names = Names::new("chi1", "app::a b*{", 2);
        let name = names.name(Kind::Entry, b"");
        assert_eq!(name, b"chi1:app::a%20b%2A%7B{94c2}=");
        assert_eq!(names.channel, "chi1:app::a%20b%2A%7B@2");
        assert_eq!(Names::namespace_of(&name).unwrap(), "app::a b*{");
        assert_eq!(
            names.key_of(&names.name(Kind::Lease, b"}k")).unwrap(),
            b"}k"
        );
    }
}
