//! Invalidations by tag.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use chi::{SetOptions, cached};

use crate::store::Bytes;
use crate::{explore, race};

#[test]
fn no_value_from_before_its_tag_was_invalidated_is_a_hit_after_it() {
    #[cached(controls, skip(source), tags = ["source"])]
    fn read(source: &AtomicU32) -> u32 {
        source.load(SeqCst)
    }
    explore(150, || {
        read_clear().unwrap();
        let source = AtomicU32::new(1);
        race(3, |number| {
            if number > 0 {
                return assert!(read(&source) > 0 && read(&source) > 0);
            }
            source.store(2, SeqCst);
            chi::invalidate_tag("source").unwrap();
            assert_eq!(read(&source), 2);
        });
        assert_eq!(read(&source), 2);
    });
}

#[test]
fn while_lines_move_to_their_pages_none_is_lost_and_no_other_tag_is_hurt() {
    explore(45, || {
        let store = Bytes::default();
        let cache = store.builder().build().unwrap();
        for tag in [0, 1, 2, 99] {
            (cache.set_with(tag, tag, SetOptions::new().tag(tag))).unwrap();
        }
        // This fills the head of the store's ledger.
        (0..32).for_each(|tag| cache.invalidate_tag(tag).unwrap());
        race(3, |number| {
            let cache = store.builder().build().unwrap();
            cache.invalidate_tag(40 + number).unwrap();
            let found = cache.get_multi([0, 1, 2, 99]).unwrap();
            assert_eq!(found, [None, None, None, Some(99)]);
        });
    });
}
