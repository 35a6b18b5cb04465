//! Byte vectors inside other values.

use std::collections::VecDeque;
use std::ffi::CString;

use super::*;

fn bytes() -> Vec<u8> {
    (0..=255).collect()
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Image {
    pixels: Vec<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Byte(u8),
    Text(String),
    Bytes(Vec<u8>),
}

#[test]
fn a_byte_vector_in_a_value_takes_a_byte_for_each_byte() {
    let encoded = auto().unverified().put(&Some(bytes())).unwrap();
    assert_eq!(encoded.format as u8, 6);
    assert_eq!(encoded.payload(), [&[0xc5, 1, 0], &bytes()[..]].concat());
    assert_eq!(
        auto().get::<Option<Vec<u8>>>(&encoded).unwrap(),
        Some(bytes())
    );
}

#[test]
fn types_that_guess_still_see_a_sequence() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        image: Image,
    }
    let image = Image { pixels: bytes() };
    for encoding in [auto(), auto().unverified()] {
        encoding.assert_keeps(&[Loose::Bytes(vec![b'a'; 100])]);
        encoding.assert_keeps(&Flat {
            image: Image { pixels: bytes() },
        });
        assert_eq!(
            encoding.pass::<Value>(&image).unwrap(),
            json!({"pixels": bytes()})
        );
    }
}

#[test]
fn it_reads_as_any_other_sequence_of_numbers() {
    let read = auto().pass::<(Vec<u32>, VecDeque<u8>)>(&(bytes(), bytes()));
    assert_eq!(read.unwrap(), ((0..=255).collect(), bytes().into()));
}

#[test]
fn it_does_not_read_as_text_or_as_a_shorter_array() {
    let (encoding, letters) = (auto().unverified(), (vec![b'a'; 20],));
    assert_eq!(
        failure(encoding.pass::<(String,)>(&letters)),
        ErrorKind::Decode
    );
    assert_eq!(
        failure(encoding.pass::<([u8; 19],)>(&letters)),
        ErrorKind::Decode
    );
    assert_eq!(
        encoding.pass::<([u8; 20],)>(&letters).unwrap(),
        ([b'a'; 20],)
    );
}

#[test]
fn its_neighbours_come_back_as_they_were() {
    auto().assert_keeps(&(bytes(), CString::from(c"a byte string")));
    auto().assert_keeps(&(bytes(), u128::MAX, i128::MIN));
    auto().assert_keeps(&(bytes(), vec![Some(1_u8), None], Vec::<u8>::new()));
    auto().assert_keeps(&(bytes(), Some(None::<u8>)));
}

#[test]
fn a_sequence_that_only_starts_with_a_byte_comes_back() {
    let value = (bytes(), vec![Loose::Byte(1), Loose::Text("no byte".into())]);
    auto().assert_keeps(&value);
}

#[test]
fn a_visitor_of_the_users_own_still_sees_each_byte() {
    #[derive(Debug, PartialEq, Serialize)]
    struct Odd(Vec<u8>);

    struct KeepOdd;

    impl<'de> serde::de::Visitor<'de> for KeepOdd {
        type Value = Vec<u8>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("bytes")
        }

        fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut all: A) -> Result<Vec<u8>, A::Error> {
            let all = std::iter::from_fn(|| all.next_element::<u8>().transpose());
            all.filter(|byte| !matches!(byte, Ok(byte) if byte % 2 == 0))
                .collect()
        }
    }

    impl<'de> Deserialize<'de> for Odd {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            from.deserialize_seq(KeepOdd).map(Self)
        }
    }

    let read = auto().unverified().pass::<Odd>(&Odd(bytes())).unwrap();
    assert_eq!(read, Odd((1..=255).step_by(2).collect()));
}
