//! A computation that holds no lease does not store over another process's removal.

use std::sync::{Barrier, LazyLock};

use chi::{Cache, cached};

use crate::rig::{Map, root};

static MAP: LazyLock<Map> = LazyLock::new(Map::default);

chi::config! {
    driver "without leases" = |_| Ok(Box::new(MAP.clone())),
}

/// Removes each key through a handle that shares only the store with the function.
fn remove_elsewhere(other: &Cache) {
    other.remove_multi(other.get_keys().unwrap()).unwrap();
}

#[test]
fn beside_the_holder_of_the_lease() {
    #[cached(driver = "file", root_dir = root(), single_flight = false, key = (), controls)]
    fn read(body: &dyn Fn() -> Result<u8, ()>) -> Result<u8, ()> {
        body()
    }
    let other = read_cache().to_builder().build().unwrap();
    // The holder stores nothing, and lets go only when the other has ended.
    let beside_holder = |body: &dyn Fn() -> Result<u8, ()>| {
        let step = Barrier::new(2);
        std::thread::scope(|scope| {
            scope.spawn(|| read(&|| (step.wait(), step.wait(), Err(())).2));
            step.wait();
            (read(body), step.wait()).0
        })
    };
    assert_eq!(
        beside_holder(&|| (remove_elsewhere(&other), Ok(1)).1),
        Ok(1)
    );
    assert_eq!(beside_holder(&|| Err(())), Err(()));
    assert_eq!(other.get_keys().unwrap(), []);
    assert_eq!([beside_holder(&|| Ok(2)), read(&|| Ok(3))], [Ok(2); 2]);
}

#[test]
fn on_a_driver_without_leases() {
    #[cached(driver = "without leases", key = (), controls)]
    fn read(body: &dyn Fn() -> u8) -> u8 {
        body()
    }
    let other = MAP.builder().build().unwrap();
    let raced = |value| {
        let key = other.get_keys().unwrap().remove(0);
        assert_eq!(
            other.get_object(&key).unwrap().is_some(),
            value > 1,
            "a placeholder is no entry"
        );
        other.remove(key).unwrap();
        value
    };
    assert_eq!([read(&|| raced(1)), read(&|| 2), read(&|| 3)], [1, 2, 2]);
    assert_eq!([read_refresh(&|| raced(4)), read(&|| 5)], [4, 5]);
    assert_eq!([read_refresh(&|| 6), read(&|| 7)], [6, 6]);
}
