use std::collections::{HashMap, HashSet};

use super::*;

#[test]
fn a_call_prints_without_its_modules() {
    let rect = Rect { w: 2, h: 3 };
    let printed = [
        (
            call("my-app app::reports::report", "", &[&2024, &"eu"]),
            r#"report(2024, "eu")"#,
        ),
        (call("app app::main::{{closure}}::now", "", &[]), "now()"),
        (
            call("app app::Rect::area", "", &[&rect]),
            "Rect::area(Rect { w: 2, h: 3 })",
        ),
        (
            call("app <app::Rect as app::Shape>::area", "", &[]),
            "<Rect as Shape>::area()",
        ),
        (
            call(
                "app app::width",
                "app::width<alloc::string::String> #1",
                &[],
            ),
            "width<String>()",
        ),
        (
            call("app app::Grid<_>::at", "app::Grid<u8>::at", &[&1]),
            "Grid<u8>::at(1)",
        ),
    ];
    for (key, text) in printed {
        assert_eq!(key.to_string(), text);
    }
}

#[test]
fn a_value_prints_as_rust() {
    let printed = [
        (
            key(("a", 'b', -3, 1.0, true, ())),
            r#"("a", 'b', -3, 1.0, true, ())"#,
        ),
        (key((1,)), "(1,)"),
        (
            key(vec![Some(None), Some(Some(1))]),
            "[Some(None), Some(Some(1))]",
        ),
        (
            key(HashMap::from([(1, HashSet::from([3, 2]))])),
            "{1: {2, 3}}",
        ),
        (
            key((Marker, Id(1), Pair(1, 2))),
            "(Marker, Id(1), Pair(1, 2))",
        ),
        (
            key((Shape::Dot, Shape::Square { side: 1 })),
            "(Shape::Dot, Shape::Square { side: 1 })",
        ),
        (key(Bytes(b"a\xff")), r#"b"a\xff""#),
        (key(Some(key("k"))), r#"Some(Key("k"))"#),
        (key(i128::MIN), "-170141183460469231731687303715884105728"),
    ];
    for (key, text) in printed {
        assert_eq!(key.to_string(), text);
    }
}

#[test]
fn a_string_prints_bare_with_its_controls_escaped() {
    assert_eq!(key("k1").to_string(), "k1");
    assert_eq!(format!("{:>4}|{:?}", key("k1"), key("k1")), "  k1|Key(k1)");
    assert_eq!(
        key("é\n\x1b[2J\u{202e}").to_string(),
        r"é\n\u{1b}[2J\u{202e}"
    );
}

#[test]
fn damaged_bytes_print_as_hex() {
    assert_eq!(Key::from_bytes(b"\xa6ab").to_string(), "0xa66162");
    assert_eq!(
        Key::from_bytes(b"\xf0p f\xff\xff\xb0").to_string(),
        "f(0xb0)"
    );
}

#[test]
fn endless_nesting_prints_without_overflowing_the_stack() {
    let opened = Key::from_bytes(&[tag::SEQ; 100_000]);
    assert!(opened.to_string().starts_with("0xb0b0"));
    let keys_in_keys = (0..1000).fold(key(1), |inner, _| key(Some(inner)));
    assert!(keys_in_keys.to_string().contains("(..)"));
}
