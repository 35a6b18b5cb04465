//! Processes that change one store's ledger of tags at once. Each is a cache of its own, and only
//! the store's lock is shuttle's.

use std::collections::HashMap;
use std::sync::Arc;

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Cache, Config, Result, SetOptions};

use crate::{Mutex, race};

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<HashMap<Vec<u8>, Vec<u8>>>>);

impl Shared {
    fn open(&self) -> Cache {
        let store = self.clone();
        let config = Config::new().driver("shared", move |_| Ok(Box::new(store.clone())));
        let builder = config.builder().driver("shared").on_get_error("panic");
        builder.build().unwrap()
    }
}

impl Driver for Shared {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.lock().get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.update(key, &mut |_| Change::Put(value.to_vec(), *hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let mut map = self.0.lock();
        match decide(map.get(key).map(Vec::as_slice)) {
            Change::Keep => None,
            Change::Put(value, _) => map.insert(key.to_vec(), value),
            Change::Remove => map.remove(key),
        };
        Ok(Stored::Done)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.update(key, &mut |_| Change::Remove).map(drop)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.0.lock().keys().cloned().collect())
    }
}

#[test]
fn while_lines_move_to_their_pages_none_is_lost_and_no_other_tag_is_hurt() {
    let scenario = || {
        let store = Arc::new(Shared::default());
        let cache = store.open();
        for tag in [0, 1, 2, 99] {
            (cache.set_with(tag, tag, SetOptions::new().tag(tag))).unwrap();
        }
        // This fills the head.
        (0..32).for_each(|tag| cache.invalidate_tag(tag).unwrap());
        race(&store, 3, |store, number| {
            let cache = store.open();
            cache.invalidate_tag(40 + number).unwrap();
            let found = cache.get_multi([0, 1, 2, 99]).unwrap();
            assert_eq!(found, [None, None, None, Some(99)]);
        });
    };
    let mut config = shuttle::Config::new();
    config.stack_size = 1 << 20;
    let schedules = shuttle::scheduler::RandomScheduler::new_from_seed(1, 60);
    shuttle::Runner::new(schedules, config).run(scenario);
}
