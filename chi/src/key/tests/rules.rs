use super::*;
use crate::base::ErrorKind;

fn at_most(max_length: usize) -> KeyRules {
    KeyRules {
        max_length: Some(max_length),
        ..KeyRules::default()
    }
}

fn json() -> KeyRules {
    KeyRules {
        serializer: KeySerializer::named("JSON").unwrap(),
        ..KeyRules::default()
    }
}

fn belongs_to(function: &str, key: &Key) -> bool {
    function_prefixes(function)
        .iter()
        .any(|prefix| key.packed().starts_with(prefix))
}

#[test]
fn only_a_key_over_the_limit_is_digested() {
    let (fits, too_long) = (key("x".repeat(38)), key("x".repeat(39)));
    assert_eq!(at_most(40).apply(fits.clone()).unwrap(), fits);
    assert_eq!(at_most(40).apply(too_long).unwrap().len(), 33);
}

#[test]
fn the_bytes_of_digests_never_change() {
    let long = || call("p f", "", &[&"x".repeat(100)]);
    let sha512 = KeyRules {
        digester: KeyDigester::named("SHA-512").unwrap(),
        ..at_most(50)
    };
    assert_eq!(
        hex(&at_most(50).apply(long()).unwrap()),
        "f0702066fffff2d4c95b314eb9f0ff8cfa89ba6be95181ee283c705a9efc0fe44225e3d35b8820"
    );
    assert_eq!(
        hex(&at_most(30).apply(long()).unwrap()),
        "f101b8576af87bb3d9f2d4c95b314eb9f0ff8cfa89ba6be95181ee283c70"
    );
    assert_eq!(
        hex(&sha512.apply(long()).unwrap()),
        "f0702066fffff2e3f16b5534fadc8a4f2c15c544e88212a3ab6c9362109c7749e86eb0ada34634"
    );
}

#[test]
fn a_digested_key_fits_stays_distinct_and_still_belongs_to_its_function() {
    const FUNCTION: &str = "app app::reports::width";
    let long = "x".repeat(200);
    for max in KeyRules::MIN_LENGTH..120 {
        for rules in [
            at_most(max),
            KeyRules {
                max_length: Some(max),
                ..json()
            },
        ] {
            let stored = |instance, n| rules.apply(call(FUNCTION, instance, &[&long, &n])).unwrap();
            let key = stored("width<u8>", 1);
            assert!(key.len() <= max);
            assert_eq!(rules.apply(key.clone()).unwrap(), key);
            assert_ne!(key, stored("width<u8>", 2));
            assert_ne!(key, stored("width<u16>", 1));
            assert!(belongs_to(FUNCTION, &key) && !belongs_to("app app::reports::wid", &key));
            assert!(belongs_to(
                FUNCTION,
                &at_most(KeyRules::MIN_LENGTH).apply(key).unwrap()
            ));
        }
    }
}

#[test]
fn a_custom_digest_is_never_cut_short() {
    let digested = |len| {
        let digester = KeyDigester::new(move |_| vec![0xab; len]);
        KeyRules {
            digester,
            ..at_most(40)
        }
        .apply(key("x".repeat(99)))
    };
    assert_eq!(digested(2).unwrap().to_string(), "#abab");
    assert_eq!(digested(39).unwrap().len(), 40);
    assert_eq!(digested(0).unwrap_err().kind(), ErrorKind::Key);
    assert_eq!(
        digested(40).unwrap_err().to_string(),
        "`key_digester` returned 40 bytes, but `max_key_length` 40 leaves room for 1 to 39"
    );
}

#[test]
fn json_keys_are_readable_and_are_rewritten_once() {
    let printed = [
        (key("k1"), r#""k1""#),
        (key((1, 2)), r#"{"tuple":[1,2]}"#),
        (
            key(Rect { w: 2, h: 3 }),
            r#"{"struct":["Rect",{"w":2,"h":3}]}"#,
        ),
        (
            call("p report", "", &[&2024, &"eu"]),
            r#"report([2024,"eu"])"#,
        ),
    ];
    for (key, text) in printed {
        let stored = json().apply(key).unwrap();
        assert_eq!(stored.to_string(), text);
        assert_eq!(json().apply(stored.clone()).unwrap(), stored);
    }
}

#[test]
fn a_custom_serializer_decides_which_keys_are_the_same() {
    let lowercase = |data: &KeyData| Ok(serde_json::to_vec(data).unwrap().to_ascii_lowercase());
    let rules = KeyRules {
        serializer: KeySerializer::new(lowercase),
        ..KeyRules::default()
    };
    assert_eq!(
        rules.apply(key("Ab")).unwrap(),
        rules.apply(key("aB")).unwrap()
    );
}

#[test]
fn built_in_formats_are_found_by_name() {
    assert_eq!(KeyDigester::named("Sha-256").unwrap().name(), "sha256");
    assert_eq!(
        KeySerializer::named("canonical").unwrap().name(),
        "canonical"
    );
    assert!(KeyDigester::named("md5").is_none() && KeySerializer::named("xml").is_none());
}
