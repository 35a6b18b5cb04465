use super::*;

fn every_encoding() -> impl Iterator<Item = Encoding> {
    let variants = |plain: Encoding| {
        [
            plain.clone().compressing(),
            plain.clone().unverified(),
            plain,
        ]
    };
    every_serializer().into_iter().flat_map(variants)
}

#[test]
fn text_is_appended_to_text() {
    for encoding in every_encoding() {
        let old = encoding.encode(&"ab".repeat(50)).unwrap();
        let new = encoding.append(&old, "é").unwrap();
        assert_eq!(encoding.get::<String>(&new).unwrap(), "ab".repeat(50) + "é");
        assert_eq!(new.is_compressed(), encoding.compress_threshold.is_some());
    }
}

#[test]
fn bytes_and_text_are_appended_to_bytes() {
    for encoding in every_encoding() {
        let mut value = encoding.encode(&b"a"[..]).unwrap();
        value = encoding.append(&value, "b").unwrap();
        value = encoding.append(&value, b"c").unwrap();
        value = encoding.append(&value, &vec![255u8]).unwrap();
        assert_eq!(encoding.get::<Vec<u8>>(&value).unwrap(), b"abc\xff");
    }
}

#[test]
fn nothing_else_is_appended() {
    for encoding in every_serializer() {
        let text = encoding.encode("text").unwrap();
        let number = encoding.encode(&0).unwrap();
        let refusal = |result: Result<Encoded>| result.unwrap_err().to_string();
        assert_eq!(
            refusal(encoding.append(&text, &1)),
            "only text or bytes can be appended"
        );
        assert!(refusal(encoding.append(&text, b"x")).contains("the stored value is not bytes"));
        assert!(refusal(encoding.append(&number, "x")).contains("is not text or bytes"));
    }
}

#[test]
fn appending_keeps_to_the_size_limit() {
    let old = auto().encode("1234").unwrap();
    assert_eq!(auto().at_most(5).append(&old, "5").unwrap().len(), 5);
    assert_eq!(
        failure(auto().at_most(5).append(&old, "56")),
        ErrorKind::Limit
    );
    assert_eq!(
        failure(auto().at_most(3).append(&old, "5")),
        ErrorKind::Limit
    );
}
