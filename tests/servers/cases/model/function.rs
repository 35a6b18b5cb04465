//! The cached functions of the model's program. The test and its workers both include this file.

/// A process has this many markers, so that each node of a cluster has some.
pub(crate) const MARKERS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    InMemory,
    /// In memory, with room for one entry.
    Limited,
    /// In the store, with no L1. All those below are in the store too.
    Stored,
    /// With an L1.
    Layered,
    /// With an L1, and entries that expire after an hour.
    Expiring,
    /// With `single_flight = false`, so it holds no lease.
    Leaseless,
    /// Only the old build has it. With an L1.
    Retired,
    /// Only the new build has it.
    Added,
}

impl Function {
    pub(crate) const ALL: [Self; 8] = [
        Self::InMemory,
        Self::Limited,
        Self::Stored,
        Self::Layered,
        Self::Expiring,
        Self::Leaseless,
        Self::Retired,
        Self::Added,
    ];

    pub(crate) fn is_stored(self) -> bool {
        !matches!(self, Self::InMemory | Self::Limited)
    }

    pub(crate) fn has_l1(self) -> bool {
        matches!(self, Self::Layered | Self::Expiring | Self::Retired)
    }

    pub(crate) fn is_in_build(self, is_new: bool) -> bool {
        self != if is_new { Self::Retired } else { Self::Added }
    }
}
