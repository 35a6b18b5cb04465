//! Text and bytes, which are stored as they are.

use std::ffi::CString;
use std::path::PathBuf;
use std::sync::Arc;

use super::*;

#[test]
fn strings_and_bytes_are_their_own_payload() {
    let stored = |encoded: Result<Encoded>| {
        let encoded = encoded.unwrap();
        assert_eq!((encoded.payload(), encoded.digest), (&b"ab"[..], None));
        encoded.codec_name()
    };
    assert_eq!(stored(auto().encode("ab")), "text");
    assert_eq!(stored(auto().encode(&Arc::new(String::from("ab")))), "text");
    assert_eq!(stored(auto().encode(&format_args!("a{}", 'b'))), "text");
    assert_eq!(stored(auto().encode(&b"ab".to_vec())), "bytes");
    assert_eq!(stored(auto().encode(&&b"ab"[..])), "bytes");
    assert_eq!(stored(auto().encode(b"ab")), "bytes");
    assert_eq!(stored(auto().encode(c"ab")), "bytes");
}

#[test]
fn an_owned_payload_becomes_the_value_without_a_new_buffer() {
    let text = auto().encode("some text").unwrap();
    let buffer = text.buffer.as_ptr();
    let text: String = auto().decode(Cow::Owned(text)).unwrap();
    assert_eq!((&*text, text.as_ptr()), ("some text", buffer));

    let bytes = Encoded {
        start: 6,
        ..forged(Format::Bytes, b"headerbytes")
    };
    let buffer = bytes.buffer.as_ptr();
    let bytes: Vec<u8> = auto().decode(Cow::Owned(bytes)).unwrap();
    assert_eq!((&*bytes, bytes.as_ptr()), (&b"bytes"[..], buffer));
}

#[test]
fn any_compatible_type_can_read_them() {
    #[derive(Serialize, Deserialize)]
    struct Name(String);

    assert_eq!(&*auto().pass::<Box<str>>("ab").unwrap(), "ab");
    assert_eq!(&*auto().pass::<Arc<str>>("ab").unwrap(), "ab");
    assert_eq!(auto().pass::<Cow<'_, str>>("ab").unwrap(), "ab");
    assert_eq!(auto().pass::<PathBuf>("a/b").unwrap(), PathBuf::from("a/b"));
    assert_eq!(auto().pass::<Name>("ab").unwrap().0, "ab");
    assert_eq!(auto().pass::<Value>("ab").unwrap(), json!("ab"));

    assert_eq!(*auto().pass::<Arc<[u8]>>(b"ab").unwrap(), *b"ab");
    assert_eq!(*auto().pass::<Box<[u8]>>(b"ab").unwrap(), *b"ab");
    assert_eq!(auto().pass::<[u8; 2]>(b"ab").unwrap(), *b"ab");
    assert_eq!(auto().pass::<Vec<u32>>(b"ab").unwrap(), [97, 98]);
    assert_eq!(&*auto().pass::<CString>(b"ab").unwrap(), c"ab");
}

#[test]
fn an_incompatible_type_cannot() {
    assert_eq!(failure(auto().pass::<u32>("12")), ErrorKind::Decode);
    assert_eq!(failure(auto().pass::<Vec<u8>>("ab")), ErrorKind::Decode);
    assert_eq!(failure(auto().pass::<String>(b"ab")), ErrorKind::Decode);
    assert_eq!(failure(auto().pass::<[u8; 1]>(b"ab")), ErrorKind::Decode);
    assert_eq!(failure(auto().pass::<Vec<f32>>(b"ab")), ErrorKind::Decode);
}

#[test]
fn untagged_bytes_are_not_taken_for_text() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Body {
        Text(String),
        Bytes(Vec<u8>),
    }
    auto().unverified().assert_keeps(&Body::Bytes(b"ab".into()));
    auto().unverified().assert_keeps(&Body::Text("ab".into()));
}

#[test]
fn text_that_is_not_utf8_is_damaged() {
    let text = forged(Format::Text, b"\xff");
    assert_eq!(failure(auto().get::<String>(&text)), ErrorKind::Damaged);
    assert_eq!(failure(auto().get::<PathBuf>(&text)), ErrorKind::Damaged);
}
