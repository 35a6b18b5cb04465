use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv6Addr, SocketAddrV6};

use super::*;
use crate::base::ErrorKind;

#[test]
fn the_bytes_of_values_never_change() {
    let golden = [
        (key(0), "00"),
        (key(127), "7f"),
        (key(128), "8080"),
        (key(2024), "8107e8"),
        (key(0x0102_0304_0506_0708_u64), "870102030405060708"),
        (key(1_u128 << 64), "88010000000000000000"),
        (key(-1), "9000"),
        (key(-257), "910100"),
        (key(i128::MIN), "9f7fffffffffffffffffffffffffffffff"),
        (key(()), "a0"),
        (key(false), "a1"),
        (key(true), "a2"),
        (key(1.0_f32), "a33f800000"),
        (key(1.0_f64), "a43ff0000000000000"),
        (key('é'), "a580e9"),
        (key("eu"), "a66575ff"),
        (key(Bytes(b"eu")), "a7026575"),
        (key(None::<u8>), "a8"),
        (key(Some(1)), "a901"),
        (key(Some(key(1))), "a9aaa70101"),
        (key(vec![1_u8, 200]), "b00180c8fe"),
        (key((1, 2)), "b10102fe"),
        (key(HashSet::from([2, 1])), "b20102fe"),
        (key(BTreeMap::from([(1, 2)])), "b30102fe"),
        (key(HashMap::from([(3, 4), (1, 2)])), "b401020304fe"),
        (key(Marker), "c04d61726b6572ff"),
        (key(Id(1)), "c14964ff01"),
        (key(Pair(1, 2)), "c250616972ff0102fe"),
        (key(Rect { w: 2, h: 3 }), "c352656374ff77ff0268ff03fe"),
        (key(Shape::Dot), "c45368617065ff00446f74ff"),
        (key(Shape::Circle(9)), "c55368617065ff01436972636c65ff09"),
        (key(Shape::Line(8, 9)), "c65368617065ff024c696e65ff0809fe"),
        (
            key(Shape::Square { side: 9 }),
            "c75368617065ff03537175617265ff73696465ff09fe",
        ),
        (
            call("p f", "", &[&2024, &"eu"]),
            "f0702066ffff8107e8a66575ff",
        ),
        (call("p f", "f<T>", &[]), "f0702066ff663c543eff"),
    ];
    for (key, bytes) in golden {
        assert_eq!(hex(&key), bytes, "{key}");
    }
}

#[test]
fn integers_go_by_value() {
    assert_eq!(key(200_u8), key(200_i128));
    assert_eq!(key(-5_i8), key(-5_i128));
    assert_eq!(key(u64::MAX), key(i128::from(u64::MAX)));
    assert_ne!(key(-1_i64), key(u64::MAX));
    assert_eq!(key(vec![1_u8, 200]), key(&[1_u64, 200][..]));
}

#[test]
fn strings_are_alike_however_they_are_held() {
    let (year, name) = (2024, String::from("a long name"));
    let expected = key("2024: a long name");
    assert_eq!(key(format!("{year}: {name}")), expected);
    assert_eq!(key(Cow::Borrowed("2024: a long name")), expected);
    assert_eq!(key(format_args!("{year}: {name}")), expected);
}

#[test]
fn a_skipped_field_is_not_mistaken_for_its_neighbour() {
    #[derive(Serialize)]
    struct Filter {
        #[serde(skip_serializing_if = "Option::is_none")]
        a: Option<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        b: Option<u8>,
    }
    assert_ne!(
        key(Filter {
            a: None,
            b: Some(1)
        }),
        key(Filter {
            a: Some(1),
            b: None
        })
    );
}

#[test]
fn socket_addresses_keep_their_scope_id() {
    let address = |scope| SocketAddrV6::new(Ipv6Addr::LOCALHOST, 80, 0, scope);
    assert_ne!(key(address(1)), key(address(2)));
}

