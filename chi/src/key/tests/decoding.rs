use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;

use serde::Deserialize;

use super::*;
use crate::base::ErrorKind;

fn comes_back<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(key(&value).decode::<T>().unwrap(), value);
}

fn refusal<T: DeserializeOwned + Debug>(key: &Key) -> String {
    let error = key.decode::<T>().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Decode);
    error.to_string()
}

#[test]
fn a_key_decodes_into_the_type_that_it_was_made_from() {
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    #[serde(untagged)]
    enum Either {
        Shape(Shape),
        Id(Id),
        Rect(Rect),
    }

    let shapes = || {
        [
            Shape::Dot,
            Shape::Circle(1),
            Shape::Line(2, 3),
            Shape::Square { side: 4 },
        ]
    };
    comes_back((
        (),
        true,
        200_u8,
        -1_i8,
        u128::MAX,
        i128::MIN,
        i128::MAX,
        0.1_f32,
        0.1,
        'é',
    ));
    comes_back((
        String::new(),
        vec![0_u8, 255],
        [Some(None), Some(Some(1)), None],
    ));
    comes_back((Marker, Id(1), Pair(1, 2), Rect { w: 1, h: 2 }, shapes()));
    comes_back(shapes().map(Either::Shape));
    comes_back([Either::Id(Id(1)), Either::Rect(Rect { w: 1, h: 2 })]);
    comes_back((
        HashSet::from([1, 300]),
        HashMap::from([((1, 2), 3)]),
        BTreeMap::from([(1, ())]),
    ));
    comes_back("[::1]:80".parse::<std::net::SocketAddr>().unwrap());
    #[cfg(unix)]
    comes_back(vec![std::path::PathBuf::from(
        <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"caf\xe9"),
    )]);
}

#[test]
fn a_call_decodes_into_its_arguments() {
    let call = |arguments| call("app app::f", "", arguments);
    assert_eq!(
        call(&[&2024, &"eu"]).decode().ok(),
        Some((2024, "eu".to_owned()))
    );
    assert_eq!(call(&[&7]).decode().ok(), Some(7));
    assert_eq!(call(&[&7]).decode().ok(), Some((7,)));
    assert_eq!(call(&[]).decode().ok(), Some(()));
}

#[test]
fn a_key_that_does_not_decode_says_why() {
    assert!(refusal::<u8>(&key(300)).contains("as `u8`"));
    assert!(refusal::<(u8, u8)>(&key((1, 2, 3))).contains("invalid length 3"));
    assert!(refusal::<u8>(&Key::from_bytes(b"\xb0")).contains("not those of a value"));

    let rules = KeyRules {
        max_length: Some(40),
        ..KeyRules::default()
    };
    let digested = rules.apply(key("long".repeat(20))).unwrap();
    assert!(refusal::<String>(&digested).contains("`max_key_length`"));

    let mut buffer = KeyBuf::new();
    buffer.push_secret("hunter2").unwrap();
    assert!(refusal::<String>(&buffer.finish(Scope::NONE).into()).contains("secret"));
}
