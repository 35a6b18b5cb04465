//! Reading through and writing through.

use std::convert::Infallible;

use chi::source::{ReadThrough, Reading, Source};
use chi::{Cache, ErrorKind};
use serde_json::{Value, json};

use crate::rig::{Rig, read, some, storing_drivers, write};

#[test]
fn an_item_is_read_once_until_it_expires() {
    for rig in storing_drivers() {
        let (layer, table) = (rig.through(), &rig.table);
        table.put("a", "1");
        assert_eq!(read(&layer, "a"), some("1"));
        table.put("a", "2");
        rig.advance(59);
        assert_eq!(read(&layer, "a"), some("1"));
        rig.advance(1);
        assert_eq!(read(&layer, "a"), some("2"));
        assert_eq!(table.calls(), ["read a", "read a"]);
        let stats = layer.cache().stats();
        assert_eq!(
            (stats.hits, stats.absent_misses, stats.expired_misses),
            (1, 1, 1)
        );
        assert_eq!(rig.faults(), []);
    }
}

#[test]
fn absence_is_cached_only_with_cache_negative() {
    for rig in storing_drivers() {
        let layer = rig.through();
        assert_eq!([read(&layer, "a"), read(&layer, "a")], [None, None]);
        assert_eq!(rig.table.calls().len(), 2);

        let layer = layer.cache_negative(true);
        assert_eq!([read(&layer, "a"), read(&layer, "a")], [None, None]);
        assert_eq!(rig.table.calls().len(), 1);
        assert_eq!(layer.entries().unwrap()[0].value, None);
        write(&layer, "a", "1");
        assert_eq!(read(&layer, "a"), some("1"));
    }
}

#[test]
fn keep_expired_serves_the_old_value_and_asks_again() {
    for rig in storing_drivers() {
        let layer = rig.through().cache_negative(true);
        write(&layer, "a", "1");
        rig.advance(60);
        rig.table.state().answer = Some(Reading::KeepExpired);
        assert_eq!(
            [read(&layer, "a"), read(&layer, "a")],
            [some("1"), some("1")]
        );
        assert_eq!([read(&layer, "b"), read(&layer, "b")], [None, None]);
        assert_eq!(
            rig.table.calls(),
            ["write a", "read a", "read a", "read b", "read b"]
        );
    }
}

#[test]
fn keep_expired_and_refresh_gives_the_old_value_a_new_life() {
    for rig in storing_drivers() {
        let layer = rig.through();
        write(&layer, "a", "1");
        rig.advance(60);
        rig.table.state().answer = Some(Reading::KeepExpiredAndRefresh);
        assert_eq!(read(&layer, "a"), some("1"));
        rig.advance(59);
        assert_eq!(read(&layer, "a"), some("1"));
        assert_eq!(rig.table.calls(), ["write a", "read a"]);
    }
}

#[test]
fn an_item_that_has_gone_from_the_source_is_not_kept_later() {
    for rig in storing_drivers() {
        let layer = rig.through();
        write(&layer, "a", "1");
        rig.advance(60);
        rig.table.state().rows.clear();
        assert_eq!(read(&layer, "a"), None);
        rig.table.state().answer = Some(Reading::KeepExpired);
        assert_eq!(read(&layer, "a"), None);
    }
}

#[test]
fn writes_and_deletes_reach_the_source_at_once() {
    for rig in storing_drivers() {
        let layer = rig.through();
        write(&layer, "a", "1");
        assert_eq!(
            (rig.table.get("a"), read(&layer, "a")),
            (some("1"), some("1"))
        );
        assert_eq!(layer.delete("a").unwrap(), some("1"));
        assert_eq!(layer.delete("a").unwrap(), None);
        assert_eq!(read(&layer, "a"), None);
        let calls = [
            "write a",
            "delete a, cached Some(\"1\")",
            "delete a, cached None",
            "read a",
        ];
        assert_eq!(rig.table.calls(), calls);
    }
}

#[test]
fn the_null_driver_passes_everything_to_the_source() {
    let rig = Rig::new("null");
    let layer = rig.through();
    write(&layer, "a", "1");
    assert_eq!(
        [read(&layer, "a"), read(&layer, "a")],
        [some("1"), some("1")]
    );
    assert_eq!(layer.delete("a").unwrap(), None);
    layer.clear().unwrap();
    assert_eq!(rig.table.calls().len(), 4);
}