#[test]
fn hash_maps_and_sets_are_sorted_at_any_depth_with_any_hasher() {
    fn filled<S: std::hash::BuildHasher + Default>(order: impl Iterator<Item = u32>) -> Key {
        let entry = |n: u32| (format!("k{n}"), (0..n).collect::<HashSet<_, S>>());
        key(Some(vec![order.map(entry).collect::<HashMap<_, _, S>>()]))
    }
    let forwards = filled::<std::hash::RandomState>(0..50);
    assert_eq!(
        forwards,
        filled::<foldhash::fast::RandomState>((0..50).rev())
    );
    assert_ne!(forwards, filled::<std::hash::RandomState>(0..49));
}

#[test]
fn an_ordered_collection_keeps_its_order_whatever_it_holds_or_is_called() {
    struct HashSet<T>(Vec<T>);

    impl<'a, T> IntoIterator for &'a HashSet<T> {
        type Item = &'a T;
        type IntoIter = std::slice::Iter<'a, T>;

        fn into_iter(self) -> Self::IntoIter {
            self.0.iter()
        }
    }

    impl<T: Serialize> Serialize for HashSet<T> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(self)
        }
    }

    let maps = |order: [u8; 2]| order.map(|n| HashMap::from([(n, n)])).to_vec();
    assert_ne!(key(maps([1, 2])), key(maps([2, 1])));
    assert_ne!(key(HashSet(maps([1, 2]))), key(HashSet(maps([2, 1]))));
}

#[test]
fn a_flattened_map_is_part_of_the_key() {
    #[derive(Serialize)]
    struct Query {
        page: u8,
        #[serde(flatten)]
        rest: HashMap<&'static str, u8>,
    }
    let query = |n| {
        key(Query {
            page: 1,
            rest: HashMap::from([("n", n)]),
        })
    };
    assert_eq!(query(1), query(1));
    assert_ne!(query(1), query(2));
}

