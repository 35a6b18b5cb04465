//! Which entry to discard next: the lowest rank and, among equals, the least recently used.
//!
//! Hits move their entries without telling anyone, but only ever towards the back. So a
//! tournament tree over blocks of slots holds lower bounds. If the winner still stands where the
//! tree last saw it, it is the true first. If not, its block is read again.

use std::hint::select_unpredictable;

use super::recency::Recency;
use super::table::Slot;
use crate::driver::Hints;

const BLOCK: Slot = u32::BITS;

#[derive(Default)]
pub(super) struct Order {
    /// For each block, a bit for each slot that may be discarded.
    members: Vec<u32>,
    /// By slot. It ends at the last slot that has had a rank, so plain LRU pays nothing.
    ranks: Vec<u64>,
    /// The root is at 1, the children of `n` at `2n` and `2n + 1`, and the blocks fill the
    /// second half.
    tree: Vec<Place>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Place {
    /// The rank, then the last use.
    priority: u128,
    slot: Slot,
}

impl Place {
    const NOBODY: Self = Self {
        priority: u128::MAX,
        slot: Slot::MAX,
    };

    fn new(slot: Slot, rank: u64, last_use: u64) -> Self {
        let priority = u128::from(rank) << 64 | u128::from(last_use);
        Self { priority, slot }
    }

    fn last_use(self) -> u64 {
        self.priority as u64
    }

    fn earlier(self, other: Self) -> Self {
        if other.priority < self.priority {
            other
        } else {
            self
        }
    }
}

impl Order {
    pub(super) fn set_rank(&mut self, slot: Slot, rank: u64) {
        let slot = slot as usize;
        if rank != Hints::UNRANKED && slot >= self.ranks.len() {
            self.ranks.resize(slot + 1, Hints::UNRANKED);
        }
        if let Some(known) = self.ranks.get_mut(slot) {
            *known = rank;
        }
    }

    /// Lets `slot` be discarded.
    pub(super) fn enter(&mut self, slot: Slot, recency: &Recency) {
        let block = (slot / BLOCK) as usize;
        if block >= self.members.len() {
            self.grow((block + 1).next_power_of_two());
        }
        self.members[block] |= 1 << (slot % BLOCK);
        let place = self.place(slot, recency);
        if place.priority < self.tree[self.members.len() + block].priority {
            self.set_bound(block, place);
        }
    }

    /// Keeps `slot` from being discarded, and says whether it could have been.
    pub(super) fn withdraw(&mut self, slot: Slot) -> bool {
        let was_member = self.contains(slot);
        if was_member {
            self.members[(slot / BLOCK) as usize] &= !(1 << (slot % BLOCK));
        }
        was_member
    }

    pub(super) fn first(&mut self, recency: &Recency) -> Option<Slot> {
        let started = recency.now();
        loop {
            let bound = *self.tree.get(1).filter(|&&bound| bound != Place::NOBODY)?;
            // An entry used during this search is taken as it is, or a reader could keep it going.
            if self.contains(bound.slot)
                && (bound == self.place(bound.slot, recency) || bound.last_use() > started)
            {
                return Some(bound.slot);
            }
            let block = bound.slot / BLOCK;
            self.set_bound(block as usize, self.first_of_block(block, recency));
        }
    }

    pub(super) fn contains(&self, slot: Slot) -> bool {
        let members = self.members.get((slot / BLOCK) as usize);
        members.is_some_and(|members| members >> (slot % BLOCK) & 1 == 1)
    }

    fn place(&self, slot: Slot, recency: &Recency) -> Place {
        Place::new(slot, self.rank(slot), recency.last_use(slot))
    }

    fn rank(&self, slot: Slot) -> u64 {
        let rank = self.ranks.get(slot as usize);
        rank.copied().unwrap_or(Hints::UNRANKED)
    }

    /// Every eviction reads a block, so this is most of its cost.
    fn first_of_block(&self, block: Slot, recency: &Recency) -> Place {
        let (start, members) = (block * BLOCK, self.members[block as usize]);
        let last_uses = (0..BLOCK).zip(recency.last_uses::<{ BLOCK as usize }>(start));
        let is_member = |bit: Slot| members >> bit & 1 == 1;
        if !self.ranks.is_empty() || members == 0 {
            return last_uses
                .filter(|&(bit, _)| is_member(bit))
                .map(|(bit, last_use)| Place::new(start + bit, self.rank(start + bit), last_use))
                .fold(Place::NOBODY, Place::earlier);
        }
        // Without ranks a place fits one word, whose least is found without a branch. At a tick
        // a nanosecond, the shift overflows after eighteen years, and then only upsets the order.
        let word = |(bit, last_use): (Slot, u64)| {
            let word = last_use << BLOCK.ilog2() | u64::from(bit);
            select_unpredictable(is_member(bit), word, u64::MAX)
        };
        let first = last_uses.map(word).fold(u64::MAX, u64::min);
        self.place(start + first as Slot % BLOCK, recency)
    }

    fn set_bound(&mut self, block: usize, mut bound: Place) {
        let mut at = self.members.len() + block;
        while at > 0 && self.tree[at] != bound {
            self.tree[at] = bound;
            bound = bound.earlier(self.tree[at ^ 1]);
            at /= 2;
        }
    }

    fn grow(&mut self, blocks: usize) {
        let mut tree = vec![Place::NOBODY; 2 * blocks];
        let bounds = &self.tree[self.members.len()..];
        tree[blocks..][..bounds.len()].copy_from_slice(bounds);
        for at in (1..blocks).rev() {
            tree[at] = tree[2 * at].earlier(tree[2 * at + 1]);
        }
        self.tree = tree;
        self.members.resize(blocks, 0);
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.members
            .iter()
            .map(|block| block.count_ones() as usize)
            .sum()
    }
}
