//! Dirty entries, and every way in which they leave the cache.

use std::collections::BTreeMap;

use chi::source::ReadThrough;
use chi::{Cache, ErrorKind};

use crate::rig::{Rig, dirty_keys, read, some, write, write_back_drivers};

#[test]
fn only_the_last_write_reaches_the_source_and_only_on_flush() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        write(&layer, "a", "1");
        write(&layer, "a", "2");
        assert_eq!((read(&layer, "a"), rig.table.get("a")), (some("2"), None));
        assert_eq!(dirty_keys(&layer), ["a"]);
        layer.flush().unwrap();
        layer.flush().unwrap();
        assert_eq!(
            (read(&layer, "a"), rig.table.get("a")),
            (some("2"), some("2"))
        );
        assert_eq!(rig.table.calls(), ["write a"]);
    }
}

#[test]
fn other_drivers_are_refused_by_name() {
    for driver in ["file", "null"] {
        let error = Rig::new(driver).through().write_back().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(
            error
                .to_string()
                .contains(&format!("the `{driver}` driver")),
            "{error}"
        );
    }
}

#[test]
fn a_dirty_entry_reaches_the_source_before_it_is_evicted() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        let keys: Vec<_> = (0..200).map(|n| format!("k{n}")).collect();
        keys.iter().for_each(|key| write(&layer, key, key));
        let dirty = dirty_keys(&layer);
        assert!(dirty.contains(&keys[199]) && dirty.len() < 100);
        for key in &keys {
            assert_eq!(rig.table.get(key).is_some(), !dirty.contains(key), "{key}");
        }
        assert!(keys.iter().all(|key| read(&layer, key) == some(key)));
        assert_eq!(rig.faults(), []);
    }
}

#[test]
fn an_expired_dirty_entry_reaches_the_source_before_it_is_read_again() {
    for rig in write_back_drivers() {
        let layer = rig
            .over(rig.builder().auto_remove_stale(true))
            .write_back()
            .unwrap();
        rig.table.put("a", "old");
        write(&layer, "a", "new");
        rig.advance(60);
        assert_eq!(read(&layer, "a"), some("new"));
        assert_eq!(rig.table.calls(), ["write a", "read a"]);
    }
}

#[test]
fn an_expired_dirty_entry_that_cannot_be_written_is_served_and_reported() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        rig.table.put("a", "old");
        rig.table.state().refused = Some("a");
        write(&layer, "a", "new");
        rig.advance(60);
        assert_eq!(read(&layer, "a"), some("new"));
        assert_eq!(rig.faults(), [ErrorKind::Source]);
        assert_eq!(dirty_keys(&layer), ["a"]);
    }
}

#[test]
fn a_dirty_entry_with_no_room_for_its_policys_data_is_written_and_read_again() {
    struct Bulky;

    impl chi::ExpiryPolicy for Bulky {
        fn on_use(&self, _: &chi::Key, life: &mut chi::Lifespan) {
            life.set_data("x".repeat(4000));
        }
    }
    for driver in ["memory", "mmap"] {
        let rig = Rig::new(driver);
        let layer = rig.over(rig.builder().policy(Bulky)).write_back().unwrap();
        let value = "v".repeat(if driver == "memory" { 1000 } else { 4500 });
        write(&layer, "a", &value);
        assert_eq!(dirty_keys(&layer), ["a"]);
        assert_eq!(read(&layer, "a"), Some(value));
        assert_eq!(rig.table.calls(), ["write a", "read a"]);
    }
}

#[test]
fn purge_and_clear_write_back_what_they_remove() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        write(&layer, "old", "1");
        rig.advance(60);
        write(&layer, "new", "2");
        layer.cache().clear().unwrap();
        assert_eq!(dirty_keys(&layer), ["new", "old"]);
        layer.purge().unwrap();
        assert_eq!(rig.table.calls(), ["write old"]);
        assert_eq!(layer.entries().unwrap().len(), 1);
        layer.clear().unwrap();
        assert_eq!(rig.table.calls(), ["write new"]);
        assert_eq!(layer.entries().unwrap(), []);
    }
}

#[test]
fn quick_clear_throws_dirty_entries_away() {
    for rig in write_back_drivers() {
        let layer = rig.back().cache_negative(true);
        write(&layer, "a", "1");
        read(&layer, "b");
        layer.quick_clear().unwrap();
        assert_eq!(layer.entries().unwrap(), []);
        drop(layer);
        assert_eq!(rig.table.calls(), ["read b"]);
    }
}

#[test]
fn an_entry_that_fails_stays_dirty_and_holds_up_no_other() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        ["a", "b", "c"]
            .iter()
            .for_each(|key| write(&layer, key, "1"));
        rig.table.state().refused = Some("b");
        let error = layer.clear().unwrap_err();
        assert_eq!((error.kind(), error.key()), (ErrorKind::Source, Some("b")));
        assert_eq!(dirty_keys(&layer), ["b"]);
        rig.table.state().refused = None;
        layer.flush().unwrap();
        assert_eq!(rig.table.state().rows.len(), 3);
    }
}

