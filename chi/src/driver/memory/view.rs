//! What a reader sees of an entry.

use super::Memory;
use super::node::Node;
use crate::base::{Meta, Timestamp};

/// One version of an entry. It stays readable even if a writer replaces it meanwhile.
pub(crate) struct View<'a, V> {
    pub(super) memory: &'a Memory<V>,
    pub(super) node: &'a Node<V>,
}

impl<V> Copy for View<'_, V> {}

impl<V> Clone for View<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V: Clone + Send + Sync + 'static> View<'_, V> {
    #[inline]
    pub(crate) fn value(&self) -> &V {
        &self.node.value
    }

    #[inline]
    pub(crate) fn meta(&self) -> Meta {
        self.node.meta()
    }

    #[inline]
    pub(crate) fn fingerprint(&self) -> u64 {
        self.node.fingerprint()
    }

    #[inline]
    pub(crate) fn expires_at(&self) -> Timestamp {
        self.node.expires_at()
    }

    /// Whether the expiry time alone decides a hit: no use count, no variance, no `ends_at`.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.node.is_plain()
    }

    /// Records a use, for the discard order.
    #[inline(always)]
    pub(crate) fn touch(&self) {
        self.memory.recency.record_hit(self.node.address.slot);
    }

    /// Takes one of two or more uses left. After `false`, [`Memory::update`] must decide: this is
    /// the last use, or an update is under way, or this version is gone.
    #[inline]
    pub(crate) fn try_spend_use(&self) -> bool {
        self.node.try_spend_use()
    }

    /// Puts the expiry off until `expires_at`, and the discard time by as much. It never brings
    /// them forward, and has no effect on a later version.
    #[inline]
    pub(crate) fn renew(&self, expires_at: Timestamp) {
        self.node.renew(expires_at);
    }
}