#[test]
fn the_sources_errors_are_returned_and_nothing_is_cached() {
    for rig in storing_drivers() {
        let layer = rig.through();
        write(&layer, "a", "1");
        rig.table.state().is_down = true;
        let errors = [
            layer.read("b").unwrap_err(),
            layer.write("a", &"2".into()).unwrap_err(),
            layer.delete("a").unwrap_err(),
        ];
        for error in errors {
            assert_eq!(error.kind(), ErrorKind::Source);
            assert!(
                error.to_string().ends_with("failed: the table is down"),
                "{error}"
            );
        }
        // A write that timed out may have been applied all the same.
        rig.table.state().is_down = false;
        rig.table.put("a", "2");
        assert_eq!(read(&layer, "a"), some("2"));
    }
}

#[test]
fn entries_give_back_even_keys_that_are_stored_as_digests() {
    for rig in storing_drivers() {
        let (layer, key) = (rig.over(rig.builder().max_key_length(40)), "k".repeat(200));
        write(&layer, &key, "1");
        let [row] = &layer.entries().unwrap()[..] else {
            panic!("not one entry")
        };
        assert_eq!(
            (&row.key, &row.value, row.is_dirty),
            (&key, &some("1"), false)
        );
        assert_eq!(
            Some(row.created_at),
            layer.cache().get_created_at(&key).unwrap()
        );
    }
}

#[test]
fn one_read_of_the_source_serves_num_uses_calls() {
    for rig in storing_drivers() {
        let layer = rig.over(rig.builder().num_uses(3));
        rig.table.put("a", "1");
        let asked = [(); 7].map(|()| read(&layer, "a").map_or(9, |_| rig.table.calls().len()));
        assert_eq!(asked, [1, 0, 0, 1, 0, 0, 1]);
    }
}

#[test]
fn the_source_can_be_replaced() {
    let rig = Rig::new("memory");
    let (mut layer, other) = (rig.through(), Rig::new("memory").table);
    other.put("a", "other");
    *layer.source_mut() = other;
    assert_eq!(read(&layer, "a"), some("other"));
}

#[test]
fn a_source_that_only_reads_takes_any_types_and_a_null_is_an_item() {
    struct Documents;

    impl Source for Documents {
        type Key = (u32, bool);
        type Value = Value;
        type Error = Infallible;

        fn read(&self, key: &(u32, bool)) -> Result<Reading<Value>, Infallible> {
            Ok(Reading::Found(json!({ "id": key.0 })))
        }
    }

    for serializer in ["auto", "json", "msgpack"] {
        let cache = Cache::builder()
            .serializer(serializer)
            .on_get_error("panic");
        let layer = ReadThrough::new(cache.build().unwrap(), Documents);
        layer.write(&(7, true), &Value::Null).unwrap();
        assert_eq!(layer.read(&(7, true)).unwrap(), Some(Value::Null));
        assert_eq!(layer.delete(&(7, true)).unwrap(), Some(Value::Null));
        assert_eq!(layer.read(&(7, true)).unwrap(), Some(json!({ "id": 7 })));
    }
}

#[test]
fn a_policy_keeps_its_data_beside_an_item() {
    struct OneHit;

    impl chi::ExpiryPolicy for OneHit {
        fn on_store_entry(&self, entry: &chi::Entry, life: &mut chi::Lifespan) {
            let item: Result<(String, String), String> = entry.value().unwrap();
            assert_eq!(item, Ok(("a".into(), "1".into())));
            life.set_data("unread");
        }

        fn is_fresh(&self, entry: &chi::Entry) -> bool {
            entry.policy_data::<String>().unwrap() == "unread"
        }

        fn on_use(&self, _: &chi::Key, life: &mut chi::Lifespan) {
            life.set_data("read");
        }
    }
    for rig in storing_drivers() {
        let layer = rig.over(rig.builder().policy(OneHit));
        rig.table.put("a", "1");
        assert_eq!(["a"; 4].map(|key| read(&layer, key)), ["1"; 4].map(some));
        assert_eq!(rig.table.calls(), ["read a", "read a"]);
        assert_eq!(rig.faults(), []);
    }
}
