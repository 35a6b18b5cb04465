//! Limits, while several threads write.

use chi::{Cache, cached};

use crate::{explore, race};

#[test]
fn a_function_never_has_more_entries_than_its_limit() {
    #[cached(controls, max_entries = 3)]
    fn double(n: u8) -> u8 {
        n * 2
    }
    explore(60, || {
        double_clear().unwrap();
        race(3, |number| {
            for n in [number, 9, number + 3] {
                assert_eq!(double(n), n * 2);
                assert!(double_cache().get_entry_count().unwrap() <= 3);
            }
        });
        assert_eq!(double_cache().get_keys().unwrap().len(), 3);
    });
}

#[test]
fn a_cache_never_outgrows_its_size_and_counts_each_byte_once() {
    explore(60, || {
        let cache = Cache::builder().max_size(1000).build().unwrap();
        race(3, |number| {
            for key in [0, number + 1] {
                cache
                    .set(key, "x".repeat(200 + 50 * usize::from(number)))
                    .unwrap();
                assert!(cache.get_size().unwrap() <= 1000);
            }
            cache.remove(number).unwrap();
        });
        cache.clear().unwrap();
        assert_eq!(cache.get_size().unwrap(), 0);
    });
}

#[test]
fn a_limit_that_is_set_among_writers_holds_from_the_next_write() {
    explore(450, || {
        let cache = Cache::builder().build().unwrap();
        race(3, |number| match number {
            0 => cache.set_max_entries(2).unwrap(),
            _ => (0..2).for_each(|n| cache.set((number, n), n).unwrap()),
        });
        cache.set(9, 9).unwrap();
        let entries = cache.get_keys().unwrap().len();
        assert!((1..=2).contains(&entries), "{entries} entries");
    });
}
