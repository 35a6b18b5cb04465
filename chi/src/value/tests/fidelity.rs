//! What goes in comes out, or the failure is reported.

use std::net::IpAddr;

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Marker;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Wrapper(Option<u8>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Address(IpAddr),
    Number(i64),
    Pair { left: String, right: Option<bool> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Internal {
    Dot,
    Circle { radius: f32 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", content = "of")]
enum Adjacent {
    Nothing,
    Two(u8, char),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Sparse {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    a: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    b: Option<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    id: u32,
    #[serde(flatten)]
    rest: BTreeMap<String, IpAddr>,
}

const SPARSE: Sparse = Sparse {
    a: None,
    b: Some(1),
};

fn home() -> IpAddr {
    IpAddr::from([127, 0, 0, 1])
}

fn flat() -> Flat {
    Flat {
        id: 7,
        rest: [("host".into(), home())].into(),
    }
}

pub(super) fn awkward_shapes() -> impl Serialize + DeserializeOwned + PartialEq + Debug {
    let pair = Loose::Pair {
        left: "l".into(),
        right: None,
    };
    (
        json!({"a": [1, -2, 0.1, null, {"b": "c"}], "big": u64::MAX}),
        [Loose::Address(home()), Loose::Number(-3), pair],
        [Internal::Dot, Internal::Circle { radius: 0.1 }],
        [Adjacent::Nothing, Adjacent::Two(2, 'é')],
        SPARSE,
        flat(),
    )
}

#[test]
fn ordinary_values_come_back_under_every_serializer() {
    for encoding in every_serializer() {
        encoding.assert_keeps(&());
        encoding.assert_keeps(&String::new());
        encoding.assert_keeps(&None::<u8>);
        encoding.assert_keeps(&(i128::MIN, u128::MAX, 'é', 0.1f32, Marker, home()));
        encoding.assert_keeps(&HashMap::from([
            (1u16, Ok(2u8)),
            (300, Err("no".to_owned())),
        ]));
    }
}

#[test]
fn shapes_that_bincode_cannot_read_come_back_by_default() {
    auto().assert_keeps(&awkward_shapes());
    auto().unverified().assert_keeps(&awkward_shapes());
    with("json").assert_keeps(&awkward_shapes());
    assert_eq!(
        auto().put(&awkward_shapes()).unwrap().codec_name(),
        "msgpack"
    );
}

#[test]
fn map_keys_need_not_be_strings() {
    let map = BTreeMap::from([((1u8, Some(2u8)), 'x'), ((1, None), 'y')]);
    auto().assert_keeps(&map);
    assert_eq!(failure(with("json").put(&map)), ErrorKind::Encode);
}

#[test]
fn floats_keep_their_bits() {
    let floats = (
        -0.0f64,
        f64::from_bits(0xfff8_0000_0000_0123),
        f32::NAN,
        f32::INFINITY,
    );
    let bits =
        |(a, b, c, d): (f64, f64, f32, f32)| (a.to_bits(), b.to_bits(), c.to_bits(), d.to_bits());
    for encoding in [auto(), with("bincode")] {
        assert_eq!(bits(encoding.pass(&floats).unwrap()), bits(floats));
    }
    assert!(with("json").pass::<f64>(&-0.0).unwrap().is_sign_negative());
}

#[test]
fn a_some_that_messagepack_would_lose_goes_to_bincode() {
    fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
        assert_eq!(auto().put(&value).unwrap().codec_name(), "bincode");
        auto().assert_keeps(&value);
        auto().unverified().assert_keeps(&value);
    }
    check(Some(None::<u8>));
    check(Some(()));
    check(Some(Wrapper(None)));
    check(vec![BTreeMap::from([(
        1,
        Ok::<_, ()>(Some(Some(None::<u8>))),
    )])]);
}

#[test]
fn a_some_that_messagepack_keeps_stays_there() {
    let value = (
        Some(Marker),
        Some(vec![None::<u8>]),
        Some(Some(1)),
        Loose::Number(1),
    );
    auto().unverified().assert_keeps(&value);
}

#[test]
fn a_value_that_neither_codec_carries_is_an_error_even_unverified() {
    for encoding in [auto(), auto().unverified()] {
        assert_eq!(
            failure(encoding.put(&(Some(()), SPARSE))),
            ErrorKind::Encode
        );
        assert_eq!(
            failure(encoding.put(&(Some(()), flat()))),
            ErrorKind::Encode
        );
        let untagged = encoding.pass::<(Option<()>, Loose)>(&(Some(()), Loose::Number(1)));
        assert_eq!(failure(untagged), ErrorKind::Decode);
        let null = encoding.pass::<Option<Value>>(&Some(Value::Null));
        assert_eq!(failure(null), ErrorKind::Decode);
    }
}

#[test]
fn a_chosen_codec_refuses_what_it_would_lose() {
    let refusal = |result: Result<Encoded>| result.unwrap_err().to_string();
    assert_eq!(
        refusal(with("msgpack").unverified().put(&Some(()))),
        "msgpack cannot write the value: Some(None), Some(()) and the like would come back as None"
    );
    assert!(refusal(with("json").put(&Some(Marker))).contains("unit struct"));
    assert!(refusal(with("json").put(&Some(f64::NAN))).contains("NaN"));
    assert!(refusal(with("bincode").put(&SPARSE)).contains("skip_serializing_if"));
}

#[test]
fn an_entry_is_read_by_the_codec_that_wrote_it() {
    for writer in ["auto", "msgpack", "bincode", "json"].map(with) {
        let encoded = writer.compressing().put(&vec![500; 40]).unwrap();
        for reader in every_serializer() {
            assert_eq!(reader.get::<Vec<i32>>(&encoded).unwrap(), [500; 40]);
        }
    }
}

#[test]
fn a_failing_serialize_is_reported_with_its_cause() {
    struct Broken;
    impl Serialize for Broken {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("the lock is poisoned"))
        }
    }
    for encoding in every_serializer() {
        let error = encoding.put(&Broken).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Encode);
        assert_eq!(
            error.to_string(),
            "cannot serialize the value: the lock is poisoned"
        );
    }
    assert!(weigh(&Broken).is_none());
}

#[test]
fn a_value_shows_as_json_unless_its_codec_needs_the_type() {
    let shown =
        |encoding: Encoding| encoding.to_json(&encoding.put(&(SPARSE.b, "x".repeat(50))).unwrap());
    for name in ["auto", "json", "backwards"] {
        assert_eq!(
            shown(with(name).compressing()).unwrap(),
            json!([1, "x".repeat(50)])
        );
    }
    assert_eq!(failure(shown(with("bincode"))), ErrorKind::Unsupported);
    let foreign = with("backwards").put(&1).unwrap();
    assert_eq!(failure(auto().to_json(&foreign)), ErrorKind::Unsupported);
}

#[test]
fn what_json_lacks_shows_as_strings() {
    let shown = |encoded: Result<Encoded>| auto().to_json(&encoded.unwrap()).unwrap();
    let map = BTreeMap::from([((1, 2), f32::NAN), ((3, 4), 0.1)]);
    assert_eq!(
        shown(auto().put(&map)),
        json!({"[1,2]": "NaN", "[3,4]": 0.1})
    );
    assert_eq!(shown(auto().put("text")), json!("text"));
    assert_eq!(shown(auto().put(b"ab")), json!([97, 98]));
}
