//! What chi has to know of a driver before it opens one.

use super::{Settings, mmap};
use crate::base::Result;

/// Where a driver keeps its entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Location {
    /// In chi's own tables, as they are.
    Memory,
    Nowhere,
    /// Encoded, and only for as long as the driver is open.
    Handle,
    /// Under a root folder.
    Files,
    Server,
    /// The driver is the user's.
    Unknown,
}

/// Policy asks these, and never goes by a driver's name.
#[derive(Clone, Copy)]
pub(crate) struct Abilities {
    pub(crate) location: Location,
    /// Each entry has size 1, because the store does not look into its values.
    pub(crate) counts_entries: bool,
    /// A batch of writes is one transaction, and so is worth making even under a limit.
    pub(crate) batches_writes: bool,
    /// It checks what it fetches against a stronger checksum than the entry's own.
    pub(crate) verifies_bytes: bool,
    /// It can write a value that lies in two buffers, which spares a copy of a large one.
    pub(crate) takes_two_parts: bool,
    /// It can keep entries that await write-back.
    pub(crate) holds_dirty: bool,
    /// It may tell an L1 of other processes' changes.
    pub(crate) tells_of_changes: bool,
    /// Tasks can await its reads with no thread standing by.
    pub(crate) serves_tasks: bool,
    /// Refuses settings that are at odds with each other.
    pub(crate) check: fn(&Settings) -> Result<()>,
}

impl Abilities {
    /// A custom driver may wrap one that tells of changes.
    pub(crate) const OF_CUSTOM: Self = Self {
        tells_of_changes: true,
        ..Self::at(Location::Unknown)
    };

    const fn at(location: Location) -> Self {
        Self {
            location,
            counts_entries: false,
            batches_writes: false,
            verifies_bytes: false,
            takes_two_parts: false,
            holds_dirty: matches!(location, Location::Memory),
            tells_of_changes: false,
            serves_tasks: false,
            check: |_| Ok(()),
        }
    }

    pub(crate) fn of_builtin(name: &str) -> Self {
        let [memory, files, server] =
            [Location::Memory, Location::Files, Location::Server].map(Self::at);
        match name {
            "memory" => memory,
            "raw_memory" => Self {
                counts_entries: true,
                ..memory
            },
            "null" => Self::at(Location::Nowhere),
            "moka" => Self::at(Location::Handle),
            "file" => Self {
                takes_two_parts: true,
                ..files
            },
            "mmap" | "shared_mem" => Self {
                verifies_bytes: true,
                holds_dirty: true,
                check: mmap::check_geometry,
                ..files
            },
            "sqlite" | "lmdb" => Self {
                batches_writes: true,
                ..files
            },
            "postgres" | "mysql" => Self {
                batches_writes: true,
                ..server
            },
            "redis" => Self {
                tells_of_changes: true,
                serves_tasks: true,
                ..server
            },
            "memcached" => server,
            _ => Self::OF_CUSTOM,
        }
    }

    /// Whether it keeps values as bytes.
    pub(crate) fn encodes(self) -> bool {
        !matches!(self.location, Location::Memory | Location::Nowhere)
    }

    /// Whether another process may meet its entries.
    pub(crate) fn may_be_shared(self) -> bool {
        self.is_shared() || self.location == Location::Unknown
    }

    /// Whether a second driver with the same settings is known to have the same entries.
    pub(crate) fn is_shared(self) -> bool {
        matches!(self.location, Location::Files | Location::Server)
    }
}

#[cfg(test)]
mod tests {
    use chi_grammar::drivers;

    use super::*;

    #[test]
    fn each_builtin_driver_is_where_the_macros_take_it_to_be() {
        for name in drivers::all() {
            let location = Abilities::of_builtin(name).location;
            assert!(location != Location::Unknown, "{name}");
            assert_eq!(location == Location::Memory, drivers::is_in_memory(name));
            assert_eq!(
                location == Location::Server,
                drivers::SERVERS.contains(&name)
            );
        }
    }
}