#[test]
fn a_full_cache_whose_source_is_down_loses_nothing_and_says_so() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        rig.table.state().is_down = true;
        let try_write = |n| Some((n, layer.write(&format!("k{n}"), &"1".into()).err()?));
        let (accepted, error) = (0..200).find_map(try_write).unwrap();
        assert!(
            error
                .to_string()
                .contains("the cache is full of dirty entries"),
            "{error}"
        );
        assert_eq!(dirty_keys(&layer).len(), accepted);
        assert_eq!(rig.faults(), [ErrorKind::Source; 3]);
        rig.table.state().is_down = false;
        layer.flush().unwrap();
        assert_eq!(rig.table.state().rows.len(), accepted);
    }
}

#[test]
fn a_value_too_large_to_store_goes_straight_to_the_source() {
    let large = "x".repeat(20_000);
    for rig in write_back_drivers() {
        let limited = rig.builder().max_value_size("10 KB");
        let store_limits_size = rig.driver != "raw_memory";
        for builder in store_limits_size
            .then(|| rig.builder())
            .into_iter()
            .chain([limited])
        {
            let layer = rig.over(builder).write_back().unwrap();
            write(&layer, "a", "small");
            rig.table.state().is_down = true;
            assert!(layer.write("a", &large).is_err());
            assert_eq!(read(&layer, "a"), some("small"));

            rig.table.state().is_down = false;
            write(&layer, "a", &large);
            layer.flush().unwrap();
            assert!(rig.table.get("a") == some(&large) && read(&layer, "a") == some(&large));
        }
    }
}

#[test]
fn a_deleted_dirty_entry_never_reaches_the_source_unless_the_delete_fails() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        write(&layer, "a", "1");
        rig.table.state().is_down = true;
        assert!(layer.delete("a").is_err());
        assert_eq!(dirty_keys(&layer), ["a"]);
        rig.table.state().is_down = false;
        assert_eq!(layer.delete("a").unwrap(), some("1"));
        layer.flush().unwrap();
        assert_eq!((rig.table.get("a"), read(&layer, "a")), (None, None));
    }
}

#[test]
fn dropping_flushes_memory_and_leaves_a_file_dirty() {
    for rig in write_back_drivers() {
        write(&rig.back(), "a", "1");
        assert_eq!(rig.table.get("a").is_some(), rig.driver.ends_with("memory"));
        rig.through().flush().unwrap();
        assert_eq!(rig.table.calls(), ["write a"]);
    }
}

#[test]
fn a_flush_that_fails_on_drop_is_reported() {
    let rig = Rig::new("memory");
    rig.table.state().is_down = true;
    write(&rig.back(), "a", "1");
    assert_eq!(rig.faults(), [ErrorKind::Source]);
}

#[test]
fn a_write_through_replaces_another_layers_dirty_value() {
    for rig in write_back_drivers() {
        let back = rig.back();
        let through = ReadThrough::new(back.cache().clone(), rig.table.clone());
        write(&back, "a", "1");
        write(&through, "a", "2");
        back.flush().unwrap();
        assert_eq!(
            (rig.table.get("a"), read(&back, "a")),
            (some("2"), some("2"))
        );
    }
}

#[test]
fn any_calls_behave_like_a_map_also_behind_an_l1() {
    for (seed, rig) in (0..2).flat_map(|_| write_back_drivers()).enumerate() {
        let builder = match seed {
            0..4 => rig
                .builder()
                .l1_cache(Cache::builder().driver("memory").max_entries(5)),
            _ => rig.builder().num_uses(2).busy_lock("5 s"),
        };
        let layer = rig.over(builder).cache_negative(true).write_back().unwrap();
        let (mut rng, mut model) = (fastrand::Rng::with_seed(seed as u64), BTreeMap::new());
        for step in 0..1500 {
            let key = rng.u32(..50).to_string();
            rig.table.state().is_down = rng.u8(..10) == 0;
            match rng.u8(..40) {
                0..18 => {
                    let value = format!("{step},").repeat(1 << rng.u32(..12).saturating_sub(2));
                    if layer.write(&key, &value).is_ok() {
                        model.insert(key, value);
                    }
                }
                18..34 => match layer.read(&key) {
                    Ok(value) => assert!(value.as_ref() == model.get(&key), "step {step}"),
                    Err(error) => assert!(rig.table.state().is_down, "{error}"),
                },
                34..37 => drop(layer.delete(&key).map(|_| model.remove(&key))),
                37 => rig.advance(25),
                38 => drop(layer.purge()),
                _ => drop(layer.cache().clear()),
            }
        }
        rig.table.state().is_down = false;
        layer.flush().unwrap();
        assert!(rig.table.state().rows == model);
    }
}