#[test]
fn a_key_is_itself_at_the_top_and_a_distinct_value_elsewhere() {
    let (ours, theirs) = (call("p a::f", "", &[&1]), call("p b::f", "", &[&1]));
    assert_eq!(Key::new(&ours).unwrap(), ours);
    assert_eq!(Key::new(&&ours).unwrap(), ours);
    assert_ne!(key([&ours]), key([&theirs]));
    assert_ne!(call("p g", "", &[&ours]), call("p g", "", &[&theirs]));
    assert_ne!(call("p g", "", &[&key(1)]), call("p g", "", &[&1]));
    assert_eq!(serde_json::to_string(&ours).unwrap(), r#""f(1)""#);
}

#[test]
fn arguments_do_not_run_together() {
    assert_ne!(
        call("p f", "", &[&"ab", &"c"]),
        call("p f", "", &[&"a", &"bc"])
    );
    assert_ne!(call("p f", "", &[&1, &2]), call("p f", "", &[&(1, 2)]));
    assert_ne!(call("p f", "", &[]), call("p f", "", &[&0]));
}

#[test]
fn a_buffer_can_be_finished_twice_and_then_extended() {
    for len in 0..300 {
        let text = "x".repeat(len);
        let scope = function_scope("p f", "");
        let mut buffer = KeyBuf::new();
        buffer.push(&text).unwrap();
        for _ in 0..2 {
            assert_eq!(Key::from(buffer.finish(scope)), call("p f", "", &[&text]));
        }
        buffer.push(&7).unwrap();
        assert_eq!(
            Key::from(buffer.finish(scope)),
            call("p f", "", &[&text, &7])
        );
    }
}

#[test]
fn nesting_stops_at_128_levels() {
    let nested = |levels| (0..levels).fold(serde_json::json!(1), |inner, _| vec![inner].into());
    assert_eq!(key(nested(128)).to_string(), nested(128).to_string());
    let error = Key::new(&nested(129)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Limit);
    assert_eq!(error.to_string(), "the key nests deeper than 128 levels");
}

#[cfg(unix)]
#[test]
fn a_path_that_is_not_utf8_has_its_own_key_wherever_it_stands() {
    use std::borrow::Cow;
    use std::os::unix::ffi::OsStrExt;
    use std::path::{Path, PathBuf};
    use std::sync::Arc;

    #[derive(Serialize)]
    struct Job<'a> {
        input: &'a Path,
        output: Option<Arc<Path>>,
    }
    #[derive(Serialize)]
    struct Folder(PathBuf);

    let path = |bytes| Path::new(std::ffi::OsStr::from_bytes(bytes));
    let shapes: [fn(&Path) -> Key; 7] = [
        |path| Key::new(path).unwrap(),
        |path| key((1, Cow::Borrowed(path), Box::<Path>::from(path))),
        |path| key(vec![&path]),
        |path| key(Folder(path.into())),
        |path| key(std::collections::HashMap::from([(path.to_owned(), [path])])),
        |path| key(Ok::<_, ()>(Some(path.to_owned()))),
        |input| {
            key(Job {
                input,
                output: Some(input.into()),
            })
        },
    ];
    let names: [&[u8]; 4] = [
        b"caf\xe9",
        b"caf\xe8",
        "caf\u{fffd}".as_bytes(),
        b"caf\xff\xfe",
    ];
    let keys = shapes
        .iter()
        .flat_map(|shape| names.map(|name| shape(path(name))));
    assert_eq!(keys.collect::<std::collections::HashSet<_>>().len(), 28);

    let latin = key(path(b"\xe9\n"));
    assert_eq!(
        (&*hex(&latin), &*latin.to_string()),
        ("ab02e90a", r#""\xe9\n""#)
    );
    assert_eq!(key(path(b"\xe9\n").to_owned()), latin);
    assert_eq!(key(path(b"plain")), key("plain"));
}

#[test]
fn an_array_has_one_key_however_it_is_given() {
    assert_eq!(key(AnyArray(&[1, 200])), key([1, 200]));
    assert_ne!(key(AnyArray(&[1; 64])), key(AnyArray(&[1; 65])));
}

#[test]
fn a_secret_is_in_its_key_only_as_a_digest() {
    let login = |token: &str| {
        let mut buffer = KeyBuf::new();
        buffer.push("ann").unwrap();
        buffer.push_secret(token).unwrap();
        Key::from(buffer.finish(function_scope("app app::login", "")))
    };
    assert_eq!(login("hunter2").to_string(), r#"login("ann", <secret>)"#);
    assert!(
        hex(&login("hunter2"))
            .ends_with("ac204bc1740f983b3dbb62c9b3fe6464e19767f2b51019aa6dfe5cc4d0d462070b62")
    );
    assert!(!String::from_utf8_lossy(&login("hunter2").to_bytes()).contains("hunter2"));
    assert_ne!(login("hunter2"), login("hunter3"));
}

#[test]
fn a_secret_that_cannot_be_encoded_is_not_quoted() {
    struct Loud;

    impl Serialize for Loud {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("hunter2 is too short"))
        }
    }
    let error = KeyBuf::new().push_secret(&Loud).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Key);
    assert!(!format!("{error} {error:?}").contains("hunter2"));
}

#[test]
fn in_a_fault_a_call_shows_as_its_name_and_a_digest() {
    let [a, b] =
        ["hunter2", "hunter3"].map(|token| call("app app::login", "", &[&token]).discreet());
    assert!(
        a.starts_with("login(#") && a.len() == "login(#)".len() + 16,
        "{a}"
    );
    assert_ne!(a, b);
    assert_eq!(key(("user", 7)).discreet(), r#"("user", 7)"#);
}

#[test]
fn strings_and_unsigned_integers_sort_naturally() {
    assert!(["", "a", "ab", "b", "k1", "k10", "k2"].map(key).is_sorted());
    assert!(
        [0, 127, 128, 255, 256, 511, 512, u64::MAX]
            .map(key)
            .is_sorted()
    );
}

#[test]
fn a_byte_vector_is_a_sequence_of_integers() {
    let mut rng = fastrand::Rng::with_seed(7);
    for (len, least, most) in
        (0..300).flat_map(|len| [(len, 0, 127), (len, 0, 255), (len, 128, 255)])
    {
        let bytes: Vec<u8> = (0..len).map(|_| rng.u8(least..=most)).collect();
        let numbers: Vec<u32> = bytes.iter().copied().map(u32::from).collect();
        assert_eq!(
            key(("odd", &bytes, &bytes[..])),
            key(("odd", &numbers, &numbers))
        );
    }
}
