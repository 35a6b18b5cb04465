//! What becomes of a key's entries when a computed value joins them.

use super::Tier;
use super::versions::is_foreign;
use super::witness::id_of;
use crate::cache::{Rules, Version};
use crate::entry::{Meta, OtherVersion, Record, Slot, Versions};

#[derive(Default)]
pub(super) struct Shift {
    /// The list for the new entry.
    pub(super) kept: Versions,
    /// The entry that has been the newest, if it is to be kept. It is the first in that list.
    pub(super) moved: Option<Record>,
    pub(super) freed: Vec<Slot>,
    /// The writer's own version has an entry that has yet to expire, so an L1 may still serve a copy.
    pub(super) outdates_copies: bool,
}

impl Tier {
    /// `claim` is the id under which the `writer`'s computation may be listed, and `own_older` is the entry that its
    /// version has behind the `newest`.
    pub(super) fn shift(
        &self,
        (newest, own_older): (Record, Option<Meta>),
        (writer, claim): (&Version, Option<u64>),
        rules: &Rules,
    ) -> Shift {
        let (before, now) = (Versions::of(&newest), rules.clock.now());
        let is_foreign = is_foreign(&newest, writer);
        let replaced = match is_foreign {
            true => own_older,
            false => Some(newest.meta),
        };
        let (room, until) = (
            self.versions_kept(rules) - 1,
            self.discard_at(&newest.meta, rules),
        );
        // A value that was set by hand is no build's.
        let is_moved = is_foreign && newest.meta.fingerprint != 0 && until > now && room > 0;

        let is_live = |it: &&OtherVersion| it.until > now && Some(it.id) != claim;
        let is_others = |it: &&OtherVersion| replaced.is_none_or(|own| own.slot != it.slot);
        let older = before.stored().filter(is_live).filter(is_others);
        let older = older.take(room - usize::from(is_moved));
        let mut kept = Versions(
            older
                .chain(before.pending().filter(is_live))
                .copied()
                .collect(),
        );

        let free_slot = (1..=u8::MAX).map(Slot).find(|&it| !kept.has(it));
        let moved = free_slot.filter(|_| is_moved).map(|slot| {
            let (fingerprint, id) = (newest.meta.fingerprint, id_of(&newest));
            kept.0.insert(
                0,
                OtherVersion {
                    slot,
                    fingerprint,
                    id,
                    until,
                },
            );
            let meta = Meta {
                slot,
                ..newest.meta
            };
            Record { meta, ..newest }
        });
        let slots = before.stored().map(|it| it.slot);
        Shift {
            freed: slots.filter(|&it| !kept.has(it)).collect(),
            outdates_copies: replaced.is_some_and(|it| !it.is_expired(now)),
            kept,
            moved,
        }
    }
}
